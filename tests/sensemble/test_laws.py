import numpy as np
import pytest
from scipy import special, stats

from sensemble.detectors.energy import EnergyLaw
from sensemble.detectors.matched import MatchedLaw
from sensemble.laws import cell_masses


@pytest.mark.parametrize(
    ("dof", "snr"), [(1, 0.4), (10, 0.4), (7.3, 30), (1e4, 0.05), (2e5, 0.01), (10, 2e4)]
)
def test_the_energy_is_chi_square(dof, snr):
    law, reference = EnergyLaw(0.3, dof, snr), stats.ncx2(dof, dof * snr, scale=0.3)
    x = reference.ppf([1e-4, 0.1, 0.5, 0.9, 0.9999])
    assert law.below(x, True) == pytest.approx(reference.cdf(x), abs=1e-7)
    assert (law.mean(True), law.variance(True)) == pytest.approx(reference.stats())
    assert law.noise_above(x) == pytest.approx(stats.chi2.sf(x, dof, scale=0.3))


def test_the_matched_filter_is_normal_around_the_signal_energy():
    law, energy = MatchedLaw(0.1, 10, 0.4), 10 * 0.1 * 0.4
    x = np.linspace(-1, 1, 7)
    assert law.below(x, True) == pytest.approx(stats.norm.cdf(x, energy, np.sqrt(0.1 * energy)))


@pytest.mark.parametrize("law", [EnergyLaw(1e-12, 10, 1), MatchedLaw(1e12, 10, 1)])
def test_tiny_tails_keep_their_relative_accuracy(law):
    tails = np.array([0.999, 0.5, 1e-3, 1e-20])
    edges = law.noise_edge(special.logit(tails))
    assert law.noise_above(edges) == pytest.approx(tails, rel=1e-9, abs=0)
    assert cell_masses(law, edges, False)[-1] == pytest.approx(1e-20, rel=1e-9, abs=0)
