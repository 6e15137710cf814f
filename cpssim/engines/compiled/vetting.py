"""Whether systems can run compiled, found out before any of their runs.

A user's class is run both ways, and must give the same record, metrics and attributes.
"""

import contextlib
import hashlib
import json
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numba
import numpy as np

from cpssim.compiler import equivalence
from cpssim.compiler.cache import cache_folder
from cpssim.compiler.equivalence import CHECKED_STEPS, ROUNDING, State, digests_of, state_of
from cpssim.compiler.reach import is_ours
from cpssim.compiler.refusals import Refusal
from cpssim.compiler.support import COMPILES_OBJECTS
from cpssim.engines.compiled import CompiledEngine
from cpssim.engines.events import run_events
from cpssim.errors import RunError
from cpssim.files.writing import plain
from cpssim.model.parts import Parts
from cpssim.model.recorder import Outcome
from cpssim.part import is_compiled
from cpssim.scenario.fingerprints import fingerprint
from cpssim.scenario.parts import Part
from cpssim.scenario.system import System, is_drawn_ahead

_STEPS_IN_A_STUDY, _FEWEST_STEPS = 4 * CHECKED_STEPS, 5000  # times the sensors
_PREPARED_RUNS, _CHECKED_RUNS = 16, 4
_GRADUAL = 1e-11, 1e-9, 1e-2  # gaps: the first, the greatest within the limit, the first beyond it


def parts_in_the_loop(system: System) -> list[Part]:
    attackers = [part for link in system.downlink.links for part in link.attackers]
    attackers = [part for part in attackers if not is_drawn_ahead(part)]
    centre = system.estimator, system.controller, *system.rules.values(), *system.detectors
    return [*attackers, system.plant, *system.encoders.values(), *centre]


def why_not_compiled(*systems: System) -> str | None:
    """What keeps some systems on the events engine, or None if nothing does."""
    classes = [type(part.example) for system in systems for part in parts_in_the_loop(system)]
    names = list(dict.fromkeys(cls.__name__ for cls in classes if not is_compiled(cls)))
    if not names:
        return None
    verb = "is" if len(names) == 1 else "are"
    return f"{' and '.join(names)} {verb} not decorated with @cpssim.compiled"


