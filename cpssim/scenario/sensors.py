"""Reading a sensor's rule, and what the centre assumes of its sensors."""

import dataclasses
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from cpssim.errors import SettingError, WrongValue
from cpssim.estimators.posterior import PartlyFittedRates, PosteriorEstimator
from cpssim.estimators.posterior.scaling import first_guess
from cpssim.keys.settings import fold, inside, written
from cpssim.keys.signals import Constant, Signal
from cpssim.part import Setup
from cpssim.plants.recorded import Recorded
from cpssim.plants.state import StatePlant
from cpssim.scenario.parts import Part, read_part
from cpssim.scenario.roles import SENSOR, STATE_ROLES, QuantileKeys
from cpssim.sensors.assumption import with_deviation
from cpssim.sensors.fixed import Fixed


def read_rule(given: Any, plant: Part, folder: Path) -> Part:
    """The part that sets a sensor's threshold. Its shared `threshold` comes back as a signal."""
    if isinstance(given, int | float):
        raise WrongValue("", f"must be a table of keys. Write {{ threshold = {given} }}.")
    has_state = isinstance(plant.example, StatePlant)
    if has_state and isinstance(given, Mapping) and given.get("threshold") is not None:
        given = given if "watermark" in given else {"kind": SENSOR.default, **given}
    rule = read_part(STATE_ROLES["sensor"] if has_state else SENSOR, given, folder)
    stated, own = rule.shared.threshold, (rule.options or {}).get("threshold")
    if stated is None and isinstance(own, int | float) and math.isfinite(own):
        stated = Constant(value=float(own))  # the class has taken the key for itself
    if stated is None and has_state:
        return rule  # it follows from the output that the sensor measures
    threshold = _as_signal(stated, plant.example)
    if threshold.steady is None and not isinstance(rule.example, Fixed):
        raise SettingError(
            "threshold",
            f"is only the first value under {rule.kind}, so it cannot be a signal. Give a number, "
            'or use kind = "fixed".',
        )
    return with_threshold(rule, threshold)


def with_threshold(rule: Part, threshold: Signal) -> Part:
    return dataclasses.replace(rule, shared=dataclasses.replace(rule.shared, threshold=threshold))


def with_own_keys(default: Any, own: Mapping[str, Any]) -> dict[str, Any]:
    """The [sensor] table as a network's sensor changes it. Another kind keeps the threshold."""
    table = dict(default) if isinstance(default, Mapping) else {"kind": default}
    kind = table.get("kind", "adaptive" if "watermark" in table else SENSOR.default)
    if fold(own.get("kind", kind)) != fold(kind):
        table = {name: value for name, value in table.items() if name == "threshold"}
    return table | dict(own)


def written_rule(rule: Part) -> dict[str, Any]:
    """A rule as a table. The default kind is left out, as in the folders that --resume compares."""
    table = rule.to_table() | {"threshold": written(rule.shared.threshold)}
    unsaid = {"label": None, "kind": SENSOR.default if rule.shared.threshold else None}.items()
    return {name: value for name, value in table.items() if (name, value) not in list(unsaid)}


def as_believed(true: Setup, estimator: Part) -> Setup:
    """The setup of the centre's parts. It is the true one itself, if nothing differs."""
    example, assumption = estimator.example, estimator.shared.noise
    rates = example.rates if isinstance(example, PosteriorEstimator) else None
    setup = true
    if rates == "fitted" or isinstance(rates, PartlyFittedRates):
        setup = dataclasses.replace(setup, rates_fitted=True)
    if assumption is None:
        return setup
    with inside("noise"):
        noises = [assumption.in_place_of(one.noise, true.steps) for one in true.sensors]
    if assumption.fitted and estimator.built_in and not isinstance(example, PosteriorEstimator):
        raise SettingError(
            "noise.std",
            'can be "fitted" only for the kinds "joint", "robust" and "likelihood". Give a number.',
        )
    sensors = [
        dataclasses.replace(one, noise=noise)
        for one, noise in zip(true.sensors, noises, strict=True)
    ]
    if assumption.fitted:
        guess = first_guess(dataclasses.replace(setup, sensors=tuple(sensors)))
        sensors = [dataclasses.replace(s, noise=with_deviation(s.noise, guess)) for s in sensors]
    return dataclasses.replace(setup, sensors=tuple(sensors), noise_fitted=assumption.fitted)


def _as_signal(given: Signal | QuantileKeys | None, plant: Any) -> Signal:
    if isinstance(given, Signal):
        return given
    if isinstance(plant, Recorded):
        return Constant(value=float(np.quantile(plant.outputs, given.quantile if given else 0.5)))
    if given:
        raise SettingError(
            "threshold", 'can be a quantile only if the plant is "recorded". Give a number.'
        )
    return Constant(value=0.0)
