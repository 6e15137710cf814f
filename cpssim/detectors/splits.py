"""What the detectors that read only probes share: the counts so far, and at some past moments.

Tally 0 holds the present counts, and tally 1 those of the start. A split is made after every
SPACING probes. The older the splits, the fewer are kept, so memory grows as log(steps), and a
kept split lies near any past moment, relative to its age.
"""

from dataclasses import dataclass

from cpssim.compiler.jit_linking import inner
from cpssim.detectors.base import Needs, SequentialDetector
from cpssim.numerics.arrays import Floats
from cpssim.part import Setup

SPACING = 16
NOW, START = range(2)


@dataclass
class ProbeDetector(SequentialDetector):
    """A built-in detector that reads only probes."""

    def needs(self, setup: Setup) -> Needs:
        splits = setup.steps // SPACING + 1
        return Needs(trials=splits, tallies=START + 1 + 2 * splits.bit_length())


@inner
def keep_split(tallies: Floats, number: int) -> None:
    """Copy the present counts. Of the splits numbered odd·2^level, the latest two are kept."""
    level = 0
    while not number >> level & 1:
        level += 1
    row = START + 1 + 2 * level + (number >> (level + 1) & 1)
    for sent in range(2):
        for bit in range(2):
            tallies[row, sent, bit] = tallies[NOW, sent, bit]
