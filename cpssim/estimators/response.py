"""The chance of receiving a 1 and its slope, as `joint` and `likelihood` evaluate them."""

import numpy as np

from cpssim.compiler.jit import formula, kernel
from cpssim.numerics.arrays import Floats, Integers
from cpssim.numerics.instructions import fused
from cpssim.sensors.distribution import cdf_and_pdf
from cpssim.sensors.noise import Noise

LEAST_SOFTENING = 1e-9


@formula
def response(
    route: np.void, tables: Floats, level: float, prediction: float, sharpness: float, focus: float
) -> tuple[float, float]:
    """F(C − ŷ) and ∂F/∂ŷ, with the noise made 1/focus times wider about its median."""
    at_zero = route["median"] + (level * sharpness - route["median"]) * focus
    z = fused(prediction, -sharpness * focus, at_zero)
    below, density = cdf_and_pdf(tables, route["table"], z)
    return below, density * (-sharpness * focus)


@kernel
def look_up(tables: Floats, numbers: Integers, z: Floats, below: Floats, density: Floats) -> None:
    """Store F and f at each z, for the noise whose table has the number beside it."""
    for k in range(len(z)):
        below[k], density[k] = cdf_and_pdf(tables, numbers[k], z[k])


@formula
def softened(chance: float, softening: float) -> float:
    """A chance or a bit, moved off 0 and 1. Both are moved alike, so s − m keeps its mean of 0."""
    return softening + (1 - 2 * softening) * chance


def softening_for(noise: Noise) -> float:
    """At the edge of bounded noise one bit would carry endless information, so this caps it."""
    frozen = noise.standard.frozen
    return 2e-3 if frozen is not None and np.isfinite(frozen.support()).any() else LEAST_SOFTENING
