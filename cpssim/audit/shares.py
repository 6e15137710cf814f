"""The share of its exceedances that each vehicle, or each period of a log, leaves unreported."""

from dataclasses import dataclass

import numpy as np

from cpssim.audit.model import chance_raised, log_chances
from cpssim.audit.sequence import block_variance
from cpssim.numerics.arrays import Flags, Floats, Integers

_GRID_POINTS = 100
_HALF_CHI2_95 = 1.92
_SLIP = 0.002  # the chance of a flag that nothing explains, so that no single row decides


@dataclass(frozen=True, eq=False)
class Shares:
    """An entry a unit. `expected` is the number of its rows that the signals put over the limit."""

    estimate: Floats
    low: Floats
    high: Floats
    expected: Floats

    def overall(self, rates: Floats) -> float:
        return float(rates @ self.expected / max(self.expected.sum(), 1e-300))


def hidden_shares(over: Floats, flags: Flags, units: Integers, count: int, q: float) -> Shares:
    """Each unit's p, from its likelihood Σ log P(flag | F, p, q) on a grid.

    The likelihood is tempered for serial dependence, and gives the 95% interval. The estimate is
    the posterior mean under a prior learnt from all units, so a short record cannot lead the list
    by chance.
    """
    grid = np.linspace(0, 1 - q, _GRID_POINTS + 1)
    curves = np.column_stack(
        [np.bincount(units, log_chances(flags, _raised(over, p, q)), count) for p in grid]
    ).astype(float)
    curves /= _dispersion(over, flags, grid[curves.argmax(axis=1)][units], q)
    curves -= curves.max(axis=1, keepdims=True)
    plausible = curves > -_HALF_CHI2_95
    half_step = grid[1] / 2
    low = np.maximum(grid[plausible.argmax(axis=1)] - half_step, 0)
    high = np.minimum(grid[::-1][plausible[:, ::-1].argmax(axis=1)] + half_step, 1)
    estimate = np.clip(_posterior(np.exp(curves)) @ grid, low, high)
    return Shares(estimate, low, high, np.bincount(units, over, count).astype(float))


def _raised(over: Floats, p: float | Floats, q: float) -> Floats:
    return _SLIP + (1 - 2 * _SLIP) * chance_raised(over, p, q)


def _dispersion(over: Floats, flags: Flags, p: Floats, q: float) -> float:
    """The variance of the likelihood's slope in p, over its value for independent rows."""
    raised = _raised(over, p, q)
    slopes = over * (flags - raised) / (raised * (1 - raised))
    return max(block_variance(slopes) / max(float(slopes @ slopes), 1e-300), 1.0)


def _posterior(likelihoods: Floats) -> Floats:
    """Units × grid, under the prior that EM finds, with one flat unit added to keep it broad."""
    count, points = likelihoods.shape
    prior = np.full(points, 1 / points)
    for _ in range(50):
        weights = prior * (likelihoods.T @ (1 / (likelihoods @ prior)))
        prior = (weights + 1 / points) / (count + 1)
    return likelihoods * prior / (likelihoods @ prior)[:, None]
