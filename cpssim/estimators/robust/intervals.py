"""Intervals from inverting a test of the estimating equation, as Anderson and Rubin (1949) did.

A standard error assumes that the equation is linear over its interval. That fails where an attacker
leaves few bits near the threshold, so each interval is stretched until a test rejects its end.
"""

import math

import numpy as np

from cpssim.compiler.jit import kernel, vectorised
from cpssim.estimators.robust.equation import (
    EXPECTED_SLOPE,
    Equation,
    added_square,
    response_of,
    terms_from,
    terms_of,
    weight_of,
)
from cpssim.numerics.arrays import Floats, Records
from cpssim.numerics.linalg import dot, multiply
from cpssim.sensors.words import code_in

QUANTILE, LEVEL = 1.96, 0.05
SHARE, NEAR_SHARE, BEND = range(3)
"""The rows of what `nonlinearity` measures."""

_MIXTURE_PRECISION = 4.0
_LINEAR, _HOPELESS = 0.1, 2.0  # bends
_LEAST_SHARE = 0.5  # of a parameter's information, that must come from the bits and not the prior
_FURTHEST_TAIL = 3.0  # noise deviations
_CLOSE = 0.85  # of the critical value: from there on, the test's crossing is extrapolated
_GROWTH, _LONGEST_STRETCH = 1.4, 3.0
_MOST_STEPS, _NEGLIGIBLE_RISE = 8, 0.05  # of the other parameters, at each point of a walk
_NOTICEABLE_STRETCH = 1.25


def anytime_quantiles(variances: Floats) -> Floats:
    """Robbins's normal-mixture boundary, √((1 + ρ/I)·(log(1 + I/ρ) + 2·log(n/α))).

    I = 1/variance is a parameter's information. The variances are in units that move the output by
    one noise deviation, in which ρ = 4. The n parameters share α, and I counts as at least ρ.
    """
    information = 1 / np.clip(_MIXTURE_PRECISION * variances, 1e-300, 1.0)
    evidence = np.log1p(information) + 2 * math.log(len(variances) / LEVEL)
    return np.sqrt((1 + 1 / information) * evidence)


def stretches_of(equation: Equation, point: Floats, covariance: Floats, critical: Floats) -> Floats:
    """How many times longer than critical·se each interval must be: a row below θ̂, and one above.

    Where the equation bends, a walk may still miss the accepted set's furthest point, so a
    parameter that rests on such pairs takes the longest stretch of any. The equation's sums must be
    those near `point`.
    """
    test = _SecantTest(equation, point)
    stretches = np.full((2, len(point)), math.inf)
    known = (test.shares >= _LEAST_SHARE) & (test.bends < _HOPELESS)
    linear = test.bends < _LINEAR
    for i in np.flatnonzero(known & (linear | known.all())).tolist():
        line = covariance[i] * (critical[i] / math.sqrt(covariance[i, i]))
        stretches[:, i] = [test.stretch(i, way, critical[i]) for way in (-line, line)]
    return np.where(linear, stretches, stretches.max())


class _SecantTest:
    """The test of θ̂ + shift against θ̂, on the kept pairs and the linear terms of the others."""

    def __init__(self, equation: Equation, point: Floats) -> None:
        size, count = len(point), int(equation.progress[0]["kept"])
        rows = equation.regressors[:count], equation.bits[:count]
        self._point, self._pairs = point, (equation.routes, equation.tables, *rows)
        self._inverse = inverse = inverted(equation.sums[EXPECTED_SLOPE])
        measures, self._means = np.empty((3, size)), np.empty(count)
        self._work = np.empty((2, count))
        nonlinearity(*self._pairs, point, inverse, measures, np.empty(size), self._means)
        self.shares, self.bends = measures[SHARE], measures[BEND]
        self._slope, expected, self._scatter = _symmetric(equation.compressed_sums)
        self._score = equation.compressed[0] - self._slope @ (point - equation.compressed[1])
        self.shares += np.diag(inverse @ expected @ inverse) / np.diag(inverse)

    def stretch(self, index: int, shift: Floats, critical: float) -> float:
        """By what factor a parameter's shift must grow, before no values of the others will do."""
        inverse, stretch = self._inverse, 1.0
        others = inverse - np.outer(inverse[index], inverse[index] / inverse[index, index])
        while True:
            shift, statistic = self._profiled(shift, others, _CLOSE * critical)
            if statistic >= _CLOSE * critical:
                return float(stretch * max(critical / statistic, 1.0) ** 1.5)
            if stretch > _LONGEST_STRETCH:
                return math.inf
            stretch, shift = stretch * _GROWTH, shift * _GROWTH

    def _profiled(self, shift: Floats, others: Floats, enough: float) -> tuple[Floats, float]:
        """Move the other parameters by scoring steps, until the statistic is below `enough`.

        The information shrinks away from θ̂, so the steps lengthen for as long as they succeed.
        """
        (statistic, score), length = self._at(shift), 1.0
        for _ in range(_MOST_STEPS):
            step = length * (others @ score)
            if statistic < enough or step @ score < _NEGLIGIBLE_RISE:
                break
            lower, new_score = self._at(shift + step)
            if lower < statistic:
                shift, statistic, score, length = shift + step, lower, new_score, 2 * length
            else:
                length /= 4
        return shift, statistic

    def _at(self, shift: Floats) -> tuple[float, Floats]:
        """The statistic, and the equation's left side."""
        score = self._score - self._slope @ shift
        total, variance = -shift @ score, shift @ self._scatter @ shift
        kept = _secant_terms(*self._pairs, self._point + shift, self._means, score, self._work)
        return float((total + kept[0]) / math.sqrt(max(float(variance + kept[1]), 1e-300))), score


