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
    >>> class Tracker(StateEstimator):  # for a plant of one state, which is measured
    ...     def prepare(self, setup):
    ...         self.a, self.b, self.state = setup.model.a, setup.model.b, np.zeros(1)
    ...     def update(self, reading):
    ...         if reading.probe is None:
    ...             self.state += -1.0 if reading.bit else 1.0
    ...     def predict(self, step, inputs):
    ...         self.state = self.a @ self.state + self.b @ inputs
    """

    state: Floats
    state_covariance: Floats | None = None
    _shown_as_copies = ("state", "state_covariance")
    _changing_methods = ("update", "missed", "predict", "tell_rates")  # type: ignore[assignment]

    def predict(self, step: int, inputs: Floats) -> None:
        """Move the estimate on from `step` to the next, given the inputs of `step`."""
        raise NotImplementedError

    def forecast(self, reading: Reading) -> float:
        """The probability that a measurement arrives as 1, judged without `reading.bit`.

        Only the detector `residual` needs it. It must change nothing.
        """
        raise NotImplementedError
