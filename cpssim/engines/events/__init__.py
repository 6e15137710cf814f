"""The events engine: a SimPy process for each part of the system, joined by channels."""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from cpssim.engines.events import downlink, loop
from cpssim.engines.events.centre import centre, observer, write_estimate
from cpssim.engines.events.channel import Channel
from cpssim.engines.events.world import World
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
    hops = sum(len(sensor.route) for sensor in system.sensors)
    world = World(system, run, marks, min(block, max(_HOPS_IN_A_BLOCK // hops, _LEAST_BLOCK)))
    env = world.env
    uplink, to_centre = Channel(env), Channel(env)
    to_links = [Channel(env) for _ in system.downlink.links]
    to_sensors = [Channel(env) for _ in system.sensors]

    env.process(loop.controller(world, uplink))
    env.process(loop.plant(world, uplink, to_sensors, on_block))
    for index, sensor in enumerate(system.sensors):
        to_inserter = Channel(env)
        env.process(loop.sensor(sensor.threshold, to_sensors[index], to_inserter))
        env.process(downlink.inserter(world, index, to_inserter, to_links, to_centre))
    for number, inbox in enumerate(to_links):
        env.process(downlink.link(world, number, inbox))
    env.process(centre(world, to_centre))
    env.process(observer(world))
    with _collecting_above(_OBJECTS_A_HOP * hops):
        env.run()  # to the last event, so that bits still in flight are delivered

    write_estimate(world, len(marks) - 1)
    world.record.delivered[:], world.record.carried[:] = world.delivered, world.carried
    return Outcome(world.record, world.estimator, world.bank.alarms)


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
