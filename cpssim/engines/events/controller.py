"""The controller's process, and the secure uplink."""

from collections.abc import Callable

from simpy import Environment, Timeout

from cpssim.engines.events.view import as_shown_to
from cpssim.engines.events.world import CONTROL, STEP, Process, World
from cpssim.engines.faults import USER_FAULTS, as_number, as_numbers, blame
from cpssim.engines.parts import shift_regressor
from cpssim.numerics.arrays import Floats

Uplink = Callable[[Floats, list[float]], None]
"""It carries φ_k, and each sensor's threshold."""


def uplink_to(receive: Uplink, env: Environment, delay: int) -> Uplink:
    def send_late(regressor: Floats, thresholds: list[float]) -> None:
        Timeout(env, delay).callbacks.append(lambda _: receive(regressor, thresholds))

    return send_late if delay else receive


def controller(world: World, send: Uplink) -> Process:
    """At each whole time, choose u_k and the thresholds from the estimate, and send them."""
    system, parts, env = world.system, world.parts, world.env
    order, inputs = system.setup.order, system.setup.inputs
    earlier, safe_input = parts.first_regressor, system.controller.shared.safe_input
    control, rng = parts.controller.control, parts.controller_rng
    estimator, renew = as_shown_to(parts.controller, parts.estimator)
    thresholds, next_thresholds = world.thresholds, _threshold_setter(world)
    yield Timeout(env, CONTROL)
    for table in world.timetables():
        parts.look_ahead(table)  # of all processes, this is the first to reach a block
        for step in table.steps.tolist():
            regressor = earlier.copy()  # packets in flight still refer to the earlier one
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
            renew()
            if safe_input is not None and any(world.alarms):
                regressor[: order * inputs : order] = safe_input
            if parts.rules and step > 1:
                thresholds = next_thresholds(step, regressor)
            send(earlier := regressor, thresholds)
            yield Timeout(env, STEP)
    # Step N + 1 has no input, but a disguised pair's last slot lies in it.
    regressor = earlier.copy()
    shift_regressor(earlier, regressor, order, inputs)
    send(regressor, thresholds)


def _threshold_setter(world: World) -> Callable[[int, Floats], list[float]]:
    parts, first = world.parts, world.thresholds
    rules = [
        (number, rule, parts.rule_rngs[number], *as_shown_to(rule, parts.estimator))
        for number, rule in parts.rules.items()
    ]

    def next_thresholds(step: int, regressor: Floats) -> list[float]:
        parts.estimate(step)  # so that the estimator's fault is not laid on a rule
        thresholds = first.copy()
        for number, rule, rng, estimator, renew in rules:
            try:
                answer = rule.next_threshold(step, regressor.copy(), estimator, rng)
                thresholds[number] = as_number(answer, "its threshold")
            except USER_FAULTS as error:
                raise blame(rule, world.run, step, error) from error
            renew()
        return thresholds

    return next_thresholds
