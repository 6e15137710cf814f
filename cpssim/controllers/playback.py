"""The inputs of a recorded plant."""

import numpy as np

from cpssim.controllers.base import Controller
from cpssim.estimators.base import Estimator
from cpssim.numerics.arrays import Floats


class Playback(Controller):
    """Gives the inputs of a log, whose rows end in its output."""

    def __init__(self, rows: Floats, input_scale: float) -> None:
        self._rows, self.input_scale = rows, input_scale

    def control(
        self, step: int, regressor: Floats, estimator: Estimator, rng: np.random.Generator
    ) -> Floats:
        return self._rows[step - 1, :-1]
