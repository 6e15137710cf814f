"""Warnings about a valid scenario that will not show what its author may hope."""

import ast
import functools
import inspect
import textwrap
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from cpssim.controllers.pattern import Pattern, rank_of
from cpssim.detectors.base import ProbeDetector
from cpssim.detectors.consistency import Consistency
from cpssim.estimators.introspection import ignores_attribute
from cpssim.estimators.region import region_of
from cpssim.estimators.routes import AssumedRates
from cpssim.keys.signals import sample_steps
from cpssim.part import Setup
from cpssim.scenario.parts import Part
from cpssim.scenario.system import Downlink, truth_of

_WITHIN_REACH = 2.5  # noise deviations


def about_starts(attackers: Sequence[Part], steps: int) -> list[str]:
    return [
        f"The attack starts at step {attacker.shared.start:,}, after the last step, so it never "
        "acts. Lower its start, or raise steps."
        for attacker in attackers
        if attacker.shared.start > steps
    ]


def about_theta(plant: Part, estimator: Part, setup: Setup) -> list[str]:
    warnings = _about_rates(estimator, setup)
    truth = truth_of(plant, setup, sample_steps(setup.steps, 16))
    region = region_of(estimator.example.bounds if estimator.built_in else None, setup.size)
    if estimator.built_in and not all(map(region.holds, truth)):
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
        reach = _WITHIN_REACH * noise.deviation(setup.steps)
        for offset in sensor.offsets:
            near |= abs(sensor.threshold + offset - middle - outputs) < reach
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
    moves = any(sensor.moves for sensor in setup.sensors)
    if moves and ignores_attribute(estimator.example.update, "threshold"):
        warnings.append(
            f"The threshold moves, but {type(estimator.example).__name__}.update does not read "
            "reading.threshold. The one in the setup is only the first."
        )
    tests_noise = any(isinstance(one.example, Consistency) for one in detectors)
    if tests_noise and not _knows_noise(setup, true):
        warnings.append(
            "consistency tests the noise that the centre believes in, which is not the true one, "
            "so it may alarm with no attack."
        )
    return warnings


def _knows_noise(setup: Setup, true: Setup) -> bool:
    """Whether the assumed noise is the true one, apart from its size if that is fitted."""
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
    tests_model = plant.built_in and any(isinstance(kind, Consistency) for kind in kinds)
    if tests_model and (inexact := plant.example.why_inexact()):
        return [f"consistency also tests the model, so it may alarm with no attack: {inexact}."]
    return []


def is_blinded(setup: Setup) -> bool:
    """Whether every sensor's true rates have p + q = 1."""
    return all(one.rates is not None and np.isclose(sum(one.rates), 1) for one in setup.sensors)


def _about_rates(estimator: Part, setup: Setup) -> list[str]:
    warnings = []
    if is_blinded(setup):
        warnings.append(
            "p + q = 1, so the bits that arrive say nothing about the plant, and θ cannot be "
            "identified."
        )
    if all(sensor.rates == (1, 1) for sensor in setup.sensors):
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


def about_returns(attackers: Sequence[Part], detectors: Sequence[Part]) -> Iterator[str]:
    for cls in (type(part.example) for part in attackers if not part.built_in):
        if (tamper := _definition(cls.tamper)) and _may_fall_through(tamper.body):
            yield (
                f"{cls.__name__}.tamper can end without a return, which drops the bit. End it with "
                "`return message.bit`, or with `return None` if that is meant."
            )
    for cls in (type(part.example) for part in detectors if not part.built_in):
        alarm = _definition(cls.alarm)
        if alarm and not any(isinstance(node, ast.Return | ast.Raise) for node in ast.walk(alarm)):
            yield f"{cls.__name__}.alarm has no return, so it never alarms. Return True or False."


@functools.lru_cache(maxsize=256)
def _definition(method: Any) -> ast.FunctionDef | None:
    """None where there is no source to read, as for a class typed at the prompt."""
    try:
        node = ast.parse(textwrap.dedent(inspect.getsource(method))).body[0]
    except (OSError, TypeError, SyntaxError, IndexError):
        return None
    # A decorator may give the answer.
    return node if isinstance(node, ast.FunctionDef) and not node.decorator_list else None


def _may_fall_through(body: list[ast.stmt]) -> bool:
    """Whether it can end without a return. Loops and other compound statements are not judged."""
    if not body:
        return True
    if isinstance(last := body[-1], ast.If):
        return _may_fall_through(last.body) or _may_fall_through(last.orelse)
    return isinstance(last, ast.Expr | ast.Assign | ast.AugAssign | ast.Pass)


def about_network(downlink: Downlink, steps: int) -> list[str]:
    used = set(downlink.links)
    idle = [link for link in downlink.listed_links if link.attackers and link not in used]
    warnings = [
        f"No route uses the link {link.source} → {link.target}, so its attacker never acts."
        for link in idle
    ]
    unprobed = [one.name for one in downlink.sensors if one.attackers and not one.insertion]
    if unprobed and any(sensor.insertion for sensor in downlink.sensors):
        warnings.append(
            f"The sensor '{unprobed[0]}' sends no probes, so the centre cannot measure the attack "
            "on its route. Give it an insertion."
        )
    late = [one.name for one in downlink.sensors if sum(link.delay for link in one.route) > steps]
    if late:
        warnings.append(
            f"The bits of the sensor '{late[0]}' are delayed by more than the whole run, so they "
            "count only in the final estimate. Delays are in steps."
        )
    return warnings
