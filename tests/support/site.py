"""A LAN deployment on loopback, with its processes started as an operator would start them."""

import csv
import random
import shlex
import socket
import subprocess
import sys
import time
from pathlib import Path

from sensemble.launcher.deploy.lan import lan_files
from sensemble.launcher.deploy.writing import write_deployment
from sensemble.scenario.loading import build_scenario

PROGRAM = str(Path(sys.executable).with_name("sensemble"))
# Stands in for ssh: a login script prints something, and a shell gets the last argument.
SSH = shlex.join(["sh", "-c", 'for last; do :; done; printf hello; exec sh -c "$last"', "ssh"])


def free_port():
    """Below the range from which outgoing connections take theirs."""
    while True:
        with socket.socket() as probe:
            if probe.connect_ex(("127.0.0.1", port := random.randrange(15_000, 32_000))):
                return port


def until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def rows(path):
    """The whole lines of a table that may still be growing."""
    text = path.read_text() if path.exists() else ""
    return list(csv.DictReader(text[: text.rfind("\n") + 1].splitlines()))


class Site:
    """Nodes a and b, and a fusion center, which has another name for the same host."""

    def __init__(self, folder):
        self.folder, self.out, self.running = folder, folder / "out", []
        self.ports = {name: free_port() for name in ("fusion", *"abcd")}

    def scenario(self, names="ab", **keys):
        nodes = [{"name": name, "address": f"127.0.0.1:{self.ports[name]}"} for name in names]
        basics = {"power_budget": 1, "false_alarm": 0.001, "window_samples": 100}
        fusion = {"address": f"localhost:{self.ports['fusion']}"}
        keys = basics | {"node": nodes, "fusion": fusion, "defaults": {"snr_db": 0}} | keys
        return build_scenario(**keys)

    def deploy(self, pace=None, into="site", **keys):
        write_deployment(lan_files(self.scenario(**keys), pace, False), self.folder / into, False)

    def bundle(self, name, site="site"):
        return self.folder / site / ("fusion.json" if name == "fusion" else f"node-{name}.json")

    def start(self, name, *flags, site="site", **options):
        command = "fusion" if name == "fusion" else "node"
        return self.spawn(name, command, self.bundle(name, site), *flags, **options)

    def launch(self, *flags, remote=PROGRAM, **options):
        flags = ["--ssh", SSH, "--remote-program", remote, "--out", self.out, *flags]
        return self.spawn("launch", "launch", self.folder / "site", *flags, **options)

    def spawn(self, name, *arguments, program=PROGRAM, **options):
        with (self.folder / f"{name}.log").open("w") as log:
            command = [program, *map(str, arguments)]
            self.running.append(subprocess.Popen(command, stdout=log, stderr=log, **options))
        return self.running[-1]

    def log(self, name):
        return (self.folder / f"{name}.log").read_text()

    def says(self, name, text):
        until(lambda: text in self.log(name))

    def windows(self):
        return [row["window"] for row in rows(self.out / "decisions.csv")]

    def close(self):
        for process in self.running:
            process.kill()
            process.wait()
        for log in self.folder.glob("*.log"):
            print(f"--- {log.name}\n{log.read_text()}")
            assert "Traceback" not in log.read_text()
