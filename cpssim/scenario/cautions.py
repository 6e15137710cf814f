"""Warnings about a valid scenario that will not show what its author may hope."""

import numpy as np

from cpssim.detectors.consistency import Consistency
from cpssim.detectors.splits import ProbeDetector
from cpssim.estimators.region import region_of
from cpssim.keys.signals import sample_steps
from cpssim.part import Setup
from cpssim.scenario.parts import Part
from cpssim.scenario.system import Downlink, truth_of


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
    if hasattr(assumed, "p") and np.isclose(assumed.p + assumed.q, 1):  # type: ignore[union-attr]
        warnings.append(
            "estimator.rates assumes p + q = 1, so θ cannot be identified and the estimate stays "
            "where it starts."
        )
    return warnings
