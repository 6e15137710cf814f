"""The controller's role, and what the built-in controllers share."""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cpssim.estimators.base import Estimator
from cpssim.keys.signals import Power
from cpssim.numerics.arrays import Floats, Integers, Records
from cpssim.part import BuiltIn, Role

OPEN_LOOP, PUBLISHED, CAUTIOUS = range(3)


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


LAW_STATE = np.dtype(
    [
        ("limit", "f8"),
        ("threshold", "f8"),
        ("noise_variance", "f8"),
        ("theta_scale", "f8"),
        ("dither", "f8"),
        ("dither_decay", "f8"),
        ("stride", "i8"),  # steps for each entry of Law.noise_means
        ("step", "i8"),
        ("near", "i8"),  # steps on which the reference itself lay near the threshold
        ("visiting", "i8"),  # whether the output is being held at the threshold
        ("visited", "i8"),  # steps spent so
        ("informative", "i8"),  # steps aimed near the threshold, visits included
        ("gain_mean", "f8"),  # of the estimated static gain, over recent informative steps
        ("gain_variance", "f8"),
    ]
)


class Law(NamedTuple):
    """A built-in controller's feedback law, for compiled code."""

    kind: int
    state: Records
    """One LAW_STATE record."""
    noise_means: Floats
    """E w as the run goes on."""
    cost: Floats
    """The cautious law's Riccati matrix, padded with zeros, and then a row to work in."""


NO_FEEDBACK = Law(OPEN_LOOP, np.zeros(1, LAW_STATE), np.zeros(0), np.zeros((0, 0)))


class PlannedController(Controller, BuiltIn):
    """A built-in controller: a part that is drawn ahead, and a compiled law for the rest."""

    def drive(self, steps: Integers, inputs: int, rng: np.random.Generator) -> Floats:
        """The part of the input that ignores the estimate: a row a step, a column an input."""
        raise NotImplementedError

    def feedback(self) -> Law:
        """The law, with a state of its own."""
        return NO_FEEDBACK


def fading_noise(
    steps: Integers, inputs: int, std: float, decay: float, rng: np.random.Generator
) -> Floats:
    """Independent draws of N(0, (std·k^−decay)²)."""
    draws = rng.standard_normal((len(steps), inputs))
    draws *= _deviations(int(steps[0]), len(steps), std, decay) if decay else std
    return draws


@functools.lru_cache(maxsize=16)
def _deviations(first: int, count: int, std: float, decay: float) -> Floats:
    return Power(value=std, decay=decay).at(np.arange(first, first + count))[:, None]
