"""The encoder's role, and the centre's prediction for an event trigger."""

from dataclasses import dataclass

import numpy as np

from cpssim.estimators.base import Estimator
from cpssim.numerics.arrays import Floats
from cpssim.numerics.linalg import dot
from cpssim.part import BuiltIn, Role, Setup, compiled
from cpssim.sensors.base import Sensor


class Encoder(Role):
    """Runs at a sensor, and decides what it sends of each output: a level, or nothing.

    Examples
    --------
    >>> class EveryOther(Encoder):
    ...     def encode(self, step, output, thresholds, rng):
    ...         return int((output <= thresholds).sum()) if step % 2 else None
    """

    def encode(
        self, step: int, output: float, thresholds: Floats, rng: np.random.Generator
    ) -> int | None:
        """Choose what to send in one step.

        Parameters
        ----------
        step : int
            k, from 1.
        output : float
            The noisy output y_k.
        thresholds : ndarray
            The sensor's thresholds in this step, rising.
        rng : numpy.random.Generator
            The only source of random numbers that it may use.

        Returns
        -------
        int or None
            A level from 0 to ``len(thresholds)``, or None to stay silent. Without an encoder, the
            level is the number of thresholds at or above the output.
        """
        raise NotImplementedError


@compiled
@dataclass
class Prediction(Sensor, BuiltIn):
    """The output that the centre expects, which goes up to the sensor beside its threshold."""

    def prepare(self, setup: Setup) -> None:
        noise = setup.sensors[0].noise
        self._median = noise.loc + noise.standard.median * noise.typical_scale(setup.steps)

    def next_threshold(
        self, step: int, regressor: Floats, estimator: Estimator, rng: np.random.Generator
    ) -> float:
        return float(dot(regressor, np.asarray(estimator.theta, np.float64)) + self._median)
