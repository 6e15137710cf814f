"""What the centre makes of a silent slot under an event trigger, in a run and in a log alike."""

from typing import Any

from cpssim.compiler.jit import formula
from cpssim.numerics.arrays import NO_BIT

SILENT_PROBE = 0
"""Under `prediction`, the probe that is sent as silence. It takes the place of a prediction."""


@formula
def bit_under_prediction(predicted: Any, came: Any) -> Any:
    """A packet says that the prediction was wrong, whatever it holds. For numbers or arrays."""
    return predicted ^ came


@formula
def bit_under_difference(held: int, received: int) -> int:
    """Silence repeats the bit that is held, which is NO_BIT until the first packet."""
    return held if received == NO_BIT else received
