"""The verdict: the plateau test on the whole log, and on the parts of it that report least."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cpssim.audit.likelihood import fit_likelihood
from cpssim.audit.plateau import NEEDED, Clues, Plateau, Side
from cpssim.audit.shares import Shares, hidden_shares
from cpssim.numerics.arrays import Flags, Floats, Integers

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


@dataclass(frozen=True)
class Estimate:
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
    clues: Clues, groups: Integers, group_count: int, progress: Callable[[float], None]
) -> Evidence:
    whole = Plateau(clues)
    hiding, raising = whole.strength("p"), whole.strength("q")
    tampering = max(hiding, raising) >= NEEDED
    p, q = _estimate(whole, "p", hiding, tampering), _estimate(whole, "q", raising, tampering)
    count, shares = len(clues.flags), _shares(clues, groups, group_count, q.value)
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
    periods = int(min(clues.over.sum() // _PERIOD_EXCEEDANCES, _MOST_PERIODS))
    progress(1 / 3)
    if uneven := _in_parts(clues, groups, shares, "groups", evidence):
        return uneven
    progress(2 / 3)
    if periods > 1:
        units = np.arange(count) * periods // count
        by_period = _shares(clues, units, periods, q.value)
        if uneven := _in_parts(clues, units, by_period, "periods", evidence):
            return uneven
    if group_count > 1 and (shares.low > p.high + evidence.margin).any():
        # The pooled p is that of the groups that hide least, and some may hide far more.
        return replace(evidence, p=replace(p, high=max(p.high, shares.overall(shares.estimate))))
    return evidence


def _estimate(test: Plateau, side: Side, strength: float, tampering: bool) -> Estimate:
    """A rate whose level is out of sight is taken as zero, unless the flags are known to be bad.
    One that misfit may explain cannot rule zero out."""
    value = test.rate(side) if tampering or test.is_reached(side) else 0.0
    low, high = test.interval(side)
    return Estimate(value, low if strength >= NEEDED else 0.0, high)


def _in_parts(
    clues: Clues, units: Integers, shares: Shares, scope: str, whole: Evidence
) -> Evidence | None:
    """The evidence if some units hide far more than others, which the pooled test can miss.

    Units are tested together in tiers of like shortfall. Each tier gets a curve of its own, so
    that vehicles which are merely cleaner than the rest move their curve and are not accused.
    """
    tiers = np.where(shares.low > _CLEARLY_SHORT, np.digitize(shares.estimate, _TIER_EDGES), 0)
    row_tiers = tiers[units]
    if row_tiers.min() == row_tiers.max():
        return None
    tests = {t: test for t in np.unique(row_tiers) if (test := _tested(clues[row_tiers == t]))}
    strengths = {tier: test.strength("p") for tier, test in tests.items()}
    # The tiers share no rows, so their losses of log-likelihood add up.
    together = float(np.linalg.norm(list(strengths.values())))
    together -= _TIER_COST * np.sqrt(len(tests)) + _SELECTION_COST[scope]
    guilty = [tier for tier, strength in strengths.items() if strength >= _TIER_SHOWS]
    if together < NEEDED:
        return None
    if whole.scope == "all":
        gap = tests[max(guilty)].interval("p")[0] - tests[min(tests)].interval("p")[1]
        if gap < _UNEVEN[scope]:
            return None
    rates, ranking = shares.estimate.copy(), whole.ranking.copy()
    for tier, test in tests.items():
        ranking[row_tiers == tier] = test.scores
        if tier not in guilty or scope == "periods":
            rates[tiers == tier] = test.rate("p")
    clearest = max(guilty, key=strengths.__getitem__)
    return replace(
        whole,
        p=_overall(shares, rates, whole.p),
        hiding=float(together),
        reached=True,
        margin=tests[clearest].margin("p"),
        scope=scope,
        shown=np.isin(row_tiers, guilty),
        rates=rates[units],
        ranking=ranking,
    )


def _tested(clues: Clues) -> Plateau | None:
    """The test of a tier, if it has a level to show."""
    raised = int(clues.flags.sum())
    if min(raised, len(clues.flags) - raised) < _LEAST_FLAGS:
        return None
    test = Plateau(clues)
    return test if test.is_reached("p") else None


def _shares(clues: Clues, units: Integers, count: int, q: float) -> Shares:
    """The units' shares, with the scores' curve fitted again to them: one p for all bends it."""
    scores = clues.scores[:, None]
    shares = hidden_shares(clues.over, clues.flags, units, count, q)
    for _ in range(2):
        rates = np.minimum(shares.estimate, 0.98 * (1 - q))[units]
        model = fit_likelihood(scores, clues.flags, rates, q, penalty=0.0)
        over = model.chance_over(model.scores(scores))
        shares = hidden_shares(over, clues.flags, units, count, q)
    return shares


def _overall(shares: Shares, rates: Floats, pooled: Estimate) -> Estimate:
    """The share hidden over all units. Its interval joins their errors to that of the pooled fit,
    and takes in the figure that the signals give without the neighbours' help."""
    value, unaided = shares.overall(rates), shares.overall(shares.estimate)
    errors = (shares.high - shares.low) / 2 * shares.expected / shares.expected.sum()
    half = float(np.hypot(np.linalg.norm(errors), (pooled.high - pooled.low) / 2))
    return Estimate(value, max(min(value, unaided) - half, 0), min(max(value, unaided) + half, 1))
