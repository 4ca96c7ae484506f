import numpy as np
import pytest
from scipy import stats

from sensemble.errors import InputError

TEMPLATE = np.sin(np.arange(50) ** 2 / 40)
MATCHED = {"rate": 50.0, "detector": "matched", "template": tuple(7 * TEMPLATE)}
QUIET = (0.0, 8e3)


def recording(rng, snr_db):
    """Noise of deviation 3 on an offset, with the template in the last 2,000 windows."""
    samples = 1e4 + 3 * rng.standard_normal((10_000, 50))
    samples[8_000:] += 3 * TEMPLATE * np.sqrt(10 ** (snr_db / 10) / np.mean(TEMPLATE**2))
    return samples.ravel()


@pytest.mark.parametrize("options", [{}, {"track_seconds": 400.0}])
def test_the_statistic_follows_the_matched_law(sense, rng, options):
    run = sense(recording(rng, -7), quiet=QUIET, snr_db=-7, false_alarm=0.01, **MATCHED, **options)
    assert (run.law.scale, run.law.dof) == pytest.approx((9, 50), rel=0.06)
    for present, values in ((False, run.statistics[:8_000]), (True, run.statistics[8_000:])):
        assert values.mean() == pytest.approx(run.law.mean(present), abs=0.05 * run.law.mean_shift)
        assert values.var() == pytest.approx(run.law.variance(present), rel=0.1)
    low, high = stats.binom.interval(0.999, 8_000, 0.01)
    assert low <= run.fit.held_out_alarms <= high


@pytest.mark.parametrize("options", [{}, {"band": (1.0, 22.0)}, {"whiten": True}])
def test_the_matched_filter_beats_the_energy(sense, rng, options):
    samples, common = recording(rng, -5), {"quiet": QUIET, "false_alarm": 0.01, **options}
    assert sense(samples, **MATCHED, **common).alarms[8_000:].mean() > 0.8
    assert sense(samples, rate=50.0, **common).alarms[8_000:].mean() < 0.4


def test_windows_with_a_sample_more_less_or_missing_keep_the_noise_variance(sense, rng):
    samples = rng.standard_normal(500_000)
    samples[::77] = np.nan
    run = sense(samples, quiet=QUIET, **{**MATCHED, "rate": 49.5})
    assert not run.missing
    assert run.statistics.var() == pytest.approx(run.law.mean_shift, rel=0.05)


@pytest.mark.parametrize(
    ("template", "kind", "message"),
    [
        (None, float, "removed along with the sensor's offset"),
        ((2.0,) * 100, float, "removed along with the sensor's offset"),
        ((1.0, -1.0), float, "2 values, but a window holds 100"),
        ((1.0, -1.0) * 50, complex, "needs real samples"),
    ],
)
def test_a_template_that_cannot_work_is_refused(prepared, rng, template, kind, message):
    with pytest.raises(InputError, match=message):
        prepared(rng.standard_normal(5_000).astype(kind), detector="matched", template=template)
