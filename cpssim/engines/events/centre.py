"""The estimation centre, and the observer that writes its estimate down."""

import functools
from collections.abc import Callable

import numpy as np

from cpssim.compiler.jit import bind
from cpssim.detectors.dispatch import watch
from cpssim.engines import record as columns
from cpssim.engines.events.channel import OBSERVATION, TICKS_PER_STEP, Channel, Wait
from cpssim.engines.events.downlink import Label
from cpssim.engines.events.world import Process, World
from cpssim.engines.faults import USER_FAULTS, blame
from cpssim.engines.record import mark_estimate
from cpssim.estimators.dispatch import observe
from cpssim.numerics.arrays import NO_BIT, Floats
from cpssim.part import Reading

# Takes (sensor, step, regressor, probe sent or NO_BIT, bit received, noise scale).
Listener = Callable[[int, int, Floats, int, int, float], None]


def centre(world: World, inbox: Channel) -> Process:
    """Unmask each bit and take it in. A disguised pair waits until both its slots have passed."""
    receive = _receiver(world)
    masked = [sensor.masked for sensor in world.system.sensors]
    halves: dict[tuple[int, int], int] = {}
    while True:
        bit, _, _, _, label, is_probe, mask = yield inbox
        if not masked[label[0]]:
            receive(label, is_probe, bit)
            continue
        bit = NO_BIT if bit == NO_BIT else bit ^ mask
        other = halves.pop((label.sensor, label.step), None)
        if other is None:
            halves[label.sensor, label.step] = bit
        else:
            receive(label, True, bit if is_probe else other)
            receive(label, False, other if is_probe else bit)


def _receiver(world: World) -> Callable[[Label, bool, int], None]:
    listeners, rows, delivered = _listeners(world), world.rows, world.delivered

    def receive(label: Label, is_probe: bool, received: int) -> None:
        sensor, step, regressor, scale, probe, bit, known = label
        sent = probe if is_probe else bit
        delivered[sensor][is_probe][sent][received] += 1
        if step in rows:
            first = columns.PROBE_SENT if is_probe else columns.BIT_SENT
            world.record.sensors[rows[step], sensor, first : first + 2] = sent, received
        if received == NO_BIT:
            return
        if known and not is_probe:
            route = world.estimator.state.routes[sensor]
            route["p"], route["q"] = known
        for listen in listeners:
            listen(sensor, step, regressor, probe if is_probe else NO_BIT, received, scale)

    return receive


def _listeners(world: World) -> list[Listener]:
    """The detectors, and after them the estimator."""
    system, bank = world.system, world.bank
    example = (0, 1, world.regressor, 0, 0, 1.0)
    listeners: list[Listener] = [
        _users_detector(world, index)
        for index, part in enumerate(system.detectors)
        if not part.built_in
    ]
    if any(part.built_in for part in system.detectors):
        look = bind(watch, bank, *example, world.belief()[0])
        listeners.append(lambda *bit: look(bank, *bit, world.belief()[0]))  # type: ignore[call-arg]
    if system.estimator.built_in:
        state = world.estimator.state
        return [*listeners, functools.partial(bind(observe, state, *example), state)]
    return [*listeners, _guarded(world, world.estimator, world.estimator.update)]


def _users_detector(world: World, index: int) -> Listener:
    detector, alarms = world.detectors[index], world.bank.alarms

    def ask(reading: Reading) -> None:
        if not alarms[index] and detector.alarm(reading, world.estimator):
            alarms[index] = reading.step

    return _guarded(world, detector, ask)


def _guarded(world: World, role: object, take: Callable[[Reading], None]) -> Listener:
    def listen(
        sensor: int, step: int, regressor: Floats, sent: int, bit: int, scale: float
    ) -> None:
        probe = None if sent == NO_BIT else sent
        try:
            take(Reading(bit, probe, step, regressor.copy(), sensor, scale))
        except USER_FAULTS as error:
            raise blame(role, world.run, step, error) from error

    return listen


def observer(world: World) -> Process:
    """Write down the estimate of each marked step but the last, once its bits are due."""
    clock = Wait(world.env, OBSERVATION)
    for row, step in enumerate(world.record.marks[:-1].tolist()):
        due = (step + 1 + world.system.lag) * TICKS_PER_STEP
        yield clock.after(due - int(world.env.now))
        write_estimate(world, row)


def write_estimate(world: World, row: int) -> None:
    record, estimator = world.record, world.estimator
    truth = world.system.truth(record.marks[row : row + 1])[0]
    mark_estimate(record, row, world.belief()[0], truth)
    try:
        rates = np.array([estimator.flip_rates(i) for i in range(len(world.system.sensors))], float)
        record.sensors[row, :, columns.P_HAT :] = rates
    except USER_FAULTS as error:
        raise blame(estimator, world.run, world.step, error) from error
