"""The processes that carry bits to the centre: the inserter, and each link with its attackers."""

from typing import Any, NamedTuple

from cpssim.attackers.base import Message
from cpssim.engines.events.channel import ARRIVAL, HALF_STEP, TICKS_PER_STEP, Channel, Wait
from cpssim.engines.events.world import Process, World, each
from cpssim.engines.faults import USER_FAULTS, as_bit, blame
from cpssim.engines.route_draws import Hop, HopBlock, RouteDraws, Tap
from cpssim.numerics.arrays import NO_BIT, Floats

# Sending without delay nests one call in another, so a long route is broken up by the scheduler.
_DIRECT_HOPS = 32


class Leg(NamedTuple):
    """One link of a route during one block of steps, and the way on from there."""

    stages: list[tuple[Tap, Any]]
    lost: list[bool] | None
    ticks: list[int] | None
    onward: Channel
    next: "Leg | None"


class Label(NamedTuple):
    """What the centre knows of a step's bits without reading them. No attacker sees this."""

    sensor: int
    step: int
    regressor: Floats
    scale: float
    probe: int
    bit: int
    """Only for the record."""
    known: tuple[float, float] | None


# A packet is (bit or NO_BIT, slot in the block, leg, slot's facts, label, is probe, mask). A lost
# bit travels on as NO_BIT: the silence in its slot. The facts are (half steps, index, regressor).


def _legs(hops: list[Hop], blocks: list[HopBlock], channels: list[Channel], slots: int) -> Leg:
    leg = None
    for position in reversed(range(len(hops))):
        hop, block = hops[position], blocks[position]
        fates = [None if table is None else table.tolist() for table in block.fates]
        ticks = None
        if block.jitter is not None:
            ticks = ((hop.link.delay + block.jitter) * TICKS_PER_STEP).round().astype(int).tolist()
        elif hop.link.delay or position % _DIRECT_HOPS == _DIRECT_HOPS - 1:
            ticks = [round(hop.link.delay * TICKS_PER_STEP)] * slots
        lost = None if block.lost is None else block.lost.tolist()
        stages = list(zip(hop.taps, fates, strict=True))
        leg = Leg(stages, lost, ticks, channels[position + 1], leg)
    assert leg is not None
    return leg


def inserter(
    world: World, sensor: int, measurements: Channel, links: list[Channel], centre: Channel
) -> Process:
    """Put a sensor's probes and measurements into their slots."""
    env, draws = world.env, RouteDraws(world.system, world.run, sensor)
    channels = [*(links[hop.number] for hop in draws.hops), centre]
    send, clock, index = channels[0].send, Wait(env, ARRIVAL), 0
    for table in world.timetables():
        block, steps = draws.block(table.steps), table.steps.tolist()
        leg = _legs(draws.hops, block.hops, channels, 2 * len(steps))
        known: list[Any] = list(zip(*block.known.tolist(), strict=True)) or [None] * len(steps)
        mask, probe_first = block.mask.tolist(), block.probe_first.tolist()
        scales = each(table.scales[sensor], len(steps))
        for i, probe in enumerate(block.probes.tolist()):
            step, slot = steps[i], 2 * i
            if probe != NO_BIT and not mask:
                yield clock.after(step * TICKS_PER_STEP + HALF_STEP - int(env.now))
                label = Label(sensor, step, world.regressor, scales[i], probe, NO_BIT, None)
                send((probe, slot, leg, (2 * step + 1, index, world.regressor), label, True, 0))
                index += 1
            bit = yield measurements
            label = Label(sensor, step, world.regressor, scales[i], probe, bit, known[i])
            if not mask:
                send((bit, slot + 1, leg, (2 * step + 2, index, world.regressor), label, False, 0))
                index += 1
                continue
            for turn, is_probe in enumerate((probe_first[i], not probe_first[i])):
                if turn:
                    yield clock.after(HALF_STEP)
                facts, key = (2 * step + 2 + turn, index, world.regressor), mask[slot + turn]
                send(
                    (
                        (probe if is_probe else bit) ^ key,
                        slot + turn,
                        leg,
                        facts,
                        label,
                        is_probe,
                        key,
                    )
                )
                index += 1


def link(world: World, number: int, inbox: Channel) -> Process:
    """Pass each bit through the link's attackers, then lose it or deliver it after its delay."""
    carried = world.carried[number]
    while True:
        entered, slot, leg, facts, label, is_probe, mask = yield inbox
        stages, lost, ticks, onward, next_leg = leg
        bit = entered
        if entered != NO_BIT:
            for tap, fates in stages:
                bit = fates[bit][slot] if fates else _tamper(tap, bit, facts, world.run)
                if bit == NO_BIT:
                    break
            carried[entered][bit] += 1
            if lost and lost[slot]:
                bit = NO_BIT
        packet = bit, slot, next_leg, facts, label, is_probe, mask
        if ticks:
            onward.send_after(ticks[slot], packet)
        else:
            onward.send(packet)


def _tamper(tap: Tap, bit: int, facts: tuple[int, int, Floats], run: int) -> int:
    half_steps, index, regressor = facts
    step = (half_steps - 1) >> 1
    message = Message(bit, step, half_steps / 2, index, half_steps & 1 == 1, regressor.copy())
    try:
        if not tap.start <= step <= tap.stop:
            tap.attacker.listen(message)
            return bit
        answer = tap.attacker.tamper(message, tap.rng)
        if type(answer) is not int or not 0 <= answer <= 1:
            answer = as_bit(answer)
    except USER_FAULTS as error:
        raise blame(tap.attacker, run, step, error) from error
    return NO_BIT if answer is None else answer
