"""What a plant with a state should do: its set point, and the weights of its cost."""

import functools
from dataclasses import dataclass

import numpy as np

from cpssim.errors import SettingError
from cpssim.keys.signals import Signal, table_of
from cpssim.numerics.arrays import Floats
from cpssim.numerics.state_model import StateModel

_ROUNDING, _MET, _BALANCINGS = 1e-7, 1e-6, 16
_INTEGRATOR = 1e-8  # in A − I, no more than the error of a numerical slope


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
    wanted = np.block(
        [[-model.drift[:, None], np.zeros((len(rest), count))], [np.eye(count + 1)[1:]]]
    )
    found = np.column_stack([resting - gains @ reading @ resting, gains])
    if (exact := _exact(np.vstack([rest, reading]), wanted, found, len(rest))) is not None:
        resting, gains = exact[:, 0], exact[:, 1:]
    return model.operating_point + resting - gains @ (level + reading @ resting), gains


def _exact(matrix: Floats, wanted: Floats, found: Floats, states: int) -> Floats | None:
    """The solution of matrix·X = wanted, if there is one and `found` misses it.

    In mixed units a small row or column passes for rounding, so all are first scaled to one size.
    """
    matrix, diagonal = matrix.copy(), np.arange(states)
    matrix[diagonal, diagonal] *= np.abs(matrix[diagonal, diagonal]) > _INTEGRATOR
    rows, columns = np.ones((len(matrix), 1)), np.ones(len(matrix.T))
    for _ in range(_BALANCINGS):  # Ruiz's equilibration
        sizes = np.sqrt(np.abs(rows * matrix * columns))
        rows /= np.where(sizes.any(axis=1), sizes.max(axis=1), 1.0)[:, None]
        columns /= np.where(sizes.any(axis=0), sizes.max(axis=0), 1.0)
    scaled, missed = rows * matrix * columns, rows * (wanted - matrix @ found)
    met = np.abs(missed).max(axis=0) <= _MET * np.abs(rows * wanted).max(axis=0)
    if met[1:].all() or np.linalg.matrix_rank(scaled, rtol=_ROUNDING) < len(matrix):
        return None
    return columns[:, None] * np.linalg.lstsq(scaled, rows * wanted)[0]
