"""Five hosts on a bridge, each a network namespace, addressed in every way that a LAN allows."""

import csv
import re

HOSTS = {"fusion": 10, "a": 11, "b": 12, "c": 13, "d": 14}
NODES = ["a", "b", "c", "d"]
BUDGET = 8.0
NAMES = """
127.0.0.1 localhost
10.77.0.10 hub.test
fd77::13 only-six.test
10.77.0.14 both.test
fd77::14 both.test
"""
SCENARIO = f"""
power_budget = {BUDGET}
false_alarm = 0.1
window_samples = 10
fusion.address = "hub.test:7700"
defaults.snr_db = -2.0
node = [
  {{name = "a", gain = 1.4, address = "10.77.0.11:7700"}},
  {{name = "b", gain = 1.1, address = "[fd77::12]:7700"}},
  {{name = "c", gain = 0.9, address = "only-six.test:7700"}},
  {{name = "d", gain = 1.2, address = "both.test:7700"}},
]
"""


class Lan:
    def __init__(self, sandbox, folder):
        self.sandbox, self.folder, self.until = sandbox, folder, sandbox.until
        self.site, self.out = folder / "site", folder / "out"
        sandbox.overlay("/etc/hosts", NAMES)
        script = ["ip link add lan type bridge", "ip link set lan up", *self._address("", "lan", 1)]
        for host, number in HOSTS.items():
            script += [
                f"ip netns add {host}",
                f"ip link add to-{host} type veth peer name eth0 netns {host}",
                f"ip link set to-{host} master lan up",
                f"ip -n {host} link set lo up",
                f"ip -n {host} link set eth0 up",
                *self._address(f"-n {host}", "eth0", number),
            ]
        sandbox.run("sh", "-ec", "\n".join(script))

    @staticmethod
    def _address(where, device, number):
        yield f"ip {where} address add 10.77.0.{number}/24 dev {device}"
        yield f"ip {where} address add fd77::{number}/64 dev {device} nodad"

    def deploy(self, *flags, scheme="fitted", scenario=SCENARIO):
        path = self.folder / "scenario.toml"
        path.write_text(f'scheme = "{scheme}"\n{scenario}')
        self.sandbox.run(self.sandbox.program, "deploy", path, "--out", self.site, *flags)

    def expected(self, windows):
        """What `run` gives on loopback."""
        folder, path = self.folder / "expected", self.folder / "scenario.toml"
        self.sandbox.run(self.sandbox.program, "run", path, "--windows", windows, "--out", folder)
        return folder

    def on(self, host, *command, log=None):
        log = self.folder / f"{log or host}.log"
        return self.sandbox.start("ip", "netns", "exec", host, *command, log=log)

    def start(self, host):
        if host == "fusion":
            arguments = ["fusion", self.site / "fusion.json", "--out", self.out]
        else:
            arguments = ["node", self.site / f"node-{host}.json"]
        return self.on(host, self.sandbox.program, *arguments)

    def start_all(self):
        return {host: self.start(host) for host in HOSTS}

    def drop(self, host, *matches):
        """Replace the host's rules. Like a bad link, they tell the sender nothing."""
        rules = "".join(f"{match} drop\n" for match in matches)
        chain = f"chain in {{\ntype filter hook input priority 0\n{rules}}}"
        text = f"flush ruleset\ntable inet faults {{\n{chain}\n}}\n"
        self.sandbox.run("ip", "netns", "exec", host, "nft", "-f", "-", input=text)

    def log(self, host):
        return (self.folder / f"{host}.log").read_text()

    def reporting(self, count, after=0):
        """Wait for a window that so many nodes report, in an epoch after that one."""

        def latest():
            last = rows(self.out)[-1:]
            return [r for r in last if int(r["reporting"]) == count and int(r["epoch"]) > after]

        return int(self.until(latest)[0]["epoch"])

    def share(self, node):
        """The size of the node's latest group, and its power there."""
        size, power = re.findall(r"with (\d+) of .* power (\S+),", self.log(node))[-1]
        return int(size), float(power)

    def with_ssh(self):
        """Start an sshd on every host, and return the client's command."""
        run, key = self.sandbox.run, self.folder / "key"
        run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", key)
        run("mkdir", "/run/sshd")
        (self.folder / "known").write_text(f"* {key.with_suffix('.pub').read_text()}")
        (self.folder / "sshd").write_text(
            f"HostKey {key}\nAuthorizedKeysFile {key}.pub\nStrictModes no\nPidFile none\n"
            f"PasswordAuthentication no\nSetEnv TMPDIR={self.folder}\n"
        )
        for host in HOSTS:
            self.on(host, "/usr/sbin/sshd", "-D", "-e", "-f", self.folder / "sshd")
        self.until(lambda: all("listening on ::" in self.log(host) for host in HOSTS))
        return f"ssh -F none -i {key} -o UserKnownHostsFile={self.folder}/known"

    def launch(self, ssh):
        program = self.sandbox.program
        flags = ["--out", self.out, "--ssh", ssh, "--user", "root", "--remote-program", program]
        return self.sandbox.start(program, "launch", self.site, *flags, log=self.folder / "l.log")

    def only_sshd_is_left(self):
        listed = [self.sandbox.run("ip", "netns", "pids", host).stdout.split() for host in HOSTS]
        return all(len(pids) == 1 for pids in listed) and not list(self.folder.glob("sensemble-*"))


def rows(folder):
    path = folder / "decisions.csv"
    whole = path.read_text().rpartition("\n")[0] if path.exists() else ""
    return list(csv.DictReader(whole.splitlines()))
