"""A sensor's process: it turns outputs into bits, and puts them and its probes into their slots."""

import math
from typing import Any

from simpy import Timeout

from cpssim.engines.events.channel import Channel
from cpssim.engines.events.downlink import Downlink, legs_of
from cpssim.engines.events.packet import Packet
from cpssim.engines.events.world import HALF_STEP, STEP, Process, World, each
from cpssim.numerics.arrays import NO_BIT
from cpssim.sensors.threshold import sense


def sensor(world: World, number: int, outputs: Channel[float], downlink: Downlink) -> Process:
    """Step k's probe goes at k + ½ and its measurement at k + 1. Under a disguise they go masked,
    in a keyed order, at k + 1 and k + 1½.
    """
    own, route = world.system.sensors[number], world.parts.routes[number]
    env, masked, index, output = world.env, own.masked, 0, math.nan
    first_slot = 1.0 if masked else 0.5

    def send(is_probe: bool, bit: int, turn: int) -> None:
        nonlocal index
        slot = 2 * i + turn
        key = mask[slot] if masked else 0
        time = step + first_slot + turn / 2
        for_the_centre = number, step, regressor, threshold, scales[i], known[i]
        on_the_link = bit ^ key, time, index, world.regressor, world.thresholds[number], output
        packet = Packet(*for_the_centre, is_probe, bit, key, *on_the_link, first_leg, slot)
        index += 1
        downlink.carry(packet)

    yield world.until(STEP + HALF_STEP)
    for table in world.timetables():
        block, steps = route.block(table.steps), table.steps.tolist()
        first_leg, probes = legs_of(route.hops, block.hops), block.probes.tolist()
        mask, probe_first = block.mask.tolist(), block.probe_first.tolist()
        known: list[Any] = list(zip(*block.known.tolist(), strict=True)) or [None] * len(steps)
        scales = each(table.believed_scales[number], len(steps))
        for i, step in enumerate(steps):  # noqa: B007  (`send` reads them)
            regressor, threshold = world.regressor, world.thresholds[number]
            if probes[i] != NO_BIT and not masked:
                send(True, probes[i], 0)
            output = yield outputs.receive()
            bit = sense(output, threshold)
            if masked:
                send(probe_first[i], probes[i] if probe_first[i] else bit, 0)
                yield Timeout(env, HALF_STEP)
                send(not probe_first[i], bit if probe_first[i] else probes[i], 1)
            else:
                send(False, bit, 1)
                yield Timeout(env, HALF_STEP)
