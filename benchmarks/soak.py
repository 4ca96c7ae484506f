"""A lasting network of real processes on fast pipes, with restarts: every window once, flat memory.

The pipes are live, and the windows are so short that a million pass in a minute and a half. Each
kind of process is killed and restarted in the first third, and a feeder every ten seconds.
"""

import contextlib
import multiprocessing
import os
import socket
import statistics
import subprocess
import tempfile
import time
from collections.abc import Iterator
from multiprocessing.process import BaseProcess
from pathlib import Path

import numpy as np

from benchmarks.harness import COMMAND, Row
from sensemble import build_scenario
from sensemble.fusion.storage.files import DAILY_FILES
from sensemble.launcher.deploy.lan import lan_files
from sensemble.launcher.deploy.writing import write_deployment

NODES, RATE, WINDOW_SAMPLES, SECONDS = "abc", 200_000, 16, 96
# The second at which each process is killed, and how it is: SIGKILL, or SIGTERM.
RESTARTS = {8: ("a", 9), 14: ("fusion", 9), 20: ("b", 15), 25: ("fusion", 15)}


def measure() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as name, contextlib.closing(_Network(Path(name))) as network:
        memory = _soak(network)
        network.stop("fusion", 15)
        files = sorted(network.out.glob(DAILY_FILES))
        tables = [np.loadtxt(f, np.int64, delimiter=",", skiprows=1, usecols=(0, 5)) for f in files]
    windows, reporting = np.concatenate(tables).T
    once = np.array_equal(windows, np.arange(len(windows)))
    yield (
        f"soak with {len(RESTARTS)} restarts of processes and {network.feeds} feeders",
        f"{len(windows):,} windows, {'each once' if once else 'NOT each once'}; "
        f"{np.sum(reporting == 0):,} undecided",
        "at least 1,000,000, each once",
    )
    third = SECONDS // 3
    for process, sizes in memory.items():
        middle, last = (statistics.mean(sizes[k * third : (k + 1) * third]) for k in (1, 2))
        yield (
            f"memory of {process}, middle and last third of the soak",
            f"{middle:.1f} MB, {last:.1f} MB; {last - middle:+.2f} MB",
            "within 2 MB",
        )


def _soak(network: "_Network") -> dict[str, list[float]]:
    """Each process's resident megabytes, second by second."""
    memory: dict[str, list[float]] = {name: [] for name in ("fusion", *NODES)}
    for name in memory:
        network.start(name)
    for name in NODES:
        network.feed(name)
    began = time.monotonic()
    for second in range(SECONDS):
        time.sleep(max(began + second + 1 - time.monotonic(), 0))
        for name, sizes in memory.items():
            sizes.append(network.megabytes(name))
        if second in RESTARTS:
            name, signal = RESTARTS[second]
            network.stop(name, signal)
            network.start(name)
            if name in NODES:
                network.feed(name)
        elif second % 10 == 9:
            network.feed(NODES[second // 10 % len(NODES)])
    return memory


class _Network:
    def __init__(self, folder: Path) -> None:
        self.out, self.feeds, self._folder = folder / "out", 0, folder
        self._processes: dict[str, subprocess.Popen[bytes]] = {}
        self._feeders: dict[str, BaseProcess] = {}
        *addresses, fusion = _free_addresses(len(NODES) + 1)
        for name in NODES:
            os.mkfifo(folder / name)
        scenario = build_scenario(
            lasting=True,
            power_budget=3.0,
            false_alarm=1e-4,
            window_samples=WINDOW_SAMPLES,
            fusion={"address": fusion},
            defaults={"snr_db": 3.0, "format": "f32", "sample_rate": RATE, "calibrate_seconds": 1},
            node=[
                {"name": name, "address": address, "recording": str(folder / name)}
                for name, address in zip(NODES, addresses, strict=True)
            ],
        )
        write_deployment(lan_files(scenario, None, False), folder / "site", False)

    def start(self, name: str) -> None:
        site = self._folder / "site"
        fusion = ["fusion", str(site / "fusion.json"), "--out", str(self.out)]
        arguments = fusion if name == "fusion" else ["node", str(site / f"node-{name}.json")]
        with (self._folder / f"{name}.log").open("a") as log:
            self._processes[name] = subprocess.Popen([COMMAND, *arguments], stdout=log, stderr=log)

    def stop(self, name: str, signal: int) -> None:
        self._processes[name].send_signal(signal)
        self._processes[name].wait(60)

    def feed(self, name: str) -> None:
        """Start a feeder, in place of any that the node has."""
        if feeder := self._feeders.get(name):
            feeder.kill()
            feeder.join()
        self.feeds += 1
        context = multiprocessing.get_context("fork")
        self._feeders[name] = context.Process(target=_feed, args=(self._folder / name, self.feeds))
        self._feeders[name].start()

    def megabytes(self, name: str) -> float:
        process = self._processes[name]
        if process.poll() is not None:
            raise RuntimeError(f"{name} exited:\n{(self._folder / f'{name}.log').read_text()}")
        pages = int(Path(f"/proc/{process.pid}/statm").read_text().split()[1])
        return pages * os.sysconf("SC_PAGE_SIZE") / 1e6

    def close(self) -> None:
        for name in self._processes:
            self.stop(name, 9)
        for feeder in self._feeders.values():
            feeder.kill()
            feeder.join()


def _feed(path: Path, seed: int) -> None:
    """Noise in real time, in small writes of uneven size, as a recorder gives it."""
    rng, sent = np.random.default_rng(seed), 0
    time.sleep(0.1)
    with contextlib.suppress(BrokenPipeError), path.open("wb", buffering=0) as pipe:
        began = time.monotonic()
        while True:
            time.sleep(0.005)
            count = int((time.monotonic() - began) * RATE) - sent
            pipe.write(rng.standard_normal(count, np.float32).tobytes())
            sent += count


def _free_addresses(count: int) -> list[str]:
    with contextlib.ExitStack() as stack:
        servers = [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)
        ]
        return [f"127.0.0.1:{server.getsockname()[1]}" for server in servers]
