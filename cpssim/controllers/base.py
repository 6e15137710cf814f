"""The controller's role."""

import numpy as np
from numpy.typing import ArrayLike

from cpssim.compiler.jit import formula
from cpssim.estimators.base import Estimator
from cpssim.numerics.arrays import Floats, Integers
from cpssim.part import Role


class Controller(Role):
    """Chooses the plant's input."""

    input_scale: float = 1.0
    """The typical size of the input, from which estimators take their default scale."""

    def control(
        self, step: int, regressor: Floats, estimator: Estimator, rng: np.random.Generator
    ) -> ArrayLike:
        """u_k: a number, or one an input. `regressor` is φ_k with 0 in the place of u_k."""
        raise NotImplementedError(
            f"{type(self).__name__} must define control(step, regressor, estimator, rng)"
        )

    def target(self, steps: Integers) -> ArrayLike | None:
        """y* at each of `steps`, if there is one; the tracking cost is measured against it."""
        return None


@formula
def fading(size: float, decay: float, step: int) -> float:
    """size·k^−decay."""
    return size * step**-decay if decay else size
