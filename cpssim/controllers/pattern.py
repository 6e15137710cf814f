"""A periodic input."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from cpssim.controllers.base import Controller
from cpssim.errors import SettingError
from cpssim.estimators.base import Estimator
from cpssim.keys.settings import REQUIRED, Numbers, key
from cpssim.numerics.arrays import Floats
from cpssim.part import BuiltIn, Setup, compiled

_Values = Annotated[
    Numbers | Annotated[list[Numbers], Field(min_length=1)],
    "a list of finite numbers, or for several inputs one such list a step",
]
_MOST_NUMBERS_EXAMINED = 2_000_000


def rank_of(regressors: Floats) -> int:
    """The rank of the regressors, with each column scaled so that its units do not matter."""
    sizes = np.abs(regressors).max(axis=0, initial=0)
    return int(np.linalg.matrix_rank(regressors / np.where(sizes, sizes, 1))) if sizes.any() else 0


@compiled
@dataclass
class Pattern(Controller, BuiltIn):
    """Repeats given inputs, whatever the estimate."""

    values: _Values = key(REQUIRED, "u₁, u₂, … over one period.")

    def __post_init__(self) -> None:
        if len({np.size(step) for step in self.values}) > 1:
            raise SettingError(
                "values", "has lists of different lengths. Give each input a number."
            )
        self.rows: Floats = np.array(self.values, float).reshape(len(self.values), -1)
        """A row a step, and a column an input."""
        self.input_scale = float(np.sqrt(np.mean(self.rows**2))) or 1.0

    def settle(self, setup: Setup) -> list[str]:
        inputs = self.rows.shape[1]
        if inputs != setup.inputs:
            raise SettingError(
                "values",
                f"gives {inputs} input{'s' * (inputs > 1)} a step, and the plant has "
                f"{setup.inputs}. Write a list a step, with a number for each input.",
            )
        examined = setup.model is None and self.is_short(setup)
        if examined and (rank := rank_of(self.regressors(setup))) < setup.size:
            return [
                f"The pattern excites {rank} of θ's {setup.size} directions, so θ cannot be "
                "identified. Give a longer or a more varied controller.values."
            ]
        return []

    def is_short(self, setup: Setup) -> bool:
        """Whether all its regressors can be examined, just for a warning, in a moment."""
        return len(self.rows) * setup.size <= _MOST_NUMBERS_EXAMINED

    def regressors(self, setup: Setup) -> Floats:
        """φ in each phase, once the first steps have passed."""
        period = len(self.rows)
        lags = self.rows[(np.arange(period)[:, None] - np.arange(setup.order)) % period]
        return np.hstack([lags.mT.reshape(period, -1), np.ones((period, int(setup.offset)))])

    def control(
        self, step: int, regressor: Floats, estimator: Estimator, rng: np.random.Generator
    ) -> Floats:
        return self.rows[(step - 1) % len(self.rows)]
