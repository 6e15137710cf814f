"""The sensor's role."""

import numpy as np

from cpssim.estimators.base import Estimator
from cpssim.numerics.arrays import Floats
from cpssim.part import Reading, Role


class Sensor(Role):
    """The centre's rule for one sensor's threshold, which goes up the secure uplink with u_k."""

    number: int = 0
    """The number of its sensor, as in `reading.sensor`. It is set before `prepare`."""

    def next_threshold(
        self, step: int, regressor: Floats, estimator: Estimator, rng: np.random.Generator
    ) -> float:
        """C_k, from step 2 on. `regressor` is φ_k, with u_k in it."""
        raise NotImplementedError(
            f"{type(self).__name__} must define next_threshold(step, regressor, estimator, rng)"
        )

    def listen(self, reading: Reading) -> None:
        """Called with each of its sensor's bits that arrives, after the estimator."""


def listens(sensor: Sensor) -> bool:
    return type(sensor).listen is not Sensor.listen
