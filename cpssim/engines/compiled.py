"""The compiled engine: it draws each block of a run, and hands it to the compiled loop."""

import functools
import math
from collections.abc import Callable
from weakref import WeakKeyDictionary

import numpy as np

from cpssim.attackers.base import compose_fates
from cpssim.compiler.jit import bind
from cpssim.detectors.base import bank_of
from cpssim.engines.compiled_loop import TALLIES, Block, Loop, advance
from cpssim.engines.draws import InputDraws, NoiseDraws, prepared, timetables
from cpssim.engines.record import Outcome, new_record
from cpssim.engines.route_draws import RouteDraws
from cpssim.numerics.arrays import Bits, Floats, Integers
from cpssim.scenario.system import System, is_drawn_ahead

BLOCK = 32_768
_NUMBERS_IN_A_BLOCK = 1 << 20
_NO_COVARIANCE = np.zeros((0, 0))
# A system's arguments always have the same types, and checking them costs a thousand steps.
_bound_loops: WeakKeyDictionary[System, Callable[..., int]] = WeakKeyDictionary()
# Once glibc has freed an array this large, it stops returning each block's memory to the system.
np.empty(2 * _NUMBERS_IN_A_BLOCK)


def why_not_compiled(system: System) -> str | None:
    """What keeps a system on the events engine, or None if nothing does."""
    links = system.downlink.links
    if len(system.sensors) > 1 or len(links) > 1:
        return "the network has more than one sensor or link"
    if system.downlink.uplink_delay or links[0].delay or links[0].jitter or links[0].loss:
        return "a link has delay, jitter or loss"
    for attacker in links[0].attackers:
        if not is_drawn_ahead(attacker):
            return f"the attacker {attacker.kind} decides bit by bit"
    for part in (system.plant, system.estimator, system.controller, *system.detectors):
        if not part.built_in:
            return f"{part.kind} is a Python class inside the loop"
    return None


def set_up_compiled(
    system: System, run: int, marks: Integers, on_block: Callable[[int], None], block: int = BLOCK
) -> Callable[[], Outcome]:
    """Make a run ready, and return the function that runs it."""
    setup = system.setup
    inputs, noise = InputDraws(system, run), NoiseDraws(system, run, 0)
    route = RouteDraws(system, run, 0)
    estimator = prepared(system.estimator, setup, run)
    detectors = bank_of([prepared(part, setup, run) for part in system.detectors], setup)
    plant, law = system.plant.example.dynamics(), inputs.controller.feedback()
    loop = _first_loop(
        system, inputs.first_regressor(), estimator.theta, estimator.theta_covariance
    )
    record = new_record(system, marks)

    def go() -> Outcome:
        row = 0
        for table in timetables(system, min(block, _NUMBERS_IN_A_BLOCK // setup.size)):
            drawn = route.block(table.steps)
            stages = [fates for fates in drawn.hops[0].fates if fates is not None]
            fates = functools.reduce(compose_fates, stages or [_untouched(2 * len(table.steps))])
            steps = Block(
                first_step=int(table.steps[0]),
                first_row=row,
                drive=inputs.drive(table.steps),
                target=table.target,
                truth=table.truth,
                noise=noise.block(table),
                scales=table.scales[0],
                probes=drawn.probes,
                probe_first=drawn.probe_first,
                mask=drawn.mask,
                fates=fates,
                known=drawn.known,
            )
            arguments = loop, steps, plant, law, estimator.state, detectors, record
            if system not in _bound_loops:
                _bound_loops[system] = bind(advance, *arguments)
            row = _bound_loops[system](*arguments)
            on_block(len(table.steps))
        return Outcome(record, estimator, detectors.alarms)

    return go


def _first_loop(system: System, regressor: Floats, theta: Floats, spread: Floats | None) -> Loop:
    covariance = _NO_COVARIANCE if spread is None else spread
    seen = (theta.copy(), covariance.copy()) if system.lag else (theta, covariance)
    safe = system.controller.shared.safe_input
    fixed = system.setup.order, system.sensors[0].threshold, math.nan if safe is None else safe
    return Loop(*fixed, regressor, covariance, *seen, np.zeros(TALLIES, np.int64))


@functools.lru_cache(maxsize=4)
def _untouched(slots: int) -> Bits:
    return np.repeat(np.array([[0], [1]], np.int8), slots, axis=1)
