"""The links that carry bits to the centre, and the attackers on them."""

import simpy

from cpssim.attackers.restraint import afforded, is_free
from cpssim.engines.events.centre import Centre
from cpssim.engines.events.packet import Leg, Packet
from cpssim.engines.events.world import World
from cpssim.engines.faults import USER_FAULTS, as_bit, blame
from cpssim.engines.route_draws import Hop, HopBlock, Tap
from cpssim.numerics.arrays import NO_BIT


class Downlink:
    """A link carries any number of bits at once, so each has a timeout rather than a turn."""

    def __init__(self, world: World, centre: Centre) -> None:
        self._world, self._centre = world, centre
        self._masked = [sensor.masked for sensor in world.system.sensors]
        self._restraints = dict(zip(world.parts.restrained, world.parts.restraints, strict=True))

    def carry(self, packet: Packet) -> None:
        """Take a packet over its links, to the centre or to the next one with a delay.

        On each, the attackers have their turn, and then the link may lose it.
        """
        while leg := packet.leg:
            if (entered := packet.bit) != NO_BIT:
                for tap, fates in leg.attackers:
                    if tap.restraint:
                        bit = self._restrained(tap, fates, packet)
                    elif fates:
                        bit = fates[packet.bit][packet.slot]
                    else:
                        bit = self._tampered(tap, packet)
                    packet.bit = bit
                    if bit == NO_BIT:
                        break
                self._world.carried[leg.link][entered][packet.bit] += 1
                if leg.lost and leg.lost[packet.slot]:
                    packet.bit = NO_BIT
            packet.leg = leg.onward
            if leg.ticks:
                self._world.env.timeout(leg.ticks[packet.slot], packet).callbacks.append(
                    self._go_on
                )
                return
        if self._masked[packet.sensor]:
            self._centre.receive_disguised(packet)
        else:
            self._centre.receive(packet)

    def _go_on(self, arrival: simpy.Event) -> None:
        self.carry(arrival.value)  # type: ignore[arg-type]

    def _restrained(self, tap: Tap, fates: list[list[int]] | None, packet: Packet) -> int:
        restraint = self._restraints[tap]
        free = is_free(restraint, int(packet.time - 0.5), packet.output)
        wanted = fates[packet.bit][packet.slot] if fates else self._tampered(tap, packet, free)
        return afforded(restraint, packet.bit, wanted) if free else packet.bit

    def _tampered(self, tap: Tap, packet: Packet, free: bool = True) -> int:
        message = packet.message()
        try:
            if not (free and tap.start <= message.step <= tap.stop):
                tap.attacker.listen(message)
                return message.bit
            answer = as_bit(tap.attacker.tamper(message, tap.rng))
        except USER_FAULTS as error:
            raise blame(tap.attacker, self._world.run, message.step, error) from error
        return NO_BIT if answer is None else answer


def legs_of(hops: list[Hop], blocks: list[HopBlock]) -> Leg | None:
    """The first leg of a route, from what was drawn for a block."""
    leg = None
    for hop, block in zip(reversed(hops), reversed(blocks), strict=True):
        *fates, lost, ticks = (
            None if table is None else table.tolist()
            for table in (*block.fates, block.lost, block.ticks)
        )
        leg = Leg(hop.number, list(zip(hop.taps, fates, strict=True)), lost, ticks, leg)
    return leg
