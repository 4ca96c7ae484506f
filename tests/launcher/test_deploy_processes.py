"""`node`, `fusion` and `launch` as real processes on loopback."""

import json
import os
import resource
import signal
import socket
import subprocess
import threading
import time

import numpy as np
import pytest
import zmq

from sensemble.launcher.deploy.bundles import load_bundle
from sensemble.protocol.codec import VERSION
from sensemble.protocol.messages import FUSION
from sensemble.protocol.transport.dialer import Dialer
from sensemble.protocol.transport.endpoint import Peer, new_keys
from tests.support.site import PROGRAM, until


def test_they_start_in_any_order_and_the_fusion_center_resumes_after_a_kill(site):
    site.deploy(pace=0.005, windows=300)
    a = site.start("a")
    site.says("a", f"waiting for b at 127.0.0.1:{site.ports['b']}: nothing answers there")
    b, fusion = site.start("b"), site.start("fusion", "--out", site.out)
    until(site.windows)
    fusion.kill()
    fusion.wait()
    fusion = site.start("fusion", "--out", site.out)
    assert [process.wait(60) for process in (a, b, fusion)] == [0, 0, 0]
    assert "resuming" in site.log("fusion")
    assert site.windows() == [str(window) for window in range(300)]


def test_with_patience_a_node_goes_on_without_a_neighbour(site):
    node = site.start("a", "--patience", 0.1, "--after-setup")
    time.sleep(1)  # its bundle comes late, as it can in a container
    site.deploy()
    site.says("a", "with 1 of 2 nodes")
    node.terminate()
    assert node.wait(30) == 0


def test_a_wrong_key_is_named_at_both_ends_and_sigterm_ends_the_wait(site):
    site.deploy()
    site.deploy(into="other")
    processes = [site.start("fusion"), site.start("a", site="other")]
    site.says("a", f"waiting for fusion at localhost:{site.ports['fusion']}: wrong key")
    site.says("fusion", f"waiting for a at 127.0.0.1:{site.ports['a']}: wrong key")
    for process in processes:
        process.terminate()
    assert [process.wait(30) for process in processes] == [0, 0]


def test_a_key_that_is_not_on_the_list_and_another_version_each_have_their_message(site):
    site.deploy()
    path, b = site.bundle("a"), load_bundle(site.bundle("b")).endpoint
    path.write_text(json.dumps(json.loads(path.read_text()) | {"secret_key": new_keys().secret}))
    site.start("fusion"), site.start("a")
    with zmq.Context() as context:
        later_release = Dialer(context, b.keys, b.peers[FUSION], timeout=2.0)

        def noticed():
            later_release.tend(time.monotonic())
            later_release.send(bytes([VERSION + 1, 0]))
            return f"it speaks protocol version {VERSION + 1}" in site.log("fusion")

        try:
            until(noticed)
        finally:
            later_release.close()
    site.says("a", "wrong key: it refuses ours")


def test_an_unknown_host_is_named(monkeypatch):
    def resolver(*arguments, **options):
        raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")

    monkeypatch.setattr(socket, "getaddrinfo", resolver)
    with zmq.Context() as context:
        dialer = Dialer(context, new_keys(), Peer("a", "roof.test:1", new_keys().public), 2.0)
        until(lambda: dialer.tend(time.monotonic()) or "unknown host" in dialer.problem)
    assert "'roof.test' does not resolve (Name or service not known)" in dialer.problem


def test_a_busy_port_is_named_and_launch_then_starts_nothing(site):
    site.deploy()
    with socket.create_server(("127.0.0.1", site.ports["a"])):
        processes = {"a": site.start("a"), "launch": site.launch()}
        for name, process in processes.items():
            assert process.wait(60) == 1
            assert f"127.0.0.1:{site.ports['a']}: the port is busy" in site.log(name)
    assert not list(site.out.iterdir())


def test_bad_input_exits_2(site):
    site.deploy()
    site.bundle("b").unlink()
    few = {"preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (40, 40))}
    processes = {
        "use `sensemble fusion`": site.spawn("0", "node", site.bundle("fusion")),
        "node 'a' is simulated": site.spawn("1", "node", site.bundle("a"), "--recording", "-"),
        "file descriptors": site.spawn("2", "fusion", site.bundle("fusion"), **few),
        "node 'b' is missing": site.spawn("3", "launch", site.folder / "site"),
    }
    for number, (text, process) in enumerate(processes.items()):
        assert process.wait(60) == 2
        assert text in site.log(number)


def test_live_nodes_read_standard_input_and_an_event_is_printed_as_it_happens(site):
    live = {"recording": "/nowhere", "live": True, "format": "s16le", "sample_rate": 1_000}
    site.deploy(defaults=live | {"snr_db": 3, "calibrate_seconds": 2.0})
    nodes = [
        site.start(name, "--recording", "-", stdin=subprocess.PIPE, bufsize=0) for name in "ab"
    ]
    fusion, done = site.start("fusion", "--jsonl"), threading.Event()

    def feed():
        noise, due = np.random.default_rng(1), time.monotonic()
        while not done.wait((due := due + 0.05) - time.monotonic()):
            level = 2_000 if "epoch 1" in site.log("fusion") else 100
            for node in nodes:
                node.stdin.write(noise.normal(0, level, 50).astype("<i2").tobytes())

    site.says("a", "listening"), site.says("b", "listening")
    feeder = threading.Thread(target=feed)
    feeder.start()
    try:
        site.says("fusion", '{"event": "start"')
    finally:
        done.set()
        feeder.join()
    for process in (fusion, *nodes):
        process.terminate()
        assert process.wait(30) == 0


def test_launch_carries_recordings_there_and_results_back(site):
    samples = np.random.default_rng(2).normal(size=40_000)
    samples[30_000:31_000] *= 5
    np.save(site.folder / "it's $here.npy", samples)
    recording = {"recording": str(site.folder / "it's $here.npy"), "sample_rate": 1_000}
    site.deploy(defaults=recording | {"snr_db": 3, "quiet": [0, 25]})
    (site.folder / "my $bin").mkdir()
    (program := site.folder / "my $bin/sensemble").symlink_to(PROGRAM)

    assert site.launch(remote=program).wait(60) == 0
    events = json.loads((site.out / "summary.json").read_text())["events"]
    assert any(event["start_s"] <= 30.5 <= event["end_s"] for event in events)
    assert len(site.windows()) == 400
    assert len((site.out / "events.csv").read_text().split()) == 1 + len(events)


def test_ctrl_c_stops_a_launch_and_keeps_what_was_decided(site):
    site.deploy(pace=0.01)
    launcher = site.launch(start_new_session=True)
    until(lambda: site.windows() and (site.out / "processes.json").exists())
    os.killpg(launcher.pid, signal.SIGINT)
    assert launcher.wait(30) == 130
    summary = json.loads((site.out / "summary.json").read_text())
    assert summary["measured"]["windows"] == len(site.windows())
    for pid in json.loads((site.out / "processes.json").read_text()).values():
        with pytest.raises(ProcessLookupError):
            os.kill(pid, 0)


def test_a_host_without_sensemble_is_named(site):
    site.deploy()
    assert site.launch(remote="/nowhere/sensemble").wait(60) == 1
    assert "install sensemble there, or name it with --remote-program" in site.log("launch")
