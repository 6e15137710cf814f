"""Joining a run's parts to the loop, for one block of steps at a time."""

from typing import Any

import numpy as np

from cpssim.compiler.program import FAILED, Running, forget_users_code, start, survey
from cpssim.compiler.reach import Reach
from cpssim.compiler.refusals import Refusal
from cpssim.engines.compiled.loop import Loop, PartFailed, Step
from cpssim.engines.compiled.steps import (
    Adapter,
    AttackerStep,
    ControllerStep,
    DetectorStep,
    Estimate,
    EstimatorStep,
    Guarded,
    OffsetPlantStep,
    OwnPlantStep,
    PlantStep,
    Published,
    SensorStep,
    Whole,
)
from cpssim.engines.draws import Timetable
from cpssim.engines.parts import Parts
from cpssim.scenario.system import System

_trusted_surveys: dict[Any, Reach] = {}


class Block:
    """The parts, and last the loop, in compiled code's hands until the end of a `with`."""

    def __init__(self, table: Timetable) -> None:
        self.table, self.started = table, list[Running]()

    def advance(self) -> bool:
        try:
            return self.started[-1].run(int(self.table.steps[-1])) != FAILED
        except PartFailed:
            return False

    def __enter__(self) -> None:
        pass

    def __exit__(self, *error: object) -> None:
        while self.started:
            self.started.pop().finish()


def _plant_step(parts: Parts, loop: Loop) -> PlantStep:
    common, placement = (parts.plant, loop.regressors, loop.outputs), parts.system.placement
    if placement is None or parts.truth is None:
        return PlantStep(*common)
    adapter = OffsetPlantStep if placement.offset_apart else OwnPlantStep
    return adapter(*common, terms=placement.terms, truth=parts.truth[0])


class Wiring:
    """It reads users' code once, so make a new one wherever that may have been edited."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._surveys: dict[Any, Reach] = {}
        self._earlier: dict[int, Running] = {}
        forget_users_code()

    def connect(self, loop: Loop, parts: Parts, table: Timetable) -> Block:
        parts.look_ahead(table)
        setup, regressors = self._system.setup, loop.regressors
        published, copies = self._publish(parts, int(table.steps[0]))
        source = self._source(parts, published, parts.controller, "control")
        layout = setup.order, setup.inputs, self._system.steps
        estimator = EstimatorStep(
            parts.estimator, regressors, published, copies, loop.record.sensors
        )
        readers: list[Any] = [
            ControllerStep(parts.controller, regressors, source, parts.controller_rng, *layout),
            *(
                SensorStep(
                    rule,
                    regressors,
                    self._source(parts, published, rule, "next_threshold"),
                    parts.rule_rngs[number],
                    ring,
                    self._system.steps,
                )
                for (number, rule), ring in zip(parts.rules.items(), loop.thresholds, strict=True)
            ),
            *(
                DetectorStep(one, regressors, self._source(parts, published, one, "alarm"))
                for one in parts.detectors
            ),
        ]
        plant = _plant_step(parts, loop)
        attackers = [AttackerStep(tap, regressors) for tap in parts.taps]
        joined = [one for one in readers if isinstance(one.source, Whole)]
        alone = [one for one in (*readers, plant, *attackers) if one not in joined]

        block, steps = Block(table), dict[Adapter, list[Step]]()
        for group in ([estimator, *joined], *([one] for one in alone)):
            try:
                steps.update(zip(group, self._start(block, group).entries(), strict=True))
            except Refusal as refusal:
                block.__exit__()
                refusal.owner = " or ".join(dict.fromkeys(type(one.part).__name__ for one in group))
                raise
        in_order = readers[0], plant, estimator, *readers[1:], *attackers
        asked = self._survey(parts.controller, "control").foreign
        feedback = isinstance(source, Whole) or not asked.isdisjoint(Estimate._fields)
        addresses = [step for adapter in in_order for step in steps[adapter]]
        loop.set_block(table, published.theta, addresses, feedback)
        self._start(block, [loop])
        return block

    def _start(self, block: Block, roots: list[Any]) -> Running:
        place = len(block.started)
        running = self._earlier[place] = start(roots, self._earlier.get(place))
        block.started.append(running)
        return running

    def _source(self, parts: Parts, published: Published, part: Any, method: str) -> Any:
        """As little of the estimator as a part's code names."""
        reach = self._survey(part, method)
        asked = reach.foreign
        if any(hasattr(parts.estimator, name) for name in asked.difference(Estimate._fields)):
            return (Whole if reach.trusted else Guarded)(parts.estimator)
        return published if "theta_covariance" in asked else published.without_covariance()

    def _publish(self, parts: Parts, step: int) -> tuple[Published, bool]:
        """The estimate, and whether it is a copy. Trusted code changes its own only in place."""
        estimator, size = parts.estimator, self._system.setup.size
        copies = not self._survey(estimator, "update", "tell_rates", "flip_rates").trusted
        theta = parts.estimate(step).copy() if copies else estimator.theta
        given = estimator.theta_covariance
        if given is None:
            covariance = np.zeros((size, size) if copies else (0, 0))
        else:
            covariance = np.array(given, float, order="C") if copies else given
        deviation = estimator.noise_std_hat if self._system.setup.noise_fitted else np.nan
        held = np.array([given is not None]), np.array([deviation], float)
        return Published(theta, covariance, *held), copies

    def _survey(self, part: Any, *methods: str) -> Reach:
        key = type(part), methods
        if key not in self._surveys:
            try:
                reach = _trusted_surveys.get(key) or survey([part], methods)[0]
            except Refusal as refusal:
                refusal.owner = type(part).__name__
                raise
            self._surveys[key] = reach
            if reach.trusted:
                _trusted_surveys[key] = reach
        return self._surveys[key]
