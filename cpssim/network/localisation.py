"""Naming the compromised links, from the probes of each route.

The routes form a tree. Links that carry the probes of exactly the same sensors cannot be told
apart, and count as one *segment*. A route has the rates of the way from its first compromised
segment to the centre, or none. The segments named are those that maximise

    log-likelihood of all the probes − penalty · number of segments named,

which dynamic programming finds in a time that is proportional to the routes' total length.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from cpssim.network.tallies import HONEST, Rates, Tally, own_rates, pooled

LEVEL = 0.01
"""The probability that a run names a link too many, anywhere in the network."""

_CENTRE = -1
_CLOSE_CALL = 1.0  # in log-likelihood
_TIE = 1e-6
_ROUNDS = 3
_BLIND = 3.0  # standard errors


@dataclass
class Segment:
    links: list[int] = field(default_factory=list)
    sensors: list[int] = field(default_factory=list)
    """The sensors whose routes begin with it."""
    feeders: list[int] = field(default_factory=list)
    """The segments that lead into it."""
    onward: tuple[int, ...] = ()
    """The segments from there to the centre."""


def segments_of(routes: Mapping[int, Sequence[int]]) -> list[Segment]:
    """The segments of these routes, each a sensor's links. One comes before those that feed it."""
    users = Counter(link for route in routes.values() for link in route)
    segments: list[Segment] = []
    homes: dict[int, int] = {}
    for sensor, route in routes.items():
        home, load = _CENTRE, 0
        for link in reversed(route):
            if link not in homes:
                if users[link] != load:
                    home = _add_segment(segments, home)
                segments[home].links.insert(0, link)
                homes[link] = home
            home, load = homes[link], users[link]
        segments[home].sensors.append(sensor)
    return segments


def _add_segment(segments: list[Segment], into: int) -> int:
    onward: tuple[int, ...] = ()
    if into != _CENTRE:
        segments[into].feeders.append(len(segments))
        onward = (into, *segments[into].onward)
    segments.append(Segment(onward=onward))
    return len(segments) - 1


@dataclass(frozen=True)
class Finding:
    named: bool
    close_call: bool
    """Whether an explanation that decides otherwise about this segment is about as likely."""
    rates: Rates | None
    """Its own rates, or None if a segment nearer the centre hides them."""


def locate(segments: list[Segment], tallies: dict[int, Tally]) -> list[Finding]:
    """What the probes say of each segment."""
    from scipy.special import chdtri  # a slow import, which scenarios with no network do without

    # Twice the gain from three needless rates is χ² with 3 degrees of freedom, at most.
    penalty = float(chdtri(3, LEVEL / max(len(segments), 1))) / 2
    bases: dict[int, Tally] = {}
    for index, segment in reversed(list(enumerate(segments))):
        own = [tallies[sensor] for sensor in segment.sensors]
        bases[index] = _least_tampered(own, [bases[i] for i in segment.feeders], penalty)
    rates = {index: base.rates for index, base in bases.items()} | {_CENTRE: HONEST}

    # For each segment, and each that may be the next compromised one on the way to the centre:
    # the best score of all that lies behind it, and how much naming it adds to that score.
    best: dict[int, dict[int, float]] = {}
    gains: dict[int, dict[int, float]] = {}
    for index, segment in reversed(list(enumerate(segments))):
        scores = {
            cause: sum(tallies[sensor].log_likelihood(rates[cause]) for sensor in segment.sensors)
            + sum(best[feeder][cause] for feeder in segment.feeders)
            for cause in (index, *segment.onward, _CENTRE)
        }
        named = scores.pop(index) - bases[index].best_fit - penalty
        gains[index] = {
            cause: named + bases[index].log_likelihood(rates[index], rates[cause]) - score
            for cause, score in scores.items()
        }
        best[index] = {cause: scores[cause] + max(gains[index][cause], 0.0) for cause in scores}
    return _findings(segments, gains, bases, rates)


def _least_tampered(own: list[Tally], feeders: list[Tally], penalty: float) -> Tally:
    """The probes that show a segment's rates: those that nothing has tampered with before it."""
    base = pooled(own) if own else max(feeders, key=Tally.clarity)
    for _ in range(_ROUNDS):
        alike = [
            tally
            for tally in feeders
            if tally.best_fit + base.best_fit - pooled([tally, base]).best_fit < penalty
        ]
        base = pooled(own + alike) if own or alike else base
    return base


def _findings(
    segments: list[Segment],
    gains: dict[int, dict[int, float]],
    bases: dict[int, Tally],
    rates: dict[int, Rates],
) -> list[Finding]:
    """Follow the best choices out from the centre. A tie goes to the segment nearer a sensor."""
    findings, causes = [], {_CENTRE: _CENTRE}
    rivals: dict[int, set[int]] = {_CENTRE: set()}  # the causes in explanations about as likely
    for index, segment in enumerate(segments):
        following = segment.onward[0] if segment.onward else _CENTRE
        cause = causes[following]
        named = gains[index][cause] > _TIE
        causes[index] = index if named else cause
        own: Rates | None = own_rates(rates[index], rates[cause]) if named else HONEST
        if not named and cause != _CENTRE and _is_blind(bases[cause]):
            own = None
        tampered = causes[index] != _CENTRE or any(gains[i][cause] > _TIE for i in segment.feeders)
        rivals[index] = {index if gains[index][one] > _TIE else one for one in rivals[following]}
        if tampered and abs(gains[index][cause]) < _CLOSE_CALL:
            rivals[index].add(cause if named else index)
        findings.append(Finding(named, any((one == index) != named for one in rivals[index]), own))
    return findings


def _is_blind(tally: Tally) -> bool:
    """Whether 1 − p − q, whose standard error is at most about 1/√n, cannot be told from 0."""
    p, q, _ = tally.rates
    return (1 - p - q) ** 2 * tally.arrived <= _BLIND**2
