"""The plant's role, and the dynamics that the built-in plants share."""

from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cpssim.compiler.jit import kernel
from cpssim.errors import SettingError
from cpssim.numerics.arrays import Floats, Integers
from cpssim.numerics.linalg import copy, dot
from cpssim.part import BuiltIn, Role


class Plant(Role):
    """Turns one input into an output, to which the scenario's noise is then added.

    A subclass has a `theta`: the estimator takes its order from it, and errors are measured
    against it.
    """

    theta: ArrayLike

    def output(self, step: int, regressor: Floats) -> float:
        """The noiseless output, given φ_k = [u_k, u_{k−1}, …]. Called once a step."""
        raise NotImplementedError(f"{type(self).__name__} must define output(step, regressor)")


class Layout(NamedTuple):
    """The shape of the regressor: see Setup."""

    order: int
    inputs: int = 1
    offset: bool = False


class Dynamics(NamedTuple):
    """y = φᵀθ if `finite`; otherwise y = Cx + Du and x ← Ax + Bu."""

    finite: bool
    a: Floats
    b: Floats
    c: Floats
    d: Floats
    x: Floats
    work: Floats


_NO_VECTOR, _NO_MATRIX = np.zeros(0), np.zeros((0, 0))
FINITE_RESPONSE = Dynamics(True, _NO_MATRIX, _NO_MATRIX, *[_NO_VECTOR] * 4)


class ModelPlant(Plant, BuiltIn):
    """A built-in plant, which both engines advance with `plant_output`."""

    plays_recording: ClassVar[bool] = False
    """Whether `recording` takes the place of the controller's inputs and of the noise."""

    def lay_out(self, order: int | None) -> Layout:
        """Fix the regressor, given the estimator's `order` if the scenario states one."""
        raise NotImplementedError

    def truth(self, steps: Integers) -> Floats:
        """The θ that errors are measured against: one row, or a row a step if it varies."""
        raise NotImplementedError

    def dynamics(self) -> Dynamics:
        """The dynamics at rest, with a state of their own."""
        return FINITE_RESPONSE

    def recording(self, steps: Integers) -> tuple[Floats, Floats]:
        """The recorded inputs, a row a step, and outputs."""
        raise NotImplementedError

    def why_inexact(self) -> str | None:
        """Why y is not φᵀθ + w for one fixed θ, or None if it is."""
        return None


def fitted_order(own: int, asked: int | None) -> int:
    """The order for a plant with a response of `own` terms."""
    if asked is not None and asked < own:
        raise SettingError(
            "theta",
            f"has {own} terms, more than estimator.order = {asked}. Raise the order, or "
            'describe the plant with kind = "linear" to cut its response short.',
        )
    return asked or own


@kernel
def shift_regressor(regressor: Floats, order: int, inputs: int) -> None:
    """Age every lag by a step, leaving 0 in the place of each new input."""
    for source in range(inputs):
        for lag in range(order - 1, 0, -1):
            regressor[source * order + lag] = regressor[source * order + lag - 1]
        regressor[source * order] = 0.0


@kernel
def plant_output(plant: Dynamics, theta: Floats, regressor: Floats, order: int) -> float:
    """The noiseless output: φᵀθ, or Cx + Du followed by x ← Ax + Bu."""
    if plant.finite:
        return dot(regressor, theta)
    output = dot(plant.c, plant.x)
    for source in range(len(plant.d)):
        output += plant.d[source] * regressor[source * order]
    for i in range(len(plant.x)):
        plant.work[i] = dot(plant.a[i], plant.x)
        for source in range(len(plant.d)):
            plant.work[i] += plant.b[i, source] * regressor[source * order]
    copy(plant.work, plant.x)
    return output
