"""The sensors' routes as tables, and what has been drawn for them in the present block of steps."""

import math
from typing import Any

import numpy as np

from cpssim.compiler.jit import integer, natural
from cpssim.model.draws import Timetable
from cpssim.model.messages import ABSENT
from cpssim.model.parts import Parts
from cpssim.sensors.base import listens

LEAST_BLOCK = 64  # steps that are drawn at once
_NUMBERS_IN_A_BLOCK = 1 << 20
_DRAWN = ("noise", "probes", "scales", "orders", "masks", "known", "outcomes", "lost", "delays")

_ROUTE = np.dtype(
    [
        ("masked", "i8"),
        ("scale", "f8"),  # the believed noise's, if it is steady
        ("first_hop", "u4"),
        ("known", "u4"),  # a row of `known`
        ("width", "i8"),
        ("listener", "u4"),  # the number of its threshold's rule, if that is to be shown the bits
    ],
    align=True,
)
_HOP = np.dtype(
    [
        ("link", "u4"),
        ("first_tap", "u4"),  # the link's attackers are a stretch of the taps
        ("end_tap", "u4"),
        ("lost", "u4"),  # a row of `lost`
        ("delay", "u4"),  # a row of `delays`
        ("onward", "u4"),  # the next hop
        ("longest", "u4"),  # its greatest delay, in ticks
    ]
)
_TAP = np.dtype([("outcomes", "u4"), ("attacker", "u4"), ("constraint", "u4"), ("injects", "u4")])


class Tables:
    """A *route* is a sensor's, a *hop* is one link of it, and a *tap* is one attacker on that hop.

    The draws' last index runs over steps, or their slots, from the step `origin`. That lies before
    the block, for the bits still in flight. One run after another can use the same tables.
    """

    indexed = ("routes", "hops", "taps", *_DRAWN)
    shape = (
        "disguises",
        "relays",
        "losses",
        "delaying",
        "bit_by_bit",
        "tells_rates",
        "listeners",
        "coded",
    )

    def __init__(self, parts: Parts, block: int) -> None:
        """`block` is the most steps to draw at once. A large network draws fewer."""
        system = parts.system
        routes, hops, taps = (list[tuple[Any, ...]]() for _ in range(3))
        rows = dict.fromkeys(("known", "lost", "delay", "outcomes", "attacker", "constraint"), 0)

        def row(name: str, needed: object, count: int = 1) -> int:
            rows[name] += count * bool(needed)
            return rows[name] - count if needed else ABSENT

        listeners = {i: place for place, i in enumerate(parts.rules) if listens(parts.rules[i])}
        for number, (sensor, route) in enumerate(zip(system.sensors, parts.routes, strict=True)):
            scale = system.setup.sensors[number].noise.steady_scale or math.nan
            known, listener = row("known", route.tells_rates), listeners.get(number, ABSENT)
            routes.append((sensor.masked, scale, len(hops), known, route.width, listener))
            for hop in route.hops:
                first = len(taps)
                for tap in hop.taps:
                    source = (
                        row("outcomes", tap.drawn_ahead, 2),
                        row("attacker", not tap.drawn_ahead),
                    )
                    taps.append((*source, row("constraint", tap.constraint), tap.injects))
                drawn = row("lost", hop.link.loss), row("delay", hop.queued)
                onward = ABSENT if hop is route.hops[-1] else len(hops) + 1
                hops.append((hop.number, first, len(taps), *drawn, onward, hop.longest))
        self.routes, self.hops = np.array(routes, _ROUTE), np.array(hops, _HOP)
        self.taps = np.array(taps, _TAP)
        # Whether any route has each of these.
        self.disguises, self.relays = system.lag, int(len(hops) > len(routes))
        self.losses, self.delaying = int(rows["lost"] > 0), int(rows["delay"] > 0)
        self.tells_rates, self.listeners = int(rows["known"] > 0), int(bool(listeners))
        self.bit_by_bit = int(rows["attacker"] + rows["constraint"] > 0)

        count, places = len(routes), max(route.width for route in parts.routes)
        self.coded, keys = int(system.is_coded), np.int16 if system.is_coded else np.int8
        numbers = max(
            system.setup.size + system.states,
            count + 2 * rows["delay"] + rows["outcomes"] * places // 4,
        )
        self.block = min(block, max(_NUMBERS_IN_A_BLOCK // numbers, LEAST_BLOCK), system.steps)
        self._past = system.transit if self.block < system.steps else 0
        width = self._past + self.block
        disguised = width if system.lag else 0
        self.scales_vary = not all(sensor.noise.steady_scale for sensor in system.setup.sensors)
        self.noise, self.probes = np.empty((count, width)), np.empty((count, width), np.int8)
        self.scales = np.empty((count, width if self.scales_vary else 0))
        self.orders = np.empty((count, disguised), keys)
        """Whether a disguised pair's probe goes first. Like a mask, it has a bit for each place."""
        self.masks = np.empty((count, 2 * disguised), keys)
        self.known = np.empty((rows["known"], 2, width))
        """(p, q), where the estimator is told rates that vary."""
        self.outcomes = np.empty((rows["outcomes"], 2 * width * places), np.int8)
        """Two rows for each attacker that is drawn ahead: what it makes of a 0, and of a 1."""
        self.lost = np.empty((rows["lost"], 2 * width * places), np.int8)
        self.delays = np.empty((rows["delay"], 2 * width), np.int64)
        self._arrays = {name: getattr(self, name) for name in _DRAWN}

    def disguise(self, sensor: int, slot: int) -> tuple[int, int]:
        """What the key says of a masked route's slot: whether it is the probe's, and its mask."""
        column = natural(slot - 2 * self.origin)
        first = integer(self.orders[sensor, column >> 1])
        every = (1 << self.routes[sensor].width) - 1 if self.coded else 1
        return first ^ (slot & 1) * every, integer(self.masks[sensor, column])

    def begin_block(self, table: Timetable) -> None:
        self.origin = int(table.steps[0]) - self._past

    def draw(self, parts: Parts, table: Timetable) -> None:
        used = dict.fromkeys(self._arrays, 0)

        def append(name: str, values: Any, columns_a_step: int = 1, count: int = 1) -> None:
            """Fill the table's next rows, and keep the end of the last block before them."""
            rows = self._arrays[name][used[name] : used[name] + count]
            used[name] += count
            past = self._past * columns_a_step
            if values is not None and rows.size:
                if past and table.steps[0] > 1:
                    end = self.block * columns_a_step
                    rows[..., :past] = rows[..., end : end + past]
                rows[..., past : past + len(table.steps) * columns_a_step] = values

        for sensor, (noise, route) in enumerate(zip(parts.noises, parts.routes, strict=True)):
            drawn = route.block(table.steps)
            append("noise", noise.block(table))
            append("probes", drawn.probes)
            append("scales", table.believed_scales[sensor])
            append("orders", drawn.probe_first)
            append("masks", drawn.mask, 2)
            if drawn.known is not None:
                append("known", drawn.known)
            for hop in drawn.hops:
                if hop.lost is not None:
                    append("lost", hop.lost, 2 * route.width)
                if hop.ticks is not None:
                    append("delays", hop.ticks, 2)
                for outcomes in hop.outcomes:
                    append("outcomes", outcomes, 2 * route.width, count=2)
