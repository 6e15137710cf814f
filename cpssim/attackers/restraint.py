"""What holds any attacker back, on one sensor's stream: a budget, and a trigger from the plant."""

import math
from dataclasses import dataclass

import numpy as np

from cpssim.compiler.jit import formula
from cpssim.errors import SettingError
from cpssim.keys.settings import Number, key

RESTRAINT = np.dtype(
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


def restraint_of(budget: float | None, when: Trigger | None, start: int, stop: int) -> tuple:
    """A row of RESTRAINT, before the first bit."""
    band = when.band if when else (-math.inf, math.inf)
    return 1.0 if budget is None else budget, bool(when), *band, start, stop, 0, 0, 0


@formula
def is_free(restraint: np.void, step: int, output: float) -> bool:
    """Count a bit, and say whether the attacker may act on it. `output` is NaN before the first."""
    restraint["seen"] += 1
    if not restraint["start"] <= step <= restraint["stop"]:
        return False
    if not restraint["triggered"]:
        return True
    if not restraint["above"] < output < restraint["below"]:
        return False
    if not restraint["trigger_step"]:
        restraint["trigger_step"] = step
    return True


@formula
def afforded(restraint: np.void, bit: int, wanted: int) -> int:
    """`wanted`, unless that would put the share of bits changed so far above the budget."""
    if wanted == bit or restraint["spent"] + 1 > restraint["budget"] * restraint["seen"]:
        return bit
    restraint["spent"] += 1
    return wanted
