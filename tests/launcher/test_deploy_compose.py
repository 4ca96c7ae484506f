"""The compose deployment, as far as it can be checked without an engine."""

import os
import stat
import tomllib
from pathlib import Path

import pytest
import yaml

from sensemble.errors import InputError
from sensemble.launcher.deploy.bundles import load_bundle
from sensemble.launcher.deploy.compose import compose_files
from sensemble.launcher.deploy.image import dockerfile
from sensemble.launcher.deploy.volumes import fill_volumes
from sensemble.launcher.deploy.writing import write_deployment
from sensemble.protocol.messages import FUSION
from sensemble.scenario.loading import load_scenario

CHECKOUT = Path(__file__).parents[2]


def reading(*recordings):
    nodes = [{"name": f"${{N{k}}}: yes", "recording": str(r)} for k, r in enumerate(recordings)]
    return load_scenario().replace(random=None, node=nodes, defaults={"snr_db": 0})


def services_of(scenario):
    text = compose_files(scenario, None, built_in=False).files["docker-compose.yml"]
    return yaml.safe_load(text)["services"]


def filled(root):
    for label in yaml.safe_load((root / "docker-compose.yml").read_text())["volumes"]:
        (root / "bundles" / label).mkdir(parents=True, exist_ok=True)
    fill_volumes(root)
    return {b.rank: b for b in map(load_bundle, root.glob("bundles/*/*.json"))}


def test_the_committed_files_are_what_deploy_generates(cli, tmp_path):
    assert cli("deploy", "--out", tmp_path).returncode == 0
    name = "docker-compose.yml"
    assert (CHECKOUT / name).read_text() == (tmp_path / name).read_text()
    assert (CHECKOUT / "Dockerfile").read_text() == dockerfile(".", seismic=False)
    ours, theirs = (
        tomllib.loads(path.read_text())["project"]
        for path in (CHECKOUT / "pyproject.toml", tmp_path / "source/pyproject.toml")
    )
    assert theirs["dependencies"] == ours["dependencies"]
    assert theirs["scripts"] == ours["scripts"]


def test_no_process_is_privileged_or_published_or_sees_anothers_volume():
    services = services_of(load_scenario())
    assert services.pop("setup")["network_mode"] == "none"
    assert len(services) == 11
    for label, service in services.items():
        assert not {"ports", "user", "cap_add", "network_mode"} & service.keys()
        assert [v for v in service["volumes"] if v[0] != "."] == [f"{label}:/bundle:ro"]


@pytest.fixture
def recorded(tmp_path):
    (tmp_path / "a.csv").write_text("1\n2\n" * 50)
    (tmp_path / "s.toml").write_text(
        'power_budget = 1\nfalse_alarm = 0.1\nwindow_samples = 10\n[[node]]\nname = "a"\n'
        'snr_db = 0\nrecording = "a.csv"\nsample_rate = 10\naddress = "a:1"\n'
    )
    return tmp_path / "s.toml"


def test_a_recording_that_its_node_would_refuse_is_not_deployed(cli, recorded, tmp_path):
    recorded.write_text(recorded.read_text() + "band = [1, 6]\n")
    done = cli("deploy", recorded, "--out", tmp_path / "site", "--compose")
    assert (done.returncode, (tmp_path / "site").exists()) == (2, False)
    assert "node 'a': band" in done.stderr


def test_containers_can_read_their_files_whatever_the_umask(cli, recorded, tmp_path):
    site = tmp_path / "site"
    assert cli("deploy", recorded, "--out", site, "--compose", umask=0o077).returncode == 0
    mounted = ["network.json", "recordings/node-a", "recordings/node-a/a.csv"]
    assert [stat.S_IMODE((site / name).stat().st_mode) for name in mounted] == [0o644, 0o755, 0o644]
    assert "_key" not in (site / "network.json").read_text()


def test_keys_last_as_long_as_the_deployment(tmp_path):
    def deploy():
        write_deployment(compose_files(load_scenario(), 0.5, False), tmp_path, replace=True)
        return filled(tmp_path)

    first = deploy()
    assert first[3].config.pace == 0.5
    assert filled(tmp_path) == first

    next(tmp_path.glob("bundles/node-n3/*")).unlink()
    mended = filled(tmp_path)
    assert mended[FUSION].endpoint.peers[3].public_key == mended[3].endpoint.keys.public
    assert deploy()[FUSION].endpoint.keys != first[FUSION].endpoint.keys
    assert len(list(tmp_path.glob("bundles/fusion/*"))) == 1


def test_a_pipes_name_is_not_taken_for_a_variable(tmp_path):
    os.mkfifo(tmp_path / "$HOME: #1")
    mount = services_of(reading(tmp_path / "$HOME: #1"))["node-n0-yes"]["volumes"][1]
    assert (mount["source"], mount["target"]) == (f"{tmp_path}/$$HOME: #1", "/recording/$$HOME: #1")


def test_standard_input_is_refused():
    with pytest.raises(InputError, match="no standard input to read; use a named pipe"):
        services_of(reading("-"))


def test_the_image_has_obspy_only_if_a_recording_needs_it(tmp_path):
    (tmp_path / "plain").write_text("1\n2\n")
    (tmp_path / "slist").write_text("TIMESERIES BW_UH1__SHZ_D, 2 samples, 50 sps\n1 2\n")
    for name in ("plain", "slist"):
        files = compose_files(reading(tmp_path / name), None, built_in=False).files
        assert ("[seismic]" in files["Dockerfile"]) == (name == "slist")
