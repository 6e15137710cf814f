"""The plant's role, and what the built-in plants share."""

from typing import ClassVar, NamedTuple

from numpy.typing import ArrayLike

from cpssim.errors import SettingError
from cpssim.numerics.arrays import Floats, Integers
from cpssim.part import BuiltIn, Role

ESTIMATE_THE_STATE = 'estimate the state, with estimator.kind = "filter"'


class Plant(Role):
    """Turns inputs into an output, to which the scenario's noise is then added.

    A subclass has a `theta`, with a row an input if there are several, and may have an `offset`.
    The estimator takes its order from them, and errors are measured against them at each step.

    Attributes
    ----------
    theta : array_like
        The true θ. ``__init__`` or the class must set it, and it may change during a run.

    Examples
    --------
    >>> class Saturating(cpssim.Plant):
    ...     theta = [3.0, -1.0]
    ...     def output(self, step, regressor):
    ...         return np.clip(regressor @ self.theta, -4.0, 4.0)
    >>> cpssim.check_part(Saturating)
    """

    theta: ArrayLike

    def output(self, step: int, regressor: Floats) -> float:
        """The noiseless output, given φ_k = [u_k, u_{k−1}, …]. Called once a step.

        Parameters
        ----------
        step : int
            k, from 1.
        regressor : ndarray
            φ_k, laid out as `Setup` says.

        Returns
        -------
        float
            y_k, before the noise is added.
        """
        raise NotImplementedError(f"{type(self).__name__} must define output(step, regressor)")


class Layout(NamedTuple):
    """The shape of the regressor: see Setup."""

    order: int
    inputs: int = 1
    offset: bool = False

    @property
    def size(self) -> int:
        return self.order * self.inputs + self.offset


class ModelPlant(Plant, BuiltIn):
    """A built-in plant. It is shown the whole regressor, and its θ may vary."""

    plays_recording: ClassVar[bool] = False
    """Whether it brings its own inputs, and an output that has its noise in it."""

    def lay_out(self, order: int | None) -> Layout:
        """Fix the regressor, given the estimator's `order` if the scenario states one."""
        raise NotImplementedError

    def truth(self, steps: Integers) -> Floats:
        """The θ that errors are measured against: one row, or a row a step if it varies."""
        raise NotImplementedError

    def why_inexact(self) -> str | None:
        """Why y is not φᵀθ + w for one fixed θ, or None if it is."""
        return None


def fitted_order(own: int, asked: int | None) -> int:
    """The order for a plant with a response of `own` terms."""
    if asked is not None and asked < own:
        raise SettingError(
            "theta",
            f"has {own} terms, more than estimator.order = {asked}. Raise the order, or "
            'describe the plant with kind = "linear" to cut its response short.',
        )
    return asked or own
