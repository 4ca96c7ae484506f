"""Bundles: what `deploy` puts in them, and how they are read back."""

import json
import re
import shutil
import stat
from dataclasses import replace
from pathlib import Path

import pytest

from sensemble.errors import InputError
from sensemble.launcher.deploy.bundles import load_bundle
from sensemble.launcher.deploy.bundling import label_for
from sensemble.launcher.deploy.lan import lan_files
from sensemble.launcher.deploy.writing import write_deployment
from sensemble.launcher.runtime.roles import roles_of
from sensemble.protocol.messages import FUSION
from sensemble.protocol.transport.endpoint import new_keys
from sensemble.recording import Recording
from sensemble.scenario.loading import load_scenario

EXAMPLE = load_scenario(Path(__file__).parents[2] / "examples/lan.toml")

# As the first release wrote them. Never edit these: users hold files like them.
SETTINGS_1 = """{
 "power_budget": 2.0, "false_alarm": 0.01, "window_samples": null, "window_seconds": 0.5,
 "scheme": "fitted", "solver": "search", "detector": "energy", "combining": "optimal",
 "half_range": 3.0, "template": null,
 "dual_ascent": {"initial_price": 1e-08, "step": 1.0, "tolerance": 1e-07, "max_iterations": 1000},
 "timeout": 2.0, "backlog": 100000, "fade_every": null, "merge_gap": 2}"""
NODE_1 = """{
 "format": 1, "role": "node", "deployment": "5f0c1d2e3a4b6978", "address": "[fd00::2]:7700",
 "settings": %(settings)s, "rank": 1, "network_size": 2,
 "sensor": {"name": "Z\\u00fcrich", "gain": 1.5, "channel_noise": 0.1, "snr_db": 3.0,
  "recording": "node-zurich.recording/z.wav", "live": false, "quiet": [0.0, 30.0],
  "whiten": false, "calibrate_seconds": 5.0},
 "seed": 7, "pace": null,
 "fusion": {"address": "hub:7700", "public_key": "%(fusion)s"},
 "neighbours": [{"rank": 0, "name": "roof", "address": "roof:7700", "public_key": "%(roof)s"}],
 "secret_key": "%(zurich_secret)s"}"""
FUSION_1 = """{
 "format": 1, "role": "fusion", "deployment": "5f0c1d2e3a4b6978", "address": "hub:7700",
 "settings": %(settings)s, "scenario": "site.toml", "windows": null, "seed": null,
 "nodes": [
  {"rank": 0, "name": "roof", "address": "roof:7700", "public_key": "%(roof)s"},
  {"rank": 1, "name": "Z\\u00fcrich", "address": "[fd00::2]:7700", "public_key": "%(zurich)s"}],
 "secret_key": "%(fusion_secret)s"}"""


@pytest.fixture
def first_format(tmp_path):
    keys = {name: new_keys() for name in ("fusion", "roof", "zurich")}
    values = {name: pair.public for name, pair in keys.items()} | {"settings": SETTINGS_1}
    values |= {f"{name}_secret": pair.secret for name, pair in keys.items()}
    (tmp_path / "node.json").write_text(NODE_1 % values)
    (tmp_path / "fusion.json").write_text(FUSION_1 % values)
    return tmp_path / "node.json", tmp_path / "fusion.json"


def deployed(scenario, folder, replace=False, leave_recordings=False):
    write_deployment(lan_files(scenario, None, leave_recordings), folder, replace)
    return {bundle.rank: bundle for bundle in map(load_bundle, folder.glob("*.json"))}


def with_nodes(*nodes, **keys):
    tables = [{"name": f"n{k}", "address": f"host{k}:1"} | node for k, node in enumerate(nodes)]
    return EXAMPLE.replace(node=tables, **keys)


def test_format_1_still_opens(first_format, tmp_path):
    node, fusion = map(load_bundle, first_format)
    recording = Recording(str(tmp_path / "node-zurich.recording/z.wav"), quiet=(0.0, 30.0))
    assert (node.name, node.config.sensor.recording) == ("Zürich", recording)
    assert (node.config.neighbours, node.config.seed, node.travels) == ({0: "roof"}, 7, True)
    assert fusion.config.names == ("roof", "Zürich")
    assert fusion.config.settings == node.config.settings
    assert fusion.endpoint.peers[1].public_key == node.endpoint.keys.public
    assert node.endpoint.peers[FUSION].public_key == fusion.endpoint.keys.public


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_bundle_survives_being_saved_again(first_format, encoding):
    path = first_format[0]
    before, document = load_bundle(path), json.loads(path.read_text(), parse_int=float)
    text = json.dumps(document, indent="\t", sort_keys=True, ensure_ascii=False)
    path.write_text(text + "\n\n", encoding=encoding, newline="\r\n")
    assert load_bundle(path) == before


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"format": 1', '"format": 2', "format: is 2, .* upgrade sensemble"),
        ('"format": 1,', "", "format: is missing"),
        ('"role": "node"', '"role": []', "is not a bundle"),
        ('"seed": 7,', '"seed": 7', "not valid JSON: .* line 12"),
        ('"gain": 1.5', '"gain": NaN', r"sensor\.gain: should be a finite number"),
        ('"gain": 1.5,', "", r"sensor\.gain: is missing"),
        ('"gain"', '"gian"', r"sensor\.gian: unknown key"),
        ('"timeout": 2.0', '"timeout": -1', r"settings\.timeout: should be greater"),
        ('"timeout": 2.0', '"windows": 1', "settings: windows does not belong here"),
        ('"roof:7700"', '"roof"', r"neighbours\[0\]\.address: should be host:port"),
        ('"rank": 0', '"rank": 1', "rank: it and the neighbours' should differ"),
        ('"secret_key": "', '"secret_key": "0', "secret_key: should be 40 characters"),
    ],
)
def test_a_damaged_bundle_is_refused_without_showing_its_key(first_format, old, new, message):
    path = first_format[0]
    secret = load_bundle(path).endpoint.keys.secret
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=f"^{re.escape(str(path))}: .*{message}") as refusal:
        load_bundle(path)
    assert secret[:12] not in str(refusal.value)


