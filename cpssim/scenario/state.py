"""Whether the centre estimates a state, what it then believes, and which parts go with that."""

import contextlib
import dataclasses
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from cpssim.controllers.excite import Excite
from cpssim.controllers.lqr import Lqr
from cpssim.controllers.objective import Objective, equilibria, reading_of
from cpssim.controllers.track import Track
from cpssim.detectors.consistency import Consistency
from cpssim.detectors.residual import Residual
from cpssim.errors import SettingError
from cpssim.estimators.state.base import StateEstimator
from cpssim.keys.matrices import as_covariance, one_each
from cpssim.keys.settings import inside, keys_of, read
from cpssim.keys.signals import Signal, sample_steps, table_of
from cpssim.numerics.state_model import StateModel, in_figures, pole_in_words, unreachable_pole
from cpssim.part import Setup
from cpssim.plants import objects
from cpssim.plants.base import ESTIMATE_THE_STATE
from cpssim.plants.linear import Linear
from cpssim.plants.linear_keys import as_matrix
from cpssim.plants.state import StatePlant
from cpssim.scenario.dynamics import STATE_KEYS, sampled
from cpssim.scenario.parts import Part, class_named, require_method
from cpssim.scenario.plant import system_object, with_kind
from cpssim.scenario.roles import ROLES, ModelKeys, StateControllerKeys
from cpssim.scenario.sensors import as_believed
from cpssim.scenario.system import Downlink

_OBJECTIVE_KEYS = "reference", "state_weight", "input_weight"


def is_estimated(table: Mapping[str, Any], folder: Path) -> bool:
    """The estimator decides it. If none is named, any key or kind that needs a state does."""

    def named(role: str, given: Any = None) -> type:
        return class_named(ROLES[role], table.get(role) if given is None else given, folder)

    with inside("plant"):
        given = with_kind(table.get("plant", {}))
    plant, estimator, system = named("plant", given), named("estimator"), system_object(given)
    if system is not None:
        plant = StatePlant if objects.is_nonlinear_system(system) else Linear
    keys = given if plant is Linear and isinstance(given, Mapping) else {}
    needs = [f"plant.{name}" for name in STATE_KEYS if keys.get(name) is not None]
    needs += ["plant.kind"] * issubclass(plant, StatePlant)
    needs += ["controller.kind"] * issubclass(named("controller"), Lqr)
    listed = table.get("detectors")
    for number, one in enumerate(listed if isinstance(listed, list) else [listed]):
        needs += [f"detectors.{number}.kind"] * (named("detectors", one or {}) is Residual)
    sensor = table.get("sensor")
    if isinstance(sensor, Mapping) and sensor.get("watermark") is not None:
        needs += ["sensor.watermark"] * (
            named("sensor") in (object, *ROLES["sensor"].kinds.values())
        )
    if issubclass(estimator, StateEstimator):
        needs.insert(0, "estimator.kind")
    unknown = plant is object and not (isinstance(given, Mapping) and given.get("kind") is None)
    if needs and not (plant is Linear or issubclass(plant, StatePlant) or unknown):
        raise SettingError(
            needs[0],
            'needs a plant with a state, and this one has only a θ. Use plant.kind = "linear", or '
            "a subclass of cpssim.StatePlant.",
        )
    if needs and estimator is not object and not issubclass(estimator, StateEstimator):
        raise SettingError(
            needs[0],
            f"is for a plant whose state is estimated, but {estimator.__name__} identifies θ. "
            f"Remove it, or {ESTIMATE_THE_STATE}.",
        )
    return bool(needs)


def with_law(controller: Any) -> Any:
    """The table, with the kind `excite` if it names none and has one of that kind's keys."""
    excites = isinstance(controller, Mapping) and controller.keys() & keys_of(Excite).keys()
    return {"kind": "excite", **controller} if excites else controller


def check_parts(
    estimator: Part, controller: Part, detectors: tuple[Part, ...], inputs: int
) -> None:
    """Refuse what rests on θ."""
    noise = estimator.shared.noise
    refused = {
        "estimator.order": (estimator.shared.order, "Remove it"),
        "estimator.noise.std": (noise and noise.fitted, "Give a number"),
        "controller.past_inputs": (controller.shared.past_inputs, "Use plant.initial"),
        "controller.kind": (isinstance(controller.example, Track), 'Use "lqr" with a reference'),
    }
    for number, one in enumerate(detectors):
        refused[f"detectors.{number}.kind"] = isinstance(one.example, Consistency), 'Use "residual"'
    for name, (given, hint) in refused.items():
        if given:
            raise SettingError(
                name, f"is for identifying θ, and here a state is estimated. {hint}."
            )
    with inside("estimator"):
        require_method(type(estimator.example), StateEstimator, "predict")
        if any(isinstance(one.example, Residual) for one in detectors):
            why = ', which the detector "residual" needs'
            require_method(type(estimator.example), StateEstimator, "forecast", why)
    if len(safe_input := controller.shared.safe_input or ()) > 1:
        one_each("controller.safe_input", safe_input, inputs, "input")


