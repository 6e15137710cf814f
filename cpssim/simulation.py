"""One run, advanced step by step."""

import copy
import math
import warnings
from array import array
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np
from numpy.typing import ArrayLike

from cpssim import limits
from cpssim.api import Result, concluded
from cpssim.attackers.external import RATES
from cpssim.compiler.reach import is_ours
from cpssim.compiler.refusals import Refusal
from cpssim.compiler.support import COMPILES_OBJECTS
from cpssim.engines.compiled import CompiledEngine, CompiledRun
from cpssim.engines.events import EventsRun
from cpssim.errors import CpssimWarning, InputError, RunError
from cpssim.keys.settings import keys_of
from cpssim.model.parts import Parts
from cpssim.model.players import ROUNDING, AttackPlayer
from cpssim.numerics.arrays import Floats
from cpssim.part import BuiltIn
from cpssim.plants.base import Plant
from cpssim.scenario.loading import as_scenario
from cpssim.scenario.model import Cell, Scenario, cell_numbered, cells_of
from cpssim.studies.running.batches import recorded_steps, summarised
from cpssim.studies.running.runner import Options, Plan, study_of
from cpssim.studies.running.serialisation import pack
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
    >>> simulation = cpssim.Simulation("quickstart")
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
        only = chosen_cell(scenario, cell).index, run_number(run)
        self._arguments = scenario, {"cell": cell, "engine": engine, "trace": trace}
        self._plan = plan = Plan(scenario, Options(engine, 1, None, trace, only, played=True))
        (self._batch,), self._system = plan.batches(), plan.cells[0].system
        self._recorded = recorded_steps(self._system, self._batch.traced_steps)
        compiled = self._batch.engine == "compiled" and COMPILES_OBJECTS
        self._engine = CompiledEngine(self._system) if compiled else None
        self._run: EventsRun | CompiledRun
        self._begin(only[1])

    def _begin(self, run: int, in_python: bool = False) -> None:
        """Start a run of the same cell afresh. That is far quicker than a new Simulation."""
        if self._engine and not in_python:
            if isinstance(earlier := vars(self).get("_run"), CompiledRun):
                earlier.release()  # before its tables serve the next
            self._engine.wiring.reuse = True
            self._run = self._engine.begin(run, self._recorded)
        else:
            self._run = EventsRun(self._system, run, self._recorded)
        self._batch = self._batch._replace(first_run=run)
        self._result: Result | None = None
        self._obstacle: str | None = None
        """Why it cannot be advanced now."""
        self._players: dict[str, Any] = {
            "attacker" if isinstance(one, AttackPlayer) else "controller": one
            for one in self._run.model.players
            if not one.policy
        }
        self._actions = array("d")
        """For each turn so far, the step before it and then what each player held."""
        self._is_open = False
        """Whether the user has been given a part, and so may read or change it at any time."""
        self._fixed: list[tuple[Any, str]] = []
        """Parts that were shown and cannot be steered, with their keys as they were."""

    def step(
        self,
        steps: int = 1,
        *,
        input: ArrayLike | None = None,
        p: ArrayLike | None = None,
        q: ArrayLike | None = None,
        drop: ArrayLike | None = None,
        half_p: ArrayLike | None = None,
        half_q: ArrayLike | None = None,
        half_drop: ArrayLike | None = None,
    ) -> None:
        """Advance by some steps, or to the run's end if fewer are left.

        A step begins with the controller's input, and ends when its measurement has been sent.
        An external part keeps to its last action until it is given another.

        Parameters
        ----------
        steps : int
            How many, from 0.
        input : float or array, optional
            For the controller `external`: a number, or one for each of the plant's inputs.
        p, q, drop : float or array, optional
            For the attacker `external`: the probabilities of flipping a 1, of flipping a 0 and of
            dropping a bit. Each is a number, or one for each stream that it attacks. If one is
            given, those left out are 0.
        half_p, half_q, half_drop : float or array, optional
            The same for the slots at half steps. Default: `p`, `q` and `drop`.

        Examples
        --------
        Here your program is the attacker, and inverts every bit of the second hundred steps.

        >>> scenario = cpssim.load_scenario("quickstart").replace(attacker="external")
        >>> simulation = cpssim.Simulation(scenario)
        >>> simulation.step(100)
        >>> simulation.step(100, p=1.0, q=1.0)
        >>> simulation.now, simulation.ended
        (200, False)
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
        rates = p, q, drop, half_p, half_q, half_drop
        actions = {} if input is None else {"controller": self._checked_inputs(input)}
        if any(rate is not None for rate in rates):
            actions["attacker"] = self._checked_rates(rates)
        for role, action in actions.items():
            self._players[role].held[:] = action
        (self._take_turn if actions else self._advance)(
            min(self.now + int(steps), self._system.steps)
        )

    def _player(self, role: str, argument: str) -> Any:
        if role not in self._players:
            raise InputError(
                f'{argument}: is an action of the {role} "external", and this scenario has none. '
                f'Give it {role} = "external".'
            )
        return self._players[role]

    def _checked_inputs(self, given: Any) -> Floats:
        ranges = self._player("controller", "input").limits
        inputs = _numbers("input", given, len(ranges), "input of the plant")
        for value, (low, high) in zip(inputs.tolist(), ranges.tolist(), strict=True):
            if not low - ROUNDING * abs(low) <= value <= high + ROUNDING * abs(high):
                raise InputError(
                    f"input: {value:.8g} lies outside controller.limit, which is from {low:.8g} to "
                    f"{high:.8g}. Clip it, or widen the limit."
                )
        return np.minimum(np.maximum(inputs, ranges[:, 0]), ranges[:, 1])

    def _checked_rates(self, given: tuple[Any, ...]) -> Floats:
        first = next(name for name, rate in zip(RATES, given, strict=True) if rate is not None)
        rates = np.zeros_like(self._player("attacker", first).held)
        for place, (name, rate) in enumerate(zip(RATES, given, strict=True)):
            if rate is not None:
                values = _numbers(name, rate, len(rates), "stream that it attacks")
                if not all(0 <= value <= 1 for value in values.tolist()):
                    raise InputError(f"{name}: must be from 0 to 1, not {rate!r:.60}.")
                rates[:, place::3] = values[:, None]  # the half steps' too, until they are given
        return rates

    def _take_turn(self, last_step: int) -> None:
        """Advance under the actions that the players now hold."""
        self._actions.append(self._run.now)
        for player in self._players.values():
            self._actions.frombytes(player.held.tobytes())
            player.begin_turn()
        self._advance(last_step)

    def _replay(self, actions: "array[float]", last_step: int) -> None:
        """Take a fresh run through the turns of an earlier one."""
        held = [player.held.reshape(-1) for player in self._players.values()]
        ends = np.cumsum([1, *map(len, held)])
        for turn in np.reshape(actions, (-1, ends[-1])):
            self._advance(int(turn[0]))
            for action, earlier in zip(held, np.split(turn, ends)[1:], strict=False):
                action[:] = earlier
            self._take_turn(self.now)
        self._advance(last_step)

    def _episode(self) -> tuple[Any, ...]:
        """A run lives in generators or machine code, so a copy gets here by the same actions."""
        return self._batch.first_run, self._actions, self.now, self._is_open, self._standing()

    def _resume(self, run: int, actions: Any, now: int, is_open: bool, standing: Floats) -> None:
        """Go to where `_episode` was taken."""
        self._begin(run)
        self._replay(actions, now)
        if is_open:
            self._parts()
        if not np.array_equal(standing, self._standing(), equal_nan=True):
            warnings.warn(
                "This copy differs from its original. It repeats the run from the seed and the "
                "actions, and so lacks your changes to the parts, and any draws not made by `rng`.",
                CpssimWarning,
                stacklevel=3,
            )

    def _standing(self) -> Floats:
        """Numbers that tell two runs apart."""
        record, parts = self._run.model.recorder.record, self._run.model.parts
        arrays: list[Any] = [record.totals, record.harm, record.delivered]
        if self._is_open and self._system.dynamics:
            arrays += [self.estimator.state, parts.plant.state]  # type: ignore[attr-defined]
        elif self._is_open:
            arrays.append(self.estimator.theta)
        return np.concatenate([np.ravel(one) for one in arrays])

    def __getstate__(self) -> bytes:
        return pack(self._system, (self._arguments, self._episode()))

    def __setstate__(self, packed: bytes) -> None:
        (scenario, options), episode = cloudpickle.loads(packed)
        Simulation.__init__(self, scenario, **options)
        self._resume(*episode)

    def run(self) -> Result:
        """Advance to the end.

        Returns
        -------
        Result
            That of this one run. Its `runs` has a single row.

        Examples
        --------
        >>> simulation = cpssim.Simulation(cpssim.load_scenario("quickstart").replace(steps=500))
        >>> len(simulation.run().runs), simulation.ended
        (1, True)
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
        held = {"estimator": self._run.model.parts.estimator} if system.estimator.built_in else {}
        held |= {"plant": self._run.model.parts.plant} if system.dynamics else {}
        for role, part in held.items():
            value = getattr(part, name)
            if not (
                isinstance(value, np.ndarray) and (value.dtype, value.shape) == (float, (size,))
            ):
                raise InputError(
                    f"{role}.{name} must stay an array of {size} floats. Change it in place, as "
                    f"in {name}[:] = 0."
                )

    def _parts(self) -> Parts:
        """For the user. From now on, compiled code hands them back after every advance."""
        parts = self._run.model.parts
        if not self._is_open:
            self._is_open = True
            if self._engine and isinstance(self._run, CompiledRun):
                self._engine.wiring.reuse = False
                self._run.release()
            centre = parts.estimator, parts.controller, *parts.detectors
            for part in (parts.plant, *centre, *parts.attackers):
                if _is_built_in(part):
                    vars(part).update(copy.deepcopy(_keys(part)))  # they were the scenario's lists
        return parts

    def _shown(self, part: Any) -> Any:
        """A built-in plant, or an attacker that is drawn ahead, is watched from now on."""
        fixed = isinstance(part, Plant) or getattr(part, "drawn_ahead", False)
        if fixed and _is_built_in(part) and all(part is not one for one, _ in self._fixed):
            self._fixed.append((part, repr(_keys(part))))
        return part

    def _advance(self, last_step: int) -> None:
        if self._is_open:
            self._check_changes()
        self._obstacle = (
            "A process cannot advance its own simulation. Yield timeout(steps) instead."
        )
        try:
            if self._run.advance(last_step) is False:
                self._repeat_in_python(last_step)
            elif self._is_open and isinstance(self._run, CompiledRun):
                self._run.release()
        except Refusal as refusal:  # an attribute was given a type that cannot be compiled
            self._obstacle = None
            raise refusal.as_error("A part") from None
        except BaseException as error:
            self._obstacle = f"This run was stopped by {error!r:.200}. Make a new Simulation."
            raise
        self._obstacle = None

    def _repeat_in_python(self, last_step: int) -> None:
        """Python has the last word on a fault: it raises the error, or goes on if it sees none."""
        actions = self._actions
        self._begin(self._batch.first_run, in_python=True)
        self._replay(actions, last_step)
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
            The event.

        Examples
        --------
        >>> simulation = cpssim.Simulation("quickstart")
        >>> def reporter():
        ...     while True:
        ...         yield simulation.timeout(50)
        ...         print("step", simulation.now)
        >>> process = simulation.env.process(reporter())
        >>> simulation.step(120)
        step 50
        step 100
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
        return self._parts().estimator

    @property
    def plant(self) -> Any:
        """The run's own plant. You may change its `state`, or anything in a class of yours."""
        return self._shown(self._parts().plant)

    @property
    def controller(self) -> Any:
        """The run's own controller."""
        return self._parts().controller

    @property
    def detectors(self) -> tuple[Any, ...]:
        """The run's own detectors, in the scenario's order."""
        return tuple(self._parts().detectors)

    @property
    def attackers(self) -> tuple[Any, ...]:
        """The run's own attackers: those on the first sensor's route, then the second's, and so on.

        The flips of one that is only rates are drawn ahead, so do not change it during a run.
        """
        return tuple(map(self._shown, self._parts().attackers))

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


