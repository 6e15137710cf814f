"""Features in which a code, such as a sensor's "not ready", stands in for a reading."""

from dataclasses import dataclass, field

import numpy as np

from cpssim.logs.codes import codes_in


@dataclass(frozen=True)
class Codes:
    """A code is replaced by its column's median, and a further feature marks where it stood. So
    it has no leverage on the column's weight, and its rows get a level of their own.
    """

    values: dict[int, list[float]] = field(default_factory=dict)
    """By column."""
    medians: dict[int, float] = field(default_factory=dict)

    @classmethod
    def of(cls, features: np.ndarray) -> "Codes":
        values = {i: codes for i, column in enumerate(features.T) if (codes := codes_in(column))}
        medians = {
            i: float(np.median(features[~_is_code(features[:, i], codes), i]))
            for i, codes in values.items()
        }
        return cls(values, medians)

    def apart(self, features: np.ndarray) -> np.ndarray:
        """`features` without the codes, and then a mark for each column that has any."""
        if not self.values:
            return features
        marks = [_is_code(features[:, i], codes) for i, codes in self.values.items()]
        widened = np.column_stack([features, *marks])
        for (i, median), marked in zip(self.medians.items(), marks, strict=True):
            widened[marked, i] = median
        return widened


def _is_code(column: np.ndarray, codes: list[float]) -> np.ndarray:
    # To single precision, since rows may be fitted in one precision and predicted in the other.
    return np.any([np.abs(column - code) <= 1e-7 * abs(code) for code in codes], axis=0)
