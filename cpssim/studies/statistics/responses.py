"""How the step responses identified from bits compare with those of the plant."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cpssim.numerics.arrays import Floats


def step_agreement(cell: Mapping[str, Any], runs: Any) -> tuple[Floats, Floats]:
    """For each run, the cosine ŝᵀs / (‖ŝ‖‖s‖) and the ratio ‖ŝ‖/‖s‖; both 0 if either is zero.

    s holds the plant's step responses to all its inputs, end to end, and ŝ the identified ones.
    """
    order = cell["scenario"]["estimator"]["order"]
    truth = np.array(cell["response"])[:, :order]
    terms = np.column_stack([runs[f"theta_{number + 1}"] for number in range(truth.size)])
    found = terms.reshape(-1, *truth.shape).cumsum(axis=2).reshape(-1, truth.size)
    true = truth.cumsum(axis=1).ravel()
    sizes, size = np.linalg.norm(found, axis=1), np.linalg.norm(true) or np.inf
    return found @ true / np.where(sizes > 0, sizes, np.inf) / size, sizes / size
