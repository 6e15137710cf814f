"""The role of a plant with a state, and its linearisation."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cpssim.errors import SettingError
from cpssim.numerics.arrays import Floats
from cpssim.numerics.state_model import StateModel
from cpssim.plants.base import Plant

_STEP, _LEAST_SIZE = 6e-6, 1e-2  # the cube root of the rounding error balances it with truncation
_WIDER, _ROUNDING = 16, 1e-10


class StatePlant(Plant):
    """A plant whose state the centre estimates. Its dynamics may be nonlinear.

    A subclass defines either `dynamics`, or `derivative` and `sample_time`. It sets its parameters
    in ``__init__``, since the centre's model is the linearisation of a fresh instance. Changes that
    `prepare` then makes are unknown to the centre.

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
        The Runge–Kutta steps in one step. Default: four for each time constant of the fastest pole.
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

    def _linearised(self, state: Floats, inputs: Floats) -> StateModel:
        """By central differences at step 1, with no process noise yet."""
        continuous, point = is_continuous(self), np.append(state, inputs)
        law = self.derivative if continuous else self.dynamics
        moved, slopes = _value_and_slopes(law, point, len(state))
        if len(moved) != len(state):
            raise SettingError(
                "kind",
                f"{type(self).__name__}.{law.__name__} must return one number for each of its "
                f"{len(state)} states, not {len(moved)}.",
            )
        output, gains = _value_and_slopes(self.output, point, len(state))
        matrices = (*np.hsplit(slopes, [len(state)]), *np.hsplit(gains, [len(state)]))
        drift, period = (moved, self.sample_time) if continuous else (moved - state, None)
        a, b, c, d = (matrix.copy() for matrix in matrices)
        return StateModel(a, b, c, d, drift, np.zeros_like(a), state, inputs, output, period)


def is_continuous(plant: StatePlant) -> bool:
    return type(plant).derivative is not StatePlant.derivative


def _value_and_slopes(method: Callable[..., Any], point: Floats, states: int) -> tuple[Floats, ...]:
    """f(x), and [f(x + h) − f(x − h)] / 2h for each variable. As h is tiny, noise or a jump in f
    would pass for a huge slope, so both are refused."""

    def at(shift: Any) -> Floats:
        answer = method(1, *np.split(point + shift, [states]))
        values = np.array(answer, float).ravel()
        if not (values.size and np.isfinite(values).all()):
            raise SettingError(
                "operating_state",
                f"at or next to the operating point, {method.__name__} returns {answer!r:.60}, "
                "not finite numbers. Give a point at which the plant is smooth.",
            )
        return values

    steps, value = _STEP * np.maximum(np.abs(point), _LEAST_SIZE), at(0.0)
    changes, repeated = [], []
    for width in (1, _WIDER):
        rises = []
        for shift in np.diag(width * steps):
            rises.append(at(shift) - at(-shift))
            repeated.append(at(0.0))
        changes.append(np.column_stack(rises))
    rounding = _ROUNDING * np.maximum(np.abs(value), 1)
    if (np.abs(np.array(repeated) - value) > rounding).any():
        raise SettingError(
            "kind",
            f"{method.__name__} gives different answers for the same state and inputs, so the "
            "plant cannot be linearised. Give its noise as process_noise or noise.std, and keep "
            "its memory in the state; or let prepare switch them on, unknown to the centre.",
        )
    near, far = np.abs(changes)
    if (jumps := (near > 2 * far / _WIDER + rounding[:, None]).any(axis=0)).any():
        place = int(jumps.argmax())
        name = f"state {place + 1}" if place < states else f"input {place - states + 1}"
        raise SettingError(
            "operating_state" if place < states else "operating_input",
            f"at the operating point, {method.__name__} jumps or has no finite slope in {name}. "
            "Give a point at which the plant is smooth, or round the jump off, as with tanh.",
        )
    return value, changes[0] / (2 * steps)
