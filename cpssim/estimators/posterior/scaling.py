"""Fitting the noise's scale s, by a change of parameters that leaves the model as it is.

With L a bit's level, (L − φᵀθ)/s = 0 − [φ, −L]ᵀ[θ/s, 1/s]. So the *scaled* parameters (β, α) =
(θ/s, 1/s) are those of a plant with one more input, −L, seen at a threshold of 0 in unit noise.
"""

import dataclasses
import math
from typing import Any

import numpy as np

from cpssim.compiler.jit import kernel
from cpssim.keys.signals import Constant
from cpssim.numerics.arrays import Floats, Records
from cpssim.part import Setup
from cpssim.sensors.threshold import level_of

HINT = (
    'Move the threshold, as sensor.kind = "adaptive" does, or give estimator.noise.std (for '
    "`cpssim identify`, a number as --noise-std)."
)
NOT_IDENTIFIED = (
    "noise's deviation cannot be identified from these bits, so θ is known at most in proportion "
    f"to it. {HINT}"
)


def scaled_setup(setup: Setup) -> Setup:
    """The setup of the equivalent plant, whose parameters are (β, α)."""
    sensors = [
        dataclasses.replace(
            sensor,
            threshold=0.0,
            noise=dataclasses.replace(
                sensor.noise, size=Constant(value=1.0), size_key="scale", loc=0.0
            ),
            signal=None,
            steered=sensor.moves,
        )
        for sensor in setup.sensors
    ]
    sizes = np.append(setup.regressor_scale, setup.noise_deviation)
    return Setup(setup.steps, 1, setup.size + 1, False, tuple(sensors), sizes)


def central_level(setup: Setup) -> float:
    """The origin for levels. Large ones would be nearly collinear with an offset's column."""
    levels = _planned_levels(setup)
    return (min(levels) + max(levels)) / 2 if setup.offset else 0.0


def first_guess(setup: Setup) -> float:
    """A first guess at the noise's deviation, from the thresholds alone and so in their units."""
    centre = central_level(setup)
    return max(abs(level - centre) for level in _planned_levels(setup)) or abs(centre) or 1.0


def _planned_levels(setup: Setup) -> list[float]:
    return [end - one.noise.loc for one in setup.sensors for end in one.planned.extremes()]


def is_vague(estimate: Any, error: Any) -> Any:
    """Whether the standard error of a scale, or of its inverse, is over a third of it."""
    return 3 * error > estimate


def why_unidentifiable(setup: Setup) -> str | None:
    """Why no bits could show the scale, as far as the thresholds and the model's form say."""
    if any(sensor.moves for sensor in setup.sensors):
        return None
    levels = set(_planned_levels(setup))
    if levels == {0}:
        return "the threshold lies at the noise's location"
    if len(levels) == 1 and setup.offset:
        return "an offset is fitted beside a threshold that never moves"
    return None


@kernel
def extend(regressor: Floats, sensors: Records, sensor: int, threshold: float, row: Floats) -> None:
    """Store [φ, −L] in `row`."""
    for i in range(len(regressor)):
        row[i] = regressor[i]
    row[len(regressor)] = -level_of(sensors[sensor], threshold)


@kernel
def unscale(
    scaled: Floats, covariance: Floats, caution: float, theta: Floats, theta_covariance: Floats
) -> tuple[float, float]:
    """Store θ = β/α and its covariance JPJᵀ, where J = [I, −θ]/α. Return s and its standard error.

    α is first moved to (α + √(α² + 4·caution·var α))/2, and β with it along their regression. With
    a caution of 1 that keeps s positive and finite, and removes the bias of dividing by α.
    """
    last = len(theta)
    mean, variance = scaled[last], max(covariance[last, last], 1e-300)
    root = math.sqrt(mean * mean + 4 * caution * variance)
    alpha = (mean + root) / 2 if mean > 0 else 2 * caution * variance / (root - mean)
    scale, pull = 1 / alpha, (alpha - mean) / variance
    for i in range(last):
        theta[i] = (scaled[i] + pull * covariance[last, i]) * scale
    for i in range(last):
        for j in range(i + 1):
            shared = theta[i] * covariance[last, j] + theta[j] * covariance[last, i]
            entry = (covariance[i, j] - shared + theta[i] * theta[j] * variance) * (scale * scale)
            theta_covariance[i, j] = theta_covariance[j, i] = entry
    return scale, math.sqrt(variance) * scale * scale
