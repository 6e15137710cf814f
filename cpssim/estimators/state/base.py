"""The role of an estimator of the state."""

from cpssim.estimators.base import LossAwareEstimator
from cpssim.numerics.arrays import Floats
from cpssim.part import Reading


class StateEstimator(LossAwareEstimator):
    """Estimates a plant's state from the bits that reach the centre.

    A subclass sets `state` in `prepare`, from the linear model in ``setup.model``. In each step the
    controller reads x̂_k, `update` gets the bits that arrive, and `predict` moves on to step k + 1.
    Under a disguise or a delay a bit comes late: its ``reading.step`` is then up to
    ``setup.lateness`` steps before the one that `state` is for.

    Attributes
    ----------
    state : ndarray
        The estimate x̂_k, from which the input and the thresholds of step k are chosen.
    state_covariance : ndarray or None
        That of its error. If it is kept, it sets the size of a watermark.

    Examples
    --------
    >>> class Tracker(cpssim.StateEstimator):  # for a plant of one state, which is measured
    ...     def prepare(self, setup):
    ...         self.a, self.b, self.state = setup.model.a, setup.model.b, np.zeros(1)
    ...     def update(self, reading):
    ...         if reading.probe is None:
    ...             self.state += -1.0 if reading.bit else 1.0
    ...     def predict(self, step, inputs):
    ...         self.state = self.a @ self.state + self.b @ inputs
    >>> cpssim.check_part(Tracker)
    """

    state: Floats
    state_covariance: Floats | None = None
    _shown_as_copies = ("state", "state_covariance")
    _changing_methods = ("update", "missed", "predict", "tell_rates")  # type: ignore[assignment]

    def predict(self, step: int, inputs: Floats) -> None:
        """Move the estimate on from `step` to the next, given the inputs of `step`.

        Parameters
        ----------
        step : int
            k, the step that `state` is for until this call.
        inputs : ndarray
            u_k, with an entry for each of the plant's inputs.
        """
        raise NotImplementedError

    def forecast(self, reading: Reading) -> float:
        """The probability that a measurement arrives as 1, judged without `reading.bit`.

        Only the detector `residual` needs it. It must change nothing.

        Parameters
        ----------
        reading : Reading
            The measurement, which `update` has not yet taken in.

        Returns
        -------
        float
            From 0 to 1.

        Examples
        --------
        >>> plant = {"a": [[0.9]], "b": [[1.0]], "c": [[1.0]], "process_noise": 1.0}
        >>> simulation = cpssim.Simulation(cpssim.Scenario(plant=plant))
        >>> reading = cpssim.Reading(1, None, 1, np.zeros(1), 0, 1.0, threshold=0.0)
        >>> round(simulation.estimator.forecast(reading), 3)  # the threshold is at the estimate
        0.5
        """
        raise NotImplementedError
