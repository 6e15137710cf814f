"""The constraints that any attacker may have on a sensor's stream: a budget and a trigger."""

import math
from dataclasses import dataclass

import numpy as np

from cpssim.compiler.jit import formula
from cpssim.errors import SettingError
from cpssim.keys.settings import Number, key

CONSTRAINT = np.dtype(
    [
        ("budget", "f8"),
        ("triggered", "i8"),  # whether it waits on the output
        ("above", "f8"),
        ("below", "f8"),
        ("start", "i8"),  # its window
        ("stop", "i8"),
        ("seen", "i8"),  # from here on, they change during a run
        ("spent", "i8"),
        ("trigger_step", "i8"),  # the first at which it was free to act, or 0
    ]
)


@dataclass(frozen=True)
class Trigger:
    """The attacker acts only while the plant's latest output meets these."""

    above: Number | None = key(None, "The output must be above this.")
    below: Number | None = key(None, "The output must be below this.")

    def __post_init__(self) -> None:
        if self.above is None and self.below is None:
            raise SettingError("", "is empty. Give above, below, or both for the band between.")
        low, high = self.band
        if low >= high:
            raise SettingError(
                "below", "must exceed above, as both must hold. For either side, use two attackers."
            )

    @property
    def band(self) -> tuple[float, float]:
        low, high = self.above, self.below
        return -math.inf if low is None else low, math.inf if high is None else high


def constraint_of(budget: float | None, when: Trigger | None, start: int, stop: int) -> tuple:
    """A row of CONSTRAINT, before the first bit."""
    band = when.band if when else (-math.inf, math.inf)
    return 1.0 if budget is None else budget, bool(when), *band, start, stop, 0, 0, 0


@formula
def may_act(constraint: np.void, step: int, output: float, counts: bool = True) -> bool:
    """Count a bit, and say whether the attacker may act on it. `output` is NaN before the first.

    A silent slot does not count.
    """
    constraint["seen"] += counts
    if not constraint["start"] <= step <= constraint["stop"]:
        return False
    if not constraint["triggered"]:
        return True
    if not constraint["above"] < output < constraint["below"]:
        return False
    if not constraint["trigger_step"]:
        constraint["trigger_step"] = step
    return True


@formula
def within_budget(constraint: np.void, bit: int, wanted: int) -> int:
    """The bit `wanted`, or `bit` if changing it would exceed the budget."""
    if wanted == bit or constraint["spent"] + 1 > constraint["budget"] * constraint["seen"]:
        return bit
    constraint["spent"] += 1
    return wanted
