"""One run, advanced step by step."""

import copy
import math
import warnings
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np

from cpssim import limits
from cpssim.api import Result, concluded
from cpssim.compiler.reach import is_ours
from cpssim.compiler.refusals import Refusal
from cpssim.compiler.support import COMPILES_OBJECTS
from cpssim.engines.compiled import CompiledEngine, CompiledRun
from cpssim.engines.events import EventsRun
from cpssim.errors import CpssimWarning, InputError, RunError
from cpssim.keys.settings import keys_of
from cpssim.numerics.arrays import Floats
from cpssim.part import BuiltIn
from cpssim.plants.base import Plant
from cpssim.scenario.loading import as_scenario
from cpssim.scenario.model import Scenario, cell_numbered, cells_of
from cpssim.studies.running.batches import recorded_steps, summarised
from cpssim.studies.running.runner import Options, Plan, study_of
from cpssim.studies.statistics.diagnosis import ONE_RUN


class Simulation:
    """One run of a scenario, which you advance yourself and can look at in between.

    Unless you change a part, it ends as ``cpssim.run(scenario, only=(cell, run))`` does.

    Parameters
    ----------
    scenario : Scenario, str or Path
        A scenario, its file, or the name of a bundled one.
    run : int
        The run's number, from 0. With the scenario's seed, it fixes every random draw.
    cell : int, optional
        The cell's number, which is needed only if the scenario has a sweep.
    engine : {"events", "compiled", "auto"}
        Only the events engine takes SimPy processes of your own.
    trace : bool
        Whether the result keeps every step.

    Examples
    --------
    >>> simulation = Simulation("quickstart")
    >>> simulation.step(100)
    >>> simulation.now
    100
    """

    def __init__(
        self,
        scenario: Scenario | str | Path,
        run: int = 0,
        *,
        cell: int | None = None,
        engine: str = "events",
        trace: bool = False,
    ) -> None:
        scenario = as_scenario(scenario)
        only = _cell_and_run(scenario, cell, run)
        self._plan = plan = Plan(scenario, Options(engine, 1, None, trace, only))
        (self._batch,), self._system = plan.batches(), plan.cells[0].system
        self._recorded = recorded_steps(self._system, self._batch.traced_steps)
        self._result: Result | None = None
        self._obstacle: str | None = None
        """Why it cannot be advanced now."""
        self._run: EventsRun | CompiledRun
        if self._batch.engine == "compiled" and COMPILES_OBJECTS:
            self._run = CompiledEngine(self._system, reuse=False).begin(only[1], self._recorded)
        else:
            self._run = EventsRun(self._system, only[1], self._recorded)
        parts = self._run.model.parts
        for part in (
            parts.plant,
            self.estimator,
            self.controller,
            *self.detectors,
            *self._attackers(),
        ):
            if is_ours(type(part)) and isinstance(
                part, BuiltIn
            ):  # whose keys' lists are still those of the scenario
                vars(part).update(copy.deepcopy(_keys(part)))
        self._fixed: list[tuple[Any, str]] = []
        """Parts that were shown and cannot be steered, with their keys as they were."""

    def step(self, steps: int = 1) -> None:
        """Advance by some steps, or to the run's end if fewer are left.

        A step begins with the controller's input, and ends when its measurement has been sent.

        Parameters
        ----------
        steps : int
            How many, from 0.
        """
        if not _is_count(steps):
            raise InputError(f"steps: must be a whole number from 0, not {steps!r:.60}.")
        if self._obstacle:
            raise RunError(self._obstacle)
        if steps and self.ended:
            more = ", as its state diverged. Call run() for its result"
            if self.now == self._system.steps:
                more = ". Call run() for its result, or give the scenario more steps"
            raise InputError(f"The run ended at step {self.now:,}{more}.")
        self._advance(min(self.now + int(steps), self._system.steps))

    def run(self) -> Result:
        """Advance to the end.

        Returns
        -------
        Result
            That of this one run. Its `runs` has a single row.
        """
        if self._result is None:
            if self._obstacle:
                raise RunError(self._obstacle)
            self._advance(self._system.steps)
            self._check_changes()
            done = summarised(self._system, self._batch, lambda run: self._run.model.outcome)
            study = study_of(self._plan, self._batch, done)
            self._result = concluded(self._plan, study, needless=ONE_RUN)
        return self._result

    def _check_changes(self) -> None:
        """Refuse those that would silently have no effect, or break compiled code."""
        for part, keys in self._fixed:
            if repr(_keys(part)) != keys:
                raise InputError(
                    f"{type(part).__name__}'s keys were changed, but are fixed once a run begins. "
                    "Let the scenario vary them with a signal, or steer a class of your own."
                )
        system, size = self._system, len(self._system.estimands)
        name = "state" if system.dynamics else "theta"
        held = {"estimator": self.estimator} if system.estimator.built_in else {}
        held |= {"plant": self._run.model.parts.plant} if system.dynamics else {}
        for role, part in held.items():
            array = getattr(part, name)
            if not (
                isinstance(array, np.ndarray) and (array.dtype, array.shape) == (float, (size,))
            ):
                raise InputError(
                    f"{role}.{name} must stay an array of {size} floats. Change it in place, as "
                    f"in {name}[:] = 0."
                )

    def _shown(self, part: Any) -> Any:
        """A built-in plant, or an attacker that is drawn ahead, is watched from now on."""
        fixed = isinstance(part, Plant) or getattr(part, "drawn_ahead", False)
        built_in = is_ours(type(part)) and isinstance(part, BuiltIn)
        if fixed and built_in and all(part is not one for one, _ in self._fixed):
            self._fixed.append((part, repr(_keys(part))))
        return part

    def _advance(self, last_step: int) -> None:
        self._check_changes()
        self._obstacle = (
            "A process cannot advance its own simulation. Yield timeout(steps) instead."
        )
        try:
            if self._run.advance(last_step) is False:
                self._repeat_in_python(last_step)
        except Refusal as refusal:  # an attribute was given a type that cannot be compiled
            self._obstacle = None
            raise refusal.as_error("A part") from None
        except BaseException as error:
            self._obstacle = f"This run was stopped by {error!r:.200}. Make a new Simulation."
            raise
        self._obstacle = None

    def _repeat_in_python(self, last_step: int) -> None:
        """Python has the last word on a fault: it raises the error, or goes on if it sees none."""
        self._run = EventsRun(self._system, self._batch.first_run, self._recorded)
        self._run.advance(last_step)
        warnings.warn(
            "A compiled part failed, so the run was repeated on the events engine, with fresh "
            "parts. Any change that you made to the earlier ones is lost.",
            CpssimWarning,
            stacklevel=4,
        )

    @property
    def now(self) -> int:
        """The number of steps that have ended."""
        return self._run.now

    @property
    def ended(self) -> bool:
        """Whether the run has reached its last step, or its state has diverged."""
        return bool(self.now == self._run.model.plant.last_step)

    @property
    def env(self) -> Any:
        """The `simpy.Environment`, to which you may add processes. It counts 1,000 ticks a step."""
        return self._on_events().env

    def timeout(self, steps: float) -> Any:
        """Make an event for a process of yours to yield.

        Parameters
        ----------
        steps : float
            How long to wait. After a whole number of steps, the process resumes between two steps:
            the last measurement has been sent, and the next input is not yet chosen.

        Returns
        -------
        simpy.Timeout
        """
        if isinstance(steps, bool) or not (isinstance(steps, Real) and 0 <= steps < math.inf):
            raise InputError(f"timeout: must be a number of steps from 0, not {steps!r:.60}.")
        return self._on_events().timeout(float(steps))

    def _on_events(self) -> EventsRun:
        if not isinstance(self._run, EventsRun):
            raise InputError('The compiled engine has no SimPy processes. Use engine="events".')
        return self._run

    @property
    def estimator(self) -> Any:
        """The run's own estimator, whose `theta` or `state` is the present estimate."""
        return self._run.model.parts.estimator

    @property
    def plant(self) -> Any:
        """The run's own plant. You may change its `state`, or anything in a class of yours."""
        return self._shown(self._run.model.parts.plant)

    @property
    def controller(self) -> Any:
        """The run's own controller."""
        return self._run.model.parts.controller

    @property
    def detectors(self) -> tuple[Any, ...]:
        """The run's own detectors, in the scenario's order."""
        return tuple(self._run.model.parts.detectors)

    @property
    def attackers(self) -> tuple[Any, ...]:
        """The run's own attackers: those on the first sensor's route, then the second's, and so on.

        The flips of one that is only rates are drawn ahead, so do not change it during a run.
        """
        return tuple(map(self._shown, self._attackers()))

    def _attackers(self) -> tuple[Any, ...]:
        routes = self._run.model.parts.routes
        return tuple(tap.attacker for route in routes for hop in route.hops for tap in hop.taps)

    @property
    def alarms(self) -> tuple[int | None, ...]:
        """For each detector, the step of its first alarm, or None while it is silent."""
        return tuple(int(step) or None for step in self._run.model.centre.alarms)

    @property
    def inputs(self) -> Floats:
        """The plant's inputs in the last step, or NaN before the first."""
        history = self._run.model.plant.history
        inputs = np.array(history.inputs[self.now & history.ring_mask])
        return inputs if self.now else np.full(len(inputs), np.nan)

    @property
    def outputs(self) -> Floats:
        """The noisy output that each sensor measured in the last step, or NaN before the first."""
        plant, now = self._run.model.plant, self.now
        return np.array([plant.output(i, now) if now else np.nan for i in range(plant.sensors)])

    def __repr__(self) -> str:
        engine = "events" if isinstance(self._run, EventsRun) else "compiled"
        return (
            f"<Simulation of {self._plan.name}, run {self._batch.first_run}, on the {engine} "
            f"engine: step {self.now:,} of {self._system.steps:,}>"
        )


def _keys(part: Any) -> dict[str, Any]:
    return {name: getattr(part, name) for name in keys_of(type(part))}


def _is_count(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 0


def _cell_and_run(scenario: Scenario, cell: Any, run: Any) -> tuple[int, int]:
    cells = cells_of(scenario)
    if cells[0].search:
        raise InputError(
            f"{scenario.name}: has a search, which needs many runs. Remove it with "
            "replace(search=None), and set the values that it found."
        )
    if cell is None and len(cells) > 1:
        raise InputError(
            f"{scenario.name}: has a sweep, and a Simulation is one run of one cell. Choose it "
            f"with cell=, from {cells[0].index} to {cells[-1].index}."
        )
    cell = cells[0].index if cell is None else cell
    for name, value in (("cell", cell), ("run", run)):
        if not _is_count(value):
            raise InputError(f"{name}: must be a whole number from 0, not {value!r:.60}.")
    if run >= limits.RUNS:
        raise InputError(f"run: must be below {limits.RUNS:,}.")
    return cell_numbered(scenario, cell, f"cell={cell}").index, int(run)
