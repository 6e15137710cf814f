"""The estimation centre, and the observer that writes its estimate down."""

from cpssim.engines import record as columns
from cpssim.engines.events.packet import Packet
from cpssim.engines.events.view import as_shown_to
from cpssim.engines.events.world import OBSERVATION, STEP, Process, World
from cpssim.engines.faults import USER_FAULTS, as_alarm, as_rates, blame
from cpssim.engines.record import mark_estimate
from cpssim.numerics.arrays import NO_BIT
from cpssim.sensors.base import listens


class Centre:
    """It acts when a packet arrives, and takes no time over it."""

    def __init__(self, world: World) -> None:
        self._world, self._estimator = world, world.parts.estimator
        self._detectors = [
            (number, detector, *as_shown_to(detector, self._estimator))
            for number, detector in enumerate(world.parts.detectors)
        ]
        self._listeners = {i: rule for i, rule in world.parts.rules.items() if listens(rule)}
        self._halves: dict[tuple[int, int], Packet] = {}

    def receive_disguised(self, packet: Packet) -> None:
        """A disguised pair waits until both its slots have passed, and is then unmasked."""
        if packet.bit != NO_BIT:
            packet.bit ^= packet.mask
        other = self._halves.pop((packet.sensor, packet.step), None)
        if other is None:
            self._halves[packet.sensor, packet.step] = packet
        else:
            self.receive(packet if packet.is_probe else other)
            self.receive(other if packet.is_probe else packet)

    def receive(self, packet: Packet) -> None:
        """Count a bit, then show it to the detectors, the estimator, and its sensor's rule."""
        world, sensor, step, bit = self._world, packet.sensor, packet.step, packet.bit
        world.delivered[sensor][packet.is_probe][packet.sent][bit] += 1
        if step in world.rows:
            column = columns.PROBE_SENT if packet.is_probe else columns.BIT_SENT
            world.record.sensors[world.rows[step], sensor, column : column + 2] = packet.sent, bit
        if bit == NO_BIT:
            return
        part = estimator = self._estimator
        try:
            if packet.known_rates and not packet.is_probe:
                estimator.tell_rates(sensor, *packet.known_rates)
            for number, part, shown, renew in self._detectors:
                if not world.alarms[number] and as_alarm(part.alarm(packet.reading(), shown)):
                    world.alarms[number] = step
                renew()
            part = estimator
            estimator.update(packet.reading())
            if sensor in self._listeners:
                part = self._listeners[sensor]
                part.listen(packet.reading())
        except USER_FAULTS as error:
            raise blame(part, world.run, step, error) from error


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
        rates = [as_rates(estimator.flip_rates(i)) for i in range(len(world.system.sensors))]
        record.sensors[row, :, columns.P_HAT :] = rates
    except USER_FAULTS as error:
        raise blame(estimator, world.run, step, error) from error
