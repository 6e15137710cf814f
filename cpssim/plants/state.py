"""The role of a plant with a state, and its linearisation."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from cpssim.errors import SettingError
from cpssim.numerics.arrays import Floats
from cpssim.numerics.state_model import StateModel
from cpssim.plants.base import Plant
from cpssim.plants.linearisation import slopes_of


class StatePlant(Plant):
    """A plant whose state the centre estimates. Its dynamics may be nonlinear.

    A subclass defines either `dynamics`, or `derivative` and `sample_time`. It sets its parameters
    in ``__init__``, since the centre's model is the linearisation of a fresh instance. Changes that
    `prepare` then makes are unknown to the centre. Of the attributes below, it may change only
    `initial`.

    Attributes
    ----------
    states, inputs : int
        Their numbers. By default they are those of the operating point, or else one input.
    operating_state, operating_input : array_like
        Where the plant is linearised, and where the estimate starts. Default: zero.
    initial, process_noise, safe, divergence_limit, state_names
        Defaults for the scenario's keys of those names.
    noise_std : float
        The default deviation of each sensor's noise.
    sample_time : float
        One step, in the unit of time of `derivative`. The inputs are held for that long.
    substeps : int
        The Runge–Kutta steps in one step. Default: four for each time constant of the fastest pole,
        at the operating point, the initial state or the extremes of the set point.
    state : ndarray
        The present state. The engine keeps it, and a `Simulation` may change it in place.

    Examples
    --------
    >>> class Tank(cpssim.StatePlant):
    ...     operating_state, operating_input, sample_time = [4.0], [2.0], 0.1
    ...     def derivative(self, step, state, inputs):
    ...         return inputs[0] - max(state[0], 0.0) ** 0.5
    >>> cpssim.check_part(Tank)
    """

    states: int | None = None
    inputs: int | None = None
    operating_state: ArrayLike | None = None
    operating_input: ArrayLike | None = None
    initial: ArrayLike | None = None
    process_noise: ArrayLike | None = None
    safe: ArrayLike | None = None
    divergence_limit: float | None = None
    state_names: Sequence[str] | None = None
    noise_std: float = 1.0
    sample_time: float | None = None
    substeps: int | None = None
    state: Floats

    def dynamics(self, step: int, state: Floats, inputs: Floats) -> ArrayLike:
        """x_{k+1} from x_k and u_k. The process noise is added to it.

        Parameters
        ----------
        step : int
            k, from 1.
        state, inputs : ndarray
            x_k and u_k.

        Returns
        -------
        array_like
            A number for each state.

        Examples
        --------
        >>> class Cart(cpssim.StatePlant):  # its states are a position and a speed
        ...     states = 2
        ...     def dynamics(self, step, state, inputs):
        ...         return state[0] + 0.1 * state[1], state[1] + 0.1 * inputs[0]
        >>> cpssim.check_part(Cart)
        """
        raise NotImplementedError

    def derivative(self, step: int, state: Floats, inputs: Floats) -> ArrayLike:
        """dx/dt, in place of `dynamics`. The process noise is added at the end of each step.

        Parameters
        ----------
        step : int
            k, which stays the same while the step is integrated.
        state, inputs : ndarray
            The state at some moment of the step, and u_k.

        Returns
        -------
        array_like
            The rate of change of each state.
        """
        raise NotImplementedError

    def output(self, step: int, state: Floats, inputs: Floats) -> ArrayLike:  # type: ignore[override]
        """The noiseless outputs y_k, each of which gets a sensor. Default: the whole state.

        Parameters
        ----------
        step : int
            k, from 1.
        state, inputs : ndarray
            x_k and u_k.

        Returns
        -------
        array_like
            A number for each output.

        Examples
        --------
        >>> class Cart(cpssim.StatePlant):  # only its position is measured
        ...     states = 2
        ...     def dynamics(self, step, state, inputs):
        ...         return state[0] + 0.1 * state[1], state[1] + 0.1 * inputs[0]
        ...     def output(self, step, state, inputs):
        ...         return state[0]
        >>> len(cpssim.Simulation(cpssim.Scenario(plant=Cart)).outputs)
        1
        """
        return state

    def _linearised(self, state: Floats, inputs: Floats) -> tuple[StateModel, list[str]]:
        """By central differences at step 1, with no process noise yet; and warnings."""
        continuous, point = is_continuous(self), np.append(state, inputs)
        law = self.derivative if continuous else self.dynamics
        moved, slopes, warnings = slopes_of(law, point, len(state))
        if len(moved) != len(state):
            raise SettingError(
                "kind",
                f"{type(self).__name__}.{law.__name__} must return one number for each of its "
                f"{len(state)} states, not {len(moved)}.",
            )
        output, gains, more = slopes_of(self.output, point, len(state))
        matrices = (*np.hsplit(slopes, [len(state)]), *np.hsplit(gains, [len(state)]))
        drift, period = (moved, self.sample_time) if continuous else (moved - state, None)
        a, b, c, d = (matrix.copy() for matrix in matrices)
        model = StateModel(a, b, c, d, drift, np.zeros_like(a), state, inputs, output, period)
        return model, warnings + more


def is_continuous(plant: StatePlant) -> bool:
    return type(plant).derivative is not StatePlant.derivative
