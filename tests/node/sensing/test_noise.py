import numpy as np
import pytest
from scipy import signal, stats

from sensemble.detectors.quiet import Fitter


def noise(kind, rng, windows, length=50):
    count = windows * length
    white = rng.standard_normal(count)
    match kind:
        case "coloured":
            return signal.lfilter([1], [1, -1.6, 0.8], white)
        case "heavy-tailed":
            return rng.standard_t(5, count)
        case "impulsive":
            return white + 6 * (rng.random(count) < 1e-3) * rng.standard_normal(count)
        case "wandering":
            level = signal.lfilter([0.6], [1, -0.8], rng.standard_normal(windows))
            return white * np.repeat(np.exp(0.15 * level), length)
    return white


@pytest.mark.parametrize("kind", ["white", "coloured", "heavy-tailed", "impulsive", "wandering"])
@pytest.mark.parametrize("quiet", [(0.0, 2_000.0), None])
def test_false_alarms_stay_near_the_target_on_unseen_noise(sense, rng, kind, quiet):
    run = sense(noise(kind, rng, 20_000), rate=50.0, quiet=quiet, false_alarm=0.01)
    assert 0.003 < run.alarms[2_000:].mean() < 0.03


@pytest.mark.parametrize("dof", [1, 10, 500])
def test_the_fit_recovers_a_chi_square_law(rng, dof):
    law = Fitter(0.01, 2.0, 1e6).chi_square(3e-9 * rng.chisquare(dof, 50_000))
    assert (law.dof, law.scale) == pytest.approx((dof, 3e-9), rel=0.08)


@pytest.mark.parametrize("windows", [10, 30, 100])
def test_a_short_stretch_holds_the_target_on_average(rng, windows):
    fitter = Fitter(1e-3, 2.0, 1e6)
    laws = [fitter.chi_square(rng.chisquare(20, windows)) for _ in range(150)]
    rates = stats.chi2.sf([stats.chi2.isf(1e-3, law.dof, scale=law.scale) for law in laws], 20)
    assert 1e-4 < rates.mean() < 3e-3


def test_spikes_are_left_out_of_the_fit_but_counted_as_alarms(prepared, rng):
    samples = noise("white", rng, 1_000, 100)
    clean = prepared(samples.copy(), quiet=(0.0, 1e3), false_alarm=1e-3)
    samples[50::2_000] += 80
    run = prepared(samples, quiet=(0.0, 1e3), false_alarm=1e-3)
    assert (run.law.dof, run.law.scale) == pytest.approx((clean.law.dof, clean.law.scale), rel=0.1)
    assert (run.fit.windows, run.fit.held_out_windows) == (950, 1_000)
    assert 50 <= run.fit.held_out_alarms <= 55
    assert (run.warned("not quiet"), clean.warnings) == (1, [])


def test_an_event_with_a_long_tail_does_not_blind_the_sensor(prepared, rng):
    samples = noise("white", rng, 300, 100)
    samples[10_000:] *= 1 + 10 * np.exp(-np.arange(20_000) / 400)
    run = prepared(samples, quiet=(0.0, 300.0), false_alarm=1e-3)
    assert run.law.noise_above(np.array([300.0])) < 1e-4
    assert run.warned("not quiet") == 1


def test_a_stretch_that_is_half_signal_is_not_quiet(prepared, rng):
    samples = noise("white", rng, 300, 100)
    samples[15_000:] *= 2
    assert prepared(samples, quiet=(0.0, 300.0)).warned("not quiet") == 1


def test_a_fold_is_never_tested_against_a_fit_that_saw_it(prepared, rng):
    samples = noise("white", rng, 500, 1_000)
    samples[400_000:] *= 1.2  # mild enough for the whole fit to cover it
    fit = prepared(samples, rate=1e3, quiet=(0.0, 500.0), false_alarm=0.01).fit
    assert fit.windows == 500
    assert 100 <= fit.held_out_alarms <= 105


@pytest.mark.parametrize(("target", "warnings"), [(0.01, 0), (0.001, 1)])
def test_a_stretch_too_short_for_the_target_is_named(prepared, rng, target, warnings):
    run = prepared(noise("white", rng, 200, 100), quiet=(0.0, 200.0), false_alarm=target)
    assert run.warned("too short") == len(run.warnings) == warnings


@pytest.mark.parametrize("share", [0.05, 0.35, 0.7])
@pytest.mark.parametrize("burst", [1, 50])
def test_noise_is_found_among_signal(sense, rng, share, burst):
    present = np.repeat(rng.permutation(3_000 // burst) < share * 3_000 / burst, burst)
    samples = noise("white", rng, 3_000, 100) * np.repeat(np.where(present, 3**0.5, 1), 100)
    run = sense(samples, false_alarm=0.01)
    assert run.alarms[~present].mean() < 0.03
    assert run.alarms[present].mean() > 0.99
    assert run.fit.estimated
    assert run.warned("no quiet stretch") == 1


def test_a_lasting_signal_that_overlaps_the_noise_is_not_learnt(prepared, rng):
    samples = noise("white", rng, 3_000, 20)
    samples[20_000:40_000] *= 2**0.5
    run = prepared(samples, rate=20.0, false_alarm=0.01, snr_db=0.0)
    assert run.law.mean(False) == pytest.approx(19, rel=0.05)
    assert run.law.dof > 15


def test_noise_under_one_quantization_step_still_has_a_law(sense, rng):
    samples = np.round(0.3 * rng.standard_normal(200_000))
    samples[150_000:150_100] = np.round(3 * rng.standard_normal(100))
    assert sense(samples, quiet=(0.0, 1e3)).alarm_windows == [1_500]
