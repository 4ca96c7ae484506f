"""Starting a network on several hosts, and breaking it."""

import re
import signal
import time

import pytest

from tests.support.results import assert_same_allocation, assert_same_decisions, summary
from tests.system.lan import BUDGET, HOSTS, NAMES, NODES, SCENARIO, Lan, rows

pytestmark = [pytest.mark.system, pytest.mark.timeout(300)]


@pytest.fixture
def lan(sandbox, tmp_path):
    yield Lan(sandbox, tmp_path)
    for log in sorted(tmp_path.glob("*.log")):  # shown only if the test failed
        print(f"--- {log.name}\n{log.read_text()}")


def stop_all(processes):
    processes["fusion"].terminate()
    assert processes["fusion"].wait(30) == 0
    for process in processes.values():
        process.terminate()
    assert [process.wait(30) for process in processes.values()] == [0] * len(processes)


def assert_each_window_once(folder):
    assert [int(row["window"]) for row in rows(folder)] == list(range(len(rows(folder))))


def test_launch_over_ssh_decides_as_run_does_and_keeps_earlier_results(lan):
    lan.deploy("--windows", 5_000)
    ssh, expected = lan.with_ssh(), lan.expected(5_000)
    for _ in range(2):
        assert lan.launch(ssh).wait(120) == 0
        lan.until(lan.only_sshd_is_left)
    for folder in (lan.out, lan.out / "earlier-1"):
        assert_same_decisions(folder, expected)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL], ids=["ctrl-c", "killed"])
def test_everything_stops_with_the_launcher(lan, number):
    lan.deploy("--pace", 0.02)
    launcher = lan.launch(lan.with_ssh())
    lan.reporting(4)
    launcher.send_signal(number)
    assert launcher.wait(30) == (130 if number == signal.SIGINT else -number)
    lan.until(lan.only_sshd_is_left, 20)
    assert_each_window_once(lan.out)
    if number == signal.SIGINT:
        assert summary(lan.out)["measured"]["windows"] == len(rows(lan.out))


def test_many_names_of_one_host_do_not_trip_its_limit_on_logins(lan):
    names = [f"alias{number}.test" for number in range(14)]
    lan.sandbox.overlay("/etc/hosts", NAMES + f"10.77.0.11 {' '.join(names)}\n")
    nodes = "".join(
        f'[[node]]\nname = "{k}"\naddress = "{names[k % len(names)]}:{7700 + k}"\n'
        for k in range(2 * len(names))
    )
    lan.deploy("--windows", 100, scenario="timeout = 10\n" + SCENARIO.split("node = ")[0] + nodes)
    assert lan.launch(lan.with_ssh()).wait(200) == 0
    assert summary(lan.out)["allocation"]["groups"][0]["nodes"] == 2 * len(names)
    assert "MaxStartups" not in lan.log("a")


def test_a_killed_node_is_left_out_within_three_seconds_and_rejoins(lan):
    lan.deploy("--pace", 0.02)
    processes = lan.start_all()
    first = lan.reporting(4)

    processes["b"].kill()
    killed_at = time.monotonic()
    second = lan.reporting(3, after=first)
    seconds = time.monotonic() - killed_at
    print(f"a new epoch decided {seconds:.2f} s after the kill")
    assert seconds < 3

    processes["b"] = lan.start("b")
    lan.reporting(4, after=second)
    stop_all(processes)
    assert_same_allocation(lan.out, lan.expected(0))
    assert_each_window_once(lan.out)
    assert all(row["decision"] for row in rows(lan.out))


def test_each_side_of_a_partition_takes_its_share_and_they_merge_again(lan):
    lan.deploy("--pace", 0.02, scheme="paper")
    processes = lan.start_all()
    whole = lan.reporting(4)

    for host in HOSTS:
        others = [HOSTS[h] for h in HOSTS if (h in ("c", "d")) != (host in ("c", "d"))]
        matches = [(f"ip saddr 10.77.0.{n}", f"ip6 saddr fd77::{n}") for n in others]
        lan.drop(host, *(match for pair in matches for match in pair))
    lan.until(lambda: all(lan.share(node)[0] == 2 for node in NODES))
    split = lan.reporting(2, after=whole)
    for group in (["a", "b"], ["c", "d"]):
        assert sum(lan.share(node)[1] for node in group) == pytest.approx(BUDGET / 2, rel=1e-3)
    time.sleep(6)  # long enough for TCP to give its connections up

    for host in HOSTS:
        lan.drop(host)
    healed_at = time.monotonic()
    lan.until(lambda: all(lan.share(node)[0] == 4 for node in NODES))
    print(f"merged {time.monotonic() - healed_at:.2f} s after the heal")
    decided = len(rows(lan.out))
    lan.until(lambda: len(rows(lan.out)) > decided + 100)
    lan.reporting(4, after=split)
    stop_all(processes)
    assert_same_allocation(lan.out, lan.expected(0))
    assert summary(lan.out)["predicted"]["all_epochs"]["worst_false_alarm"] <= 0.1
    assert_each_window_once(lan.out)


def test_losing_a_fifth_of_all_packets_changes_no_allocation(lan):
    lan.deploy("--windows", 2_000)
    for host in HOSTS:
        lan.drop(host, "iifname eth0 numgen random mod 100 < 20 counter")
    began, processes = time.monotonic(), lan.start_all()
    assert processes["fusion"].wait(240) == 0
    print(f"finished in {time.monotonic() - began:.1f} s under loss")
    expected = lan.expected(2_000)
    assert_same_allocation(lan.out, expected)
    assert len(rows(lan.out)) == 2_000
    rules = lan.sandbox.run("ip", "netns", "exec", "a", "nft", "list", "ruleset").stdout
    assert int(re.search(r"packets (\d+)", rules)[1]) > 10


def test_the_fusion_center_resumes_after_a_kill_that_tore_its_last_line(lan):
    lan.deploy("--pace", 0.01, "--windows", 1_000)
    processes = lan.start_all()
    lan.until(lambda: len(rows(lan.out)) > 100)
    processes["fusion"].kill()
    processes["fusion"].wait()
    path = lan.out / "decisions.csv"
    path.write_bytes(path.read_bytes()[:-9])

    processes["fusion"] = lan.start("fusion")
    assert [process.wait(120) for process in processes.values()] == [0] * len(HOSTS)
    expected = lan.expected(1_000)
    assert "resuming" in lan.log("fusion")
    assert_same_decisions(lan.out, expected)
    assert len({row["epoch"] for row in rows(lan.out)}) > 1


def test_an_unknown_host_is_named_and_is_reached_once_it_resolves(lan):
    lan.deploy("--windows", 100)
    lan.sandbox.overlay("/etc/hosts", NAMES.replace("hub.test", "other.test"))
    processes = lan.start_all()
    lan.until(lambda: "unknown host: 'hub.test' does not resolve" in lan.log("a"))
    # Of its two addresses, the one that is tried first leads nowhere.
    moved = NAMES.replace("10.77.0.10 hub.test", "10.77.0.99 hub.test\nfd77::10 hub.test")
    lan.sandbox.overlay("/etc/hosts", moved)
    assert [process.wait(60) for process in processes.values()] == [0] * len(HOSTS)
    assert len(rows(lan.out)) == 100
