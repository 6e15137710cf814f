"""The processes on the physical side: the controller, the plant and the sensor."""

import math
from collections.abc import Callable

import numpy as np

from cpssim.compiler.jit import bind
from cpssim.controllers.dispatch import apply_law, hold_inputs, set_inputs
from cpssim.engines.draws import InputDraws, NoiseDraws, Timetable, prepared
from cpssim.engines.events.channel import ARRIVAL, CONTROL, TICKS_PER_STEP, Channel, Wait
from cpssim.engines.events.world import Process, World, each
from cpssim.engines.faults import USER_FAULTS, as_numbers, blame
from cpssim.engines.record import OUTPUT, mark_step, score_step
from cpssim.numerics.arrays import Floats
from cpssim.plants.base import plant_output, shift_regressor
from cpssim.sensors.threshold import sense


def _targets(table: Timetable) -> list[float]:
    return table.target.tolist() or [math.nan] * len(table.steps)


def controller(world: World, uplink: Channel) -> Process:
    """At each whole time, choose u_k from the current estimate and send φ_k up the link."""
    system, order, inputs = world.system, world.system.setup.order, world.system.setup.inputs
    draws = InputDraws(system, world.run)
    regressor = draws.first_regressor()
    shift = bind(shift_regressor, regressor, order, inputs)
    planned = system.controller.built_in
    if planned:
        law = draws.controller.feedback()
        decide = bind(apply_law, law, regressor, 0.0, regressor, order, *world.belief())
    safe_input, alarms = system.controller.shared.safe_input, world.bank.alarms
    delay = system.downlink.uplink_delay * TICKS_PER_STEP
    clock, belief, ticks = Wait(world.env, CONTROL), world.belief, 0
    for table in world.timetables():
        drives = draws.drive(table.steps) if planned else table.steps
        for drive, target in zip(drives, _targets(table), strict=True):
            yield clock.after(ticks)
            ticks = TICKS_PER_STEP
            regressor = regressor.copy()  # bits in flight still refer to the old one
            shift(regressor, order, inputs)
            if planned:
                decide(law, drive, target, regressor, order, *belief())
            else:
                set_inputs(regressor, order, _users_input(world, draws, int(drive), regressor))
            if safe_input is not None and alarms.any():
                hold_inputs(regressor, order, inputs, safe_input)
            if delay:
                uplink.send_after(delay, regressor, CONTROL)
            else:
                uplink.send(regressor)


def _users_input(world: World, draws: InputDraws, step: int, regressor: Floats) -> Floats:
    try:
        answer = draws.controller.control(step, regressor.copy(), world.estimator, draws.rng)
        return as_numbers(answer, world.system.setup.inputs, "its input")
    except USER_FAULTS as error:
        raise blame(draws.controller, world.run, step, error) from error


def plant(
    world: World, uplink: Channel, sensors: list[Channel], on_block: Callable[[int], None]
) -> Process:
    """Take φ_k at time k, and show the sensors the output at time k + 1."""
    system, setup, record = world.system, world.system.setup, world.record
    respond = _response(world)
    noises = [NoiseDraws(system, world.run, index) for index in range(len(sensors))]
    vector = world.regressor
    score = bind(score_step, record.totals, vector, vector, vector, 0.0, 0.0)
    clock, belief, totals, rows = Wait(world.env, ARRIVAL), world.belief, record.totals, world.rows
    for table in world.timetables():
        steps = table.steps.tolist()
        noise = zip(*(draws.block(table).tolist() for draws in noises), strict=True)
        for step, truth, target, disturbances in zip(
            steps, each(table.truth, len(steps)), _targets(table), noise, strict=True
        ):
            world.regressor = regressor = yield uplink
            clean = respond(step, truth, regressor)
            score(totals, regressor, belief()[0], truth, clean + disturbances[0], target)
            if step in rows:
                mark_step(record, rows[step], regressor, target)
                record.sensors[rows[step], :, OUTPUT] = np.add(clean, disturbances)
            yield clock.after(TICKS_PER_STEP)
            for index, channel in enumerate(sensors):
                channel.send(clean + disturbances[index])
        on_block(len(steps))
    # A disguised pair's last slot lies in step N + 1, when no input is applied any more.
    world.regressor = world.regressor.copy()
    shift_regressor(world.regressor, setup.order, setup.inputs)


def _response(world: World) -> Callable[[int, Floats, Floats], float]:
    system, order = world.system, world.system.setup.order
    model = prepared(system.plant, system.setup, world.run)
    if system.plant.built_in:
        dynamics = model.dynamics()
        output = bind(plant_output, dynamics, world.regressor, world.regressor, order)
        return lambda step, truth, regressor: output(dynamics, truth, regressor, order)

    def users_output(step: int, truth: Floats, regressor: Floats) -> float:
        try:
            answer = model.output(step, regressor[: len(model.theta)].copy())
            return float(as_numbers(answer, 1, "its output")[0])
        except USER_FAULTS as error:
            raise blame(model, world.run, step, error) from error

    return users_output


def sensor(threshold: float, outputs: Channel, inserter: Channel) -> Process:
    """Turn each output into one bit."""
    compare, send = bind(sense, 0.0, 0.0), inserter.send
    while True:
        send(compare((yield outputs), threshold))
