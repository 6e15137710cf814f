"""A check that a user's class keeps to its role."""

import contextlib
import dataclasses
import pickle
import random
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cpssim.attackers.base import Attacker, InjectingAttacker
from cpssim.compiler.reach import is_ours
from cpssim.engines.compiled.vetting import vet, why_not_compiled
from cpssim.engines.events import run_events
from cpssim.errors import CpssimError, InputError
from cpssim.estimators.state.base import StateEstimator
from cpssim.model.parts import Parts
from cpssim.part import Role
from cpssim.plants.state import StatePlant
from cpssim.scenario.loading import as_scenario
from cpssim.scenario.model import Scenario, cells_of
from cpssim.scenario.parts import attributes_of
from cpssim.scenario.roles import ROLES
from cpssim.scenario.system import System
from cpssim.sensors.encoder import Encoder

_STEPS = 600
_TRIAL = {
    "plant": {"theta": [3.0, -1.0]},
    "sensor": {"threshold": 1.0},
    "attacker": {"kind": "flip", "p": 0.2, "q": 0.3, "start": _STEPS // 2},
    "insertion": {"kind": "periodic"},
    "estimator": {"kind": "gradient"},
}
_STATE_TRIAL = {
    "plant": {"a": [[0.9]], "b": [[1.0]], "c": [[1.0]], "process_noise": 1.0},
    "attacker": _TRIAL["attacker"],
    "insertion": _TRIAL["insertion"],
}
_GENERATORS = np.random.Generator, np.random.RandomState, random.Random
_DEPTH = 4  # of the objects within a part that are searched for generators


class _Trial(NamedTuple):
    conduct: bytes
    """All that the run recorded."""
    seeds: dict[str, bytes]
    """By attribute, where each generator that the part drew from began."""
    class_state: dict[str, bytes]
    """What its class held afterwards. A cache is the same after the same run."""


def check_part(part: Role | type[Role], scenario: Scenario | str | Path | None = None) -> None:
    """Try a part of any role, an instance or a class that needs no keys, in a few short runs.

    It takes its role's place in `scenario`, or else in a system with one input and two parameters
    (for a `StateEstimator`, one state).
    Raises InputError if it fails, gives a bad answer, draws from anywhere but its run's
    streams, keeps state between runs, depends on how the steps are cut into stretches, or is
    decorated and cannot be compiled to the same numbers.

    Parameters
    ----------
    part : class or instance
        Your attacker, estimator, detector, controller, sensor, insertion or plant.
    scenario : Scenario, str or Path, optional
        The system to try it in. The first cell is used, for at most 600 steps.

    Examples
    --------
    >>> class Careless(cpssim.Attacker):
    ...     def tamper(self, message, rng):
    ...         return message.bit ^ (np.random.random() < 0.2)  # it should draw from rng
    >>> cpssim.check_part(Careless)
    Traceback (most recent call last):
    cpssim.errors.InputError: Careless acts differently when a run is repeated. ...
    """
    cls = part if isinstance(part, type) else type(part)
    role = next((name for name, kinds in ROLES.items() if issubclass(cls, kinds.base)), None)
    role = "sensor.encoder" if issubclass(cls, Encoder) else role
    if role is None:
        bases = ", ".join(f"cpssim.{kinds.base.__name__}" for kinds in ROLES.values())
        raise InputError(f"{cls.__name__} has no role. Derive it from one of {bases}.")
    try:
        trial = _STATE_TRIAL if issubclass(cls, StatePlant | StateEstimator) else _TRIAL
        if issubclass(cls, InjectingAttacker):
            trial = trial | {"sensor": {"threshold": 1.0, "event_trigger": "prediction"}}
        scenario = Scenario(**trial, steps=_STEPS) if scenario is None else as_scenario(scenario)
        changed = scenario.replace({role: {"kind": part}})
        system = cells_of(changed)[0].system
        system = dataclasses.replace(system, steps=min(system.steps, _STEPS))
        problem = _problem_of(system, cls)
        if not (problem or why_not_compiled(system)) and (difference := vet([system])[0]):
            raise InputError(f"{difference}.")
    except CpssimError as error:
        raise InputError(str(error)) from error
    if problem:
        raise InputError(f"{cls.__name__}{problem}")


def check_attacker(attacker: Attacker | type[Attacker]) -> None:
    """`check_part`, for an attacker.

    Parameters
    ----------
    attacker : Attacker, or a subclass that needs no keys
        It is tried in a system with one input and two parameters.

    Raises
    ------
    InputError
        If it is no attacker, or fails the check.

    Examples
    --------
    >>> class Inverter(cpssim.Attacker):
    ...     def tamper(self, message, rng):
    ...         return 1 - message.bit
    >>> cpssim.check_attacker(Inverter)
    """
    if not issubclass(attacker if isinstance(attacker, type) else type(attacker), Attacker):
        name = getattr(attacker, "__name__", type(attacker).__name__)
        raise InputError(f"{name} is not a subclass of cpssim.Attacker. Derive it from that.")
    check_part(attacker)


def _problem_of(system: System, cls: type) -> str | None:
    hint = "Take all random numbers from self.rng or the rng argument"
    shared = _global_generators()
    first, again, other = (_trial(system, cls, run, _STEPS) for run in (0, 0, 1))
    if (first.conduct, first.seeds) != (again.conduct, again.seeds):
        return (
            f" acts differently when a run is repeated. {hint}, and keep state on the instance, "
            "not on the class or in a global."
        )
    for name, state in first.class_state.items():
        if again.class_state.get(name) != state:
            return f".{name} is shared by all runs, and each changes it. Set it in __init__."
    if shared != _global_generators():
        return f" uses a global generator, which no run's seed governs. {hint}."
    for name, seed in first.seeds.items():
        if other.seeds.get(name) == seed:
            return f"'s generator {name} has the same seed in every run, so all are alike. {hint}."
    if first.conduct != _trial(system, cls, 0, 37).conduct:
        what = "rates" if issubclass(cls, Attacker) else "answers"
        return (
            f"'s {what} depend on how the slots are cut into stretches. Go by the step or the "
            "index, and draw from rng in one call, a fixed count of numbers for each."
        )
    return None


def _global_generators() -> bytes:
    return pickle.dumps((np.random.get_state(), random.getstate()))


def _trial(system: System, cls: type, run: int, block: int) -> _Trial:
    recorded_steps = np.arange(1, system.steps + 1)
    outcome = run_events(system, run, recorded_steps, lambda steps: None, block)
    unused = [part.fresh() for part in system.parts() if type(part.example) is cls]
    made, ready, used = (
        dict(_generators([one for one in parts if type(one) is cls][:1], "", _DEPTH))
        for parts in (unused, Parts(system, run).own(), outcome.own_parts)
    )
    seeds = {
        name: _seed_of(generator) or _state_of(made.get(name) or ready.get(name) or generator)
        for name, generator in used.items()
        if name not in made
        or _state_of(made[name]) != _state_of(generator)
        or _has_moved(generator)
    }
    numbers = *outcome.record, outcome.alarms, np.array(list(outcome.metrics.values()))
    return _Trial(b"".join(array.tobytes() for array in numbers), seeds, _class_state(cls))


def _class_state(cls: type) -> dict[str, bytes]:
    state = {}
    for owner in (one for one in cls.__mro__ if issubclass(one, Role) and not is_ours(one)):
        for name, value in list(vars(owner).items()):
            with contextlib.suppress(Exception):  # it cannot be pickled
                state[name] = pickle.dumps(value)
    return state


def _generators(value: Any, name: str, depth: int) -> Iterator[tuple[str, Any]]:
    if isinstance(value, _GENERATORS):
        yield name, value
    elif depth and isinstance(value, list | tuple | dict):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _generators(item, f"{name}[{key!r}]" if name else "self", depth - 1)
    elif depth and (
        isinstance(value, Role) or (hasattr(value, "__dict__") and not callable(value))
    ):
        for key, item in attributes_of(value).items():
            yield from _generators(item, f"{name}.{key}", depth - 1)


def _seed_of(generator: Any) -> bytes | None:
    """None for the older generators, which forget it."""
    is_new = isinstance(generator, np.random.Generator)
    return pickle.dumps(generator.bit_generator.seed_seq) if is_new else None


def _has_moved(generator: Any) -> bool:
    """Whether it is known to have been drawn from, as by `__init__`."""
    if not isinstance(generator, np.random.Generator):
        return False
    bits: Any = generator.bit_generator
    return pickle.dumps(bits.state) != pickle.dumps(type(bits)(bits.seed_seq).state)


def _state_of(generator: Any) -> bytes:
    if isinstance(generator, random.SystemRandom):
        return generator.randbytes(16)
    return pickle.dumps(generator)
