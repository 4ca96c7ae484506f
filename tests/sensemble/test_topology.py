import math
from itertools import combinations

import networkx as nx
import pytest

from sensemble.errors import InputError
from sensemble.scenario.topology import (
    groups,
    links_within,
    named_links,
    named_positions,
    random_geometric,
    read_edge_list,
    read_positions,
)


@pytest.fixture
def save(tmp_path):
    def write(text, encoding="utf-8"):
        (tmp_path / "net.csv").write_text(text, encoding=encoding)
        return tmp_path / "net.csv"

    return write


@pytest.mark.parametrize("kind", ["ring", "line", "star", "grid", "complete"])
def test_named_topologies_are_connected_and_simple_at_every_size(kind):
    for count in range(1, 30):
        links = named_links(kind, count)
        assert len(set(links)) == len(links)
        assert all(0 <= a < b < count for a, b in links)
        assert groups(count, links) == [list(range(count))]


@pytest.mark.parametrize(
    ("kind", "twin"),
    [
        ("ring", nx.cycle_graph(12)),
        ("line", nx.path_graph(12)),
        ("star", nx.star_graph(11)),
        ("grid", nx.grid_2d_graph(3, 4)),
        ("complete", nx.complete_graph(12)),
    ],
)
def test_named_topologies_match_networkx(kind, twin):
    assert nx.is_isomorphic(nx.Graph(named_links(kind, 12)), twin)


def test_a_grid_links_the_nodes_one_unit_apart():
    assert links_within(named_positions("grid", 14), 1) == named_links("grid", 14)
    assert named_positions("ring", 14) is None


def test_rounding_does_not_break_a_link_at_exactly_the_radius():
    assert links_within([(0.1 * i, 0) for i in range(9)], 0.1) == named_links("line", 9)


@pytest.mark.parametrize("count", [1, 2, 20, 300])
def test_a_random_graph_is_connected_and_set_by_its_seed(count):
    positions, links = random_geometric(count, None, 1)
    assert len(groups(count, links)) == 1
    assert random_geometric(count, None, 1) == (positions, links)
    assert random_geometric(count, None, 2)[0] != positions


def test_a_given_radius_is_kept_even_if_the_graph_falls_apart():
    at, links = random_geometric(60, 0.1, 3)
    assert links == [(a, b) for a, b in combinations(range(60), 2) if math.dist(at[a], at[b]) < 0.1]
    graph = nx.empty_graph(60)
    graph.add_edges_from(links)
    assert groups(60, links) == sorted(map(sorted, nx.connected_components(graph)))


def test_the_intel_lab_has_its_published_links(shared):
    at = list(read_positions(shared / "data/topology/intel_lab_positions.txt").values())
    assert (len(at), len(links_within(at, 8))) == (54, 153)
    assert len(groups(54, links_within(at, 5))) == 4


def test_grenoble_has_its_published_links(shared):
    path = shared / "data/topology/grenoble_links.csv"
    names, links = read_edge_list(path, min_delivery=0.1)
    assert (len(names), len(links), nx.diameter(nx.Graph(links))) == (50, 200, 8)
    _, links = read_edge_list(path, min_delivery=0.5)
    assert len(groups(50, [(int(a), int(b)) for a, b in links])) == 3


@pytest.mark.parametrize(
    "text",
    [
        "Süd 1.5 2\n7 3 4\n",
        "Süd 1,5 2\n7 3 4\n",
        "Y (m);X (m);Node ID\n2;1,5;Su\u0308d\n4;3;7,0\n",
        "Site plan\n\nname,x,y,note\n-,-,-,-\nSüd,1.5,2,roof\n7E+00,3,4,\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_positions_are_read_however_they_were_saved(save, text, encoding):
    assert read_positions(save(text, encoding)) == {"Süd": (1.5, 2), "7": (3, 4)}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a 0 0\nb 1 1\na 2 2\n", "line 3: node 'a' is listed twice"),
        ("name,x,y\na,nan,0\nb,1,1\n", "line 2, column 'x': expected a finite"),
        ("name,x,y\na,1,0\nb,1,1\nTotal,2,1\n", "line 4.*found 'Total'"),
        ("name,lat,lon\na,48.1,11.5\n", "not distances"),
        ("0 0\n1 1\n", "three columns"),
    ],
)
def test_bad_positions_name_the_place_and_cause(save, text, cause):
    with pytest.raises(InputError, match=cause):
        read_positions(save(text))


def test_names_in_a_code_page_are_never_garbled(save):
    assert list(read_positions(save("Süd 0 0\n", "cp1252"))) == ["Süd"]
    with pytest.raises(InputError, match="encoding"):
        read_positions(save("Омск 0 0\n", "cp1251"))
    assert list(read_positions(save("Омск 0 0\n", "cp1251"), encoding="cp1251")) == ["Омск"]


@pytest.mark.parametrize("header", ["", "# links\n", "source target\n"])
def test_links_are_undirected_unique_and_in_natural_order(save, header):
    path = save(header + "n10 n2\nn2 n10\nn1 n2\nn3 n3\n")
    assert read_edge_list(path, min_delivery=None) == (
        ["n1", "n2", "n3", "n10"],
        [("n1", "n2"), ("n2", "n10")],
    )


def test_a_first_link_between_named_nodes_is_not_taken_for_a_header(save):
    _, links = read_edge_list(save("gate,hub\nhub,1\n1,2\n2,3\n3,4\n4,5\n"), min_delivery=None)
    assert ("gate", "hub") in links
    assert len(links) == 6


def test_a_link_needs_its_delivery_ratio_both_ways(save):
    path = save("src,dst,pdr\na,b,90%\nb,a,0.5\nb,c,0.9\nc,b,0.2\na,c,1\n")
    assert read_edge_list(path, min_delivery=0.2)[1] == [("a", "b"), ("b", "c")]
    warnings = []
    assert read_edge_list(path, min_delivery=None, warn=warnings.append)[1] == [("a", "b")]
    assert "0.5" in warnings[0]


@pytest.mark.parametrize(
    ("text", "cause"),
    [("a b\nb c\n", "needs a column"), ("a b 0.5\nb a 90\n", "line 2.*between 0 and 1")],
)
def test_a_threshold_needs_ratios(save, text, cause):
    with pytest.raises(InputError, match=cause):
        read_edge_list(save(text), min_delivery=0.5)
