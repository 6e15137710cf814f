"""The estimator's role."""

import math
from typing import Any, NamedTuple

import numpy as np

from cpssim.compiler.jit import formula, unless_off
from cpssim.numerics.arrays import NO_BIT, Floats
from cpssim.part import Reading, Role, Setup
from cpssim.sensors.words import LOST


class Intervals(NamedTuple):
    """What an estimator can say of θ when the bits end."""

    errors: Floats
    """Standard errors. One is infinite if the bits do not determine its parameter."""
    low: Floats | None = None
    """With `high`, 95% intervals that are valid at any stopping time."""
    high: Floats | None = None


class Estimator(Role):
    """Identifies θ from the bits that reach the centre.

    A subclass sets `theta` in `prepare` and keeps it current in `update`. It may also keep
    `theta_covariance`, which gives standard errors and lets `track` be cautious. One that fits the
    noise's deviation keeps that in `noise_std_hat`, and its standard error in `noise_std_hat_se`.

    Attributes
    ----------
    theta : ndarray
        The present estimate of θ, with ``setup.size`` entries.
    theta_covariance : ndarray or None
        The covariance of its error, if that is kept.
    noise_std_hat, noise_std_hat_se : float
        The fitted deviation of the noise and its standard error, or else NaN.

    Examples
    --------
    >>> class Sign(cpssim.Estimator):  # the sign algorithm, which takes no account of flips
    ...     def prepare(self, setup):
    ...         self.theta = np.zeros(setup.size)
    ...     def update(self, reading):
    ...         if reading.probe is None:
    ...             predicted = int(reading.regressor @ self.theta <= reading.threshold)
    ...             self.theta += 10 / reading.step * (predicted - reading.bit) * reading.regressor
    >>> cpssim.check_part(Sign)
    """

    theta: Floats
    theta_covariance: Floats | None = None
    noise_std_hat: float = math.nan
    noise_std_hat_se: float = math.nan
    _told_rates = np.zeros((0, 2))
    _shown_as_copies = ("theta", "theta_covariance")
    _changing_methods = ("update", "tell_rates")

    def update(self, reading: Reading) -> None:
        """Take in one measurement or probe. Lost bits never arrive here.

        Parameters
        ----------
        reading : Reading
            The bit, with the regressor and the threshold of its step.
        """
        raise NotImplementedError

    def flip_rates(self, sensor: int) -> tuple[float, float]:
        """(p̂, q̂) of a sensor's route. By default the rates that it was told, or else NaNs.

        Parameters
        ----------
        sensor : int
            The sensor's number, as in ``reading.sensor``.

        Returns
        -------
        p, q : float
            The probabilities that a 1 arrives as 0, and that a 0 arrives as 1.

        Examples
        --------
        >>> simulation = cpssim.Simulation("quickstart")  # its attacker has p = 0.2 and q = 0.3
        >>> simulation.step(4000)
        >>> np.round(simulation.estimator.flip_rates(0), 1)
        array([0.2, 0.3])
        """
        if len(self._told_rates):
            return float(self._told_rates[sensor, 0]), float(self._told_rates[sensor, 1])
        return math.nan, math.nan

    def tell_rates(self, sensor: int, p: float, q: float) -> None:
        """Hear a route's "known" rates: before each measurement, or once if they are steady.

        It is called under the key ``rates = "known"``. A class that holds another estimator must
        pass the call on.

        Parameters
        ----------
        sensor : int
            The sensor's number.
        p, q : float
            The attacker's true probabilities of flipping a 1 and a 0.

        Examples
        --------
        >>> class Told(cpssim.estimators.Gradient):
        ...     def tell_rates(self, sensor, p, q):
        ...         super().tell_rates(sensor, p, q)
        ...         self.heard = round(p, 6), round(q, 6)
        >>> scenario = cpssim.load_scenario("quickstart")
        >>> simulation = cpssim.Simulation(scenario.replace(estimator=Told(rates="known")))
        >>> simulation.step()
        >>> simulation.estimator.heard
        (0.2, 0.3)
        """
        if len(self._told_rates):
            self._told_rates[sensor, 0], self._told_rates[sensor, 1] = p, q


class LossAwareEstimator(Estimator):
    """An estimator that is also told of the measurements that did not come.

    Examples
    --------
    >>> class Counting(LossAwareEstimator):
    ...     def prepare(self, setup):
    ...         self.theta, self.gaps = np.zeros(setup.size), 0
    ...     def update(self, reading):
    ...         pass
    ...     def missed(self, reading):
    ...         self.gaps += 1
    """

    _changing_methods = ("update", "missed", "tell_rates")  # type: ignore[assignment]

    def missed(self, reading: Reading) -> None:
        """Called in the place of `update` for a measurement that was due and did not come.

        Parameters
        ----------
        reading : Reading
            It has that step's regressor and threshold, and its `bit` is −1.
        """


def hears_of_losses(estimator: Estimator) -> bool:
    aware = isinstance(estimator, LossAwareEstimator)
    return aware and type(estimator).missed is not LossAwareEstimator.missed  # type: ignore[attr-defined]


def needs_words(setup: Setup, rates: Any) -> bool:
    """Whether one bit's formula will not do. Under `prediction` it does if nothing is lost."""
    allows_for_loss = rates != "ignored"
    return any(
        sensor.levels > 2 or (sensor.event_trigger == "prediction" and allows_for_loss)
        for sensor in setup.sensors
    )


Word = tuple[int, int, float]
"""A measurement's word with its flags of loss, the predicted bit, and the thresholds' spacing."""


@unless_off
def word_of(wanted: bool, reading: Reading) -> Word:
    """It is None unless it is `wanted`, so that nothing about words is then compiled."""
    if reading.word < 0 and reading.probe is None:
        raise ValueError("this sensor's measurements must be given their word")
    return reading.word | reading.lost << LOST, reading.predicted, reading.spacing


@formula
def covariance_or(covariance: Floats | None, otherwise: Floats) -> Floats:
    if covariance is None:
        return otherwise
    return np.asarray(covariance, np.float64)


@formula
def check_reading(reading: Reading, size: int, sensors: int) -> int:
    """Refuse a reading that would take a kernel outside its arrays. Return its probe, or NO_BIT."""
    if len(reading.regressor) != size:
        raise ValueError("reading.regressor must have one entry for each parameter of θ")
    if not 0 <= reading.sensor < sensors:
        raise IndexError("reading.sensor is not the number of a sensor")
    if reading.bit != 0 and reading.bit != 1:
        raise ValueError("reading.bit must be 0 or 1")
    return _checked_probe(reading.probe)


@formula
def _checked_probe(probe: int | None) -> int:
    if probe is None:
        return NO_BIT
    if probe != 0 and probe != 1:
        raise ValueError("reading.probe must be 0, 1 or None")
    return int(probe)