def widened(errors: Floats, stretches: Floats, critical: Floats) -> Floats:
    """Standard errors whose usual intervals allow for a stretch that was found at `critical`.

    The stretch's logarithm grows about in proportion to the distance.
    """
    stretch = stretches.max(axis=0)
    return errors * np.where(stretch > _NOTICEABLE_STRETCH, stretch ** (QUANTILE / critical), 1.0)


def ratio_intervals(scaled: Floats, covariance: Floats) -> tuple[Floats, Floats]:
    """Fieller's intervals for β/α, where `scaled` is (β, α) and `covariance` includes the quantile.

    They hold each t with (β − tα)² ≤ P_ββ − 2t·P_βα + t²·P_αα, and are endless unless α is clear
    of 0.
    """
    beta, alpha = scaled[:-1], scaled[-1]
    leading = alpha * alpha - covariance[-1, -1]
    if not (alpha > 0 and leading > 0):
        return np.full(len(beta), -math.inf), np.full(len(beta), math.inf)
    middle = (beta * alpha - covariance[-1, :-1]) / leading
    reach = np.sqrt((middle**2 - (beta**2 - np.diag(covariance)[:-1]) / leading).clip(0))
    return middle - reach, middle + reach


def inverted(lower: Floats) -> Floats:
    """The inverse of a positive definite matrix, given by its lower triangle."""
    scales = np.outer(*[np.diag(lower) ** -0.5] * 2)
    return np.linalg.inv(_symmetric(lower) * scales + 1e-13 * np.eye(len(lower))) * scales


def _symmetric(lower: Floats) -> Floats:
    return np.where(np.tri(lower.shape[-1], dtype=bool), lower, lower.swapaxes(-1, -2))


@kernel
def nonlinearity(
    routes: Records,
    tables: Floats,
    regressors: Floats,
    pairs: Records,
    point: Floats,
    covariance: Floats,
    measures: Floats,
    work: Floats,
    means: Floats,
) -> None:
    """Store each parameter's Σh, its Σh over |m| < 1, and its *bend* Σh·δ²·(1 + m²).

    h is a pair's share of the parameter's information, δ² the variance of its output, and m its
    distance from the threshold, both in noise deviations. A pair's slope changes by a factor of
    about exp(m·δ) over one standard error. Each μ is stored in `means`, unless that is empty.
    """
    for i in range(len(point)):
        measures[SHARE, i] = measures[NEAR_SHARE, i] = measures[BEND, i] = 0.0
    for k in range(len(pairs)):
        pair, regressor = pairs[k], regressors[k]
        route, output = routes[pair["sensor"]], dot(regressor, point)
        mean, slope, weight, _ = terms_of(routes, tables, pair, output, 1.0)
        if len(means):
            means[k] = mean
        unit = pair["inverse_scale"] / route["spread"]
        gap = (pair["level"] - output) * unit - route["median"] / route["spread"]
        bend = multiply(covariance, regressor, work) * unit * unit
        bend *= 1 + min(gap * gap, _FURTHEST_TAIL**2)
        for i in range(len(point)):
            share = weight * slope * pair["forecast"] * work[i] * work[i] / covariance[i, i]
            measures[SHARE, i] += share
            measures[NEAR_SHARE, i] += share * (abs(gap) < 1)
            measures[BEND, i] += share * bend


@kernel
@vectorised
def _secant_terms(
    routes: Records,
    tables: Floats,
    regressors: Floats,
    pairs: Records,
    there: Floats,
    means: Floats,
    score: Floats,
    work: Floats,
) -> tuple[float, float]:
    """Σλ·(z − vμ) and its variance, with μ taken `there` and λ = w·(μ̂ − μ), where μ̂ is in
    `means`.

    Unlike the equation's own weights, λ does not fade far from θ̂. Whatever the attacker does, a
    term's variance is at least λ²(1 − μ²), so the observed sum of squares counts only above that.
    The equation's left side there is added to `score`.
    """
    total, observed, least = 0.0, 0.0, 0.0
    for k in range(len(pairs)):  # in two short loops, the processor overlaps more pairs
        output = dot(regressors[k], there)
        work[0, k], work[1, k] = response_of(routes, tables, pairs[k], output, 1.0)
    for k in range(len(pairs)):
        mean, _, pull, error = terms_from(pairs[k], work[0, k], work[1, k])
        for i in range(len(score)):
            score[i] += pull * error * regressors[k, i]
        weight = weight_of(pairs[k], means[k]) * (means[k] - mean)
        total += weight * error
        observed += added_square(code_in(routes[pairs[k]["sensor"]]), pairs[k], weight * error)
        least += weight * weight * (1 - mean * mean)
    return total, max(observed, least)