def setups(
    bare: Setup, plant: StateModel, downlink: Downlink, estimator: Part, controller: Part
) -> tuple[Setup, Setup]:
    """The true setup and the centre's, with their models."""
    with inside("plant"):
        believed = true = sampled(plant)
    if estimator.shared.model:
        with inside("estimator.model"):
            believed = sampled(_changed(plant, estimator.shared.model))
    measured = believed.c[[sensor.output for sensor in downlink.sensors]]
    if pole := unreachable_pole(believed.a.T, measured.T):
        raise SettingError(
            "estimator.model" if estimator.shared.model else "plant",
            f"is not detectable: no sensor sees its pole at z = {pole_in_words(pole)}, so the "
            "estimate's error would never die away. Add an output that sees that mode, or give "
            "a minimal a, b and c without it.",
        )
    with inside("controller"):
        objective = _objective(controller, believed)
    lateness = min(max(downlink.transits(bare.steps)) + downlink.uplink_delay, bare.steps + 1)
    setup = dataclasses.replace(bare, model=true, objective=objective, lateness=lateness)
    centre = setup if believed is true else dataclasses.replace(setup, model=believed)
    with inside("estimator"):
        return setup, as_believed(centre, estimator)


def _changed(model: StateModel, keys: ModelKeys) -> StateModel:
    changes: dict[str, Any] = {
        name: as_matrix(name, rows, *getattr(model, name).shape)
        for name in "abcd"
        if (rows := getattr(keys, name))
    }
    if keys.process_noise is not None:
        changes["process_noise"] = as_covariance("process_noise", keys.process_noise, len(model.a))
    if keys.time == "discrete":
        model = model.sampled()
    elif model.sample_time and keys.sample_time:
        changes["sample_time"] = keys.sample_time
    elif keys.time and not model.sample_time:
        if not (keys.a and keys.b and keys.sample_time):
            raise SettingError(
                "time", "is continuous, and the plant is discrete. Give a, b and sample_time too."
            )
        changes |= {"sample_time": keys.sample_time, "drift": model.drift / keys.sample_time}
    return dataclasses.replace(model, **changes)


def about_model(keys: ModelKeys | None, linearisation: StateModel, plant: Part) -> list[str]:
    """Warn of a sample time that has no effect, and so was probably meant otherwise."""
    if not (keys and keys.sample_time):
        return []
    if not (keys.time or linearisation.sample_time):
        return [
            "estimator.model is taken as discrete, like the plant, so its sample_time has no "
            'effect. If it is in s, give it time = "continuous".'
        ]
    period = plant.example.sample_time or keys.sample_time
    if keys.time == "discrete" and not math.isclose(period, keys.sample_time):
        return [
            f"estimator.model was sampled every {keys.sample_time:g}, but makes one step for each "
            f"of the plant's, which last {period:g}. Sample it at the plant's rate."
        ]
    return []


def _objective(controller: Part, model: StateModel) -> Objective:
    keys = controller.shared
    for name in _OBJECTIVE_KEYS:  # a class that takes one for itself is still scored by it
        if (own := (controller.options or {}).get(name)) is not None:
            with contextlib.suppress(SettingError):
                stated = getattr(read(StateControllerKeys, {name: own}), name)
                keys = dataclasses.replace(keys, **{name: stated})
    states, inputs = model.b.shape
    weights = (
        as_covariance("state_weight", keys.state_weight, states),
        as_covariance(
            "input_weight", keys.input_weight, inputs, isinstance(controller.example, Lqr)
        ),
    )
    if keys.reference is None:
        return Objective(*weights, (), model.operating_point, np.zeros((states + inputs, 0)))
    signals = (
        [keys.reference] * len(model.c) if isinstance(keys.reference, Signal) else keys.reference
    )
    return Objective(*weights, tuple(signals), *equilibria(model, len(signals)))


def cautions(setup: Setup) -> list[str]:
    model, objective, warnings = setup.model, setup.objective, []
    assert model is not None and objective is not None
    if objective.reference:
        wanted = table_of(objective.reference, sample_steps(setup.steps))
        reading, level = reading_of(model, wanted.shape[1])
        reached = (
            objective.base + wanted @ objective.gains.T - model.operating_point
        ) @ reading.T + level
        sizes = np.maximum(np.abs(wanted).max(axis=0), np.abs(level))  # each in its own unit
        if (np.abs(reached - wanted) > 1e-6 * np.where(sizes, sizes, sizes.max() or 1)).any():
            warnings.append(
                "No constant input holds the plant at controller.reference, so the set point is "
                f"the nearest that can be held: {in_figures(reached[-1])} at the end."
            )
    return warnings
