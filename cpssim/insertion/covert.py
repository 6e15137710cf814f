"""Insertion that makes probes and measurements look alike."""

from dataclasses import dataclass

import numpy as np

from cpssim.insertion.base import DisguisedInsertion
from cpssim.numerics.arrays import Bits, Flags, Integers
from cpssim.part import BuiltIn


@dataclass
class Covert(DisguisedInsertion, BuiltIn):
    """A probe in every step, swapped with the measurement by a keyed coin, and both masked.

    The key is a stream of random numbers that attackers are not given: a model of a cipher.
    """

    def probes(self, steps: Integers, rng: np.random.Generator) -> Bits:
        return (steps & 1).astype(np.int8)  # the mask hides the pattern

    def disguise(self, count: int, rng: np.random.Generator) -> tuple[Flags, Bits]:
        coins = (8 * rng.random(count)).astype(np.int8)  # three fair bits a step
        pairs = (coins & 3).astype("<u2")  # as pairs of bytes, since strided writes are slow
        pairs |= pairs << 7
        pairs &= 0x101
        return coins >= 4, pairs.view(np.int8)
