"""What travels from a sensor to the centre."""

from dataclasses import dataclass
from typing import NamedTuple

from cpssim.attackers.base import Message
from cpssim.engines.route_draws import Tap
from cpssim.numerics.arrays import Floats


@dataclass(slots=True)
class Label:
    """What the centre knows of a step's bits without reading them. No attacker sees this."""

    sensor: int
    step: int
    regressor: Floats
    noise_scale: float
    known_rates: tuple[float, float] | None


class Leg(NamedTuple):
    """One link of a route during one block of steps. Its lists have an entry a slot."""

    link: int
    attackers: list[tuple[Tap, list[list[int]] | None]]
    """Each with the fates of a 0 and of a 1, unless it decides bit by bit."""
    lost: list[bool] | None
    ticks: list[int] | None
    onward: "Leg | None"


@dataclass(slots=True)
class Packet:
    # Only the sensor and the centre know these.
    label: Label
    is_probe: bool
    sent: int
    mask: int
    # An attacker sees these.
    bit: int
    """As it is now. A lost bit travels on as NO_BIT: the silence in its slot."""
    time: float
    index: int
    regressor: Floats
    # Where it is.
    leg: Leg | None
    """The next link to cross; None at the centre."""
    slot: int
    """Its slot's place in the block."""

    def message(self) -> Message:
        half_step = self.time % 1 != 0
        step = int(self.time - 0.5)
        return Message(self.bit, step, self.time, self.index, half_step, self.regressor.copy())
