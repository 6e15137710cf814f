"""The downlink's node: the links that carry bits to the centre, and the attackers on them."""

import math
from typing import Any

from cpssim.attackers.constraints import may_act, within_budget
from cpssim.compiler.jit import integer
from cpssim.model.calls import Calls, invoke
from cpssim.model.messages import ABSENT, Packet
from cpssim.model.parts import Parts
from cpssim.model.plant import PlantNode
from cpssim.model.recorder import Recorder
from cpssim.model.tables import Tables
from cpssim.numerics.arrays import NO_BIT

ARRIVED = -1
"""In the place of a delay."""


class DownlinkNode:
    def __init__(
        self, parts: Parts, tables: Tables, plant: PlantNode, recorder: Recorder, calls: Calls
    ) -> None:
        """It holds the `plant` for insiders, who can read its inputs and outputs."""
        self.tables, self.constraints, self.plant = tables, parts.constraints, plant
        self.recorder, self.calls = recorder, calls

    def carry(self, packet: Packet) -> tuple[Packet, int]:
        """Take a packet over its links, to the centre or onto the next one with a delay.

        On each link the attackers act in turn, and then the link may lose the bit. Returns the
        packet, and the ticks after which it must be carried on, or ARRIVED.
        """
        tables, (sensor, slot, index, sent, bit, onward) = self.tables, packet
        delay = ARRIVED
        while onward != ABSENT and delay == ARRIVED:
            hop = tables.hops[onward]
            bit = self._cross(hop, packet, bit)
            if tables.delaying:
                delay = self._delay(hop, packet, bit)
            onward = integer(hop.onward) if tables.relays else ABSENT
        return Packet(sensor, slot, index, sent, bit, onward), delay

    def _cross(self, hop: Any, packet: Packet, entered: int) -> int:
        column, bit, tap = packet.slot - 2 * self.tables.origin, entered, integer(hop.first_tap)
        while tap < hop.end_tap and bit != NO_BIT:
            bit = self._tapped(self.tables.taps[tap], packet, column, packet.index, bit)
            tap += 1
        return self._leaves(hop, column, entered, bit)

    def _tapped(self, tap: Any, packet: Packet, column: int, index: int, bit: int) -> int:
        tables, wanted = self.tables, bit
        if not tables.bit_by_bit or tap.outcomes != ABSENT:
            wanted = tables.outcomes[tap.outcomes + (bit & 1), column]
        if tables.bit_by_bit and (tap.attacker != ABSENT or tap.constraint != ABSENT):
            wanted = self._attacked(tap, packet, index, bit, wanted)
        return wanted

    def _leaves(self, hop: Any, column: int, entered: int, bit: int) -> int:
        """Count what the attackers have done to a bit, and let the link lose it."""
        if entered != NO_BIT:
            self.recorder.note_crossing(hop.link, entered, bit)
        if self.tables.losses and hop.lost != ABSENT and self.tables.lost[hop.lost, column]:
            return NO_BIT
        return bit

    def _delay(self, hop: Any, packet: Packet, bit: int) -> int:
        if hop.delay == ABSENT:
            return ARRIVED
        return self.tables.delays[hop.delay, packet.slot - 2 * self.tables.origin]  # type: ignore[no-any-return]

    def _attacked(self, tap: Any, packet: Packet, index: int, bit: int, drawn: int) -> int:
        """What becomes of a bit at an attacker that decides bit by bit, or is held back.

        `drawn` is what it would become, if the attacker was drawn ahead.
        """
        sensor, plant = packet.sensor, self.plant
        half_steps = packet.slot + 1 + self.tables.routes[sensor].masked
        step, measured = (half_steps - 1) >> 1, (half_steps >> 1) - 1
        output = plant.output(sensor, measured) if measured else math.nan
        held = tap.constraint != ABSENT
        free = not held or may_act(self.constraints[tap.constraint], step, output, bit != NO_BIT)
        if tap.attacker == ABSENT:
            wanted = drawn if free else bit
        else:
            threshold = plant.history.threshold(sensor, step)
            seen = step, bit, half_steps, index, integer(free), threshold, output
            wanted = invoke(self.calls.tamper[tap.attacker], seen)
        return within_budget(self.constraints[tap.constraint], bit, wanted) if held else wanted
