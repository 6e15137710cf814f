"""Reading the plant, and fitting the rest of a scenario to it."""

import dataclasses
import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from cpssim.controllers.excite import Excite
from cpssim.controllers.track import Track
from cpssim.errors import NotAKey, SettingError
from cpssim.keys.settings import Positive, checked, fold, inside, written_keys, wrong
from cpssim.numerics.arrays import Floats
from cpssim.part import Setup
from cpssim.plants import objects
from cpssim.plants.base import Layout
from cpssim.plants.linear import Linear
from cpssim.plants.linear_keys import Time
from cpssim.plants.recorded import Playback, Recorded, RecordedOutputs
from cpssim.plants.state import StatePlant
from cpssim.scenario.parts import Part, read_part
from cpssim.scenario.recordings import load_recording
from cpssim.scenario.roles import PLANT, RoleKinds
from cpssim.sensors.noise import noise_table, read_noise

_LIBRARY_NAMES = {"num": "numerator", "den": "denominator"}
_LINEAR_KEYS = ("numerator", "denominator", "zeros", "poles", "a", "A", *_LIBRARY_NAMES)
_KIND_BY_KEY = dict.fromkeys(_LINEAR_KEYS, "linear") | {"file": "recorded"}
_LIBRARY_TIMES = ("dt", "ts")


def read_plant(given: Any, folder: Path, role: RoleKinds = PLANT) -> Part:
    table, from_object = _without_system_object(given, role is not PLANT)
    try:
        plant = read_part(role, with_kind(table), folder)
    except SettingError as error:
        if error.key in from_object:  # a key that the user never wrote
            raise error.under("system") from None
        raise
    if isinstance(plant.example, Recorded):
        load_recording(plant.example, folder)
    return plant


def with_kind(given: Any) -> Any:
    """The table with its kind, which the user may leave out where the keys imply it."""
    if not isinstance(given, Mapping):
        return given
    kinds = [kind for name, kind in _KIND_BY_KEY.items() if name in given]
    table = {"kind": kinds[0], **given} if kinds else given
    if fold(table.get("kind")) == "linear":
        _refuse_library_names(table)
    return table


def _refuse_library_names(table: Mapping[str, Any]) -> None:
    for name in table:
        if name in _LIBRARY_NAMES:
            raise NotAKey(name, f"Did you mean '{_LIBRARY_NAMES[name]}'?")
        if fold(name) in _LIBRARY_TIMES:
            # In the libraries a time step makes a model discrete, and here it makes it continuous.
            raise NotAKey(
                name,
                'For a model in z, write time = "discrete" in its place. For a '
                'model in s, write time = "continuous" and give the step as sample_time.',
            )


def system_object(given: Any) -> Any:
    """The SciPy or python-control system that is given, bare or as `system`; or None."""
    table = given if isinstance(given, Mapping) else {"kind": given}
    kind = table.get("kind", "linear")
    if objects.is_system(kind) or objects.is_nonlinear_system(kind):
        return kind
    return table.get("system") if fold(kind) == "linear" else None


def _without_system_object(given: Any, has_state: bool) -> tuple[Any, dict[str, Any]]:
    """A linear system becomes the keys of `linear`, which are also returned by themselves."""
    if (system := system_object(given)) is None:
        return given, {}
    table = dict(given) if isinstance(given, Mapping) else {}
    table = {name: value for name, value in table.items() if name not in ("kind", "system")}
    nonlinear = objects.is_nonlinear_system(system)
    with inside("system"):
        if not (nonlinear or objects.is_system(system)):
            raise wrong("a linear system of scipy.signal or python-control", system)
        own = objects.keys_of_system(system, has_state)
    if not ("time" in own or table.get("time") or objects.is_static(own)):
        raise SettingError(
            "system",
            "has dt=None, which leaves open whether it is in s or in z. Beside it, set "
            'time = "discrete", as python-control simulates it, or time = "continuous" and a '
            "sample_time.",
        )
    for name in sorted(own.keys() & table.keys()):
        if fold(table[name]) != own[name]:
            raise SettingError(name, "differs from the system object's own. Remove it.")
    return _as_own_plant(system, table | own) if nonlinear else table | own | {
        "kind": "linear"
    }, own


