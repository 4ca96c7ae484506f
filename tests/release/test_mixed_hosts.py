"""Hosts are upgraded one at a time, so the release and today's code must work together."""

import signal

import pytest

from tests.support.release import assert_finds_the_bursts, assert_same_results, write_recording
from tests.support.site import until

pytestmark = [pytest.mark.release, pytest.mark.timeout(900)]

NAMES = "abc"
# Which version runs the fusion center, and each of the nodes.
MIXES = ["old new new new", "new old old old", "new old new old", "old new old new"]
KINDS = {
    "simulated": "power_budget = 3\nwindows = 3000",
    "paper": "power_budget = 60\nwindows = 3000\n"
    'scheme = "paper"\nsolver = "flood"\nfade_every = 1000',
    "recorded": "power_budget = 3",
}


@pytest.fixture
def deploy(site):
    def write(version, kind, *flags):
        text = f"false_alarm = 0.001\nwindow_samples = 100\n{KINDS[kind]}\n"
        text += f'timeout = 5\nfusion.address = "localhost:{site.ports["fusion"]}"\n'
        for rank, name in enumerate(NAMES):
            text += f'[[node]]\nname = "{name}"\naddress = "127.0.0.1:{site.ports[name]}"\n'
            text += f"gain = {0.8 + rank / 4}\nsnr_db = {0 if kind == 'recorded' else -6}\n"
            if kind == "recorded":
                write_recording(site.folder / f"{name}.npy", rank)
                text += f'recording = "{name}.npy"\nsample_rate = 1000\nquiet = [0, 40]\n'
        (site.folder / "s.toml").write_text(text)
        version("deploy", site.folder / "s.toml", "--out", site.folder / "site", *flags)

    return write


@pytest.fixture
def check(site, old):
    def against_the_release(kind, *flags):
        if kind == "recorded":
            assert_finds_the_bursts(site.out)
        else:
            old("simulate", site.folder / "s.toml", "--out", site.folder / "expected", *flags)
            assert_same_results(site.out, site.folder / "expected")

    return against_the_release


def run_all(site, versions):
    fusion = site.start("fusion", "--out", site.out, program=versions[0].program)
    nodes = [site.start(n, program=v.program) for n, v in zip(NAMES, versions[1:], strict=True)]
    assert [process.wait(90) for process in (fusion, *nodes)] == [0] * 4


@pytest.mark.parametrize(
    ("kind", "mix"),
    [
        *(("simulated", mix) for mix in MIXES[:3]),
        *(("recorded", mix) for mix in MIXES),
        ("paper", MIXES[3]),
    ],
)
def test_old_and_new_processes_share_the_old_bundles(request, site, deploy, check, old, kind, mix):
    deploy(old, kind)
    run_all(site, [request.getfixturevalue(name) for name in mix.split()])
    check(kind)


@pytest.mark.parametrize("kind", KINDS)
def test_new_bundles_with_no_new_key_run_on_the_release(site, deploy, check, old, new, kind):
    deploy(new, kind)
    run_all(site, [old] * 4)
    check(kind)


@pytest.mark.parametrize(("here", "there"), [("old", "new"), ("new", "old")])
def test_launch_reaches_hosts_of_the_other_version(request, site, deploy, check, old, here, there):
    deploy(old, "simulated")
    here, there = map(request.getfixturevalue, (here, there))
    assert site.launch(program=here.program, remote=there.program).wait(90) == 0
    check("simulated")


@pytest.mark.parametrize(
    ("kind", "number"), [("simulated", signal.SIGTERM), ("recorded", signal.SIGKILL)]
)
def test_an_upgraded_fusion_center_resumes_the_releases_unfinished_folder(
    site, deploy, check, old, new, kind, number
):
    flags = ["--windows", 600]
    deploy(old, kind, "--pace", 0.01, *flags)
    nodes = [site.start(name, program=old.program) for name in NAMES]
    fusion = site.start("fusion", "--out", site.out, program=old.program)
    until(lambda: len(site.windows()) > 50)
    fusion.send_signal(number)
    fusion.wait(60)
    assert len(site.windows()) < 600

    fusion = site.start("fusion", "--out", site.out, program=new.program)
    assert [process.wait(90) for process in (fusion, *nodes)] == [0] * 4
    assert "resuming" in site.log("fusion")
    check(kind, *flags)
