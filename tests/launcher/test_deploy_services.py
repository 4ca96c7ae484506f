"""What keeps a deployment going, or ends it: units, restart policies and project names."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest
import yaml

from sensemble.errors import RunError
from sensemble.launcher.deploy.compose import compose_files
from sensemble.launcher.deploy.lan import lan_files
from sensemble.launcher.deploy.serve import Absence
from sensemble.launcher.deploy.ssh import login_from
from sensemble.launcher.deploy.systemd import Hosts
from sensemble.launcher.deploy.writing import write_deployment

AWKWARD = Path('/srv/観測 50% $HOME/"it\'s"; \\n\n{folder}')


def lasting(site, *pipes):
    nodes = [
        {"name": f"%n ${k}\\ 屋根", "recording": pipe, "address": f"host{k}:1"}
        for k, pipe in enumerate(pipes)
    ]
    live = {"snr_db": 0, "live": True, "format": "s16le", "sample_rate": 1_000}
    return site.scenario(node=nodes, defaults=live, fusion={"address": "hub:1"}, lasting=True)


def needs(program):
    return pytest.mark.skipif(not shutil.which(program), reason=f"needs {program}")


@needs("systemd-analyze")
def test_systemd_accepts_the_units_and_reads_an_awkward_path_as_it_was_meant(site):
    deployment = lan_files(lasting(site, "/run/pipe", "-"), None, False, Hosts(AWKWARD, "nobody2"))
    assert "node-n-1.feed" in write_deployment(deployment, site.folder, False)
    units = sorted(site.folder.glob("*.service"))
    assert len(units) == 3
    verify = ["systemd-analyze", "verify", *units]
    done = subprocess.run(verify, capture_output=True, text=True, check=False)
    assert (done.returncode, re.findall(".*sensemble.*", done.stdout + done.stderr)) == (0, [])

    # Its dump gives the parsed command, quoted for a shell, before $$ is turned into $.
    debug = os.environ | {"SYSTEMD_LOG_LEVEL": "debug"}
    dump = subprocess.run([*verify[:2], units[1]], capture_output=True, env=debug, check=True)
    (line,) = re.findall("Command Line: (.*)", dump.stdout.decode())
    words = subprocess.check_output(["sh", "-c", f"printf '%s\\0' {line}"], text=True).split("\0")
    path = words[3].replace("$$", "$")
    assert path == str(AWKWARD / "node-n-0.json").replace("\n", "\\n")


def test_an_update_keeps_a_unit_that_was_edited(site):
    hosts, unit = Hosts(Path("/srv"), "pi"), site.folder / "sensemble-fusion.service"
    write_deployment(lan_files(lasting(site, "/a"), None, False, hosts), site.folder, False)
    unit.write_text("edited")
    more = lan_files(lasting(site, "/a", "/b"), None, False, hosts, site.folder)
    write_deployment(more, site.folder, True)
    assert (unit.read_text(), len(list(site.folder.glob("*.service")))) == ("edited", 3)


def test_only_a_lasting_networks_containers_restart_and_none_needs_a_registry(site):
    for scenario, lasts in ((lasting(site, "/run/pipe"), True), (site.scenario(), False)):
        text = compose_files(scenario, None, False).files["docker-compose.yml"]
        for name, service in yaml.safe_load(text)["services"].items():
            expected = {"restart", "healthcheck"} if lasts and name != "setup" else set()
            assert service.keys() & {"restart", "healthcheck"} == expected
            assert service["pull_policy"] == "never"


@pytest.mark.parametrize("built_in", [False, True])
def test_each_deployment_is_a_project_of_its_own_which_its_replacement_takes_over(site, built_in):
    def project(folder):
        write_deployment(compose_files(site.scenario(), None, built_in, folder), folder, True)
        if built_in:
            return (folder / ".env").read_text().strip().removeprefix("COMPOSE_PROJECT_NAME=")
        return yaml.safe_load((folder / "docker-compose.yml").read_text())["name"]

    first, second, again = (project(site.folder / place / "観測") for place in "aba")
    assert first == again != second
    assert re.fullmatch("[a-z0-9][a-z0-9_-]*", first)


def test_a_container_gives_up_only_after_an_unbroken_absence():
    absence = Absence("the fusion center", nodes=10, now=0.0)
    for present, now in ((False, 39.0), (True, 41.0), (False, 80.0)):
        absence.note(present, now)
    with pytest.raises(RunError, match="the fusion center has been silent for 40 s"):
        absence.note(False, 82.0)


@needs("ssh")
def test_a_remote_command_in_the_users_ssh_configuration_is_set_aside(tmp_path):
    (tmp_path / "config").write_text("RemoteCommand tmux attach\nRequestTTY force\n")
    # With -G, ssh checks and prints its settings, and connects to nothing.
    command = login_from(f"ssh -G -F {tmp_path}/config", None, "sensemble").command("localhost")
    settings = subprocess.check_output(command, text=True)
    assert "tmux" not in settings
    assert "requesttty false" in settings
