"""The compose files, brought up for real with podman."""

import json
import os
import shutil
import subprocess
import time
import wave
from pathlib import Path

import numpy as np
import pytest

from tests.support.results import assert_same_decisions, summary

pytestmark = [pytest.mark.system, pytest.mark.timeout(600)]

CHECKOUT = Path(__file__).parents[2]
CACHE = Path(os.environ.get("SENSEMBLE_SYSTEM_CACHE", "/var/cache/sensemble-system"))
USER = 1234  # stands for whoever made the clone

ENGINE = """
[containers]
log_driver = "k8s-file"
default_ulimits = ["nofile=4096:4096", "nproc=4096:4096"]
[network]
network_backend = "netavark"
network_config_dir = "/run/networks"
[engine]
cgroup_manager = "cgroupfs"
events_logger = "file"
runtime = "runc"
lock_type = "file"
"""
# All of it is on the sandbox's own /run, and so vanishes with the sandbox.
STORAGE = """
[storage]
driver = "overlay"
graphroot = "/run/podman-images"
runroot = "/run/podman-state"
"""


@pytest.fixture(scope="module")
def engine(module_sandbox):
    box = module_sandbox
    assert (CACHE / "base.tar").exists(), "run .ci/system first"
    for variable, text in (("CONTAINERS_CONF", ENGINE), ("CONTAINERS_STORAGE_CONF", STORAGE)):
        (box.folder / variable).write_text(text)
        box.environment[variable] = str(box.folder / variable)
    box.environment["BASE_IMAGE"] = "localhost/base"
    box.run("podman", "import", "--change", f"ENV PATH={os.defpath}", CACHE / "base.tar", "base")
    return box


@pytest.fixture
def podman(engine):
    yield engine
    # Podman may try a container before those that depend on it, so one pass can leave it behind.
    for last in (False, True):
        engine.run("podman", "rm", "--all", "--force", "--time", "1", check=last)


def fresh_clone(folder):
    listing = [
        "git",
        "-C",
        CHECKOUT,
        "ls-files",
        "-z",
        "--cached",
        "--others",
        "--exclude-standard",
    ]
    for name in subprocess.check_output(listing, text=True).split("\0"):
        if (CHECKOUT / name).is_file() or (CHECKOUT / name).is_symlink():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(CHECKOUT / name, folder / name, follow_symlinks=False)
    for path in [folder, *folder.rglob("*")]:
        os.chown(path, USER, USER)
    return folder


def up(podman, folder):
    done = podman.run("podman-compose", "up", cwd=folder, timeout=300)
    print(done.stdout, done.stderr)  # shown only if the test fails
    return done.stdout + done.stderr


def containers(podman):
    names = podman.run("podman", "ps", "--all", "--quiet").stdout.split()
    details = json.loads(podman.run("podman", "inspect", *names).stdout)
    return {each["Config"]["Labels"]["com.docker.compose.service"]: each for each in details}


def mounts(container):
    return {mount["Destination"]: mount for mount in container["Mounts"]}


def assert_confined(podman, services):
    setup = services.pop("setup")
    assert setup["HostConfig"]["NetworkMode"] == "none"
    secrets = {}
    for name, container in services.items():
        assert container["State"]["ExitCode"] == 0, name
        assert container["Config"]["User"] == "10001:10001"
        assert not container["HostConfig"]["PortBindings"]
        (volume,) = [mount for mount in container["Mounts"] if mount["Type"] == "volume"]
        (bundle,) = podman.run("ls", "-A", volume["Source"]).stdout.split()
        secrets[name] = podman.run("cat", f"{volume['Source']}/{bundle}").stdout
    for name, text in secrets.items():
        secret = json.loads(text)["secret_key"]
        assert [other for other in secrets if secret in secrets[other]] == [name]


def test_a_fresh_clone_comes_up_twice_and_decides_as_run_does(podman, tmp_path, cli):
    clone = fresh_clone(tmp_path / "clone")
    cli("run", "--out", tmp_path / "expected")

    assert "false alarm" in up(podman, clone)
    assert_same_decisions(clone / "out", tmp_path / "expected")
    services = containers(podman)
    assert len(services) == 12
    assert_confined(podman, services)

    up(podman, clone)
    assert_same_decisions(clone / "out/earlier-1", tmp_path / "expected")
    assert_same_decisions(clone / "out", tmp_path / "expected")

    as_user = {"user": USER, "group": USER, "extra_groups": [], "cwd": clone, "check": True}
    subprocess.run(["sh", "-c", "cat out/summary.json >/dev/null && rm -r out"], **as_user)


