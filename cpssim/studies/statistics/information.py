"""The Fisher information of one sensor's measurements under Gaussian or given inputs.

A measurement depends on φ only through y = φᵀθ = ȳ + s·t, with t standard normal. Given t, φ has
the mean μ + b·t and the covariance V − bbᵀ, where b = Vθ/s. So every expectation is an integral
over t.
"""

import functools
import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from cpssim.compiler.jit import kernel
from cpssim.controllers.pattern import Pattern
from cpssim.keys.signals import Power
from cpssim.numerics.arrays import NO_BIT, Floats, Integers, Records
from cpssim.scenario.system import System
from cpssim.sensors.threshold import Sensing, SensorModel
from cpssim.sensors.words import BY_OUTPUT, MASS, arrival_probability, begin_word, codes_of

_OUTPUT_KNOTS = np.linspace(-9.0, 9.0, 19)
_NOISE_KNOTS = np.linspace(-7.0, 7.0, 29)  # as Gaussian quantiles
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(3)
_IMPOSSIBLE = 1e-13  # of an outcome that is rarer than this, rounding has left nothing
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
    """Blocks of Σ ggᵀ/P over the measurements up to the end of each stretch, and over each one's
    outcomes. P is an outcome's probability, and g its gradient by (θ, p, q).
    """

    theta: Floats
    shared: Floats
    rates: Floats


class Channel(NamedTuple):
    """One sensor, seen through its route."""

    sensing: Sensing
    sensor: int
    model: SensorModel
    p: float
    q: float
    drop: float


def outcome_count(model: SensorModel, drop: float) -> int:
    """In how many ways a word can arrive."""
    return int((3 if drop else 2) ** model.width)


def _transitions(channel: Channel) -> Floats:
    """T[outcome, level], the probability that a level's word arrives so, with ∂T/∂p and ∂T/∂q."""
    model, kept = channel.model, 1 - channel.drop
    values = (0, 1, NO_BIT) if channel.drop else (0, 1)
    outcomes = np.array([*itertools.product(values, repeat=model.width)])
    total, by_p, by_q = np.ones((len(outcomes), model.levels)), 0.0, 0.0
    for place in range(model.width):
        sent: Any = np.array(model.words) >> place & 1
        bit: Any = outcomes[:, [place]]
        arrival = kept * arrival_probability(sent, bit, channel.p, channel.q)
        own = np.where(bit == NO_BIT, channel.drop, arrival)
        by_rate = total * kept * (bit != NO_BIT) * (1 - 2 * (sent == bit))
        by_p, by_q = by_p * own + sent * by_rate, by_q * own + (1 - sent) * by_rate
        total = total * own
    return np.stack([total, by_p, by_q], axis=-1)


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
    model = channel.model
    spacing = np.ones_like(scale) if model.steered else 1 / scale
    edges = (gap + spacing * model.offsets)[..., None] - _quantiles(model.noise.standard.frozen)
    with np.errstate(divide="ignore", invalid="ignore"):
        bends = np.nan_to_num(edges.reshape(len(gap), -1) / stretch)
    knots = np.c_[np.tile(_OUTPUT_KNOTS, (len(gap), 1)), bends.clip(*_OUTPUT_KNOTS[[0, -1]])]
    knots.sort(axis=1)
    sums = np.zeros((len(gap), _SUMS))
    table = int(channel.sensing.sensors[channel.sensor]["table"])
    predicts = model.event_trigger == "prediction"
    link = (
        codes_of((model,)),
        _transitions(channel),
        model.noise.standard.median if predicts else np.inf,
    )
    _integrate(
        channel.sensing.tables, table, *link, np.c_[gap, stretch, scale, spacing], knots, sums
    )
    return sums[changes.cumsum() - 1].reshape(*gaps.shape, _SUMS)


@functools.lru_cache(maxsize=32)
def _quantiles(distribution: Any) -> Floats:
    if distribution is None:
        return _NOISE_KNOTS
    return distribution.ppf([math.erfc(-z / math.sqrt(2)) / 2 for z in _NOISE_KNOTS])


@kernel
def _integrate(
    tables: Floats,
    table: int,
    codes: Records,
    transitions: Floats,
    inverted_from: float,
    samples: Floats,
    knots: Floats,
    sums: Floats,
) -> None:
    """With (a, b, c) the gradient of an outcome's P by (φᵀθ, p, q), sum over the outcomes
    E[a²tʲ/P], E[abtʲ/P], E[actʲ/P], E[b²/P], E[bc/P] and E[c²/P].

    Under `prediction` a 1 is expected beyond z = `inverted_from`, and there a 0 sends the packet.
    """
    code = codes[0]
    for row in range(len(samples)):
        gap, stretch, scale, total = samples[row, 0], samples[row, 1], samples[row, 2], sums[row]
        for panel in range(knots.shape[1] - 1):
            half = (knots[row, panel + 1] - knots[row, panel]) / 2
            for point in range(len(_POINTS) if half > 0 else 0):
                t = knots[row, panel] + half * (1 + _POINTS[point])
                z = gap - stretch * t
                begin_word(code, tables, table, z, samples[row, 3], -1 / scale)
                density = half * _WEIGHTS[point] * math.exp(-t * t / 2) / math.sqrt(2 * math.pi)
                for outcome in range(len(transitions)):
                    chance = a = b = c = 0.0
                    for m in range(code["levels"]):
                        way, mass = (
                            transitions[outcome, m ^ (z >= inverted_from)],
                            code["masses"][m],
                        )
                        chance, a = chance + way[0] * mass[MASS], a + way[0] * mass[BY_OUTPUT]
                        b, c = b + way[1] * mass[MASS], c + way[2] * mass[MASS]
                    weight = density / chance if chance > _IMPOSSIBLE else 0.0
                    total[0] += weight * a * a
                    total[1] += weight * a * a * t
                    total[2] += weight * a * a * t * t
                    total[3] += weight * a * b
                    total[4] += weight * a * b * t
                    total[5] += weight * a * c
                    total[6] += weight * a * c * t
                    total[7] += weight * b * b
                    total[8] += weight * b * c
                    total[9] += weight * c * c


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
