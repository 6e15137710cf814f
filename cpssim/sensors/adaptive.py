"""The threshold that follows the predicted output, at the place where a bit tells most.

A *place* is the standardised threshold, (C − φᵀθ − the noise's location) / its scale.
"""

import functools
import itertools
import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np

from cpssim.compiler.jit import kernel
from cpssim.estimators.base import Estimator, covariance_or
from cpssim.numerics.arrays import Floats
from cpssim.numerics.linalg import dot, multiply
from cpssim.part import BuiltIn, Setup, compiled, row_in
from cpssim.sensors.base import Sensor
from cpssim.sensors.threshold import probability_of_one

# Further out, a small error in θ̂ could put the threshold beyond the edge of bounded noise.
_TAIL, _CANDIDATES = 0.05, 91
_GRID, _REACH, _BOUNDED_REACH = 801, 4.0, 1.65  # the reaches are Gaussian quantiles
_EVENNESS = 1e-4  # it only breaks ties, as under Laplace noise
_LONGEST_STAY = 512  # steps, before the best place is sought again
_FOR_THE_DEVIATION = 0.5  # deviations to either side, which raises θ's error by a fifth or so
_FOR_THE_RATES = 3.5  # so far out, a measurement is as good as a probe
_FAR_ONCE_IN = 16  # steps, on each side


@compiled
@dataclass
class Adaptive(Sensor, BuiltIn):
    """Puts the thresholds where the next bits tell most: near the predicted output. No tuning."""

    def prepare(self, setup: Setup) -> None:
        noise = self._noise = setup.sensors[0].noise
        self._candidates = candidates(noise.standard.frozen, _TAIL, _CANDIDATES)
        self._loc, self._spread = noise.loc, noise.standard.spread
        self._shifts, self._noise_fitted = self._spread * shifts_for(setup), setup.noise_fitted
        self._place, self._next_search, self.spacing = 0.0, 0, 1.0
        if setup.sensors[0].levels > 2:  # the offsets are about the median, whatever the rates
            self._place, self._next_search = noise.standard.median, setup.steps + 1
        self._work, self._no_covariance = np.empty(setup.size), np.zeros((0, 0))

    def look_ahead(self, steps: range) -> None:
        at = np.arange(steps.start, steps.stop)
        self._first_step, self._scales = steps.start, self._noise.scale_table(at)

    def next_threshold(
        self, step: int, regressor: Floats, estimator: Estimator, rng: np.random.Generator
    ) -> float:
        if step >= self._next_search:
            p, q = estimator.flip_rates(self.number)
            self._place = best_place(self._candidates, _or_nan(p), _or_nan(q))
            self._next_search = step + min(step // 4 + 1, _LONGEST_STAY)
        shift = self._shifts[int(rng.random() * len(self._shifts)) if len(self._shifts) > 1 else 0]
        scale = self._scales[row_in(self._scales, step - self._first_step)]
        if self._noise_fitted:
            scale = estimator.noise_std_hat / self._spread
        self.spacing = float(scale)
        theta = np.asarray(estimator.theta, np.float64)
        covariance = covariance_or(estimator.theta_covariance, self._no_covariance)
        output = _plausible_output(regressor, theta, covariance, rng.standard_normal(), self._work)
        return float(output + self._loc + scale * (self._place + shift))


def _or_nan(rate: float | None) -> float:
    return math.nan if rate is None else float(rate)


@kernel
def _plausible_output(
    regressor: Floats, theta: Floats, covariance: Floats, draw: float, work: Floats
) -> float:
    """φᵀθ̂ + draw·√(φᵀPφ). Without the random term, a wrong start might never see both bits."""
    variance = max(multiply(covariance, regressor, work), 0.0)
    return dot(regressor, theta) + draw * math.sqrt(variance)


@functools.lru_cache(maxsize=32)
def candidates(distribution: Any, tail: float, count: int) -> Floats:
    """Rows of a place z, F(z) and f(z), evenly spaced in F from `tail` to 1 − `tail`.

    `distribution` is the noise at unit scale, or None if it is Gaussian. `count` is odd.
    """
    below = np.linspace(tail, 1 - tail, count)
    if distribution is not None:
        places = distribution.ppf(below)
        return np.column_stack([places, below, np.nan_to_num(distribution.pdf(places), posinf=0.0)])
    normal = NormalDist()
    return np.array([(z := normal.inv_cdf(share), share, normal.pdf(z)) for share in below])


@kernel
def best_place(rows: Floats, p: float, q: float) -> float:
    """The candidate with the greatest f²/(m(1 − m)), where m = (1 − p − q)·F + q.

    It is the median if the rates are NaN, or leave m no variance.
    """
    best, most = rows[len(rows) // 2, 0], 0.0
    for row in range(len(rows)):
        p_one = probability_of_one(rows[row, 1], p, q)
        variance = p_one * (1 - p_one)
        if variance > 0 and rows[row, 2] ** 2 > most * variance:
            best, most = rows[row, 0], rows[row, 2] ** 2 / variance
    return float(best)


@functools.lru_cache(maxsize=64)
def best_offsets(distribution: Any, levels: int) -> tuple[float, ...]:
    """The thresholds, from the noise's median, with the greatest information Σ (Δf)²/ΔF.

    For Gaussian noise they are Max's (1960). They are found among a grid of quantiles, by dynamic
    programming. `distribution` is as for `candidates`.
    """
    from scipy import stats

    noise = distribution or stats.norm()
    bounded = np.isfinite(noise.support()).any()
    below = stats.norm.cdf(np.linspace(-1, 1, _GRID) * (_BOUNDED_REACH if bounded else _REACH))
    places = noise.ppf(below)
    cdf, pdf = np.r_[0, below, 1], np.r_[0, np.nan_to_num(noise.pdf(places), posinf=0.0), 0]
    widths = cdf - cdf[:, None]
    gains = np.where(widths > 0, (pdf - pdf[:, None]) ** 2 / widths.clip(1e-300), -np.inf)
    gains -= _EVENNESS * widths**2 * gains[0, len(cdf) // 2]
    best, choices = gains[0], list[Any]()
    for _ in range(levels - 1):
        totals = best[:, None] + gains
        best, choices = totals.max(axis=0), [totals.argmax(axis=0), *choices]
    chosen = itertools.accumulate(choices, lambda end, starts: starts[end], initial=len(cdf) - 1)
    return tuple(float(places[i - 1] - noise.median()) for i in [*chosen][:0:-1])


def shifts_for(setup: Setup) -> Floats:
    """Equally likely distances from the best place, in noise deviations.

    Bits that are all taken at one place say nothing of the noise's deviation, nor of the rates.
    """
    near = [-_FOR_THE_DEVIATION, _FOR_THE_DEVIATION] if setup.noise_fitted else [0.0]
    if not setup.rates_fitted:
        return np.array(near)
    return np.append(np.resize(near, _FAR_ONCE_IN - 2), [-_FOR_THE_RATES, _FOR_THE_RATES])
