"""The verdict: the plateau test on the whole log, and on the parts of it that report least."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cpssim.audit.likelihood import fit_likelihood
from cpssim.audit.model import log_likelihoods, probability_raised
from cpssim.audit.plateau import NEEDED, Covariates, Plateau, Side
from cpssim.audit.scanning import block_variance
from cpssim.numerics.arrays import Flags, Floats, Integers

_GRID_POINTS = 100
_HALF_CHI2_95 = 1.92
_STRAY_FLAG = (
    0.002  # the probability of a flag that nothing explains, so that no single row decides
)
_CLEARLY_SHORT = 0.05  # a unit's share must be above this throughout its interval
_TIER_EDGES = (0.15, 0.4, 0.6, 0.8)
_LEAST_FLAGS = 10  # of each kind in a tier
_TIER_COST = 0.5  # standard errors for one tier, growing as the root of their number
_TIER_SHOWS = 2.0  # standard errors that a tier must add to evidence that is already enough
# Standard errors. Short periods are picked for their misses, which vehicles hardly are.
_SELECTION_COST = {"groups": 0.0, "periods": 1.0}
_PERIOD_EXCEEDANCES = 60
_MOST_PERIODS = 400
# The gap between two tiers' rates that makes one rate for all misleading. Periods are short, and
# sorting them into tiers opens a gap by chance alone.
_UNEVEN = {"groups": 0.1, "periods": 0.3}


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
        [np.bincount(units, log_likelihoods(flags, _raised(over, p, q)), count) for p in grid]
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
    return _STRAY_FLAG + (1 - 2 * _STRAY_FLAG) * probability_raised(over, p, q)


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


class Estimate(NamedTuple):
    value: float
    low: float
    high: float


@dataclass(frozen=True, eq=False)
class Evidence:
    p: Estimate
    q: Estimate
    hiding: float
    """The standard errors by which hiding exceeds what misfit may explain."""
    raising: float
    """The same for false alarms."""
    reached: bool
    """Whether enough rows are clearly over the limit for hiding to show."""
    margin: float
    scope: str
    """Where hiding shows: "all", "groups", "periods" or "none"."""
    shown: Flags
    """The rows of the parts in which it shows."""
    rates: Floats
    """The p of each row."""
    ranking: Floats
    """The score by which the test ranked the rows."""
    shares: Shares
    """What each group leaves unreported, whether it hides flags or is merely cleaner."""

    @property
    def tampering(self) -> bool:
        return max(self.hiding, self.raising) >= NEEDED


def weigh(
    covariates: Covariates, groups: Integers, group_count: int, progress: Callable[[float], None]
) -> Evidence:
    whole = Plateau(covariates)
    hiding, raising = whole.strength("p"), whole.strength("q")
    tampering = max(hiding, raising) >= NEEDED
    p, q = _estimate(whole, "p", hiding, tampering), _estimate(whole, "q", raising, tampering)
    count, shares = len(covariates.flags), _shares(covariates, groups, group_count, q.value)
    evidence = Evidence(
        p=p,
        q=q,
        hiding=hiding,
        raising=raising,
        reached=whole.is_reached("p"),
        margin=whole.margin("p"),
        scope="all" if hiding >= NEEDED else "none",
        shown=np.full(count, hiding >= NEEDED),
        rates=np.full(count, p.value),
        ranking=whole.scores,
        shares=shares,
    )
    periods = int(min(covariates.over.sum() // _PERIOD_EXCEEDANCES, _MOST_PERIODS))
    progress(1 / 3)
    if uneven := _in_parts(covariates, groups, shares, "groups", evidence):
        return uneven
    progress(2 / 3)
    if periods > 1:
        units = np.arange(count) * periods // count
        by_period = _shares(covariates, units, periods, q.value)
        if uneven := _in_parts(covariates, units, by_period, "periods", evidence):
            return uneven
    if group_count > 1 and (shares.low > p.high + evidence.margin).any():
        # The pooled p is that of the groups that hide least, and some may hide far more.
        return replace(evidence, p=p._replace(high=max(p.high, shares.overall(shares.estimate))))
    return evidence


def _estimate(test: Plateau, side: Side, strength: float, tampering: bool) -> Estimate:
    """A rate whose level is out of sight is taken as zero, unless the flags are known to be bad.
    One that misfit may explain cannot rule zero out."""
    value = test.rate(side) if tampering or test.is_reached(side) else 0.0
    low, high = test.interval(side)
    return Estimate(value, low if strength >= NEEDED else 0.0, high)


def _in_parts(
    covariates: Covariates, units: Integers, shares: Shares, scope: str, whole: Evidence
) -> Evidence | None:
    """The evidence if some units hide far more than others, which the pooled test can miss.

    Units are tested together in tiers of like shortfall. Each tier gets a curve of its own, so
    that vehicles which are merely cleaner than the rest move their curve and are not accused.
    """
    tiers = np.where(shares.low > _CLEARLY_SHORT, np.digitize(shares.estimate, _TIER_EDGES), 0)
    row_tiers = tiers[units]
    if row_tiers.min() == row_tiers.max():
        return None
    tests = {t: test for t in np.unique(row_tiers) if (test := _tested(covariates[row_tiers == t]))}
    strengths = {tier: test.strength("p") for tier, test in tests.items()}
    # The tiers share no rows, so their losses of log-likelihood add up.
    together = float(np.linalg.norm(list(strengths.values())))
    together -= _TIER_COST * np.sqrt(len(tests)) + _SELECTION_COST[scope]
    hiding_tiers = [tier for tier, strength in strengths.items() if strength >= _TIER_SHOWS]
    if together < NEEDED:
        return None
    if whole.scope == "all":
        gap = tests[max(hiding_tiers)].interval("p")[0] - tests[min(tests)].interval("p")[1]
        if gap < _UNEVEN[scope]:
            return None
    rates, ranking = shares.estimate.copy(), whole.ranking.copy()
    for tier, test in tests.items():
        ranking[row_tiers == tier] = test.scores
        if tier not in hiding_tiers or scope == "periods":
            rates[tiers == tier] = test.rate("p")
    clearest = max(hiding_tiers, key=strengths.__getitem__)
    return replace(
        whole,
        p=_overall(shares, rates, whole.p),
        hiding=float(together),
        reached=True,
        margin=tests[clearest].margin("p"),
        scope=scope,
        shown=np.isin(row_tiers, hiding_tiers),
        rates=rates[units],
        ranking=ranking,
    )


def _tested(covariates: Covariates) -> Plateau | None:
    """The test of a tier, if it has a level to show."""
    raised = int(covariates.flags.sum())
    if min(raised, len(covariates.flags) - raised) < _LEAST_FLAGS:
        return None
    test = Plateau(covariates)
    return test if test.is_reached("p") else None


def _shares(covariates: Covariates, units: Integers, count: int, q: float) -> Shares:
    """The units' shares, with the scores' curve fitted again to them: one p for all bends it."""
    scores = covariates.scores[:, None]
    shares = hidden_shares(covariates.over, covariates.flags, units, count, q)
    for _ in range(2):
        rates = np.minimum(shares.estimate, 0.98 * (1 - q))[units]
        model = fit_likelihood(scores, covariates.flags, rates, q, penalty=0.0)
        over = model.probability_over(model.scores(scores))
        shares = hidden_shares(over, covariates.flags, units, count, q)
    return shares


def _overall(shares: Shares, rates: Floats, pooled: Estimate) -> Estimate:
    """The share hidden over all units. Its interval joins their errors to that of the pooled fit,
    and takes in the figure that the signals give without the neighbours' help."""
    value, by_signals = shares.overall(rates), shares.overall(shares.estimate)
    errors = (shares.high - shares.low) / 2 * shares.expected / shares.expected.sum()
    half = float(np.hypot(np.linalg.norm(errors), (pooled.high - pooled.low) / 2))
    return Estimate(
        value, max(min(value, by_signals) - half, 0), min(max(value, by_signals) + half, 1)
    )
