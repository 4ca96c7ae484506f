import csv
import os

import pytest

from sensemble.errors import InputError, RunError
from sensemble.fusion.storage.log import read_decisions
from sensemble.protocol.messages import FUSION
from tests.support.network import Paced, drawn, simulate


@pytest.mark.parametrize("torn", [0, 1, 17, 70])
def test_a_restart_continues_the_log_with_each_window_once(tmp_path, torn):
    whole, broken = tmp_path / "whole", tmp_path / "broken"
    whole.mkdir()
    broken.mkdir()
    simulate(drawn(4), 200, whole)
    run = Paced(drawn(4), 200, broken).start_all()
    run.run_for(4)
    run.network.remove(FUSION)
    os.truncate(broken / "decisions.csv", (broken / "decisions.csv").stat().st_size - torn)
    run.run_for(3)
    run.start_fusion()
    assert run.finish()["measured"]["windows"] == 200

    def rows(folder):
        return [row[:-1] for row in csv.reader((folder / "decisions.csv").read_text().splitlines())]

    assert rows(broken) == rows(whole)
    assert (broken / "events.csv").read_text() == (whole / "events.csv").read_text()


def test_a_damaged_row_is_named_and_nothing_is_lost(tmp_path):
    simulate(drawn(4), 20, tmp_path)
    log = tmp_path / "decisions.csv"
    log.write_text(log.read_text().replace("\n7,", "\nseven,"))
    with pytest.raises(InputError, match=r"decisions\.csv: line 9: is not the row of window 7"):
        list(read_decisions(log))


@pytest.mark.skipif(not os.access("/dev/full", os.W_OK), reason="needs /dev/full")
def test_a_full_disk_is_a_clear_error(tmp_path):
    (tmp_path / "events.csv").symlink_to("/dev/full")
    with pytest.raises(RunError, match=r"cannot write .*events\.csv: No space left on device"):
        simulate(drawn(4), 20, tmp_path)
