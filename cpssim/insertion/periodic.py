"""The paper's insertion: the same probe positions in every period."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from cpssim.errors import SettingError
from cpssim.insertion.base import Insertion, Patterned
from cpssim.keys.settings import Count, key, whole
from cpssim.numerics.arrays import NO_BIT, Bits, Integers
from cpssim.part import BuiltIn

_LONGEST_PERIOD = 1_000_000

Period = Annotated[int, whole(2, _LONGEST_PERIOD), f"a whole number from 2 to {_LONGEST_PERIOD:,}"]
Positions = Annotated[
    list[Count], Field(min_length=1), "a list of one or more positions from 1 to the period"
]


@dataclass
class ProbeSets(Patterned):
    """The period T and the sets T₀ and T₁."""

    period: Period = key(20, "T, in steps.")
    zeros: Positions | None = key(
        None, "The positions that send a 0. Default: the odd ones in the period's first half."
    )
    ones: Positions | None = key(
        None, "The positions that send a 1. Default: the even ones in the period's first half."
    )

    def __post_init__(self) -> None:
        last = max(2, self.period // 2)
        self.zeros = self.zeros or list(range(1, last + 1, 2))
        self.ones = self.ones or list(range(2, last + 1, 2))
        self.pattern = np.full(self.period, NO_BIT, np.int8)
        for bit, (name, positions) in enumerate((("zeros", self.zeros), ("ones", self.ones))):
            for position in positions:
                self._claim(name, position, bit)

    def _claim(self, name: str, position: int, bit: int) -> None:
        if position > self.period:
            raise SettingError(
                name,
                f"holds position {position}, beyond the period of {self.period}. Use positions "
                f"from 1 to {self.period}, or a longer period.",
            )
        if self.pattern[position - 1] != NO_BIT:
            clash = "twice" if self.pattern[position - 1] == bit else "and so does zeros"
            raise SettingError(
                name, f"holds position {position} {clash}. The sets must not overlap: remove one."
            )
        self.pattern[position - 1] = bit


@dataclass
class Periodic(ProbeSets, Insertion, BuiltIn):
    """The paper's scheme: step k sends a probe if (k − 1) mod T + 1 is in `zeros` or `ones`."""

    def probes(self, steps: Integers, rng: np.random.Generator) -> Bits:
        skipped = (int(steps[0]) - 1) % self.period
        repeated = bytearray(self.pattern) * ((skipped + len(steps)) // self.period + 1)
        return np.frombuffer(repeated, np.int8, len(steps), skipped)
