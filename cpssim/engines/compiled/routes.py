"""The routes as tables for the loop, and what has been drawn for them in the present block."""

import math
from typing import Any

import numpy as np

from cpssim.engines.draws import Timetable
from cpssim.engines.parts import Parts
from cpssim.sensors.base import listens

ABSENT = 2**32 - 1
"""In the place of a row's number. Those are unsigned, so that they are not checked for sign."""
_BLOCK, _LEAST_BLOCK = 32_768, 64
_NUMBERS_IN_A_BLOCK = 1 << 20

SENSOR = np.dtype(
    [
        ("threshold", "f8"),  # if it never moves
        ("masked", "i8"),
        ("first_hop", "u4"),
        ("known", "u4"),  # a row of Routes.known
        ("rule", "u4"),  # else a row of Loop.rules
        ("listener", "u4"),  # the same, if that rule is to be shown the bits
        ("bits_sent", "i8"),  # from here on, all but the scale change during a run
        ("measurement", "i8"),
        ("turn", "i8"),  # that of its next half step, among the packets in flight
        ("scale", "f8"),  # the believed noise's, if it is steady
        ("delivered", "i8", 12),  # as Record.delivered
    ]
)
HOP = np.dtype(
    [
        ("sensor", "u4"),
        ("link", "u4"),
        ("first_stage", "u4"),  # the link's attackers are a stretch of the stages
        ("end_stage", "u4"),
        ("lost", "u4"),  # a row of Routes.lost
        ("ticks", "u4"),  # a row of Routes.ticks
        ("onward", "u4"),  # the next hop
        ("carried", "i8", 6),  # as Record.carried
    ]
)
STAGE = np.dtype([("fates", "u4"), ("attacker", "u4"), ("restraint", "u4")])


class Routes:
    """One run after another uses these arrays. Their last index runs over steps, or their two
    slots: first the `past` steps before the block, for bits still in flight, and then the block.
    """

    def __init__(self, parts: Parts, block: int | None = None) -> None:
        system = parts.system
        sensors, hops, stages = (list[tuple[Any, ...]]() for _ in range(3))
        rows = dict.fromkeys(
            ("known", "rule", "lost", "ticks", "fates", "attacker", "restraint"), 0
        )

        def row(name: str, needed: object) -> int:
            rows[name] += bool(needed)
            return rows[name] - 1 if needed else ABSENT

        for number, (sensor, route) in enumerate(zip(system.sensors, parts.routes, strict=True)):
            known, rule = row("known", route.tells_rates), row("rule", sensor.moves)
            listener = rule if sensor.moves and listens(parts.rules[number]) else ABSENT
            scale = system.setup.sensors[number].noise.steady_scale or math.nan
            settled = sensor.threshold, sensor.masked, len(hops), known, rule, listener
            sensors.append((*settled, 0, 0, 0, scale, 0))
            for hop in route.hops:
                first = len(stages)
                for tap in hop.taps:
                    source = row("fates", tap.drawn_ahead), row("attacker", not tap.drawn_ahead)
                    stages.append((*source, row("restraint", tap.restraint)))
                tables = row("lost", hop.link.loss), row("ticks", hop.queued)
                onward = ABSENT if hop is route.hops[-1] else len(hops) + 1
                hops.append((number, hop.number, first, len(stages), *tables, onward, 0))
        self.sensors, self.hops = np.array(sensors, SENSOR), np.array(hops, HOP)
        self._hop_rows = self.hops[["lost", "ticks"]].tolist()
        self.stages = np.array(stages, STAGE)

        numbers = max(system.setup.size, len(sensors) + 2 * rows["ticks"] + rows["fates"] // 2)
        affordable = max(_NUMBERS_IN_A_BLOCK // numbers, _LEAST_BLOCK)
        self.block = min(block or min(_BLOCK, affordable), system.steps)
        self.past = system.transit if self.block < system.steps else 0
        width, count = self.past + self.block, len(sensors)
        disguised = width if system.lag else 0
        steady = all(sensor.noise.steady_scale for sensor in system.setup.sensors)
        self.noise, self.probes = np.empty((count, width)), np.empty((count, width), np.int8)
        self.scales = np.empty((count, 0 if steady else width))
        self.probe_first = np.empty((count, disguised), np.int8)
        self.mask = np.empty((count, 2 * disguised), np.int8)
        self.known = np.empty((rows["known"], 2, width))
        self.fates = np.empty((2 * rows["fates"], 2 * width), np.int8)
        self.lost = np.empty((rows["lost"], 2 * width), np.int8)
        self.ticks = np.empty((rows["ticks"], 2 * width), np.int64)

    def draw(self, parts: Parts, table: Timetable) -> None:
        self._steps = table.steps
        hops, stages = iter(self._hop_rows), iter(self.stages.tolist())
        for number, (noise, route) in enumerate(zip(parts.noises, parts.routes, strict=True)):
            drawn = route.block(table.steps)
            self._append(self.noise[number], noise.block(table))
            self._append(self.probes[number], drawn.probes)
            if self.scales.size:
                self._append(self.scales[number], table.believed_scales[number])
            if len(drawn.mask):
                self._append(self.probe_first[number], drawn.probe_first)
                self._append(self.mask[number], drawn.mask, 2)
            if route.tells_rates:
                self._append(self.known[self.sensors[number]["known"]], drawn.known)
            for block in drawn.hops:
                lost, ticks = next(hops)
                if block.lost is not None:
                    self._append(self.lost[lost], block.lost, 2)
                if block.ticks is not None:
                    self._append(self.ticks[ticks], block.ticks, 2)
                for fates, (place, _, _) in zip(block.fates, stages, strict=False):
                    if fates is not None:
                        self._append(self.fates[2 * place : 2 * place + 2], fates, 2)

    def _append(self, row: np.ndarray, values: np.ndarray, columns_a_step: int = 1) -> None:
        past = self.past * columns_a_step
        if past and self._steps[0] > 1:
            row[..., :past] = row[..., -past:]
        row[..., past : past + len(self._steps) * columns_a_step] = values
