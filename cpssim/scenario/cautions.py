"""Warnings about a valid scenario that will not show what its author may hope."""

import dis
import inspect
import itertools
from typing import Any

import numpy as np

from cpssim.controllers.pattern import Pattern, rank_of
from cpssim.detectors.consistency import Consistency
from cpssim.detectors.splits import ProbeDetector
from cpssim.estimators.region import region_of
from cpssim.estimators.routes import AssumedRates
from cpssim.keys.signals import sample_steps
from cpssim.part import Setup
from cpssim.scenario.parts import Part
from cpssim.scenario.system import Downlink, truth_of

_WITHIN_REACH = 2.5  # noise deviations


def before_running(plant: Part, downlink: Downlink, estimator: Part, setup: Setup) -> list[str]:
    warnings = _about_rates(estimator, setup)
    for attacker in (part for link in downlink.links for part in link.attackers):
        if attacker.shared.start > setup.steps:
            warnings.append(
                f"The attack starts at step {attacker.shared.start:,}, after the last step, so it "
                "never acts. Lower its start, or raise steps."
            )
    truth = truth_of(plant, setup, sample_steps(setup.steps, 16))
    if estimator.built_in and not all(
        map(region_of(estimator.example.bounds, setup.size).holds, truth)
    ):
        warnings.append(
            "The true θ lies outside estimator.bounds, so the estimate cannot reach it. Widen them."
        )
    if setup.steps < setup.size or setup.steps == 1:
        few = "One step is" if setup.steps == 1 else f"{setup.steps} steps are"
        warnings.append(f"{few} too few to identify θ: the estimate is little more than its start.")
    return warnings


def about_pattern(controller: Part, plant: Part, setup: Setup) -> list[str]:
    if not isinstance(controller.example, Pattern) or any(one.moves for one in setup.sensors):
        return []
    if not controller.example.is_short(setup):
        return []
    regressors = controller.example.regressors(setup)
    outputs = regressors @ truth_of(plant, setup, np.array([setup.steps]))[-1]
    near = np.zeros(len(outputs), bool)
    for sensor in setup.sensors:
        noise = sensor.noise
        middle = noise.loc + noise.standard.median * noise.typical_scale(setup.steps)
        near |= abs(sensor.threshold - middle - outputs) < _WITHIN_REACH * noise.deviation(
            setup.steps
        )
    if rank_of(regressors[near]) < rank_of(regressors):
        return [
            f"Only {near.sum()} of the pattern's {len(near)} steps bring the output within "
            f"{_WITHIN_REACH} noise deviations of the threshold. That is too few to determine θ "
            "well, and standard errors may be far too small. Change controller.values."
        ]
    return []


def about_sensors(
    estimator: Part, detectors: tuple[Part, ...], setup: Setup, true: Setup
) -> list[str]:
    warnings = []
    noises = [sensor.noise for sensor in true.sensors]
    steady = all(noise.steady_scale for noise in noises)
    if setup.noise_fitted and not (steady and len({n.deviation(true.steps) for n in noises}) == 1):
        warnings.append(
            "One deviation is fitted for all sensors and steps, and the true ones differ, so θ̂ "
            "may be biased."
        )
    if any(sensor.moves for sensor in setup.sensors) and _ignores_threshold(
        estimator.example.update
    ):
        warnings.append(
            f"The threshold moves, but {type(estimator.example).__name__}.update does not read "
            "reading.threshold. The one in the setup is only the first."
        )
    if any(isinstance(one.example, Consistency) for one in detectors) and not _knows_noise(
        setup, true
    ):
        warnings.append(
            "consistency tests the noise that the centre believes in, which is not the true one, "
            "so it may alarm with no attack."
        )
    return warnings


def _ignores_threshold(update: Any) -> bool:
    """Whether it only ever reads other fields of its reading, and passes that to nobody."""
    if not inspect.ismethod(update) or not inspect.isfunction(update.__func__):
        return False
    code = update.__func__.__code__
    if code.co_argcount < 2 or code.co_varnames[1] in code.co_cellvars:
        return False
    return all(
        after.opname in ("LOAD_ATTR", "UNPACK_SEQUENCE") and after.argval != "threshold"
        for step, after in itertools.pairwise(dis.get_instructions(code))
        if "LOAD_FAST" in step.opname and code.co_varnames[1] in np.ravel(step.argval)
    )


def _knows_noise(setup: Setup, true: Setup) -> bool:
    """Up to its size, where that is fitted."""
    steps = sample_steps(true.steps)
    for believed, actual in zip(setup.sensors, true.sensors, strict=True):
        one, other = believed.noise, actual.noise
        if (one.kind, one.shapes, one.loc) != (other.kind, other.shapes, other.loc):
            return False
        sized = np.allclose(one.scales(steps), other.scales(steps), rtol=1e-9, atol=0)
        if not (other.steady_scale if setup.noise_fitted else sized):
            return False
    return True


def about_detectors(detectors: tuple[Part, ...], plant: Part, setup: Setup) -> list[str]:
    kinds = [detector.example for detector in detectors]
    probed = any(sensor.probed for sensor in setup.sensors)
    if kinds and not probed and all(isinstance(kind, ProbeDetector) for kind in kinds):
        return [
            "No alarm can be raised: the detectors read only probes, and none are sent. Add an "
            "[insertion] table."
        ]
    inexact = plant.built_in and plant.example.why_inexact()
    if inexact and any(isinstance(kind, Consistency) for kind in kinds):
        return [f"consistency also tests the model, so it may alarm with no attack: {inexact}."]
    return []


def _about_rates(estimator: Part, setup: Setup) -> list[str]:
    rates = [sensor.rates for sensor in setup.sensors]
    warnings = []
    if all(pair is not None and np.isclose(sum(pair), 1) for pair in rates):
        warnings.append(
            "p + q = 1, so the bits that arrive say nothing about the plant, and θ cannot be "
            "identified."
        )
    if all(pair == (1, 1) for pair in rates):
        warnings.append(
            "p = q = 1, so every bit is inverted. θ can be identified only with probed or known "
            "rates, and the rates themselves have no sampling error."
        )
    assumed = getattr(estimator.example, "rates", None) if estimator.built_in else None
    if isinstance(assumed, AssumedRates) and np.isclose(assumed.p + assumed.q, 1):
        warnings.append(
            "estimator.rates assumes p + q = 1, so θ cannot be identified and the estimate stays "
            "where it starts."
        )
    return warnings
