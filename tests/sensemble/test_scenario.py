import math

import numpy as np
import pytest

from sensemble import InputError, build_scenario, load_scenario
from tests.support.network import drawn

TOP = "power_budget = 1.0\nfalse_alarm = 0.1\nwindow_samples = 10\n"
NODES = "".join(f'[[node]]\nname = "{name}"\nsnr_db = -4\n' for name in "abcd")


def load(tmp_path, text):
    (tmp_path / "s.toml").write_text(text)
    return load_scenario(tmp_path / "s.toml")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (
            TOP.replace("budget", "budgte") + NODES,
            "power_budgte: unknown key; did you mean 'power_budget'",
        ),
        (TOP + NODES + "gian = 1", "node 'd': gian: unknown key; did you mean 'gain'"),
        (TOP + NODES + 'scheme = "paper"', "scheme: belongs at the top of the file"),
        (TOP + "gain = 1\n" + NODES, "gain: belongs under [defaults]"),
        (
            TOP + 'links = [["a", "b"], ["c", "d"]]\n' + NODES,
            "2 groups that cannot gossip with each other: a, b; c, d",
        ),
        (TOP + "links = []\n" + NODES, "4 groups"),
        (TOP + 'links = [["a", "bb"]]\n' + NODES, "no node 'bb'; did you mean 'b'"),
        (TOP + 'links = [["a", "a"]]\n' + NODES, "linked to itself"),
        (TOP + 'links = [["a"]]\n' + NODES, "links, item 1"),
        (TOP + 'links = "rign"\n' + NODES, "'ring'"),
        (TOP + 'links = "gone.csv"\n' + NODES, "gone.csv"),
        (TOP + "links = {radius = 2}\n" + NODES, "node 'a': position: is missing"),
        (TOP + 'links = {topology = "ring", radius = 2}\n' + NODES, "links.radius: cannot be used"),
        (TOP + NODES + NODES, "node 'a': name: is a duplicate"),
        (TOP + NODES.replace('"d"', '"fusion"'), "reserved"),
        (TOP + NODES.replace('"d"', '"\\u001b[2J"'), "visible text"),
        (TOP + NODES + "gain = nan", "node 'd': gain: should be a finite number"),
        (TOP + NODES + "gain = -1", "gain: should be greater than or equal to 0 (it is -1)"),
        (TOP + NODES + "gain = true", "gain: should be a number"),
        (TOP + NODES + "noise_variance = 0", "noise_variance: should be greater than 0"),
        (TOP + NODES + "band = [1, 2]", "band: needs a `recording`"),
        (TOP + NODES + 'recording = "gone.wav"', "gone.wav: No such file"),
        (TOP + NODES + 'recording = "s.toml"', "all nodes must watch the same world"),
        (TOP + NODES + 'address = "::1:80"', "IPv6 host in brackets"),
        (TOP + NODES + "quiet = [5, 1]", "quiet: should rise"),
        (TOP.replace("0.1", "1.5") + NODES, "false_alarm: should be less than 1"),
        (TOP.replace("10", "10_000_001") + NODES, "less than or equal to 10000000"),
        (TOP + "[random]\nnodes = 1e9", "random.nodes: should be less than or equal to 2000"),
        (TOP + 'links = "complete"\n[random]\nnodes = 2000', "more than the limit of 50,000"),
        (TOP + 'solver = "dual-ascent"\n' + NODES, 'needs scheme = "paper"'),
        (TOP + NODES + "[dual_ascent]\nstep = 2", "dual_ascent: has no effect"),
        (TOP + "template = [1, 2]\n" + NODES, "has 2 values, but window_samples is 10"),
        (TOP + '[node]\nname = "a"', "its own [[node]]"),
        (TOP, "node: there are none"),
        (TOP + "oops", "not valid TOML"),
        ("", "power_budget: is missing"),
    ],
    ids=lambda value: value[-24:],
)
def test_bad_input_names_the_file_the_key_and_the_cause(tmp_path, text, words):
    with pytest.raises(InputError) as error:
        load(tmp_path, text)
    assert str(error.value).startswith(str(tmp_path / "s.toml"))
    assert words in str(error.value)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_a_resaved_scenario_is_the_same_scenario(tmp_path, encoding, line_end):
    text = TOP + NODES.replace('"a"', '"Zürich"')
    expected = load(tmp_path, text)
    (tmp_path / "s.toml").write_bytes(text.replace("\n", line_end).encode(encoding))
    assert load_scenario(tmp_path / "s.toml").sensors == expected.sensors


def test_a_nodes_keys_win_over_defaults_which_win_over_the_draw():
    scenario = drawn(3, defaults={"gain": 2}, node=[{"name": "n1", "gain": 3}])
    assert [sensor.gain for sensor in scenario.sensors] == [2, 3, 2]


def test_random_nodes_follow_the_papers_set_up():
    sensors = drawn(2_000, snr_db=-4).sensors
    assert 10 * math.log10(np.mean([s.snr for s in sensors])) == pytest.approx(-4)
    assert [s.noise_variance * s.snr for s in sensors] == pytest.approx([0.2**2] * 2_000)
    assert np.mean([s.gain**2 for s in sensors]) == pytest.approx(1, abs=4 / math.sqrt(2_000))


@pytest.mark.parametrize(
    ("links", "count"), [(None, 9), ("line", 8), ("star", 8), ("grid", 12), ("complete", 36)]
)
def test_named_topologies(links, count):
    assert len(drawn(9, links=links).links) == count


def test_a_random_geometric_graph_follows_the_seed():
    first, again, other = (drawn(20, seed, links="random-geometric").links for seed in (1, 1, 2))
    assert first == again != other


def test_topology_files_name_the_nodes(shared):
    def network(**links):
        return build_scenario(
            power_budget=1, false_alarm=0.1, window_samples=10, random={}, links=links
        )

    lab = network(positions=str(shared / "data/topology/intel_lab_positions.txt"), radius=8)
    grenoble = str(shared / "data/topology/grenoble_links.csv")
    assert (len(lab.sensors), len(lab.links)) == (54, 153)
    assert len(network(file=grenoble, min_delivery=0.1).links) == 200
    with pytest.raises(InputError, match="3 groups"):
        network(file=grenoble, min_delivery=0.5)


def test_a_path_typed_on_windows_is_found(tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data/a.csv").touch()
    scenario = load(tmp_path, TOP + "[defaults]\nrecording = 'data\\a.csv'\n" + NODES)
    assert scenario.sensors[0].recording.path == str(tmp_path / "data/a.csv")


def test_a_name_is_the_same_however_its_accents_were_typed():
    nodes = [{"name": "caf\u00e9", "snr_db": 0}, {"name": "mi\u200cravad", "snr_db": 0}]
    links = [["cafe\u0301", "mi\u200cravad"]]
    assert drawn(random=None, node=nodes, links=links).links == ((0, 1),)
