import numpy as np
import pytest

from sensemble import build_scenario
from tests.support.network import Paced

YEARS = 10**8


@pytest.mark.parametrize("keys", [{}, {"fade_every": 100}, {"fade_every": 100, "scheme": "coded"}])
def test_years_in_which_nobody_has_samples_are_decided_at_once(keys):
    samples = np.random.default_rng(0).standard_normal((2, 300 * 20))
    scenario = build_scenario(
        power_budget=50.0,
        false_alarm=0.01,
        window_seconds=1.0,
        defaults={"gain": 1.0, "channel_noise": 0.1, "snr_db": 0.0, "sample_rate": 20},
        node=[
            {"name": "early", "recording": samples[0], "start": 0},
            {"name": "late", "recording": samples[1], "start": YEARS},
        ],
        **keys,
    )
    network = Paced(scenario, None, pace=None).start_all()
    network.finish()
    decided = [w for d in network.decisions if d.reporters for w in range(d.first, d.stop)]
    assert decided == [*range(300), *range(YEARS, YEARS + 300)]
    assert sum(not each.reporters for each in network.decisions) <= 3
