import json
import os
import re
import shutil
import subprocess
import tracemalloc
from html.parser import HTMLParser

import numpy as np
import pytest
from scipy import stats

import sensemble
from sensemble import InputError, allocate, build_scenario, roc
from sensemble.fusion.storage.event_log import EVENTS_HEADER
from sensemble.fusion.storage.log import DECISIONS_HEADER
from sensemble.launcher.report import write_report
from sensemble.launcher.report.chart import Axis
from sensemble.launcher.report.history import read_history
from sensemble.launcher.report.layout import graph_layout
from sensemble.launcher.report.network import draw_network
from sensemble.launcher.report.noise import noise_rows
from sensemble.launcher.report.roc import roc_points
from sensemble.results import read_summary
from sensemble.scenario.topology import named_links

MARKUP = "<script>alert(1)</script><img src=x>\"'&{{7*7}}"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.attributes, self.words = [], [], []
        self.feed(path.read_text(encoding="utf-8"))
        self.text = " ".join(" ".join(self.words).split())

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes.append(dict(attributes))

    def handle_data(self, data):
        if self.tags[-1:] != ["style"]:
            self.words.append(data)

    def paths(self, style):
        """Each chart's marks come before their samples in its legend."""
        return [a["d"] for a in self.attributes if a.get("class") == style and "d" in a]


def scenario_of(**keys):
    usual = {"power_budget": 1.0, "false_alarm": 0.1, "window_samples": 10, "windows": 200}
    return build_scenario(**{**usual, "random": {"nodes": 6, "seed": 1}, **keys})


@pytest.fixture(scope="module")
def simulate(tmp_path_factory):
    def run(scenario):
        folder = tmp_path_factory.mktemp("run")
        sensemble.simulate(scenario, out=folder)
        return folder

    return run


@pytest.fixture(scope="module")
def original(simulate):
    return simulate(scenario_of(windows=2_000, fade_every=700))


@pytest.fixture
def folder(original, tmp_path):
    return shutil.copytree(original, tmp_path / "run", ignore=shutil.ignore_patterns("*.html"))


def edit(folder, change):
    summary = json.loads((folder / "summary.json").read_text())
    change(summary)
    (folder / "summary.json").write_text(json.dumps(summary))


def rewrite_logs(folder, windows, alarms=(), undecided=(), padding=0):
    """A recording at 2 s per window, in which each alarm is an event."""
    alarms, undecided = set(alarms), set(undecided)
    ends = (
        ",,,0,1" if w in undecided else "9.0,5.0,1,3,1" if w in alarms else "1.0,5.0,0,3,1"
        for w in range(windows)
    )
    zeros = "0" * padding
    rows = "".join(f"{w},{2.0 * w}{zeros},{end}\n" for w, end in enumerate(ends))
    (folder / "decisions.csv").write_text(DECISIONS_HEADER + rows)
    events = "".join(f"{2.0 * w}{zeros},{2.0 * w + 2},{w},{w},1,9.0,,,,\n" for w in sorted(alarms))
    (folder / "events.csv").write_text(EVENTS_HEADER + events)
    counts = {"windows": windows, "alarms": len(alarms), "undecided": len(undecided)}
    edit(folder, lambda summary: summary["measured"].update(counts))
    edit(folder, lambda summary: summary["settings"].update(window_seconds=2.0))
    edit(folder, lambda summary: summary.update(seed=None, origin_unix=86_400.0))


@pytest.mark.parametrize(
    ("keys", "phrase"),
    [
        ({"windows": 0}, "No windows were decided"),
        ({"windows": 1, "random": {"nodes": 1}, "power_budget": 50}, "1 of 1"),
        ({"scheme": "paper", "power_budget": 1e-3}, "all 200 windows are undecided"),
        ({"random": {"nodes": 3, "snr_db": 150}, "false_alarm": 1e-12}, "target 1e−12"),
        ({"detector": "matched", "solver": "flood"}, "matched detector"),
        ({"solver": "equal", "power_budget": 9, "defaults": {"noise_variance": 1e-30}}, "budget 9"),
        (
            {"solver": "dual-ascent", "scheme": "paper", "links": "star", "power_budget": 5},
            "Price λ",
        ),
    ],
)
def test_unusual_runs_give_a_whole_page_without_holes(simulate, keys, phrase):
    path = write_report(simulate(scenario_of(**keys)))
    assert phrase in Page(path).text
    assert not re.search(r"\b(None|inf)\b|(?<![a-z])nan", path.read_text(encoding="utf-8"))


@pytest.mark.parametrize(
    "keys", [{}, {"detector": "matched"}, {"scheme": "paper", "power_budget": 9}]
)
def test_the_roc_rebuilt_from_the_folder_is_the_librarys(simulate, keys):
    scenario = scenario_of(windows=0, solver="flood", **keys)
    rebuilt = roc_points(read_summary(simulate(scenario) / "summary.json"))
    np.testing.assert_allclose(rebuilt, roc(allocate(scenario)), atol=1e-9)