def write_recordings(folder, names):
    random = np.random.default_rng(5)
    for name in names:
        samples = random.normal(0, 300, 60_000)
        samples[40_000:42_000] *= 4
        with wave.open(str(folder / f"{name} $HOME.wav"), "wb") as file:
            file.setparams((1, 2, 1_000, 0, "NONE", ""))
            file.writeframes(samples.astype("<i2").tobytes())


def test_each_recording_is_mounted_only_in_its_own_container(podman, tmp_path, cli):
    names = ["Roof", "1", "Zürich"]
    write_recordings(tmp_path, names)
    (tmp_path / "links.csv").write_text("Roof,1\n1,Zürich\n")
    scenario = tmp_path / "scenario.toml"
    scenario.write_text(
        'power_budget = 1.0\nfalse_alarm = 0.001\nwindow_seconds = 0.1\nlinks = "links.csv"\n'
        "[defaults]\nsnr_db = 3.0\nquiet = [0.0, 30.0]\n"
        + "".join(f'[[node]]\nname = "{n}"\nrecording = "{n} $HOME.wav"\n' for n in names)
    )
    cli("run", scenario, "--out", tmp_path / "expected")
    cli("deploy", scenario, "--out", tmp_path / "site", umask=0o077)

    up(podman, tmp_path / "site")
    assert_same_decisions(tmp_path / "site/out", tmp_path / "expected")
    events = summary(tmp_path / "site/out")["events"]
    assert any(event["start_s"] <= 41 <= event["end_s"] for event in events)
    services = containers(podman)
    seen = {
        service: [path.name for path in Path(mounts(container)["/recording"]["Source"]).iterdir()]
        for service, container in services.items()
        if "/recording" in mounts(container)
    }
    assert seen == {
        "node-roof": ["Roof $HOME.wav"],
        "node-1": ["1 $HOME.wav"],
        "node-zurich": ["Zürich $HOME.wav"],
    }
    assert_confined(podman, services)


def test_sigterm_ends_every_container_cleanly_and_a_new_deployment_takes_over(
    podman, tmp_path, cli
):
    scenario, site = tmp_path / "scenario.toml", tmp_path / "paced"
    scenario.write_text(
        "power_budget = 1.0\nfalse_alarm = 0.1\nwindow_samples = 10\n[random]\nnodes = 3\n"
    )
    cli("deploy", scenario, "--out", site, "--pace", 0.05)
    running = podman.start("podman-compose", "up", cwd=site, log=tmp_path / "log")
    decisions = site / "out/decisions.csv"
    podman.until(lambda: decisions.exists() and decisions.read_text().count("\n") > 10, 200)

    began = time.monotonic()
    podman.run("podman", "stop", "--all", "--time", "60")
    assert time.monotonic() - began < 50
    running.wait(60)
    assert {c["State"]["ExitCode"] for c in containers(podman).values()} == {0}
    assert summary(site / "out")["complete"] is False

    # The volumes still hold the old bundles, and the new folder is root's again.
    shutil.rmtree(site / "out")
    cli("deploy", scenario, "--out", site, "--windows", 50, "--replace")
    up(podman, site)
    assert summary(site / "out")["measured"]["windows"] == 50


@pytest.mark.parametrize("failing", ["fusion", "node"])
def test_up_ends_when_the_fusion_center_or_every_node_has_failed(podman, tmp_path, cli, failing):
    scenario, site = tmp_path / "scenario.toml", tmp_path / "site"
    scenario.write_text(
        "power_budget = 1\nfalse_alarm = 0.1\nwindow_samples = 10\nrandom.nodes = 2"
    )
    cli("deploy", scenario, "--out", site)
    key = {"fusion": '"windows"', "node": '"gain"'}[failing]
    network = site / "network.json"
    network.write_text(network.read_text().replace(key, '"misspelt"'))

    assert "has been silent for 32 s" in up(podman, site)
    for name, container in containers(podman).items():
        expected = 0 if name == "setup" else 2 if name.startswith(failing) else 1
        assert container["State"]["ExitCode"] == expected, name


def test_the_compose_files_follow_the_schema(sandbox, tmp_path, cli):
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "live.toml").write_text(
        "power_budget = 1\nfalse_alarm = 0.1\nwindow_seconds = 1\nlasting = true\n"
        '[[node]]\nname = "a"\nsnr_db = 0\nrecording = "pipe"\n'
    )
    cli("deploy", tmp_path / "live.toml", "--out", tmp_path / "live")
    files = [folder / "docker-compose.yml" for folder in (CHECKOUT, tmp_path / "live")]
    checked = sandbox.run("check-jsonschema", "--builtin-schema", "vendor.compose-spec", *files)
    assert checked.stdout.startswith("ok")
