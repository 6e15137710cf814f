"""Whether `joint`'s bits still identify θ when few of them came from near the threshold.

Its standard errors then rest on the prior, or on a random pattern in the flips. So its measurements
are put to the test of `robust/intervals.py`, as pairs whose v and ĉ are both 1 − p − q.
"""

import numpy as np

from cpssim.compiler.jit import kernel
from cpssim.estimators.posterior.memory import Posterior
from cpssim.estimators.robust.equation import (
    PAIR,
    SLOPE,
    WORD_PAIR,
    Equation,
    add_pair,
    new_equation,
)
from cpssim.estimators.robust.intervals import inverted, stretches_of
from cpssim.numerics.arrays import NEVER, NO_BIT, Floats, Integers, Records
from cpssim.numerics.scoring import NEITHER
from cpssim.sensors.words import bit_at

CRITICAL = 3.0
"""Standard errors at which the test is made."""

_SAMPLED_BITS = 256  # a parameter
_LEAST_NEAR_SHARE = 0.1  # of the information in any direction; an ordinary input gives 0.2 to 0.7
_LEAST_ARRIVED = 0.75
_FAR_WEIGHT = 1e-4
_SUREST = 0.99


def separation_stretches(posterior: Posterior, point: Floats, due: float) -> Floats | None:
    """As `stretches_of`; None if enough bits lie near the threshold, or the link may be blind.

    A wrong θ̂ can put far bits near the threshold, so the test is also made when many of the `due`
    measurements did not come.
    """
    now = posterior.progress[0]
    count = int(now["kept"])
    if not (count and posterior.routes["trusted"].any()):
        return None
    thinned = now["next_refit"] != NEVER and now["seen"] < _LEAST_ARRIVED * due
    if not (thinned or _lacks_near_bits(posterior, point)):
        return None
    bits, regressors = posterior.bits[:count], posterior.regressors[:count]
    pairs, ones, signs = np.empty(count, PAIR), bits["bit"], np.ones(1, np.int64)
    if "word" in (bits.dtype.names or ()):
        rows, pairs, ones = _places_of(posterior, bits)
        bits, regressors = bits[rows], regressors[rows]
        signs = np.where(bits["predicted"] > 0, -1, 1)
    routes = posterior.routes[["learnt", "p", "q"]]
    learnt = routes["learnt"][bits["sensor"]] != NEITHER
    p, q = (np.where(learnt, routes[name][bits["sensor"]], bits[name]) for name in "pq")
    for name in ("sensor", "level", "inverse_scale"):
        pairs[name] = bits[name]
    pairs["measured"], pairs["intact"] = signs * (2 * ones - 1 + p - q), 1 - p - q
    pairs["forecast"] = _SUREST * (1 - p - q)
    equation = new_equation(posterior, regressors, pairs)
    equation = equation._replace(progress=equation.progress.copy())
    equation.progress["kept"] = len(pairs)
    _add_pairs(equation, point)
    covariance = inverted(equation.sums[SLOPE])
    return stretches_of(equation, point, covariance, np.full(len(point), CRITICAL))


def _places_of(posterior: Posterior, words: Records) -> tuple[Integers, Records, Integers]:
    """For each bit that arrived: its word's row, the start of its pair, and the bit itself."""
    widths = posterior.routes["width"][words["sensor"], None]
    places = np.arange(widths.max())
    bits = bit_at(words["word"].astype(np.int64)[:, None], widths, np.minimum(places, widths - 1))  # type: ignore[arg-type]
    rows, places = np.nonzero((places < widths) & (bits != NO_BIT))
    pairs = np.zeros(len(rows), WORD_PAIR)
    pairs["place"], pairs["continues"] = places, np.diff(rows, prepend=-1) == 0
    pairs["middle"], pairs["spacing"] = words["level"][rows], words["spacing"][rows]
    return rows, pairs, bits[rows, places]  # type: ignore[index]


def _lacks_near_bits(posterior: Posterior, point: Floats) -> bool:
    """Whether, in some direction, bits within a deviation of the threshold give little of the
    information. A bit's weight is taken as exp(−m²/2), where m is its distance in deviations.
    """
    count = int(posterior.progress[0]["kept"])
    sample = slice(0, count, count // (_SAMPLED_BITS * len(point)) | 1)
    bits, rows = posterior.bits[sample], posterior.regressors[sample]
    median, spread = (posterior.routes[name][bits["sensor"]] for name in ("median", "spread"))
    gaps = (bits["level"] - rows @ point)[:, None]
    if "word" in (bits.dtype.names or ()):  # the nearest of the thresholds counts
        codes = posterior.routes[["levels", "offsets"]]
        used = np.arange(codes["levels"].max() - 1)
        offsets = np.where(used < codes["levels"][:, None] - 1, codes["offsets"][:, used], np.inf)
        gaps = gaps + bits["spacing"][:, None] * offsets[bits["sensor"]]
    squares = (((gaps.T * bits["inverse_scale"] - median) / spread) ** 2).min(axis=0)
    weights = np.exp(-squares / 2)
    surplus = weights * (squares < 1) - _LEAST_NEAR_SHARE * (weights + _FAR_WEIGHT)
    units = np.sqrt(posterior.prior["variance"])
    information = rows.T @ (surplus[:, None] * rows) * np.outer(units, units)
    rounding = 1e-12 * np.einsum("ki,ki->i", rows, rows) @ units**2
    return bool(np.linalg.eigvalsh(information)[0] < -rounding)


@kernel
def _add_pairs(equation: Equation, point: Floats) -> None:
    routes, tables, sums = equation.routes, equation.tables, equation.sums
    for k in range(len(equation.bits)):
        pair, regressor = equation.bits[k], equation.regressors[k]
        add_pair(routes, tables, pair, regressor, point, 1.0, sums, equation.score)