def test_the_measured_point_is_drawn_at_the_measured_rates(folder):
    measured = json.loads((folder / "summary.json").read_text())["measured"]
    x, y, _ = map(float, re.findall(r"[\d.]+", Page(write_report(folder)).paths("dot measured")[0]))
    assert x / 1_000 == pytest.approx(measured["false_alarm"], abs=1e-3)
    assert 1 - y / 1_000 == pytest.approx(measured["detection"], abs=1e-3)


def test_columns_agree_with_the_whole_log_read_at_once(folder):
    table = np.genfromtxt(folder / "decisions.csv", delimiter=",", names=True).reshape(500, 4)
    whole = read_history(folder, read_summary(folder / "summary.json")).whole.columns
    np.testing.assert_array_equal(whole.high, table["statistic"].max(axis=1))
    np.testing.assert_array_equal(whole.low, table["statistic"].min(axis=1))
    np.testing.assert_allclose(whole.total, table["statistic"].sum(axis=1))
    np.testing.assert_array_equal(whole.alarms, table["decision"].sum(axis=1))
    assert whole.bounds[:-1][whole.new_epochs > 0].tolist() == [700, 1_400]


def test_one_alarm_and_one_gap_stay_visible_in_a_long_run(folder):
    rewrite_logs(folder, 120_000, alarms=[90_000], undecided=[30_000])
    page = Page(write_report(folder))
    assert page.paths("event-bar")[0].startswith("M750.0 ")
    assert page.paths("undecided")[0].startswith("M250.0 ")
    assert "1 1970-01-04 02:00:00.000 02:00:02.000 180,000 180,002 1 9" in page.text


def test_memory_and_size_do_not_grow_with_windows_or_events(folder):
    peaks = []
    write_report(folder)
    for windows in (12_000, 24_000):
        # Long rows fill the readers' blocks with few windows, since tracing each one is slow.
        rewrite_logs(folder, windows, alarms=range(0, windows, 4), padding=1_200)
        tracemalloc.start()
        path = write_report(folder)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert path.stat().st_size < 200_000
    assert peaks[1] - peaks[0] < 4 * 12_000  # half a number for each further window
    assert "6,000 events" in Page(path).text


def test_250_nodes_all_linked_stay_small(folder):
    def enlarge(summary):
        nodes = summary["nodes"]
        summary["nodes"] = [{**nodes[k % len(nodes)], "name": f"s{k}"} for k in range(250)]
        summary["links"] = [[f"s{a}", f"s{b}"] for a in range(250) for b in range(a)]

    edit(folder, enlarge)
    path = write_report(folder)
    assert path.stat().st_size < 400_000
    assert "shortest 4,000 of 31,125 gossip links" in Page(path).text


def test_users_text_stays_text_and_nothing_is_fetched(folder):
    edit(folder, lambda s: s.update(scenario=MARKUP + "\udcff", warnings=[MARKUP], links=[]))
    edit(folder, lambda s: s["nodes"][0].update(name=MARKUP))
    page = Page(write_report(folder))
    assert page.text.count(MARKUP) == 5  # title, heading, warning, drawing and table
    assert not {"script", "img", "link", "iframe"} & set(page.tags)
    assert not any({"src", "href"} & set(attributes) for attributes in page.attributes)


def test_an_interrupted_run_says_so(folder):
    assert "was stopped" not in Page(write_report(folder)).text
    edit(folder, lambda summary: summary.update(complete=False))
    assert "was stopped after 2,000 windows" in Page(write_report(folder)).text


def test_positions_are_kept_to_scale_and_a_node_never_heard_goes_below(folder):
    def place(summary):
        for k, node in enumerate(summary["nodes"]):
            node["position"] = [20.0 * k, 10.0 * k]
        summary["nodes"][5].update(state="lost", bits=0, position=None, gain=None, law=None)

    edit(folder, place)
    spots = {s.node.name: s for s in draw_network(read_summary(folder / "summary.json")).spots}
    assert spots["n4"].x - spots["n0"].x == pytest.approx(2 * (spots["n0"].y - spots["n4"].y))
    assert spots["n5"].y > spots["n0"].y > spots["n4"].y
    assert "lost (1)" in Page(write_report(folder)).text


@pytest.mark.parametrize("kind", ["ring", "line", "grid", "star"])
@pytest.mark.parametrize("count", [9, 100])
def test_a_layout_is_repeatable_and_keeps_nodes_apart(kind, count):
    points = graph_layout(count, named_links(kind, count))
    distances = np.linalg.norm(points[:, None] - points, axis=2)
    assert np.sort(distances)[:, 1].min() > distances.max() / (4 * count**0.5)
    np.testing.assert_array_equal(points, graph_layout(count, named_links(kind, count)))


