"""The estimation centre, and the observer that writes its estimate down."""

import numpy as np

from cpssim.engines import record as columns
from cpssim.engines.events.channel import Channel
from cpssim.engines.events.packet import Packet
from cpssim.engines.events.world import OBSERVATION, STEP, Process, World
from cpssim.engines.faults import USER_FAULTS, blame
from cpssim.engines.record import mark_estimate
from cpssim.numerics.arrays import NO_BIT
from cpssim.part import Reading


def centre(world: World, inbox: Channel[Packet]) -> Process:
    """Take in each bit. A disguised pair waits until both its slots have passed."""
    masked = [sensor.masked for sensor in world.system.sensors]
    halves: dict[tuple[int, int], Packet] = {}
    while True:
        packet: Packet = yield inbox.receive()
        place = packet.label.sensor, packet.label.step
        if not masked[packet.label.sensor]:
            _take_in(world, packet)
        elif other := halves.pop(place, None):
            probe, measurement = (packet, other) if packet.is_probe else (other, packet)
            _take_in(world, probe)
            _take_in(world, measurement)
        else:
            halves[place] = packet


def _take_in(world: World, packet: Packet) -> None:
    """Unmask a bit and count it, then show it to the detectors, and last to the estimator."""
    label, estimator = packet.label, world.parts.estimator
    bit = NO_BIT if packet.bit == NO_BIT else packet.bit ^ packet.mask
    world.delivered[label.sensor][packet.is_probe][packet.sent][bit] += 1
    if label.step in world.rows:
        seen = world.record.sensors[world.rows[label.step], label.sensor]
        column = columns.PROBE_SENT if packet.is_probe else columns.BIT_SENT
        seen[column], seen[column + 1] = packet.sent, bit
    if bit == NO_BIT:
        return
    part = estimator
    try:
        if label.known_rates and not packet.is_probe:
            estimator.tell_rates(label.sensor, *label.known_rates)
        for number, part in enumerate(world.parts.detectors):
            if not world.alarms[number] and part.alarm(_reading(packet, bit), estimator):
                world.alarms[number] = label.step
        part = estimator
        estimator.update(_reading(packet, bit))
    except USER_FAULTS as error:
        raise blame(part, world.run, label.step, error) from error


def _reading(packet: Packet, bit: int) -> Reading:
    label, probe = packet.label, packet.sent if packet.is_probe else None
    return Reading(bit, probe, label.step, label.regressor.copy(), label.sensor, label.noise_scale)


def observer(world: World) -> Process:
    """Write down the estimate of each marked step but the last, once its bits are due."""
    for row, step in enumerate(world.record.marks[:-1].tolist()):
        yield world.until((step + 1 + world.system.lag) * STEP + OBSERVATION)
        write_estimate(world, row)


def write_estimate(world: World, row: int) -> None:
    record, estimator = world.record, world.parts.estimator
    step = min(int(world.env.now) // STEP, world.system.steps)
    mark_estimate(record, row, world.parts.estimate(step))
    try:
        rates = np.array([estimator.flip_rates(i) for i in range(len(world.system.sensors))], float)
        record.sensors[row, :, columns.P_HAT :] = rates
    except USER_FAULTS as error:
        raise blame(estimator, world.run, step, error) from error
