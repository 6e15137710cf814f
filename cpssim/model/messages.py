"""What the nodes send each other, and the clock by which they do so.

Step k begins at time k, and owns two *slots* on each sensor's route, numbered 2k and 2k + 1. They
are at k + ½ and k + 1, or half a step later under a disguise.
"""

from typing import NamedTuple

from cpssim.numerics.arrays import Floats

STEP, HALF_STEP = 1000, 500
"""In ticks of the clock. Delays are rounded to ticks."""
ABSENT = 2**32 - 1
"""In the place of a row's number. Those are unsigned, so that they are not checked for sign."""


class Command(NamedTuple):
    """From the controller to the plant, over the secure uplink."""

    step: int
    inputs: Floats
    thresholds: Floats
    """A row of `History.thresholds`."""


class Sample(NamedTuple):
    """From the plant to a sensor: the noisy output y_k, and its threshold C_k."""

    step: int
    output: float
    threshold: float


class Packet(NamedTuple):
    """One bit on its way from a sensor to the centre. It does not say whether it is a probe.

    In a coded system `sent` and `bit` are whole words, with their flags of loss.
    """

    sensor: int
    slot: int
    index: int  # type: ignore[assignment]
    """Its place among the bits that its sensor has sent."""
    sent: int
    """Its value before any mask, for the record. NO_BIT means that the slot stays empty."""
    bit: int
    """Its value now. A lost bit travels on as NO_BIT, as the centre knows that its slot was due."""
    hop: int
    """The next one to cross, or ABSENT after the last."""