@pytest.mark.parametrize(
    ("alarms", "windows", "verdict"),
    [(100, 1_000, "within 3× target"), (400, 1_000, "over 3× target"), (1, 5, "unconfirmed")],
)
def test_a_noise_fit_is_judged_by_its_binomial_interval(folder, alarms, windows, verdict):
    fit = {"quiet_from": 3, "quiet_to": 8, "estimated": True, "windows": windows}
    fit |= {"held_out_windows": windows, "held_out_alarms": alarms}
    edit(folder, lambda summary: summary["nodes"][0].update(fit=fit))
    (row,) = noise_rows(read_summary(folder / "summary.json"))
    assert row.interval == pytest.approx(tuple(stats.binomtest(alarms, windows).proportion_ci()))
    assert f"n0 {verdict} {alarms} of {windows:,}" in Page(write_report(folder)).text


@pytest.mark.parametrize(
    "ends", [(0, 1), (1e9, 1e9 + 120), (86_400.001, 86_400.002), (-3e-9, 1e-9)]
)
def test_tick_labels_state_the_value_at_their_place(ends):
    ticks, width = Axis("", *ends).ticks, ends[1] - ends[0]
    assert 2 <= len(ticks) <= 6
    for place, label in ticks:
        value = float(label.replace(",", "").replace("−", "-"))
        assert value == pytest.approx(ends[0] + place / 100 * width, abs=width / 1_000)


DAMAGE = [
    ("summary.json", None, "is missing"),
    ("events.csv", None, "is missing"),
    ("summary.json", lambda data: data[:200], "is not valid JSON"),
    ("summary.json", lambda data: b"[]", "has no format number"),
    ("summary.json", lambda data: data.replace(b'"format": 1', b'"format": 3'), "upgrade"),
    ("summary.json", lambda data: data.replace(b'"weight"', b'"w"'), "nodes.0.weight: is missing"),
    ("summary.json", lambda data: data.replace(b'"bits": 1', b'"bits": 2'), "edges or levels"),
    ("summary.json", lambda data: data.replace(b'"name": "n0"', b'"name": "x"'), "not a node"),
    ("decisions.csv", lambda data: data[:5_000], "summary.json counts 2,000"),
    ("decisions.csv", lambda data: data.replace(b",", b";"), "line 1: is not the header"),
    ("decisions.csv", lambda data: data.decode().encode("utf-16"), "line 1"),
    ("decisions.csv", lambda data: data.replace(b"\n7,", b"\nx,"), "line 9"),
    ("decisions.csv", lambda data: re.sub(rb"\n7,7.0,[^,]*", b"\n7,7,inf", data), "line 9"),
    ("events.csv", lambda data: data.replace(b",", b"\t"), "line 1: is not the header"),
    ("events.csv", lambda data: data + b"0,1,5,9999,1,2,,,,\n", "is not an event of this run"),
    ("events.csv", lambda data: data[: data.index(b"\n") + 1], "holds 0 alarms"),
]


@pytest.mark.parametrize(("name", "damage", "cause"), DAMAGE)
def test_damage_is_named_with_its_file(folder, name, damage, cause):
    path = folder / name
    if damage:
        path.write_bytes(damage(path.read_bytes()))
    else:
        path.unlink()
    with pytest.raises(InputError, match=f"{name}.*{cause}"):
        write_report(folder)
    assert not (folder / "report.html").exists()


def test_a_path_that_is_no_folder_is_refused(folder):
    with pytest.raises(InputError, match="elsewhere: does not exist"):
        write_report(folder / "elsewhere")
    with pytest.raises(InputError, match="json: is a file"):
        write_report(folder / "summary.json")


def test_windows_line_ends_change_nothing(folder):
    before = write_report(folder).read_bytes()
    for name in ("summary.json", "decisions.csv", "events.csv"):
        (folder / name).write_bytes((folder / name).read_bytes().replace(b"\n", b"\r\n"))
    assert write_report(folder).read_bytes() == before


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium")
def test_a_browser_draws_the_charts_within_a_phones_width(folder, tmp_path):
    edit(folder, lambda summary: summary.update(scenario="long" * 60))
    (tmp_path / "phone.html").write_text(
        '<iframe width="360" onload="const page = this.contentDocument;'
        "document.title = [page.documentElement.scrollWidth,"
        "page.querySelector('#roc .line').getBoundingClientRect().width].map(Math.round)\""
        f' src="{write_report(folder).as_uri()}"></iframe>'
    )
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-sync --dump-dom"
    flags += " --disable-background-networking --disable-component-update"
    flags += " --allow-file-access-from-files" + " --no-sandbox" * (os.geteuid() == 0)
    command = ["chromium", *flags.split(), f"--user-data-dir={tmp_path / 'profile'}"]
    shown = subprocess.run(
        [*command, (tmp_path / "phone.html").as_uri()], capture_output=True, text=True, check=True
    )
    page_width, curve_width = map(int, re.search(r"<title>(\d+),(\d+)", shown.stdout).groups())
    assert 200 < curve_width < page_width <= 360
