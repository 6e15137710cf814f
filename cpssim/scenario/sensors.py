"""Reading a sensor's rule, and what the centre assumes of its sensors."""

import dataclasses
import itertools
import math
import statistics
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from cpssim import limits
from cpssim.errors import SettingError, WrongValue
from cpssim.estimators.posterior import PartlyFittedRates, PosteriorEstimator
from cpssim.estimators.posterior.scaling import first_guess
from cpssim.keys.settings import fold, inside, keys_of, written
from cpssim.keys.signals import Constant, Signal
from cpssim.part import Setup
from cpssim.plants.recorded import Recorded
from cpssim.plants.state import StatePlant
from cpssim.scenario.parts import Part, class_named, read_optional, read_part
from cpssim.scenario.roles import ENCODER, SENSOR, STATE_ROLES, QuantileKeys, RoleKinds
from cpssim.sensors.assumption import with_deviation
from cpssim.sensors.encoder import Encoder
from cpssim.sensors.fixed import Fixed


def read_rule(given: Any, plant: Part, folder: Path) -> Part:
    """The part that sets a sensor's threshold. Its shared `threshold` comes back as a signal."""
    if isinstance(given, int | float):
        raise WrongValue("", f"must be a table of keys. Write {{ threshold = {given} }}.")
    has_state = isinstance(plant.example, StatePlant)
    role = STATE_ROLES["sensor"] if has_state else SENSOR
    rule = read_part(role, _with_kind(given, role, folder), folder)
    with inside("encoder"):
        encoder = read_optional(ENCODER, rule.shared.encoder, folder)
    rule = dataclasses.replace(rule, shared=dataclasses.replace(rule.shared, encoder=encoder))
    _check_levels(rule)
    if rule.shared.thresholds:
        return with_threshold(rule, Constant(value=statistics.median_high(rule.shared.thresholds)))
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


def _with_kind(given: Any, role: RoleKinds, folder: Path) -> Any:
    """The table with the kind that its keys imply. An encoder may stand in the kind's place."""
    table = dict(given) if isinstance(given, Mapping) else {"kind": given}
    if issubclass(class_named(ENCODER, given, folder), Encoder):
        own = {name: table.pop(name) for name in [*table] if name not in keys_of(role.shared)}
        table["encoder"] = own
    elif not isinstance(given, Mapping):
        return given
    return {"kind": _implied_kind(table) or role.default, **table}


def _implied_kind(table: Mapping[str, Any]) -> str | None:
    implied = (
        ("thresholds", "fixed"),
        ("levels", "adaptive"),
        ("watermark", "adaptive"),
        ("threshold", "fixed"),
    )
    return next((kind for name, kind in implied if table.get(name) is not None), None)


def _check_levels(rule: Part) -> None:
    keys, fixed = rule.shared, type(rule.example) is Fixed
    thresholds, name = keys.thresholds or [], "thresholds" if keys.thresholds else "levels"
    levels = len(thresholds) + 1 if thresholds else keys.levels or 2
    trigger = keys.event_trigger not in (None, "none")
    bits = levels - 1 if keys.code == "thermometer" else (levels - 1).bit_length()
    faults = (
        (
            thresholds and keys.threshold is not None,
            name,
            "and threshold are both given. Keep one.",
        ),
        (
            any(low >= high for low, high in itertools.pairwise(thresholds)),
            name,
            "must rise from first to last, with none repeated. Sort them.",
        ),
        (
            levels > limits.LEVELS,
            name,
            f"give {levels:,} levels, and the limit is {limits.LEVELS}. Use fewer.",
        ),
        (
            bits > limits.WORD_BITS,
            "code",
            f'needs {bits} bits here, and the limit is {limits.WORD_BITS}. Use "gray".',
        ),
        (
            keys.levels not in (None, levels),
            "levels",
            f"is {keys.levels}, but the thresholds make {levels}. Leave it out.",
        ),
        (
            (thresholds or levels > 2) and not rule.built_in,
            name,
            f"cannot be given, since {rule.kind} sets a single threshold. Use a cpssim.Encoder.",
        ),
        (
            thresholds and not fixed,
            name,
            f'are fixed, but "{rule.kind}" places its own. Give it levels.',
        ),
        (
            levels > 2 and fixed and not thresholds,
            name,
            'does not place a "fixed" sensor\'s thresholds. Give them, or use "adaptive".',
        ),
        (trigger and levels > 2, "event_trigger", f"is for one threshold. Remove it, or {name}."),
        (
            trigger and keys.encoder,
            "event_trigger",
            "and an encoder both decide when to send. Keep one.",
        ),
    )
    for faulty, key, problem in faults:
        if faulty:
            raise SettingError(key, problem)


def with_threshold(rule: Part, threshold: Signal) -> Part:
    return dataclasses.replace(rule, shared=dataclasses.replace(rule.shared, threshold=threshold))


def with_own_keys(default: Any, own: Mapping[str, Any]) -> dict[str, Any]:
    """The [sensor] table as a network's sensor changes it. Another kind keeps the threshold."""
    table = dict(default) if isinstance(default, Mapping) else {"kind": default}
    kind = table.get("kind") or _implied_kind(table) or SENSOR.default
    placed = _implied_kind({name: own.get(name) for name in ("thresholds", "levels")})
    if fold(own.get("kind", placed or kind)) != fold(kind):
        kept = "threshold", "code", "event_trigger", "encoder"
        table = {name: value for name, value in table.items() if name in kept}
    if own.keys() & {"threshold", "thresholds"}:
        replaced = "threshold", "thresholds", *["levels"] * ("thresholds" in own)
        table = {name: value for name, value in table.items() if name not in replaced}
    return table | dict(own)


def written_rule(rule: Part) -> dict[str, Any]:
    """A rule as a table. The default kind is left out, as in the folders that --resume compares."""
    threshold = None if rule.shared.thresholds else written(rule.shared.threshold)
    table = rule.to_table() | {"threshold": threshold}
    implied = threshold is not None and not rule.shared.levels
    unsaid = {"label": None, "kind": SENSOR.default if implied else None}.items()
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