def _as_own_plant(system: Any, table: dict[str, Any]) -> dict[str, Any]:
    with inside("time"):
        continuous = checked(Time, table.pop("time")) == "continuous"
    with inside("sample_time"):
        period = checked(Positive | None, table.pop("sample_time", None))
    kind = objects.ContinuousNonlinearSystem if continuous else objects.NonlinearSystem
    return table | {"kind": kind(system, period)}


def with_default_noise(plant: Part, given: Any) -> Part:
    """The plant with its own default noise: a state plant's, or a recording's residuals."""
    if isinstance(plant.example, StatePlant):
        with inside("noise_std"):
            deviation = checked(Positive, plant.example.noise_std)
    elif isinstance(plant.example, Recorded):
        deviation = plant.example.residual_deviation
    else:
        return plant
    stated = isinstance(given, Mapping) and "noise" not in (plant.options or {})
    noise = noise_table((stated and given.get("noise")) or {})
    if not noise.keys() & {"std", "scale"}:
        with inside("noise"):
            spread = read_noise(noise | {"scale": 1.0}).standard.spread
        noise |= {"scale": deviation / spread} if "kind" in noise else {"std": deviation}
    shared = dataclasses.replace(plant.shared, noise=read_noise(noise))
    return dataclasses.replace(plant, shared=shared)


def with_playback(plant: Part, controller: Part) -> tuple[Part, Part]:
    """A recording takes the place of both the plant and the controller."""
    if not isinstance(plant.example, Recorded):
        return plant, controller
    rows, scale = plant.example.rows, controller.example.input_scale
    return (
        dataclasses.replace(plant, fresh=functools.partial(RecordedOutputs, rows)),
        dataclasses.replace(controller, fresh=functools.partial(Playback, rows, scale)),
    )


def steps_for(plant: Part, steps: int, stated: bool) -> int:
    if not isinstance(plant.example, Recorded):
        return steps
    rows = len(plant.example.outputs)
    if stated and steps > rows:
        raise SettingError(
            "steps",
            f"is {steps:,}, but {plant.example.file} has {rows:,} rows to play. Lower it, or "
            "leave it out to play them all.",
        )
    return steps if stated else rows


def lag_scales(plant: Part, controller: Part, layout: Layout) -> Floats:
    """The typical size of each lagged input in the regressor."""
    if isinstance(plant.example, Recorded):
        return np.repeat(plant.example.input_scales, layout.order)
    return np.full(layout.order * layout.inputs, float(controller.example.input_scale))


def plant_facts(plant: Part, setup: Setup) -> dict[str, Any]:
    """For the manifest: the impulse response by input, and the share that the order cuts off."""
    model = plant.example
    if isinstance(model, Linear):
        return {"response": model.response(2 * setup.order), "cut_off": model.cut_off}
    if isinstance(model, Recorded):
        lags = model.truth(np.ones(1, np.int64))[0, : setup.inputs * setup.order]
        return {"response": lags.reshape(setup.inputs, setup.order)}
    return {}


def check_control(plant: Part, controller: Part) -> list[str]:
    """Refuse a controller that cannot drive this plant, and return warnings about the pair."""
    if isinstance(plant.example, Recorded):
        return _check_playback(controller)
    if not isinstance(plant.example, Linear):
        return []
    if controller.shared.past_inputs is not None:
        raise SettingError("past_inputs", 'is not for a "linear" plant, which starts at rest.')
    published = isinstance(controller.example, Track) and controller.example.law == "published"
    if published and not plant.example.model.d.any():
        return [
            "The published law divides by θ₁, and this plant's is 0, since its output lags its "
            'input. Use law = "cautious".'
        ]
    return []


def _check_playback(controller: Part) -> list[str]:
    if not isinstance(controller.example, Excite) or controller.shared.safe_input is not None:
        raise SettingError(
            "kind" if controller.shared.safe_input is None else "safe_input",
            'cannot steer a "recorded" plant, whose inputs are those of its log. Remove the '
            "controller.",
        )
    if written_keys(controller.example) != written_keys(Excite()):
        return ["The inputs come from the log, so the [controller] table has no effect."]
    return []
