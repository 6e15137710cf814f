"""The estimating equation of `robust`, and the search for its root.

A *pair* is one step's measurement z = ±1, with v = 1 if its probe arrived intact and −1 if not.
With μ = 2F(C − φᵀθ) − 1, g = ∂μ/∂θ, a forecast ĉ of v, and w = ĉ/(1 + κμ²) where κ = 1 − 2ĉ²:

    Σ w·g·(z − vμ) = 0

Each place of a word is a pair of its own, with F the probability that a 1 is sent in it.
Its left side is the gradient of Q = Σ ĉ·∫(z − vμ)/(1 + κμ²) dμ, so roots are sought as Q's peaks.
"""

import math
from typing import NamedTuple

import numpy as np

from cpssim.compiler.jit import formula, integer, kernel, vectorised
from cpssim.estimators.posterior.log_likelihood import LEAST_SOFTENING, response, tempered
from cpssim.estimators.posterior.memory import Posterior
from cpssim.estimators.posterior.prior import add_prior
from cpssim.numerics.arrays import Flags, Floats, Records
from cpssim.numerics.linalg import copy, dot, invert, multiply
from cpssim.numerics.scoring import climb
from cpssim.sensors.words import code_in, place_probability

PAIR = np.dtype(
    [
        ("sensor", "u8"),
        ("measured", "f4"),  # z
        ("intact", "f4"),  # v
        ("forecast", "f8"),
        ("level", "f8"),
        ("inverse_scale", "f8"),
    ]
)
WORD_PAIR = np.dtype(
    [
        *PAIR.descr,  # `level` is that of the place's threshold which lay nearest to the output
        ("place", "i4"),
        ("continues", "i4"),  # whether the pair before it is of the same word
        ("middle", "f8"),
        ("spacing", "f8"),
    ]
)
SLOPE, EXPECTED_SLOPE, SCATTER = range(3)
"""Three sums over pairs, each of ggᵀ times: w·v, which is A; w·ĉ; and w²(z − vμ)², which is B."""

_TOLERANCE, _MOST_STEPS = 0.1, 20
_SIGNIFICANT = 2.0  # standard errors
_NEAR = 0.5  # the rise that Newton's step promises, where one such step will do
_WIDENED_TOLERANCE, _WIDENED_STEPS = 0.5, 7


class Equation(NamedTuple):
    routes: Records
    tables: Floats
    prior: Records
    progress: Records
    regressors: Floats
    bits: Records
    """A PAIR for each row of `regressors`."""
    covariance: Floats
    slopes: Floats
    """The regression B of the rates on θ, which is 0 here."""
    sums: Floats
    score: Floats
    """The equation's left side, at the point last evaluated."""
    compressed_sums: Floats
    compressed: Floats
    """Two rows: the score of the pairs no longer kept, and the point where it was taken."""
    climbing: Flags
    """Whether Q's height is wanted, which costs as much as all else."""
    matrices: Floats
    """Work space, as are `vectors`."""
    vectors: Floats


def new_equation(posterior: Posterior, regressors: Floats, pairs: Records) -> Equation:
    """An equation over these rows. It shares the posterior's routes, prior and covariance."""
    size = len(posterior.prior)
    return Equation(
        routes=posterior.routes,
        tables=posterior.tables,
        prior=posterior.prior,
        progress=posterior.progress,
        regressors=regressors,
        bits=pairs,
        covariance=posterior.covariance,
        slopes=posterior.slopes,
        sums=np.array([np.diag(1 / posterior.prior["variance"])] * 3),
        score=np.zeros(size),
        compressed_sums=np.zeros((3, size, size)),
        compressed=np.zeros((2, size)),
        climbing=np.zeros(1, bool),
        matrices=np.zeros((2, size, size)),
        vectors=np.empty((4, size)),
    )


@formula
def terms_of(
    routes: Records, tables: Floats, pair: np.void, output: float, tempering: float
) -> tuple[float, float, float, float]:
    """μ, its slope ∂μ/∂(φᵀθ), w times that slope, and z − vμ."""
    below, slope = response_of(routes, tables, pair, output, tempering)
    return terms_from(pair, below, slope)


