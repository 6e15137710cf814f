"""The sensor's role."""

import numpy as np

from cpssim.estimators.base import Estimator
from cpssim.numerics.arrays import Floats
from cpssim.part import Reading, Role


class Sensor(Role):
    """The centre's rule for one sensor's threshold, which goes up the secure uplink with u_k.

    A subclass defines `next_threshold`, and may define `listen`. In a network, each sensor has an
    instance of its own.

    Examples
    --------
    >>> class Staircase(cpssim.Sensor):  # aims at the predicted output, and leans as the bits say
    ...     def prepare(self, setup):
    ...         self.lean = 0.0
    ...     def listen(self, reading):
    ...         if reading.probe is None:
    ...             self.lean += 0.05 * (1 - 2 * reading.bit)
    ...     def next_threshold(self, step, regressor, estimator, rng):
    ...         return regressor @ estimator.theta + self.lean
    >>> cpssim.check_part(Staircase)
    """

    number: int = 0
    """The number of its sensor, as in `reading.sensor`. It is set before `prepare`."""

    def next_threshold(
        self, step: int, regressor: Floats, estimator: Estimator, rng: np.random.Generator
    ) -> float:
        """C_k, from step 2 on. `regressor` is φ_k, with u_k in it.

        Parameters
        ----------
        step : int
            k. The threshold of step 1 is the scenario's key `threshold`.
        regressor : ndarray
            φ_k, laid out as `Setup` says.
        estimator : Estimator
            As it stands after the bits that have arrived. Read its `theta`, or its `state`.
        rng : numpy.random.Generator
            The rule's random stream in this run.

        Returns
        -------
        float
            The threshold with which the sensor compares y_k.
        """
        raise NotImplementedError(
            f"{type(self).__name__} must define next_threshold(step, regressor, estimator, rng)"
        )

    def listen(self, reading: Reading) -> None:
        """Called with each of its sensor's bits that arrives, after the estimator.

        Parameters
        ----------
        reading : Reading
            A measurement or a probe.
        """


def listens(sensor: Sensor) -> bool:
    return type(sensor).listen is not Sensor.listen
