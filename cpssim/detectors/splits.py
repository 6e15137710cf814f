"""What the detectors that read only probes share: the counts so far, and at some past moments.

Tally 0 holds the present counts, and tally 1 those of the start. A split is made after every
SPACING probes. The older the splits, the fewer are kept, so memory grows as log(steps), and a
kept split lies near any past moment, relative to its age.
"""

import math
from dataclasses import dataclass

import numpy as np

from cpssim.compiler.jit import formula
from cpssim.detectors.base import SequentialDetector
from cpssim.numerics.arrays import Floats
from cpssim.part import Setup

SPACING = 16
NOW, START = range(2)


@dataclass
class ProbeDetector(SequentialDetector):
    """A built-in detector that reads only probes."""

    def prepare(self, setup: Setup) -> None:
        splits = setup.steps // SPACING + 1
        self._size = setup.size
        self._limit = self._log_threshold(setup) + math.log(splits)
        self._tallies = np.zeros((len(setup.sensors), START + 1 + 2 * splits.bit_length(), 2, 2))


@formula
def count_probe(tallies: Floats, sent: int, bit: int) -> bool:
    """Count a probe by the values sent and received, and say whether a split is due."""
    tallies[NOW, sent, bit] += 1
    return _counted(tallies) % SPACING == 0


@formula
def keep_split(tallies: Floats) -> None:
    """Copy the present counts. Of the splits numbered odd·2^level, the latest two are kept."""
    number, level = _counted(tallies) // SPACING, 0
    while not number >> level & 1:
        level += 1
    row = min(START + 1 + 2 * level + (number >> (level + 1) & 1), len(tallies) - 1)
    for sent in range(2):
        for bit in range(2):
            tallies[row, sent, bit] = tallies[NOW, sent, bit]


@formula
def _counted(tallies: Floats) -> int:
    return int(tallies[NOW, 0, 0] + tallies[NOW, 0, 1] + tallies[NOW, 1, 0] + tallies[NOW, 1, 1])
