"""The events engine: the system as a SimPy model.

What keeps time is a process: the controller, each sensor, and the observer. The plant, the links
and the centre act when something reaches them.
"""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from cpssim.engines.events.centre import Centre, observer, write_estimate
from cpssim.engines.events.channel import Channel
from cpssim.engines.events.controller import controller, uplink_to
from cpssim.engines.events.downlink import Downlink
from cpssim.engines.events.plant import Plant
from cpssim.engines.events.sensor import sensor
from cpssim.engines.events.world import CONTROL, STEP, World
from cpssim.engines.record import Outcome
from cpssim.numerics.arrays import Integers
from cpssim.scenario.system import System

BLOCK = 2048
_LEAST_BLOCK = 64
_HOPS_IN_A_BLOCK = 1 << 17  # over all routes and steps, which bounds a large network's memory
_OBJECTS_A_HOP = 50


def run_events(
    system: System, run: int, marks: Integers, on_block: Callable[[int], None], block: int = BLOCK
) -> Outcome:
    hops = sum(len(one.route) for one in system.sensors)
    world = World(system, run, marks, min(block, max(_HOPS_IN_A_BLOCK // hops, _LEAST_BLOCK)))
    env = world.env
    to_sensors = [Channel[float](env, STEP - CONTROL) for _ in system.sensors]
    plant, downlink = Plant(world, to_sensors, on_block), Downlink(world, Centre(world))
    uplink = uplink_to(plant.apply, env, system.downlink.uplink_delay * STEP)

    env.process(controller(world, uplink))
    for number, outputs in enumerate(to_sensors):
        env.process(sensor(world, number, outputs, downlink))
    env.process(observer(world))
    with _collecting_above(_OBJECTS_A_HOP * hops):
        env.run()  # to the last event, so that bits still in flight are delivered

    write_estimate(world, len(marks) - 1)
    world.record.delivered[:], world.record.carried[:] = world.delivered, world.carried
    return world.parts.outcome(world.record, np.array(world.alarms, np.int64))


@contextmanager
def _collecting_above(objects: int) -> Iterator[None]:
    """Bits in flight look like a leak to the collector, which took a third of a large run."""
    before = gc.get_threshold()
    if 0 < before[0] < objects:
        gc.set_threshold(objects, *before[1:])
    try:
        yield
    finally:
        if 0 < before[0] < objects:
            gc.set_threshold(*before)
