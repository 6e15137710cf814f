"""The compiled engine: it draws each block of a run, and hands it to the compiled loop."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from cpssim.compiler.program import FAILED, Running, forget_users_code, start, survey
from cpssim.compiler.reach import Reach
from cpssim.compiler.refusals import Refusal
from cpssim.engines.compiled.loop import Loop, PartFailed, Step
from cpssim.engines.compiled.routes import Routes
from cpssim.engines.compiled.steps import (
    Adapter,
    AttackerStep,
    ControllerStep,
    DetectorStep,
    Estimate,
    EstimatorStep,
    PlantStep,
    Published,
    Whole,
)
from cpssim.engines.draws import Timetable, timetables
from cpssim.engines.events import run_events
from cpssim.engines.parts import Parts
from cpssim.engines.record import Outcome, new_record
from cpssim.numerics.arrays import Integers
from cpssim.scenario.system import System

_ESTIMATORS_METHODS = ("update", "tell_rates", "flip_rates")
_trusted_surveys: dict[Any, Reach] = {}


class CompiledEngine:
    """Makes runs of one system, one after another."""

    def __init__(self, system: System, block: int | None = None) -> None:
        self._system, self._block = system, block
        self._routes: Routes | None = None
        self._surveys: dict[Any, Reach] = {}
        self._earlier: dict[int, Running] = {}
        forget_users_code()

    def set_up(
        self, run: int, marks: Integers, on_block: Callable[[int], None]
    ) -> Callable[[], Outcome]:
        """Make a run ready, and return the function that runs it."""
        parts = Parts(self._system, run)

        def go() -> Outcome:
            try:
                outcome = None if numba.config.DISABLE_JIT else self.attempt(parts, marks, on_block)
            except Refusal:  # the attributes are of other types than in the run that was checked
                outcome = None
            # Python has the last word on a fault: the same error, or its result if it sees none.
            return outcome or run_events(self._system, run, marks, lambda steps: None)

        return go

    def attempt(
        self, parts: Parts, marks: Integers, on_block: Callable[[int], None]
    ) -> Outcome | None:
        """A run's outcome, or None if a part failed. Raises Refusal if one cannot be compiled."""
        routes = self._routes = self._routes or Routes(parts, self._block)
        loop = Loop(parts, routes, new_record(self._system, marks))
        for table in timetables(self._system, routes.block):
            parts.look_ahead(table)
            routes.draw(parts, table)
            if not self._advance(loop, parts, table):
                return None
            on_block(len(table.steps))
        return Outcome(loop.finished_record(), parts.estimator, loop.alarms)

    def _advance(self, loop: Loop, parts: Parts, table: Timetable) -> bool:
        adapters = self._adapters(loop, parts, int(table.steps[0]))
        estimator = adapters[2]
        joined = [one for one in adapters if isinstance(getattr(one, "source", None), Whole)]
        groups = [[one] for one in adapters if one is not estimator and one not in joined]
        started: list[Running] = []

        def start_next(roots: list[Any]) -> Running:
            running = self._earlier[len(started)] = start(roots, self._earlier.get(len(started)))
            started.append(running)
            return running

        try:
            steps: dict[Adapter, list[Step]] = {}
            for group in ([estimator, *joined], *groups):
                try:
                    steps.update(zip(group, start_next(group).entries(), strict=True))
                except Refusal as refusal:
                    refusal.owner = " or ".join(type(one.part).__name__ for one in group)
                    raise
            in_order = [step for adapter in adapters for step in steps[adapter]]
            loop.set_block(table, estimator.published, in_order)  # type: ignore[attr-defined]
            return start_next([loop]).run(int(table.steps[-1])) != FAILED
        except PartFailed:
            return False
        finally:
            for running in started:
                running.finish()

    def _adapters(self, loop: Loop, parts: Parts, step: int) -> list[Adapter]:
        regressors, setup = loop.regressors, self._system.setup
        published, copies = self._publish(parts, step)

        def source(part: Any, method: str) -> Published | Whole:
            asked = self._survey(part, method).foreign
            if any(hasattr(parts.estimator, name) for name in asked - {*Estimate._fields}):
                return Whole(parts.estimator)
            return published if "theta_covariance" in asked else published.without_covariance()

        controls = source(parts.controller, "control"), parts.controller_rng
        return [
            ControllerStep(parts.controller, regressors, *controls, setup.order, setup.inputs),
            PlantStep(parts.plant, regressors, self._system.plant_width, loop.output),
            EstimatorStep(parts.estimator, regressors, published, copies, loop.record.sensors),
            *(DetectorStep(one, regressors, source(one, "alarm")) for one in parts.detectors),
            *(AttackerStep(tap, regressors) for tap in parts.taps),
        ]

    def _publish(self, parts: Parts, step: int) -> tuple[Published, bool]:
        """The estimate, and whether it is a copy. Trusted code changes its own only in place."""
        estimator, size = parts.estimator, self._system.setup.size
        given = estimator.theta_covariance
        if self._survey(estimator, *_ESTIMATORS_METHODS).trusted:
            covariance = np.zeros((0, 0)) if given is None else given
            return Published(estimator.theta, covariance, np.array([given is not None])), False
        theta = parts.estimate(step).copy()
        covariance = np.zeros((size, size)) if given is None else np.array(given, float, order="C")
        return Published(theta, covariance, np.array([given is not None])), True

    def _survey(self, part: Any, *methods: str) -> Reach:
        key = type(part), methods
        if key not in self._surveys:
            reach = self._surveys[key] = _trusted_surveys.get(key) or survey([part], methods)[0]
            if reach.trusted:
                _trusted_surveys[key] = reach
        return self._surveys[key]
