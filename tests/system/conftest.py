"""Every system test runs in network and mount namespaces of its own, never in the host's."""

import os
import subprocess
import sys
import time
from pathlib import Path

import pytest


class Sandbox:
    """Runs commands in a pair of namespaces, which last as long as one idle process does."""

    program = str(Path(sys.executable).with_name("sensemble"))

    def __init__(self, folder):
        self.folder = folder
        self.environment = os.environ | {"PATH": f"{Path(self.program).parent}:{os.defpath}"}
        self.environment["PATH"] += ":/usr/sbin:/sbin"
        self._started = []
        self._holder = subprocess.Popen(
            ["unshare", "--net", "--mount", "sh", "-c", "echo ready; exec cat"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )
        assert self._holder.stdout.readline() == b"ready\n", "the system tests need root"
        self.run("mount", "-t", "tmpfs", "tmpfs", "/run")
        self.run("ip", "link", "set", "lo", "up")
        self.overlay("/etc/resolv.conf", "nameserver 127.0.0.1\n")

    def overlay(self, path, text):
        private = self.folder / Path(path).name
        mounted = private.exists()
        private.write_text(text)
        if mounted:
            return
        # Where systemd-resolved runs, the file is a link into the /run that was just hidden.
        target = Path(path).resolve()
        self.run("mkdir", "-p", target.parent)
        self.run("sh", "-c", '[ -e "$1" ] || : > "$1"', "sh", target)
        self.run("mount", "--bind", private, target)

    def run(self, *command, cwd="/", check=True, timeout=300, **options):
        done = subprocess.run(
            self._inside(command, cwd),
            env=self.environment,
            capture_output=True,
            text=True,
            timeout=timeout,
            check=False,
            **options,
        )
        assert not (check and done.returncode), f"{command}\n{done.stdout}\n{done.stderr}"
        return done

    def start(self, *command, log, cwd="/"):
        """The process has the command's own id, because each wrapper execs the next."""
        with log.open("a") as file:
            process = subprocess.Popen(
                self._inside(command, cwd),
                env=self.environment,
                stdin=subprocess.DEVNULL,
                stdout=file,
                stderr=file,
                start_new_session=True,
            )
        self._started.append(process)
        return process

    def close(self):
        for process in [*self._started, self._holder]:
            process.kill()
            process.communicate()

    @staticmethod
    def until(condition, seconds=60):
        deadline = time.monotonic() + seconds
        while not (result := condition()):
            assert time.monotonic() < deadline, f"still not so after {seconds} s"
            time.sleep(0.05)
        return result

    def _inside(self, command, cwd):
        enter = ["nsenter", "--target", str(self._holder.pid), "--net", "--mount"]
        return [*enter, "env", "--chdir", str(cwd), *map(str, command)]


@pytest.fixture
def sandbox(tmp_path_factory):
    box = Sandbox(tmp_path_factory.mktemp("sandbox"))
    yield box
    box.close()


@pytest.fixture(scope="module")
def module_sandbox(tmp_path_factory):
    box = Sandbox(tmp_path_factory.mktemp("sandbox"))
    yield box
    box.close()