def _is_built_in(part: Any) -> bool:
    return is_ours(type(part)) and isinstance(part, BuiltIn)


def _numbers(name: str, given: Any, count: int, each: str) -> Floats:
    """`count` finite numbers, from that many or from a single one."""
    try:
        values = np.asarray(given)
    except ValueError:  # it is ragged
        values = np.zeros(0)
    if values.dtype.kind not in "fiu" or values.shape not in ((), (count,)):
        several = f", or a list of {count}: one for each {each}" * (count > 1)
        raise InputError(f"{name}: must be a number{several}, not {given!r:.60}.")
    values = np.full(count, values, float)
    if not all(abs(value) <= limits.MAGNITUDE for value in values.tolist()):
        raise InputError(
            f"{name}: must be finite, and at most {limits.MAGNITUDE:g} in size, not {given!r:.60}."
        )
    return values


def chosen_cell(scenario: Scenario, cell: Any) -> Cell:
    cells = cells_of(scenario)
    if cell is None and len(cells) > 1 and not cells[0].search:
        raise InputError(
            f"{scenario.name}: has a sweep, and a Simulation is one run of one cell. Choose it "
            f"with cell=, from {cells[0].index} to {cells[-1].index}."
        )
    if not (cell is None or _is_count(cell)):
        raise InputError(f"cell: must be a whole number from 0, not {cell!r:.60}.")
    chosen = cells[0] if cell is None else cell_numbered(scenario, cell, f"cell={cell}")
    if chosen.search:
        raise InputError(
            f"{scenario.name}: has a search, which needs many runs. Remove it with "
            "replace(search=None), and set the values that it found."
        )
    return chosen


def run_number(run: Any) -> int:
    if not _is_count(run):
        raise InputError(f"run: must be a whole number from 0, not {run!r:.60}.")
    if run >= limits.RUNS:
        raise InputError(f"run: must be below {limits.RUNS:,}.")
    return int(run)
