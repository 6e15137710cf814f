"""The probes of one or more routes, and how likely given rates make them."""

import functools
import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass, fields

from cpssim.numerics.arrays import NO_BIT

Rates = tuple[float, float, float]
"""p, q, and the probability of being dropped by an attacker."""

HONEST: Rates = (0.0, 0.0, 0.0)
_IMPOSSIBLE = 1e-30  # an honest link flips nothing, so one flipped probe outweighs any penalty
_ROUNDING = 1e-15
_CLEAR_DROPS = 4.5  # in log-likelihood: three standard errors

Arrivals = dict[float, tuple[int, int]]
"""Probes sent and arrived, by the share that their routes' own loss lets through."""


@dataclass(frozen=True)
class Tally:
    """Counts of probes. A disguised one of either value is flipped with probability (p + q)/2."""

    arrivals: Arrivals
    ones: int = 0
    ones_flipped: int = 0
    zeros: int = 0
    zeros_flipped: int = 0
    masked: int = 0
    masked_flipped: int = 0

    @property
    def arrived(self) -> int:
        return self.ones + self.zeros + self.masked

    @functools.cached_property
    def rates(self) -> Rates:
        """The shares flipped and dropped. Disguised probes move p and q alike."""
        mean = _share(self.ones_flipped + self.zeros_flipped + self.masked_flipped, self.arrived)
        p = self.ones_flipped / self.ones if self.ones else mean
        q = self.zeros_flipped / self.zeros if self.zeros else mean
        shift = _share(self.masked_flipped - self.masked * (p + q) / 2, self.arrived)
        return _clipped(p + shift, 0, 1), _clipped(q + shift, 0, 1), _drop_rate(self.arrivals)

    def log_likelihood(self, rates: Rates, within: Rates = HONEST) -> float:
        """Σ k·log r + (n − k)·log(1 − r), at the nearest rates that can lie behind `within`."""
        p, q, drop = behind(rates, within)
        mean = (within[0] + within[1]) / 2
        flips = _clipped((rates[0] + rates[1]) / 2, mean, 1 - mean)
        return (
            _binomial(self.ones_flipped, self.ones, p)
            + _binomial(self.zeros_flipped, self.zeros, q)
            + _binomial(self.masked_flipped, self.masked, flips)
            + _arrivals_fit(self.arrivals, drop)
        )

    @functools.cached_property
    def best_fit(self) -> float:
        return self.log_likelihood(self.rates)

    def clarity(self) -> float:
        """A cautious value for |1 − p − q|·(1 − drop), which tampering can only lower."""
        p, q, drop = self.rates
        due = sum(kept * sent for kept, (sent, _) in self.arrivals.items())
        return abs(1 - p - q) * (1 - drop) - 2 / math.sqrt(due + 1)


_flips_of = operator.attrgetter(*(field.name for field in fields(Tally)[1:]))


def tally_of(counts: list[list[int]], masked: bool, kept: float) -> Tally:
    """A route's tally, from its probes by value sent and received. Its links deliver `kept`."""
    zeros, ones = counts
    arrived_zeros, arrived_ones = sum(zeros) - zeros[NO_BIT], sum(ones) - ones[NO_BIT]
    arrived = arrived_zeros + arrived_ones
    arrivals = {kept: (sum(zeros) + sum(ones), arrived)}
    if masked:
        return Tally(arrivals, masked=arrived, masked_flipped=zeros[1] + ones[0])
    return Tally(arrivals, arrived_ones, ones[0], arrived_zeros, zeros[1])


def pooled(tallies: Sequence[Tally]) -> Tally:
    arrivals: Arrivals = {}
    for tally in tallies:
        for kept, (sent, arrived) in tally.arrivals.items():
            before = arrivals.get(kept, (0, 0))
            arrivals[kept] = before[0] + sent, before[1] + arrived
    return Tally(arrivals, *map(sum, zip(*map(_flips_of, tallies), strict=True)))


def _arrivals_fit(arrivals: Arrivals, drop: float) -> float:
    """The log-likelihood, if a probe arrives with probability (1 − drop)·kept."""
    return sum(_binomial(got, sent, (1 - drop) * kept) for kept, (sent, got) in arrivals.items())


def _drop_rate(arrivals: Arrivals) -> float:
    """The likeliest share dropped, or 0 if the links' own loss can account for what is missing.

    With s = 1 − drop, it solves Σ arrived = Σ missing·s·kept / (1 − s·kept).
    """
    from scipy.optimize import brentq  # a slow import, which scenarios with no network do without

    arrived = sum(count for _, count in arrivals.values())
    missing = [(kept, sent - count) for kept, (sent, count) in arrivals.items()]

    def surplus(share: float) -> float:
        odds = (n * share * kept / max(1 - share * kept, _ROUNDING) for kept, n in missing)
        return arrived - sum(odds)

    if surplus(1.0) >= 0:
        return 0.0
    drop = 1 - float(brentq(surplus, 0.0, 1.0))
    gain = _arrivals_fit(arrivals, drop) - _arrivals_fit(arrivals, 0.0)
    return drop if gain > _CLEAR_DROPS else 0.0


def behind(rates: Rates, onward: Rates) -> Rates:
    """The nearest rates that a route can have if it ends in a segment with the rates `onward`.

    That segment delivers a 1 with a probability between q and 1 − p, whatever comes before it.
    """
    p, q, drop = onward
    return _clipped(rates[0], p, 1 - q), _clipped(rates[1], q, 1 - p), max(rates[2], drop)


def own_rates(rates: Rates, onward: Rates) -> Rates:
    """The rates of a link, from those of the route from its start and of the segment after it.

    Composition gives p = p₂ + c₂·p₁ and q = q₂ + c₂·q₁, with c₂ = 1 − p₂ − q₂; drops multiply.
    """
    (p, q, drop), contrast = behind(rates, onward), 1 - onward[0] - onward[1]
    flips = _share(p - onward[0], contrast), _share(q - onward[1], contrast)
    return abs(flips[0]), abs(flips[1]), _share(drop - onward[2], 1 - onward[2])


def _share(part: float, whole: float) -> float:
    return part / whole if whole else 0.0


def _clipped(value: float, one_end: float, other_end: float) -> float:
    return min(max(value, min(one_end, other_end)), max(one_end, other_end))


def _binomial(hits: int, trials: int, probability: float) -> float:
    if not trials:
        return 0.0
    hit, miss = max(probability, _IMPOSSIBLE), max(1 - probability, _IMPOSSIBLE)
    return hits * math.log(hit) + (trials - hits) * math.log(miss)