def vet(systems: Sequence[System]) -> list[str | None]:
    """Compile users' classes. For each system, say how they differ from Python, or may.

    Raises InputError for a class that cannot be compiled.
    """
    wanted = [one for one in systems if COMPILES_OBJECTS and users_classes(one)]
    budget = min(max(_STEPS_IN_A_STUDY // max(len(wanted), 1), _FEWEST_STEPS), CHECKED_STEPS)
    found: dict[System, str | None] = {}
    checks: dict[System, _Check] = {}
    first: dict[Any, _Check] = {}
    doubts: dict[Any, str | None] = {}  # these are of the classes, whatever the cell
    for system in wanted:
        classes = users_classes(system)
        with _checking(system) as names:
            check = _Check(system, budget)
            if doubt := check.doubt(first.setdefault(classes, check)):
                doubts[classes] = f"{names} may give other numbers when it is compiled: {doubt}"
            checks[system] = check
    # Python's runs come last, since another process may be compiling their kernels meanwhile.
    for system, check in checks.items():
        with _checking(system) as names:
            if users_classes(system) not in doubts and (gap := check.difference()):
                found[system] = f"{names} {gap}"
    return [doubts.get(users_classes(system)) or found.get(system) for system in systems]


@contextlib.contextmanager
def _checking(system: System) -> Iterator[str]:
    """Gives the names of its users' classes. A fault is left for the run itself to report."""
    names = " or ".join(cls.__name__ for cls in users_classes(system))
    try:
        with contextlib.suppress(RunError):
            yield names
    except Refusal as refusal:
        raise refusal.as_error(names) from None


class _NotCompared(Exception):
    """The compiled run failed. Such a run is always repeated in Python."""


def users_classes(system: System) -> tuple[type, ...]:
    classes = (type(part.example) for part in parts_in_the_loop(system))
    return tuple(dict.fromkeys(cls for cls in classes if not is_ours(cls)))


class _Check:
    """The comparison of one system's runs, in `budget` steps of all its sensors together."""

    def __init__(self, system: System, budget: int) -> None:
        self._system, self._steps = system, max(budget // len(system.sensors), 20)
        self._classes = users_classes(system)
        engine = CompiledEngine(replace(system, steps=1))
        engine.attempt(0, np.ones(1, np.int64), _quietly)()
        self._code = engine.wiring.users_code()
        self._parts = Parts(system, 0).own()
        self._first_state = digests_of(self._state(self._parts))
        self._starts = {repr(self._first_state): 0}
        """Each state that `prepare` leaves, with the first run that starts from it."""

    def _state(self, parts: list[Any]) -> State:
        return state_of([part for part in parts if type(part) in self._classes], self._code)

    def doubt(self, watched: "_Check") -> str | None:
        """What no single run can show. To prepare a run must leave alone what `watched` reads."""
        for run in range(min(self._system.runs, _PREPARED_RUNS if watched is self else 4)):
            with contextlib.suppress(RunError):
                state = digests_of(self._state(Parts(self._system, run).own()))
                self._starts.setdefault(repr(state), run)
            for key, value in digests_of(watched._state(watched._parts)).items():
                if watched._first_state.get(key) != value:
                    return equivalence.shared_variable(key[1])
        parts = [part for part in self._parts if type(part) in self._classes]
        if watched is not self:
            self._parts = []  # a large sweep must not hold every cell's
        return next(equivalence.doubts(parts, self._code), None)

    def difference(self) -> str | None:
        """Run 0 is compared, and as the steps allow, others that start from another state."""
        receipt = self._receipt()
        with contextlib.suppress(OSError):
            if receipt and receipt.exists():
                return None
        steps = min(self._system.steps, self._steps)
        wanted, compared = min(self._steps // steps, _CHECKED_RUNS, len(self._starts)), 0
        for run in dict.fromkeys([*self._starts.values(), *range(_PREPARED_RUNS)]):
            with contextlib.suppress(_NotCompared):
                if found := self._difference_in(run, steps):
                    return found
                compared += 1
            if compared == wanted:
                break
        if receipt and compared:
            with contextlib.suppress(OSError):
                receipt.parent.mkdir(exist_ok=True)
                receipt.touch()
        return None

    def _receipt(self) -> Path | None:
        """The file that marks a passed check of this code in this scenario, whatever the seed."""
        system, folder = self._system, cache_folder()
        meaning = [
            system.to_table() | {"runs": len(self._starts), "seed": self._steps},
            [fingerprint(part) for part in system.parts()],
            [reach.digest for reach in self._code],
            [repr(self._first_state), numba.__version__, np.__version__],
        ]
        name = hashlib.sha256(json.dumps(plain(meaning)).encode()).hexdigest()[:20]
        return Path(folder, "checked", name) if folder else None

    def _difference_in(self, run: int, steps: int) -> str | None:
        system, recorded_steps = _shortened(self._system, steps), np.arange(1, steps + 1)
        compiled = CompiledEngine(system).attempt(run, recorded_steps, _quietly)()
        if compiled is None:
            raise _NotCompared
        try:
            python = run_events(system, run, recorded_steps, _quietly)
        except RunError as error:
            return f"passes over an error when it is compiled. In Python, {error}".removesuffix(".")
        gaps = _gaps_by_step(compiled, python)
        if (step := int(np.argmax(gaps > ROUNDING))) or gaps[0] > ROUNDING:
            if _grew_from_rounding(gaps[: step + 1]):
                if len(self._classes) == 1:
                    return self._difference_in(run, step // 2)
                return (  # one class's rounding must not excuse the others
                    "may give other numbers when it is compiled: the system amplifies rounding, "
                    f"so run {run} cannot be compared beyond step {step}"
                )
            found: str | None = f"run {run} differs from step {step + 1} on"
        else:
            found = equivalence.first_unequal(
                self._state(compiled.own_parts), self._state(python.own_parts)
            )
        if not found and equivalence.first_unequal(_metrics(compiled), _metrics(python)):
            again = _metrics(run_events(system, run, recorded_steps, _quietly))
            repeatable = dict(_metrics(python).items() & again.items())  # not a time, say
            found = equivalence.first_unequal(_metrics(compiled), repeatable)
        return (
            found
            and f"gives other numbers when it is compiled: {found}. {equivalence.USUAL_CAUSES}"
        )


def _grew_from_rounding(gaps: np.ndarray) -> bool:
    """Whether gaps, of which only the last is beyond the limit, began tiny and grew gradually."""
    first, within, beyond = _GRADUAL
    return bool(gaps[gaps > 0][0] < first and gaps[:-1].max() > within and gaps[-1] < beyond)


def _quietly(steps: int) -> None:
    pass


def _metrics(outcome: Outcome) -> State:
    places = ((key.split(" ", 1), value) for key, value in outcome.metrics.items())
    return {(int(place), f"the metric {name}"): value for (place, name), value in places}


def _shortened(system: System, steps: int) -> System:
    """Its first steps, with every attack begun by half way through them if any are cut off."""
    if steps == system.steps:
        return system

    def early(part: Part) -> Part:
        start = min(part.shared.start, max(steps // 2, 1))
        return replace(part, shared=replace(part.shared, start=start))

    downlink = system.downlink
    links = {one: replace(one, attackers=(*map(early, one.attackers),)) for one in downlink.links}
    sensors = [replace(one, route=(*(links[hop] for hop in one.route),)) for one in system.sensors]
    downlink = replace(downlink, sensors=tuple(sensors), links=tuple(links.values()))
    return replace(system, steps=steps, downlink=downlink)


def _gaps_by_step(one: Outcome, other: Outcome) -> np.ndarray:
    """The largest relative gap in what two runs recorded. An alarm of only one makes it endless."""
    gaps = np.zeros(len(one.record.recorded_steps))
    for name in ("regressor", "sensors", "estimate", "truth"):
        left, right = (getattr(run.record, name).reshape(len(gaps), -1) for run in (one, other))
        gaps = np.maximum(gaps, equivalence.relative_gaps(left, right).max(axis=1))
    for pair in zip(one.alarms, other.alarms, strict=True):
        if pair[0] != pair[1]:
            gaps[min(filter(None, pair)) - 1] = np.inf
    return gaps
