"""The harm that is done between two actions."""

import math
from typing import Any, NamedTuple

import numpy as np

from cpssim.errors import InputError
from cpssim.model.assembly import Model
from cpssim.model.players import estimate_after
from cpssim.model.recorder import TRACKING_COST
from cpssim.model.state import CONTROL_COST, STATE_ERROR, UNSAFE_STEPS
from cpssim.numerics.arrays import Floats

_OF_A_STATE = {"control_cost": CONTROL_COST, "state_mse": STATE_ERROR, "unsafe_share": UNSAFE_STEPS}
_LARGEST = 1e30  # which a float32 still holds


class Turn(NamedTuple):
    """What happened between two actions. It is the argument of a reward function of your own.

    Attributes
    ----------
    step : int
        The last step of the turn.
    steps : int
        How many steps it had.
    action : ndarray
        The agent's action.
    harm : float
        That of the environment's `harm`, over the turn.
    alarm : bool
        Whether any detector has raised its alarm, in this turn or before.
    diverged : bool
        Whether the state has diverged, which ends the episode.
    truth : ndarray
        The plant's state now, or its θ.
    estimate : ndarray
        The centre's estimate of that.
    inputs : ndarray
        The plant's inputs in the last step.

    Examples
    --------
    >>> from cpssim.envs import AttackerEnv
    >>> env = AttackerEnv("four_tanks", reward=lambda turn: turn.harm - 100 * turn.alarm)
    """

    step: int
    steps: int
    action: Floats
    harm: float
    alarm: bool
    diverged: bool
    truth: Floats
    estimate: Floats
    inputs: Floats


class Harm:
    """One measure of harm, added up over the steps of a turn."""

    def __init__(self, name: Any, model: Model) -> None:
        names = [*_OF_A_STATE]
        if not model.parts.system.dynamics:
            names = ["tracking_cost"] * math.isfinite(model.plant.target[0]) + ["squared_error"]
        if name is not None and name not in names:
            raise InputError(
                f"harm: must be {' or '.join(map(repr, names))} in this scenario, not {name!r:.60}."
            )
        self.name: str = name or names[0]

    def total(self, model: Model) -> float:
        """The recorder's running sum, if it keeps one."""
        if self.name in _OF_A_STATE:
            return model.recorder.record.harm.item(_OF_A_STATE[self.name])  # type: ignore[no-any-return]
        return model.recorder.totals.item(TRACKING_COST) if self.name == "tracking_cost" else 0.0

    def since(self, total: float, model: Model, step: int, steps: int) -> float:
        """Over the `steps` up to `step`, before which the sum was `total`."""
        if self.name == "squared_error":
            harm = steps * math.dist(estimate_after(model, step), truth_after(model, step)) ** 2
        else:
            harm = self.total(model) - total
        if step == model.plant.last_step:  # or to diverge early would save the rest of the cost
            rate = 1.0 if self.name == "unsafe_share" else harm / steps
            harm += rate * (model.parts.system.steps - step)
        return harm if harm < _LARGEST else _LARGEST


def truth_after(model: Model, step: int) -> Floats:
    if model.parts.system.dynamics:
        return np.asarray(model.parts.plant.state)
    truth = model.plant.truth
    if len(truth) > 1 and step < model.plant.first_step:  # the next block has been drawn
        return model.parts.system.truth(np.array([step]))[0]  # type: ignore[no-any-return]
    return truth[step - model.plant.first_step if len(truth) > 1 else 0]  # type: ignore[no-any-return]
