"""Textbook recomputations that share no code with the product."""

import numpy as np
from scipy import optimize, stats


def cell_probabilities(edges, scale, dof, snr):
    """Of the energy under H1 at this SNR; an SNR of 0 gives H0."""
    law = stats.ncx2(dof, dof * snr, scale=scale) if snr else stats.chi2(dof, scale=scale)
    return -np.diff(law.sf([-np.inf, *edges, np.inf]))


def enumerated_rate(terms, threshold):
    """P(sum > threshold) over every pattern of (values, probabilities)."""
    sums, probabilities = np.zeros(1), np.ones(1)
    for values, masses in terms:
        sums = np.add.outer(sums, values).ravel()
        probabilities = np.multiply.outer(probabilities, masses).ravel()
    return probabilities[sums > threshold].sum()


def summary_rate(summary, scenario, signal):
    """The rate of the summary's quantizers, weights and threshold, on the scenario's true laws."""
    samples = scenario.settings.window_samples
    terms = [
        (
            node["weight"] * np.array(node["levels"]),
            cell_probabilities(node["edges"], sensor.noise_variance, samples, sensor.snr * signal),
        )
        for node, sensor in zip(summary["nodes"], scenario.sensors, strict=True)
        if node["bits"]
    ]
    return enumerated_rate(terms, summary["threshold"])


def is_plausible(rate, trials, probability):
    """Within the central 99.9% of the binomial."""
    low, high = stats.binom.interval(0.999, trials, probability)
    return low <= round(rate * trials) <= high


def general_optimum(scenario):
    """(P2) by SLSQP, from its objective alone."""
    settings, n = scenario.settings, scenario.settings.window_samples
    variance, snr, quality = np.array(
        [(s.noise_variance, s.snr, s.gain**2 / s.channel_noise) for s in scenario.sensors]
    ).T
    shift = n * variance * snr
    spread = 2 * n * variance**2 * (1 + 2 * snr)
    if settings.detector == "matched":
        spread = variance * shift

    def deflections(shares):
        noise = settings.half_range**2 / (3 * (1 + shares * settings.power_budget * quality))
        return shift**2 / (spread + noise)

    def slopes(shares):
        return deflections(shares + 1e-30j).imag / 1e-30

    start = np.full(len(snr), 1 / len(snr))
    base, scale = deflections(start), slopes(start).mean()
    result = optimize.minimize(
        lambda shares: -(deflections(shares) - base).sum() / scale,
        start,
        jac=lambda shares: -slopes(shares) / scale,
        bounds=[(0, 1)] * len(snr),
        constraints=optimize.LinearConstraint(np.ones(len(snr)), 1, 1),
        method="SLSQP",
        options={"ftol": 1e-16, "maxiter": 2_000},
    )
    return result.x * settings.power_budget
