"""What a plant with a state should do: its set point, and the weights of its cost."""

import functools
from dataclasses import dataclass

import numpy as np

from cpssim.errors import SettingError
from cpssim.keys.signals import Signal, table_of
from cpssim.numerics.arrays import Floats
from cpssim.numerics.state_model import StateModel

_ROUNDING = 1e-7


@dataclass(frozen=True, eq=False)
class Objective:
    """A step costs (x − x*)ᵀQ(x − x*) + (u − u*)ᵀR(u − u*).

    The set point [x*, u*] is `base` + `gains`·r, for the values r of the `reference` at that step.
    """

    state_weight: Floats
    input_weight: Floats
    reference: tuple[Signal, ...]
    base: Floats
    gains: Floats

    def set_points(self, steps: range) -> Floats:
        """[x*, u*], a row a step, or one row if it never changes. It must not be changed."""
        return _set_points(self, steps)


@functools.lru_cache(maxsize=8)
def _set_points(objective: Objective, steps: range) -> Floats:
    points = objective.base[None]
    if objective.reference:
        values = table_of(objective.reference, np.arange(steps.start, steps.stop))
        # Not by a matrix product, whose rounding could depend on how the steps are cut.
        for column, gains in zip(values.T, objective.gains.T, strict=True):
            points = points + np.outer(column, gains)
    return points.copy()


def reading_of(model: StateModel, count: int) -> tuple[Floats, Floats]:
    """M and r°, by which r = r° + M·[x̃, ũ] for a reference of `count` outputs, or else states."""
    if count == len(model.c):
        return np.hstack([model.c, model.d]), model.operating_output
    if count == len(model.a):
        return np.eye(count, len(model.operating_point)), model.operating_state
    raise SettingError(
        "reference",
        f"has {count} {'value' if count == 1 else 'values'}. Give one for each of the plant's "
        f"outputs ({len(model.c)}), or for each of its states ({len(model.a)}).",
    )


def equilibria(model: StateModel, count: int) -> tuple[Floats, Floats]:
    """`base` and `gains` of the model's equilibrium that is nearest to a reference r.

    It solves (A − I)·x̃ + B·ũ + drift = 0, and within those solutions is the least-squares one.
    """
    from scipy import linalg

    reading, level = reading_of(model, count)
    rest = np.hstack([model.a - np.eye(len(model.a)), model.b])
    resting, free = np.linalg.lstsq(rest, -model.drift)[0], linalg.null_space(rest)
    seen = linalg.pinv(reading @ free, atol=_ROUNDING**2 * np.abs(reading).max(), rtol=_ROUNDING)
    gains = free @ seen
    return model.operating_point + resting - gains @ (level + reading @ resting), gains