@formula
def response_of(
    routes: Records, tables: Floats, pair: np.void, output: float, tempering: float
) -> tuple[float, float]:
    route = routes[pair["sensor"]]
    return _response(code_in(route), route, tables, pair, output, tempering)


@formula
def terms_from(pair: np.void, below: float, slope: float) -> tuple[float, float, float, float]:
    """As `terms_of`, from F and its slope."""
    mean = 2 * below - 1
    error = pair["measured"] - pair["intact"] * mean
    return mean, 2 * slope, 2 * slope * weight_of(pair, mean), error


@formula
def _response(
    code: np.void | None,
    route: np.void,
    tables: Floats,
    pair: np.void,
    output: float,
    tempering: float,
) -> tuple[float, float]:
    if code is None:
        return response(route, tables, pair["level"], output, pair["inverse_scale"], tempering)
    z = tempered(route, pair["middle"], output, pair["inverse_scale"], tempering)
    unit = pair["inverse_scale"] * tempering
    one, slope = place_probability(
        code, pair["place"], tables, route["table"], z, pair["spacing"] * unit
    )
    return one, -slope * unit


@formula
def added_square(code: np.void | None, pair: np.void, term: float) -> float:
    """What a pair's term adds to a sum of squares. A word's bits share their noise, so their terms
    are summed before they are squared. Its pairs must be taken in order.
    """
    if code is None:
        return term * term
    earlier = code["masses"][0, 0] if pair["continues"] else 0.0
    code["masses"][0, 0] = earlier + term
    return float(term * (term + 2 * earlier))


@formula
def weight_of(pair: np.void, mean: float) -> float:
    """w = ĉ/(1 + κμ²)."""
    forecast = pair["forecast"]
    return float(forecast / (1 + (1 - 2 * forecast * forecast) * mean * mean))


@formula
@vectorised
def add_pair(
    routes: Records,
    tables: Floats,
    pair: np.void,
    regressor: Floats,
    point: Floats,
    tempering: float,
    sums: Floats,
    score: Floats,
) -> float:
    """Add a pair's terms at `point` to the score and the sums' lower triangles. Return its μ."""
    mean, slope, weight, error = terms_of(routes, tables, pair, dot(regressor, point), tempering)
    pull, curvature = weight * error, weight * slope
    realised, expected = curvature * pair["intact"], curvature * pair["forecast"]
    scatter = added_square(code_in(routes[pair["sensor"]]), pair, pull)
    for i in range(len(score)):
        score[i] += pull * regressor[i]
        for j in range(np.uint64(i + 1)):
            product = regressor[i] * regressor[j]
            sums[SLOPE, i, j] += realised * product
            sums[EXPECTED_SLOPE, i, j] += expected * product
            sums[SCATTER, i, j] += scatter * product
    return mean


@formula
def _height_of(pair: np.void, mean: float) -> float:
    """A pair's term of Q: ĉ·(z·arctan(√κ·μ)/√κ − v·log(1 + κμ²)/(2κ)), continued to κ ≤ 0."""
    kappa = 1 - 2 * pair["forecast"] * pair["forecast"]
    root = max(math.sqrt(abs(kappa)), 1e-4)
    if kappa > 0:
        odd, even = math.atan(root * mean), math.log(1 + root * root * mean * mean)
    else:
        above, below = math.log(1 + root * mean), math.log(1 - root * mean)
        odd, even = (above - below) / 2, -(above + below)
    height = pair["measured"] * odd - pair["intact"] * even / (2 * root)
    return float(pair["forecast"] * height / root)


@formula
def symmetric_product(lower: Floats, vector: Floats, row: int) -> float:
    """One entry of Mv, for a symmetric M that is given by its lower triangle."""
    total = 0.0
    for j in range(len(lower)):
        total += lower[max(row, j), min(row, j)] * vector[j]
    return total


