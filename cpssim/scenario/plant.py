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
from cpssim.keys.settings import fold, inside, written_keys, wrong
from cpssim.numerics.arrays import Floats
from cpssim.part import Setup
from cpssim.plants.base import Layout
from cpssim.plants.linear import Linear
from cpssim.plants.objects import is_static, is_system, keys_of_system
from cpssim.plants.recorded import Playback, Recorded, RecordedOutputs
from cpssim.scenario.parts import Part, read_part
from cpssim.scenario.recordings import load_recording
from cpssim.scenario.roles import PLANT
from cpssim.sensors.noise import noise_table, read_noise

_LIBRARY_NAMES = {"num": "numerator", "den": "denominator"}
_LINEAR_KEYS = ("numerator", "denominator", "zeros", "poles", "a", *_LIBRARY_NAMES)
_KIND_BY_KEY = dict.fromkeys(_LINEAR_KEYS, "linear") | {"file": "recorded"}
_LIBRARY_TIMES = ("dt", "ts")


def read_plant(given: Any, folder: Path) -> Part:
    table, from_object = _without_system_object(given)
    try:
        plant = read_part(PLANT, _with_kind(table), folder)
    except SettingError as error:
        if error.key in from_object:  # a key that the user never wrote
            raise error.under("system") from None
        raise
    if isinstance(plant.example, Recorded):
        load_recording(plant.example, folder)
    return plant


def _with_kind(given: Any) -> Any:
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


def _without_system_object(given: Any) -> tuple[Any, dict[str, Any]]:
    """A SciPy or python-control system, bare or as `system`, becomes the keys of `linear`.

    Those keys are also returned by themselves.
    """
    table = dict(given) if isinstance(given, Mapping) else {"kind": given}
    if is_system(table.get("kind")):
        table["system"] = table.pop("kind")
    if "system" not in table or fold(table.get("kind", "linear")) != "linear":
        return given, {}
    system = table.pop("system")
    with inside("system"):
        if not is_system(system):
            raise wrong("a linear system of scipy.signal or python-control", system)
        own = keys_of_system(system)
    if not ("time" in own or table.get("time") or is_static(own)):
        raise SettingError(
            "system",
            "has dt=None, which leaves open whether it is in s or in z. Beside it, set "
            'time = "discrete", as python-control simulates it, or time = "continuous" and a '
            "sample_time.",
        )
    for name in sorted(own.keys() & table.keys()):
        if fold(table[name]) != own[name]:
            raise SettingError(name, "differs from the system object's own. Remove it.")
    return table | own | {"kind": "linear"}, own


def with_default_noise(plant: Part, given: Any) -> Part:
    """The plant with, for a recording, the residuals' deviation as its default noise."""
    if not isinstance(plant.example, Recorded):
        return plant
    noise = noise_table(given.get("noise") or {})
    if not noise.keys() & {"std", "scale"}:
        with inside("noise"):
            spread = read_noise(noise | {"scale": 1.0}).standard.spread
        size = {"scale": plant.example.residual_deviation / spread}
        noise |= size if "kind" in noise else {"std": plant.example.residual_deviation}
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
