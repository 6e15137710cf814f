"""The Fisher information of one sensor's measurements under Gaussian or given inputs.

A bit depends on φ only through y = φᵀθ = ȳ + s·t, with t standard normal. Given t, φ has the mean
μ + b·t and the covariance V − bbᵀ, where b = Vθ/s. So every expectation is an integral over t.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from cpssim.compiler.jit import kernel
from cpssim.controllers.pattern import Pattern
from cpssim.keys.signals import Power
from cpssim.numerics.arrays import Floats, Integers
from cpssim.scenario.system import System
from cpssim.sensors.distribution import cdf, pdf
from cpssim.sensors.threshold import Sensing, probability_of_one

_OUTPUT_KNOTS = np.linspace(-9.0, 9.0, 19)
_NOISE_KNOTS = np.linspace(-7.0, 7.0, 29)  # as Gaussian quantiles
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(3)
_CERTAIN = 1e-13  # a bit with less variance than this says nothing that rounding has left
_SUMS = 10
_GOLDEN = (math.sqrt(5) - 1) / 2
_LONGEST_PERIOD = 1024  # whose phases are all sampled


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
                p_one = probability_of_one(below, p, q)
                if p_one * (1 - p_one) < _CERTAIN:
                    continue
                weight = half * _WEIGHTS[point] * math.exp(-t * t / 2) / math.sqrt(2 * math.pi)
                weight /= p_one * (1 - p_one)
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


def sample_stretches(system: System, ends: Integers) -> tuple[Integers, Floats]:
    """Steps that stand for each stretch, and for how many steps each stands.

    They are spread unevenly, or a periodic noise or threshold could be caught always in one phase.
    Under a pattern they come in whole periods.
    """
    steady = all(
        sensor.noise.steady_scale and sensor.signal is None for sensor in system.true_setup.sensors
    )
    controller, wanted = system.controller.example, 8 if steady else 256
    period = len(controller.values) if isinstance(controller, Pattern) else 1
    if period > _LONGEST_PERIOD:
        period, wanted, steady = 1, _LONGEST_PERIOD, False
    lengths = np.diff(ends, prepend=0)[:, None]
    index = np.arange(math.ceil(wanted / period) * period)
    group, phase = np.divmod(index, period)
    used = np.minimum(lengths, len(index))
    place = (group + (0.5 if steady else group * _GOLDEN % 1)) * (lengths // period)
    offsets = (place * period / len(index)).astype(np.int64) * period + phase
    offsets = np.where(used < lengths, offsets, np.minimum(index, lengths - 1))
    # A stretch's last, broken period counts for its own phases.
    repeats = (lengths - phase + period - 1) // period * period / len(index)
    counts = np.where(used < lengths, repeats, index < used)
    return ends[:, None] - lengths + 1 + offsets, counts


def excitation_of(system: System, steps: Integers, counts: Floats) -> Excitation:
    """The mean and the variance of each entry of φ at `steps`. The entries are independent."""
    setup, controller = system.setup, system.controller.example
    past = system.controller.shared.past_inputs
    sent_at = steps[..., None] - np.arange(setup.order)
    if isinstance(controller, Pattern):
        levels = [column[(sent_at - 1) % len(column)] for column in controller.rows.T]
        deviations = np.zeros(sent_at.shape)
    else:
        levels = [controller.mean] * setup.inputs
        deviations = Power(value=controller.std, decay=controller.decay).at(np.maximum(sent_at, 1))
    given = np.pad([] if past == "random" else past or [], (0, setup.order))
    earlier = given[np.clip(-sent_at, 0, setup.order - 1)]
    deviations = np.where(sent_at > 0, deviations, controller.input_scale * (past == "random"))
    offset = np.ones((*steps.shape, int(setup.offset)))
    return Excitation(
        np.dstack([*(np.where(sent_at > 0, level, earlier) for level in levels), offset]),
        np.dstack([deviations**2] * setup.inputs + [0 * offset]),
        counts,
    )