@formula
def _evaluate(equation: Equation, point: Floats) -> float:
    """Q at `point`, with the log prior. The sums and the score there are stored."""
    sums, score, size = equation.sums, equation.score, len(point)
    old_sums, old, shift = equation.compressed_sums, equation.compressed, equation.vectors[0]
    for i in range(size):
        score[i], sums[SLOPE, i, i], shift[i] = 0.0, 0.0, point[i] - old[1, i]
    height = add_prior(equation.prior, equation.routes, point, score, sums[SLOPE])
    for i in range(size):
        precision, push = sums[SLOPE, i, i], symmetric_product(old_sums[SLOPE], shift, i)
        score[i] += old[0, i] - push
        height += (old[0, i] - push / 2) * shift[i]
        for kind in range(3):
            for j in range(i + 1):
                sums[kind, i, j] = old_sums[kind, i, j] + precision * (i == j)
    routes, tables, now = equation.routes, equation.tables, equation.progress[0]
    for k in range(now["kept"]):
        pair, regressor = equation.bits[k], equation.regressors[k]
        mean = add_pair(routes, tables, pair, regressor, point, now["tempering"], sums, score)
        height += _height_of(pair, mean) if equation.climbing[0] else 0.0
    return height


@formula
def inverse_of(equation: Equation, kind: int) -> Floats:
    """The inverse of one of the three sums. It lies in the work space, until the next call."""
    spoilt, inverse = equation.matrices[0], equation.matrices[1]
    for i in range(len(spoilt)):
        copy(equation.sums[kind, i], spoilt[i])
    invert(spoilt, inverse)
    return inverse


@formula
def _propose(equation: Equation, point: Floats, step: Floats) -> float:
    return 0.5 * multiply(inverse_of(equation, integer(EXPECTED_SLOPE)), equation.score, step)


@kernel
def find_root(equation: Equation, point: Floats, search: bool) -> None:
    """Move `point` near a peak of Q, and leave the sums and the score as they are there.

    The first ascent starts at `point`. In a `search`, a second starts from 0, with the noise
    widened until every threshold is in reach and then narrowed by halves. The second wins unless it
    is significantly lower: where the link is blinded near the threshold, Q has peaks of pure noise
    at large θ, and forecasts made from such a θ would never show the way back.
    """
    now, size, best = equation.progress[0], len(point), -math.inf
    rival, trial, step = equation.vectors[1], equation.vectors[2], equation.vectors[3]
    # One loop, so that the climb is compiled once: a look, two climbs, and a last look.
    for start in range(int(search), 4):
        tempering, climbing = 1.0, start in (1, 2)
        equation.climbing[0] = climbing
        copy(point, rival)
        if start == 2:
            if not search:
                continue
            tempering = _least_tempering(equation)
            for i in range(size):
                rival[i] = equation.prior[i]["origin"]
        while True:
            wide = tempering < 0.75
            now["tempering"] = tempering if wide else 1.0
            enough, steps = (
                (_WIDENED_TOLERANCE, _WIDENED_STEPS) if wide else (_TOLERANCE, _MOST_STEPS)
            )
            steps = steps if climbing else 0
            height = climb(_evaluate, _propose, equation, size, rival, trial, step, enough, steps)
            if not wide:
                break
            tempering *= 2
        if start == 0 and _propose(equation, point, step) < _NEAR:
            return
        if start == 2 and height < best - _NEAR:
            height += _SIGNIFICANT * _error_of_difference(equation, point, rival)
        if climbing and height > best:
            best = height
            copy(rival, point)


@formula
def _error_of_difference(equation: Equation, one: Floats, other: Floats) -> float:
    """The standard error of Q(one) − Q(other): the root of Σ (a pair's difference)²."""
    routes, tables, variance = equation.routes, equation.tables, 0.0
    for k in range(equation.progress[0]["kept"]):
        pair, regressor, difference = equation.bits[k], equation.regressors[k], 0.0
        for side in range(2):
            mean = terms_of(routes, tables, pair, dot(regressor, other if side else one), 1.0)[0]
            difference = _height_of(pair, mean) - difference
        variance += added_square(code_in(routes[pair["sensor"]]), pair, difference)
    return math.sqrt(max(variance, 0.0))


@formula
def _least_tempering(equation: Equation) -> float:
    tempering = 1.0
    for k in range(equation.progress[0]["kept"]):
        pair = equation.bits[k]
        route = equation.routes[pair["sensor"]]
        gap = abs(pair["level"] * pair["inverse_scale"] - route["median"])
        reach = 1.5 if route["softening"] <= LEAST_SOFTENING else 0.5  # bounded noise ends early
        tempering = min(tempering, max(reach * route["spread"] / max(gap, 1e-300), 1e-4))
    return tempering
