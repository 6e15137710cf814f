"""The processes on the physical side: the controller and the plant."""

from collections.abc import Callable

import numpy as np
from simpy import Timeout

from cpssim.engines.events.channel import Channel
from cpssim.engines.events.world import CONTROL, STEP, Process, World, each
from cpssim.engines.faults import USER_FAULTS, as_number, as_numbers, blame
from cpssim.engines.parts import shift_regressor
from cpssim.engines.record import OUTPUT, mark_step, score_step
from cpssim.numerics.arrays import Floats


def controller(world: World, uplink: Channel[Floats]) -> Process:
    """At each whole time, choose u_k from the current estimate and send φ_k up the link."""
    system, parts = world.system, world.parts
    order, inputs = system.setup.order, system.setup.inputs
    regressor, safe_input = parts.first_regressor, system.controller.shared.safe_input
    control, estimator, rng = parts.controller.control, parts.estimator, parts.controller_rng
    wait = CONTROL
    for table in world.timetables():
        parts.look_ahead(table)  # of all processes, this is the first to reach a block
        for step in table.steps.tolist():
            yield Timeout(world.env, wait)
            wait, earlier, regressor = STEP, regressor, regressor.copy()  # packets keep the earlier
            shift_regressor(earlier, regressor, order, inputs)
            try:
                answer = control(step, regressor.copy(), estimator, rng)
                if inputs == 1:
                    regressor[0] = as_number(answer, "its input")
                else:
                    regressor[: order * inputs : order] = as_numbers(answer, inputs, "its input")
            except USER_FAULTS as error:
                parts.estimate(step)  # so that the estimator's fault is not laid on the controller
                raise blame(parts.controller, world.run, step, error) from error
            if safe_input is not None and any(world.alarms):
                regressor[: order * inputs : order] = safe_input
            uplink.send(regressor)


def plant(
    world: World,
    uplink: Channel[Floats],
    sensors: list[Channel[float]],
    on_block: Callable[[int], None],
) -> Process:
    """Take φ_k at time k, and send each sensor its noisy output, which arrives at time k + 1."""
    system, parts, record = world.system, world.parts, world.record
    whole = system.plant_width == system.setup.size
    for table in world.timetables():
        steps = table.steps.tolist()
        noises = zip(*(draws.block(table).tolist() for draws in parts.noises), strict=True)
        truths, targets = each(table.truth, len(steps)), each(table.target, len(steps))
        for step, truth, target, noise in zip(steps, truths, targets, noises, strict=True):
            world.regressor = regressor = yield uplink.receive()
            try:
                shown = regressor if whole else regressor[: system.plant_width]
                clean = as_number(parts.plant.output(step, shown.copy()), "its output")
            except USER_FAULTS as error:
                raise blame(parts.plant, world.run, step, error) from error
            score_step(
                record.totals, regressor, parts.estimate(step), truth, clean + noise[0], target
            )
            if step in world.rows:
                mark_step(record, world.rows[step], regressor, truth, target)
                record.sensors[world.rows[step], :, OUTPUT] = np.add(clean, noise)
            for index, sensor in enumerate(sensors):
                sensor.send(clean + noise[index])
        on_block(len(steps))
    # A disguised pair's last slot lies in step N + 1, when no input is applied any more.
    yield world.until((system.steps + 1) * STEP + CONTROL)
    last, world.regressor = world.regressor, world.regressor.copy()
    shift_regressor(last, world.regressor, system.setup.order, system.setup.inputs)
