import dataclasses

from sensemble import simulate
from sensemble.launcher.report.convergence import convergence_charts
from sensemble.results import read_summary
from tests.support.network import drawn


def test_the_report_draws_each_node_s_estimates_and_stays_small_for_many(tmp_path):
    simulate(drawn(5, solver="consensus"), windows=0, out=tmp_path)
    summary = read_summary(tmp_path / "summary.json")

    def lines(summary):
        marks = (m for chart in convergence_charts(summary) for m in chart.marks)
        return [mark.path.split("M")[1:] for mark in marks if "estimate" in mark.label]

    powers, prices = lines(summary)
    for paths in (powers, prices):
        assert len(set(paths)) == 5
        assert len({path.split("L")[-1] for path in paths}) == 1
    crowd = dataclasses.replace(summary, nodes=list(summary.nodes) * 100)
    assert [len(paths) for paths in lines(crowd)] == [24, 24]
