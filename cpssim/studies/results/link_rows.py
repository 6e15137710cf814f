"""What one run finds about a network's links, and what the manifest holds of them."""

import functools
import math
from collections import Counter
from typing import Any

from cpssim.network.localisation import Finding, Segment, locate, segments_of
from cpssim.network.tallies import Rates, tally_of
from cpssim.numerics.arrays import NO_BIT, Integers
from cpssim.scenario.system import Downlink

_UNKNOWN: Rates = (math.nan,) * 3
LINK_COLUMNS = ("p", "q", "drop", "p_hat", "q_hat", "drop_hat", "named", "close_call")


@functools.lru_cache(maxsize=16)
def _layout(downlink: Downlink) -> tuple[dict[Any, int], list[Segment]]:
    """Each link's number, from 1 in the order given, and the segments of the probed routes."""
    numbers = {link: number for number, link in enumerate(downlink.listed_links, start=1)}
    routes = {
        index: [numbers[link] for link in sensor.route]
        for index, sensor in enumerate(downlink.sensors)
        if sensor.insertion and sensor.event_trigger != "prediction"  # whose probes show no flips
    }
    return numbers, segments_of(routes)


def findings_of(downlink: Downlink, probes: Integers) -> dict[int, Finding]:
    """Each link's finding by its number, from the routes' probes by value sent and received."""
    tallies = {}
    for index, (one, counts) in enumerate(zip(downlink.sensors, probes.tolist(), strict=True)):
        tallies[index] = tally_of(counts, one.masked, math.prod(1 - way.loss for way in one.route))
    segments = _layout(downlink)[1]
    found = zip(segments, locate(segments, tallies), strict=True)
    return {number: finding for segment, finding in found for number in segment.links}


def link_columns(
    downlink: Downlink, probes: Integers, carried: Integers, injected: int
) -> dict[str, float]:
    """One run's columns for the links that routes use. A network has them; one link has none."""
    if not downlink.listed_links:
        return {}
    (numbers, segments), findings = _layout(downlink), findings_of(downlink, probes)
    row: dict[str, float] = {}
    tampered = set()
    for link, counts in zip(downlink.links, carried.tolist(), strict=True):
        number, true = numbers[link], _realised(*counts)
        finding = findings.get(number)
        calls = (finding.named, finding.close_call) if finding else (math.nan, math.nan)
        values = (*true, *((finding and finding.rates) or _UNKNOWN), *calls)
        row |= {f"link_{number}_{name}": v for name, v in zip(LINK_COLUMNS, values, strict=True)}
        if any(rate > 0 for rate in true):
            tampered.add(number)
    right = tampered <= findings.keys() and all(
        findings[segment.links[0]].named == bool(tampered.intersection(segment.links))
        for segment in segments
    )
    # Injections are not counted by link, so they leave the true set of links unknown.
    return row | {"links_right": right if segments and not injected else math.nan}


def _realised(zeros: list[int], ones: list[int]) -> Rates:
    """The shares of the bits that a link's attackers flipped and dropped."""

    def share(part: int, whole: int) -> float:
        return part / whole if whole else math.nan

    drop = share(zeros[NO_BIT] + ones[NO_BIT], sum(zeros) + sum(ones))
    return share(ones[0], ones[0] + ones[1]), share(zeros[1], zeros[0] + zeros[1]), drop


def described_links(downlink: Downlink) -> list[dict[str, Any]]:
    """What the manifest holds of each link of a network."""
    if not downlink.listed_links:
        return []
    numbers, segments = _layout(downlink)
    groups = {number: segment.links for segment in segments for number in segment.links}
    loads = Counter(link for sensor in downlink.sensors for link in sensor.route)
    return [
        {
            "link": number,
            "from": link.source,
            "to": link.target,
            "routes": loads[link],
            "attacked": bool(link.attackers),
            "group": min(groups[number]) if number in groups else None,
        }
        for link, number in numbers.items()
    ]
