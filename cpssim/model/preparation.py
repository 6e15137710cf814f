"""Making a part ready for one run. A user's part gets its own setup and random stream."""

import copy
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from cpssim.compiler.reach import is_ours, manages
from cpssim.errors import RunError
from cpssim.estimators.base import Estimator, Intervals
from cpssim.estimators.recursive import RecursiveEstimator
from cpssim.model.faults import USER_FAULTS, BadAnswer, as_numbers, blame
from cpssim.model.streams import Source, stream
from cpssim.part import Role, Setup, as_in_a_table, offer_stream
from cpssim.plants.base import Plant
from cpssim.plants.state import StatePlant
from cpssim.scenario.parts import Part, attributes_of
from cpssim.scenario.system import System

_OUTSIDE_THE_CENTRE = (
    Source.OWN_PLANT,
    Source.OWN_INSERTION,
    Source.OWN_ATTACKER,
    Source.OWN_ENCODER,
)
_CHANGEABLE = ("regressor_scale", "model", "objective")  # a setup's arrays
_READ_ONCE = ("process_noise", "noise_std", "safe", "divergence_limit", "substeps")


def prepared(
    system: System, part: Part, run: int, source: Source, *place: int, sensor: int | None = None
) -> Any:
    """A fresh instance. `source` and `place` name its stream; `sensor` is the one that it sees."""
    setup = system.true_setup if source in _OUTSIDE_THE_CENTRE else system.setup
    setup = setup if sensor is None else _narrowed(setup, sensor)
    try:
        role = part.fresh()
        if source is Source.OWN_SENSOR:
            vars(role).setdefault("number", sensor)
        if part.built_in:
            role.prepare(setup)
            return _with_state(system, role)
        new_rng = functools.cache(functools.partial(stream, system.seed, run, source, *place))
        _offer_stream_to(role, new_rng)
        inherited = getattr(type(role), "theta", None)
        if isinstance(role, Plant) and isinstance(inherited, list | np.ndarray):
            vars(role).setdefault("theta", copy.deepcopy(inherited))  # or runs would share it
        if part is system.estimator and system.rates_source == "known":
            rates = [one.rates or (np.nan, np.nan) for one in setup.sensors]
            vars(role)["_told_rates"] = np.array(rates, float)
        own = {name: copy.deepcopy(getattr(setup, name)) for name in _CHANGEABLE}
        stated = _keys_read_once(role)
        role.prepare(dataclasses.replace(setup, **own))
        for name, value in _keys_read_once(role).items():
            if value != stated[name]:
                raise BadAnswer(
                    f"it changes `{name}`, which was read before the run, so that would have no "
                    "effect. Set it in __init__, and vary it by a sweep"
                )
        _with_state(system, role)
        _offer_stream_to(role, new_rng)
        if part is system.estimator:
            _tell_steady_rates(system, role)
            _check_fits_noise(system, role)
    except RunError:
        raise
    except USER_FAULTS as error:
        raise blame(part.example, run, 0, error) from error
    return role


def _with_state(system: System, role: Any) -> Any:
    """Put a plant at its initial state, which its `prepare` may have drawn."""
    if system.dynamics and isinstance(role, StatePlant):
        role.state = system.dynamics.initial.copy()
        if system.plant.shared.initial is None and role.initial is not None:
            role.state = as_numbers(np.ravel(role.initial), system.states, "its initial state")
    return role


def _keys_read_once(role: Role) -> dict[str, Any]:
    names = _READ_ONCE if isinstance(role, StatePlant) else ()
    return {name: as_in_a_table(getattr(role, name)) for name in names}


@functools.lru_cache(maxsize=256)
def _narrowed(setup: Setup, sensor: int) -> Setup:
    """The setup as seen from one sensor's route: it lists that sensor alone."""
    if len(setup.sensors) == 1:
        return setup
    return dataclasses.replace(setup, sensors=(setup.sensors[sensor],))


def _offer_stream_to(part: Role, new_rng: Any) -> None:
    for role in roles_within(part):
        cls: Any = type(role)
        if _takes_a_stream(cls):
            offer_stream(role, new_rng)


@functools.lru_cache(maxsize=256)
def _takes_a_stream(cls: Any) -> bool:
    """One that makes an `rng` only if it has none must keep the numbers that it always drew."""
    return not is_ours(cls) and not manages(cls, "rng")


def _tell_steady_rates(system: System, estimator: Estimator) -> None:
    sensors, is_told = system.setup.sensors, system.rates_source == "known"
    for number, sensor in enumerate(sensors):
        if is_told and sensor.rates:
            estimator.tell_rates(number, *sensor.rates)
    passes_on = is_told and type(estimator).tell_rates is not Estimator.tell_rates
    if passes_on or all(sensor.rates for sensor in sensors):
        return
    for held in roles_within(estimator):
        if isinstance(held, RecursiveEstimator) and held.rates == "known":
            raise BadAnswer(
                f'it holds a {type(held).__name__} whose rates are "known", and they vary. Give '
                'it the key rates = "known" too, and pass tell_rates(sensor, p, q) on'
            )


def _check_fits_noise(system: System, estimator: Estimator) -> None:
    deviation = estimator.noise_std_hat
    if system.setup.noise_fitted and not (isinstance(deviation, int | float) and deviation > 0):
        raise BadAnswer(
            'estimator.noise.std is "fitted", so it must keep its estimate in noise_std_hat, from '
            "prepare on. Do that, or give std as a number"
        )


def final_intervals(estimator: Estimator) -> Intervals | None:
    """Those of a built-in kind, or of one that a user's class holds and takes its estimate from."""
    for held in [estimator] if is_ours(type(estimator)) else roles_within(estimator):
        running = isinstance(held, RecursiveEstimator) and hasattr(held, "_routes")
        if running and (held is estimator or np.array_equal(held.theta, estimator.theta)):  # type: ignore[attr-defined]
            return held._final_intervals()  # type: ignore[attr-defined,no-any-return]
    return None


def roles_within(part: Role, seen: set[int] | None = None) -> Iterator[Role]:
    """A part, and the parts that it holds."""
    seen = seen or set()
    seen.add(id(part))
    yield part
    held: Any = attributes_of(part) if hasattr(part, "__slots__") else vars(part)
    for value in list(held.values()):
        several = value.values() if type(value) is dict else value
        for item in several if type(value) in (tuple, list, dict) else (value,):
            if isinstance(item, Role) and id(item) not in seen:
                yield from roles_within(item, seen)
