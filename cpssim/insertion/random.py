"""Insertion at new keyed positions in every period."""

from dataclasses import dataclass

import numpy as np

from cpssim.errors import SettingError
from cpssim.insertion.base import Insertion, Patterned
from cpssim.insertion.periodic import Period, Positions, ProbeSets
from cpssim.keys.settings import Count, key
from cpssim.numerics.arrays import NO_BIT, Bits, Integers
from cpssim.part import BuiltIn, Setup


@dataclass
class Random(Insertion, Patterned, BuiltIn):
    """Shuffles the probes' positions each period. This beats counting bits, but not timing them."""

    period: Period = key(20, "T, in steps.")
    zeros: Count | Positions | None = key(
        None, "How many 0s a period sends; of a list, the length counts. Default: as `periodic`."
    )
    ones: Count | Positions | None = key(None, "How many 1s, likewise.")

    def __post_init__(self) -> None:
        usual = ProbeSets(self.period)
        zeros, ones = _count(self.zeros or usual.zeros), _count(self.ones or usual.ones)
        if zeros + ones > self.period:
            raise SettingError(
                "period",
                f"is {self.period}, too short for {zeros} zeros and {ones} ones, as a step sends "
                "at most one probe. Send fewer, or lengthen it.",
            )
        self.zeros, self.ones = zeros, ones
        self.pattern = np.full(self.period, NO_BIT, np.int8)
        self.pattern[: zeros + ones] = np.arange(zeros + ones) >= zeros

    def prepare(self, setup: Setup) -> None:
        self._unsent: Bits = np.zeros(0, np.int8)

    def probes(self, steps: Integers, rng: np.random.Generator) -> Bits:
        periods = -((len(self._unsent) - len(steps)) // self.period)
        fresh = rng.permuted(np.tile(self.pattern, (periods, 1)), axis=1)
        probes, self._unsent = np.split(np.append(self._unsent, fresh), [len(steps)])
        return probes


def _count(probes: int | list[int] | None) -> int:
    return probes if isinstance(probes, int) else len(probes or ())
