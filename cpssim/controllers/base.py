"""The controller's role."""

import numpy as np
from numpy.typing import ArrayLike

from cpssim.compiler.jit import formula
from cpssim.estimators.base import Estimator
from cpssim.numerics.arrays import Floats, Integers
from cpssim.part import Role


class Controller(Role):
    """Chooses the plant's input.

    A subclass defines `control`, and may define `target`.

    Examples
    --------
    >>> class Level(cpssim.Controller):  # holds the output near 1, with dither to learn from
    ...     def control(self, step, regressor, estimator, rng):
    ...         theta = estimator.theta
    ...         return (1 - regressor @ theta) / max(theta[0], 2) + 0.2 * rng.standard_normal()
    ...     def target(self, steps):
    ...         return np.ones(len(steps))
    >>> cpssim.check_part(Level)
    """

    input_scale: float = 1.0
    """The typical size of the input, from which estimators take their default scale."""

    def control(
        self, step: int, regressor: Floats, estimator: Estimator, rng: np.random.Generator
    ) -> ArrayLike:
        """u_k: a number, or one an input. `regressor` is φ_k with 0 in the place of u_k.

        Parameters
        ----------
        step : int
            k, from 1.
        regressor : ndarray
            The earlier inputs, laid out as `Setup` says.
        estimator : Estimator
            As it stands after the bits that have arrived. Read its `theta`, or its `state`.
        rng : numpy.random.Generator
            The controller's random stream in this run.

        Returns
        -------
        float or array_like
            The input that the plant gets in this step.
        """
        raise NotImplementedError(
            f"{type(self).__name__} must define control(step, regressor, estimator, rng)"
        )

    def target(self, steps: Integers) -> ArrayLike | None:
        """y* at each of `steps`, if there is one; the tracking cost is measured against it.

        Parameters
        ----------
        steps : ndarray of int
            The steps in question. The target belongs to no run, so it cannot draw at random.

        Returns
        -------
        array_like or None
            The output that is wanted at each. By default there is none.
        """
        return None


@formula
def fading(size: float, decay: float, step: int) -> float:
    """size·k^−decay."""
    return size * step**-decay if decay else size
