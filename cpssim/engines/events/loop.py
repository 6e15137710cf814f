"""The processes on the physical side: the controller and the plant."""

from collections.abc import Callable

import numpy as np

from cpssim.engines.events.channel import Channel
from cpssim.engines.events.world import CONTROL, STEP, Process, World, each
from cpssim.engines.faults import USER_FAULTS, as_floats, blame
from cpssim.engines.parts import shift_regressor
from cpssim.engines.record import OUTPUT, mark_step, score_step
from cpssim.numerics.arrays import Floats


def controller(world: World, uplink: Channel[Floats]) -> Process:
    """At each whole time, choose u_k from the current estimate and send φ_k up the link."""
    system, parts = world.system, world.parts
    order, inputs = system.setup.order, system.setup.inputs
    regressor, safe_input = parts.first_regressor, system.controller.shared.safe_input
    for table in world.timetables():
        parts.look_ahead(table)  # of all processes, this is the first to reach a block
        for step in table.steps.tolist():
            yield world.until((step - system.downlink.uplink_delay) * STEP + CONTROL)
            regressor = _shifted(regressor, order, inputs)
            parts.estimate(step)  # so that the estimator's fault is not laid on the controller
            try:
                shown = step, regressor.copy(), parts.estimator, parts.controller_rng
                chosen = as_floats(parts.controller.control(*shown), inputs, "its input")
            except USER_FAULTS as error:
                raise blame(parts.controller, world.run, step, error) from error
            if safe_input is not None and any(world.alarms):
                chosen = [safe_input] * inputs
            for source, value in enumerate(chosen):
                regressor[source * order] = value
            uplink.send(regressor)


def plant(
    world: World,
    uplink: Channel[Floats],
    sensors: list[Channel[float]],
    on_block: Callable[[int], None],
) -> Process:
    """Take φ_k at time k, and send each sensor its noisy output, which arrives at time k + 1."""
    system, parts, record = world.system, world.parts, world.record
    for table in world.timetables():
        steps = table.steps.tolist()
        noises = zip(*(draws.block(table).tolist() for draws in parts.noises), strict=True)
        truths, targets = each(table.truth, len(steps)), each(table.target, len(steps))
        for step, truth, target, noise in zip(steps, truths, targets, noises, strict=True):
            world.regressor = regressor = yield uplink.receive()
            try:
                answer = parts.plant.output(step, regressor[: system.plant_width].copy())
                (clean,) = as_floats(answer, 1, "its output")
            except USER_FAULTS as error:
                raise blame(parts.plant, world.run, step, error) from error
            estimate = parts.estimate(step)
            score_step(record.totals, regressor, estimate, truth, clean + noise[0], target)
            if step in world.rows:
                mark_step(record, world.rows[step], regressor, truth, target)
                record.sensors[world.rows[step], :, OUTPUT] = np.add(clean, noise)
            for index, sensor in enumerate(sensors):
                sensor.send(clean + noise[index])
        on_block(len(steps))
    # A disguised pair's last slot lies in step N + 1, when no input is applied any more.
    yield world.until((system.steps + 1) * STEP + CONTROL)
    world.regressor = _shifted(world.regressor, system.setup.order, system.setup.inputs)


def _shifted(regressor: Floats, order: int, inputs: int) -> Floats:
    """A new array, since bits in flight still refer to the old one."""
    following = regressor.copy()
    shift_regressor(regressor, following, order, inputs)
    return following
