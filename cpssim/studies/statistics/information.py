"""The Fisher information of one sensor's measurements under Gaussian or given inputs.

A bit depends on φ only through y = φᵀθ = ȳ + s·t, with t standard normal. Given t, φ has the mean
μ + b·t and the covariance V − bbᵀ, where b = Vθ/s. So every expectation is an integral over t.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from cpssim.compiler.jit import kernel
from cpssim.numerics.arrays import Floats
from cpssim.sensors.distribution import cdf, pdf
from cpssim.sensors.threshold import Sensing, chance_of_one

_OUTPUT_KNOTS = np.linspace(-9.0, 9.0, 19)
_NOISE_KNOTS = np.linspace(-7.0, 7.0, 29)  # as Gaussian quantiles
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(3)
_CERTAIN = 1e-13  # a bit with less variance than this says nothing that rounding has left
_SUMS = 10


class Excitation(NamedTuple):
    """The regressor's distribution at sample steps, as arrays [stretch, sample, entry]."""

    means: Floats
    variances: Floats
    counts: Floats
    """How many steps each sample stands for."""


class Information(NamedTuple):
    """Blocks of Σ ggᵀ/(m(1 − m)), with g = (−c·f·φ, −F, 1 − F), up to the end of each stretch."""

    theta: Floats
    shared: Floats
    rates: Floats


class Channel(NamedTuple):
    """One sensor, seen through its route."""

    sensing: Sensing
    sensor: int
    distribution: Any
    """The noise at unit scale, or None if it is Gaussian."""
    p: float
    q: float


def information_of(
    channel: Channel, excitation: Excitation, theta: Floats, levels: Floats, scales: Floats
) -> Information:
    """`levels` and `scales` are the threshold's and the noise's, at each sample."""
    means, variances, counts = excitation
    spread = np.sqrt(variances @ theta**2)
    slopes = variances * theta / np.where(spread > 0, spread, 1.0)[..., None]
    sums = _expectations(channel, levels - means @ theta, spread, scales) * counts[..., None]
    w0, w1, w2, p0, p1, q0, q1, pp, pq, qq = np.moveaxis(sums[..., None], 2, 0)

    on_theta = means.mT @ (w0 * means + w1 * slopes) + slopes.mT @ (w1 * means + (w2 - w0) * slopes)
    diagonal = np.arange(len(theta))
    on_theta[:, diagonal, diagonal] += (w0 * variances).sum(axis=1)
    shared = np.stack([p0 * means + p1 * slopes, q0 * means + q1 * slopes], -1).sum(axis=1)
    rates = np.concatenate([pp, pq, pq, qq], -1).sum(axis=1).reshape(-1, 2, 2)
    return Information(*(block.cumsum(axis=0) for block in (on_theta, shared, rates)))


def _expectations(channel: Channel, gaps: Floats, spread: Floats, scales: Floats) -> Floats:
    """The integrals at each sample, by Gauss's rule between knots that follow both t and F."""
    samples = np.stack([gaps, spread, scales], -1).reshape(-1, 3)
    changes = np.r_[True, (samples[1:] != samples[:-1]).any(axis=1)]
    gap, spread, scale = samples[changes].T[..., None]
    gap, stretch = gap / scale, spread / scale
    with np.errstate(divide="ignore", invalid="ignore"):
        bends = np.nan_to_num((gap - _quantiles(channel.distribution)) / stretch)
    knots = np.c_[np.tile(_OUTPUT_KNOTS, (len(gap), 1)), bends.clip(*_OUTPUT_KNOTS[[0, -1]])]
    knots.sort(axis=1)
    sums = np.zeros((len(gap), _SUMS))
    table = int(channel.sensing.sensors[channel.sensor]["table"])
    rates = float(channel.p), float(channel.q)
    _integrate(channel.sensing.tables, table, *rates, np.c_[gap, stretch, scale], knots, sums)
    return sums[changes.cumsum() - 1].reshape(*gaps.shape, _SUMS)


@functools.lru_cache(maxsize=32)
def _quantiles(distribution: Any) -> Floats:
    if distribution is None:
        return _NOISE_KNOTS
    return distribution.ppf([math.erfc(-z / math.sqrt(2)) / 2 for z in _NOISE_KNOTS])


@kernel
def _integrate(
    tables: Floats, table: int, p: float, q: float, samples: Floats, knots: Floats, sums: Floats
) -> None:
    """With a = −c·f and V = m(1 − m): E[a²tʲ/V], E[−aFtʲ/V], E[a(1 − F)tʲ/V], and the rates'."""
    for row in range(len(samples)):
        gap, stretch, scale, total = samples[row, 0], samples[row, 1], samples[row, 2], sums[row]
        for panel in range(knots.shape[1] - 1):
            half = (knots[row, panel + 1] - knots[row, panel]) / 2
            for point in range(len(_POINTS) if half > 0 else 0):
                t = knots[row, panel] + half * (1 + _POINTS[point])
                below = cdf(tables, table, gap - stretch * t)
                chance = chance_of_one(below, p, q)
                if chance * (1 - chance) < _CERTAIN:
                    continue
                weight = half * _WEIGHTS[point] * math.exp(-t * t / 2) / math.sqrt(2 * math.pi)
                weight /= chance * (1 - chance)
                slope = -(1 - p - q) * pdf(tables, table, gap - stretch * t) / scale
                total[0] += weight * slope * slope
                total[1] += weight * slope * slope * t
                total[2] += weight * slope * slope * t * t
                total[3] -= weight * slope * below
                total[4] -= weight * slope * below * t
                total[5] += weight * slope * (1 - below)
                total[6] += weight * slope * (1 - below) * t
                total[7] += weight * below * below
                total[8] -= weight * below * (1 - below)
                total[9] += weight * (1 - below) * (1 - below)