@pytest.mark.parametrize(
    "keys",
    [
        {"seed": 2**63 - 1, "fade_every": 5, "detector": "matched", "template": [1, -1] * 25},
        {"scheme": "paper", "solver": "dual-ascent", "dual_ascent": {"step": 0.5}},
    ],
)
def test_bundles_give_each_process_exactly_what_run_gives_it(tmp_path, keys):
    scenario = EXAMPLE.replace(**keys)
    bundles, roles = deployed(scenario, tmp_path), roles_of(scenario)
    assert bundles[FUSION].config == roles.fusion
    assert tuple(bundles[rank].config for rank in range(4)) == roles.nodes


def test_a_bundle_is_private_and_holds_nothing_of_the_others(tmp_path):
    bundles = deployed(EXAMPLE, tmp_path)
    texts = {path.stem: path.read_text() for path in tmp_path.glob("*.json")}
    assert {stat.S_IMODE(path.stat().st_mode) for path in tmp_path.glob("*.json")} == {0o600}
    for bundle in bundles.values():
        assert sum(bundle.endpoint.keys.secret in text for text in texts.values()) == 1
    assert [text.count('"gain"') for _, text in sorted(texts.items())] == [0, 1, 1, 1, 1]
    assert "gate" not in texts["node-roof"]  # across the ring
    assert bundles[2].endpoint.keys.public not in texts["node-roof"]


def test_any_name_gets_a_safe_label_of_its_own():
    names = ["../x", "X", "x", "x-2", "屋根", "4", "-rf $HOME", "Zürich", "Fusion", "é" * 64]
    chosen = ["fusion"]
    for rank, name in enumerate(names):
        chosen.append(label_for(name, rank, chosen))
    assert len(set(chosen)) == len(names) + 1
    assert all(re.fullmatch("[a-z][a-z0-9-]{0,61}[a-z0-9]", label) for label in chosen)


def test_keys_are_replaced_only_on_request_and_nothing_else_is_touched(tmp_path):
    before = deployed(EXAMPLE, tmp_path)
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match=r"already holds a deployment\. --replace"):
        deployed(EXAMPLE, tmp_path)
    assert load_bundle(tmp_path / "fusion.json") == before[FUSION]

    after = deployed(with_nodes({}), tmp_path, replace=True)
    assert after[FUSION].endpoint.keys != before[FUSION].endpoint.keys
    assert {p.name for p in tmp_path.glob("[!.]*")} == {"fusion.json", "node-n0.json", "notes.txt"}


def test_a_file_of_the_users_is_not_overwritten_even_on_request(tmp_path):
    (tmp_path / "fusion.json").write_text("mine")
    with pytest.raises(InputError, match="would be overwritten"):
        deployed(EXAMPLE, tmp_path, replace=True)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


@pytest.mark.parametrize(
    ("address", "message"),
    [
        (None, "is missing"),
        ("HOST0:1", "HOST0:1 is already taken"),
        ("0.0.0.0:1", "names no machine"),
        ("[::1]:1", "is loopback"),
    ],
)
def test_an_address_that_cannot_work_is_refused(tmp_path, address, message):
    with pytest.raises(InputError, match=f"node 'n1': address: .*{message}"):
        deployed(with_nodes({}, {"address": address}), tmp_path)


def test_a_recording_travels_with_its_bundle_or_stays_where_it_is(tmp_path):
    meta = tmp_path / "radio.sigmf-meta"
    meta.write_text('{"global": {}}')
    meta.with_suffix(".sigmf-data").write_bytes(b"samples")
    scenario = with_nodes({"recording": str(meta), "band": [1, 2], "channel": "Z"})
    original = scenario.sensors[0].recording

    deployed(scenario, tmp_path / "site")
    moved = shutil.move(tmp_path / "site", tmp_path / "moved")
    recording = load_bundle(moved / "node-n0.json").config.sensor.recording
    assert recording == replace(original, path=str(moved / "node-n0.recording" / meta.name))
    assert Path(recording.path).with_suffix(".sigmf-data").read_bytes() == b"samples"

    left = deployed(scenario, tmp_path / "left", leave_recordings=True)[0]
    assert (left.config.sensor.recording, left.travels) == (original, False)
    assert not list((tmp_path / "left").glob("*.recording"))


def test_a_recording_left_on_its_host_need_not_be_here(cli, tmp_path):
    (tmp_path / "s.toml").write_text(
        'power_budget = 1\nfalse_alarm = 0.1\nwindow_seconds = 1\nfusion.address = "hub:1"\n'
        '[[node]]\nname = "a"\nsnr_db = 0\naddress = "roof:1"\nrecording = "/on/the/roof.wav"\n'
    )
    arguments = "deploy", tmp_path / "s.toml", "--out", tmp_path / "site"
    assert "No such file" in cli(*arguments).stderr
    assert cli(*arguments, "--leave-recordings").returncode == 0
    recording = load_bundle(tmp_path / "site/node-a.json").config.sensor.recording
    assert recording.path == "/on/the/roof.wav"
