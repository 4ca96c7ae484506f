"""`deploy --update`: the bundles that it writes, and running processes taking them up."""

import json
import shutil

import pytest
import yaml

from sensemble.errors import InputError
from sensemble.launcher.deploy.bundles import load_bundle
from sensemble.launcher.deploy.compose import compose_files
from sensemble.launcher.deploy.lan import lan_files
from sensemble.launcher.deploy.serve import BundleFile
from sensemble.launcher.deploy.volumes import fill_volumes
from sensemble.launcher.deploy.writing import write_deployment
from tests.support.site import rows, until


def update(site, names, **keys):
    folder = site.folder / "site"
    deployment = lan_files(site.scenario(names, **keys), None, False, update=folder)
    return write_deployment(deployment, folder, replace=True)


def bundles(folder, pattern="*.json"):
    return {bundle.name: bundle for bundle in map(load_bundle, folder.glob(pattern))}


def test_keys_and_ranks_are_kept_and_a_revoked_rank_is_never_used_again(site):
    site.deploy(names="abc", pace=0.5, seed=9)
    first = bundles(site.folder / "site")
    assert "Added: d. Revoked: b." in update(site, "dca", power_budget=2)
    second = bundles(site.folder / "site")
    assert {name: b.rank for name, b in second.items() if name != "fusion"} == {
        "a": 0,
        "c": 2,
        "d": 3,
    }
    for name in ("fusion", "a", "c"):
        assert second[name].endpoint.keys == first[name].endpoint.keys
    assert (second["d"].config.nodes, second["d"].config.pace, second["d"].config.seed) == (
        3,
        0.5,
        9,
    )
    assert second["a"].config.neighbours == {2: "c", 3: "d"}
    admitted = {
        peer.public_key for each in second.values() for peer in each.endpoint.peers.values()
    }
    assert admitted == {each.endpoint.keys.public for each in second.values()}

    update(site, "ab")
    third = bundles(site.folder / "site")
    assert (third["b"].rank, third["fusion"].config.revoked) == (4, {1, 2, 3})
    assert third["b"].endpoint.keys != first["b"].endpoint.keys


def test_an_update_that_cannot_work_changes_nothing(site):
    site.deploy()
    before = site.bundle("fusion").read_text()
    with pytest.raises(InputError, match="window_samples: was deployed as 100"):
        update(site, "abc", window_samples=50)
    site.bundle("b").unlink()
    with pytest.raises(InputError, match="node 'b' is missing"):
        update(site, "abc")
    assert site.bundle("fusion").read_text() == before


def test_in_compose_an_update_leaves_the_other_services_and_their_keys_alone(site):
    def deploy(names, update):
        root = site.folder
        deployment = compose_files(site.scenario(names), None, False, root, update)
        write_deployment(deployment, root, replace=True)
        document = yaml.safe_load((root / "docker-compose.yml").read_text())
        for label in document["volumes"]:
            (root / "bundles" / label).mkdir(parents=True, exist_ok=True)
        fill_volumes(root)
        return document, bundles(root, "bundles/*/*.json")

    (file, first), (later, second) = deploy("ab", False), deploy("ac", True)
    assert later["name"] == file["name"]
    for label, name in (("fusion", "fusion"), ("node-a", "a")):
        assert later["services"][label] == file["services"][label]
        assert second[name].endpoint.keys == first[name].endpoint.keys
    assert deploy("abc", True)[1]["b"].endpoint.keys != first["b"].endpoint.keys


def test_a_running_process_ignores_a_bundle_that_will_not_do_and_says_so_once(site):
    site.deploy()
    site.deploy(into="other")
    path, notes = site.bundle("fusion"), []
    file, older = BundleFile(path, load_bundle), path.read_text()
    update(site, "abc")
    assert (file.changed(notes.append), file.changed(notes.append)) == (True, False)
    good = path.read_text()
    for text, words in [
        (good[:200], "not valid JSON"),
        (older, "is older"),
        (site.bundle("fusion", "other").read_text(), "another deployment"),
        (site.bundle("a").read_text(), "another rank or key"),
        (good.replace('"false_alarm": 0.001', '"false_alarm": 0.25'), "other settings"),
    ]:
        notes.clear()
        path.write_text(text)
        assert (file.changed(notes.append), file.changed(notes.append)) == (False, False)
        assert [words in note.text and note.warning for note in notes] == [True]
    assert file.bundle.config.names == ("a", "b", "c")


def test_a_running_network_gains_a_node_and_shuts_one_out_with_no_window_lost(site):
    def deciding(names):
        status = site.out / "status.json"
        nodes = json.loads(status.read_text())["nodes"] if status.exists() else []
        assert sum(node["power"] for node in nodes if node["state"] == "transmitting") <= 4
        table = rows(site.out / "decisions.csv")
        healthy = [node["name"] for node in nodes if node["health"] == "ok"] == list(names)
        return healthy and table and int(table[-1]["reporting"]) == len(names)

    site.deploy(names="abc", pace=0.02, power_budget=4)
    fusion = site.start("fusion", "--out", site.out)
    shutil.copytree(site.folder / "site", site.folder / "stolen")
    nodes = [site.start("a"), site.start("b", site="stolen"), site.start("c")]
    until(lambda: deciding("abc"))

    update(site, "abcd", power_budget=4)
    shutil.copy(site.bundle("b"), site.bundle("b", "stolen"))
    nodes.append(site.start("d"))
    until(lambda: deciding("abcd"))

    update(site, "acd", power_budget=4)
    site.says("b", f"fusion at localhost:{site.ports['fusion']}: wrong key: it refuses ours")
    until(lambda: deciding("acd"))
    assert [process.poll() for process in (fusion, *nodes)] == [None] * 5
    fusion.terminate()
    assert fusion.wait(30) == 0

    table = rows(site.out / "decisions.csv")
    assert [int(row["window"]) for row in table if row["decision"]] == list(range(len(table)))
    summary = json.loads((site.out / "summary.json").read_text())
    assert [node["name"] for node in summary["nodes"] if node["bits"]] == list("acd")
    assert summary["allocation"]["power_used"] <= 4


def test_launch_says_that_it_cannot_pass_an_update_on(site):
    site.deploy(pace=0.02)
    launcher = site.launch()
    until(lambda: site.windows() and (site.out / "status.json").exists())
    update(site, "a")
    site.says("launch", "no node has been added or revoked")
    launcher.terminate()
    assert launcher.wait(30) == 143
