"""The set Θ that θ is known to lie in, a box or a ball, and projections onto it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import numpy as np

from cpssim.compiler.jit import kernel, routine
from cpssim.errors import SettingError
from cpssim.keys.settings import REQUIRED, Number, Positive, checked, key, parsed_by, read
from cpssim.numerics.arrays import Floats
from cpssim.numerics.linalg import copy, dot, factorise, multiply, solve


class Region(NamedTuple):
    """A box, with an infinite radius; or a ball about 0, with infinite sides."""

    lower: Floats
    upper: Floats
    radius: float

    def holds(self, theta: Floats) -> bool:
        within_box = np.all((self.lower <= theta) & (theta <= self.upper))
        return bool(within_box and np.linalg.norm(theta) <= self.radius * (1 + 1e-12))

    def clip(self, values: Floats) -> Floats:
        """Each parameter's value, moved into the range that the region allows it."""
        return values.clip(self.lower, self.upper).clip(-self.radius, self.radius)

    def reach(self) -> float:
        """The largest ‖θ‖ in the region."""
        return min(self.radius, float(np.linalg.norm(np.maximum(-self.lower, self.upper))))


@dataclass
class Ball:
    radius: Positive = key(REQUIRED, "The largest norm of θ.")


Bounds = Ball | list[float] | list[list[float]]
_WORDS = "[low, high], one such pair a parameter, or { radius = r }"
_Box = Annotated[tuple[Number, Number] | list[tuple[Number, Number]], _WORDS]


def _read_bounds(value: Any) -> Bounds:
    if isinstance(value, Mapping):
        return read(Ball, value)
    box = np.array(checked(_Box, value))
    if not box.size or np.any(box[..., 0] >= box[..., 1]):
        raise SettingError("", f"must have each low below its high, not {value}.")
    return box.tolist()


BoundsSetting = Annotated[Bounds, parsed_by(_read_bounds), _WORDS]


def region_of(bounds: Bounds | None, size: int) -> Region:
    if bounds is None or isinstance(bounds, Ball):
        radius = math.inf if bounds is None else bounds.radius
        return Region(np.full(size, -math.inf), np.full(size, math.inf), radius)
    box = np.array(bounds)
    if box.ndim == 2 and len(box) != size:
        raise SettingError(
            "bounds",
            f"has {len(box)} pairs, but θ has {size} parameters. Give one pair for each, or a "
            "single [low, high] for all.",
        )
    return Region(np.full(size, box[..., 0]), np.full(size, box[..., 1]), math.inf)


@kernel
def project(theta: Floats, region: Region) -> None:
    """θ ← argmin over Θ of ‖x − θ‖."""
    if region.radius < math.inf:
        norm = math.sqrt(dot(theta, theta))
        if norm > region.radius:
            for i in range(len(theta)):
                theta[i] *= region.radius / norm
    else:
        for i in range(len(theta)):
            if not region.lower[i] <= theta[i] <= region.upper[i]:  # rare, so cheaper than a clip
                theta[i] = min(max(theta[i], region.lower[i]), region.upper[i])


@kernel
def project_weighted(theta: Floats, covariance: Floats, region: Region) -> None:
    """θ ← argmin over Θ of (x − θ)ᵀP⁻¹(x − θ)."""
    if region.radius < math.inf:
        if dot(theta, theta) > region.radius**2:
            _onto_ball(theta, covariance, region.radius)
            project(theta, region)  # removes the last rounding error
        return
    for i in range(len(theta)):
        if theta[i] < region.lower[i] or theta[i] > region.upper[i]:
            _onto_box(theta, covariance, region.lower, region.upper)
            return


@routine
def _onto_ball(theta: Floats, covariance: Floats, radius: float) -> None:
    """x = (I + μP)⁻¹θ, with μ from Newton's method on 1/‖x‖ = 1/r, which rises to the root."""
    size = len(theta)
    x, slope, factor = np.empty(size), np.empty(size), np.empty((size, size))
    mu = 0.0
    for _ in range(100):
        for i in range(size):
            for j in range(size):
                factor[i, j] = mu * covariance[i, j] + (i == j)
        factorise(factor, size)
        copy(theta, x)
        solve(factor, size, x)
        norm = math.sqrt(dot(x, x))
        multiply(covariance, x, slope)
        solve(factor, size, slope)
        descent = dot(x, slope)
        if norm <= radius * (1 + 1e-14) or descent <= 0:
            break
        mu += (norm / radius - 1) * norm * norm / descent
    copy(x, theta)


@routine
def _onto_box(theta: Floats, covariance: Floats, lower: Floats, upper: Floats) -> None:
    """The active-set method. With the set A held at its bounds b, the nearest point is
    θ + P[:, A]·λ where P[A, A]·λ = b − θ[A]; it is optimal once every λ pushes inwards.
    """
    size = len(theta)
    x, goal, pushes = np.empty(size), np.empty(size), np.empty(size)
    side = np.empty(size)  # +1 held at the lower bound, −1 at the upper, 0 free
    for i in range(size):
        x[i] = min(max(theta[i], lower[i]), upper[i])
        side[i] = 1.0 if theta[i] < lower[i] else -1.0 if theta[i] > upper[i] else 0.0
    for _ in range(20 * size + 20):
        _nearest_on_face(theta, covariance, x, side, goal, pushes)
        share, blocking = 1.0, -1
        for i in range(size):
            bound = min(max(goal[i], lower[i]), upper[i])
            if side[i] == 0 and bound != goal[i] and (bound - x[i]) / (goal[i] - x[i]) <= share:
                share, blocking = (bound - x[i]) / (goal[i] - x[i]), i
        worst, released = 0.0, -1
        for i in range(size):
            if side[i] == 0:
                x[i] = min(max(x[i] + share * (goal[i] - x[i]), lower[i]), upper[i])
            elif side[i] * pushes[i] < worst:
                worst, released = side[i] * pushes[i], i
        if blocking >= 0:
            side[blocking] = 1.0 if goal[blocking] < lower[blocking] else -1.0
            x[blocking] = lower[blocking] if side[blocking] > 0 else upper[blocking]
        elif released >= 0:
            side[released] = 0.0
        else:
            break
    copy(x, theta)


@routine
def _nearest_on_face(
    theta: Floats, covariance: Floats, x: Floats, side: Floats, goal: Floats, pushes: Floats
) -> None:
    """Store λ in `pushes` (0 for a free coordinate), and θ + Pλ in `goal`."""
    size = len(theta)
    factor = np.empty((size, size))
    for i in range(size):
        pushes[i] = x[i] - theta[i] if side[i] != 0 else 0.0
        for j in range(size):
            factor[i, j] = covariance[i, j] if side[i] != 0 and side[j] != 0 else 1.0 * (i == j)
    factorise(factor, size)
    solve(factor, size, pushes)
    multiply(covariance, pushes, goal)
    for i in range(size):
        goal[i] += theta[i]
