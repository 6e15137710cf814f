"""What travels from a sensor to the centre."""

from dataclasses import dataclass
from typing import NamedTuple

from cpssim.attackers.base import Message
from cpssim.engines.route_draws import Tap
from cpssim.numerics.arrays import Floats
from cpssim.part import Reading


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
    # What the centre knows of it without reading it. No attacker sees these.
    sensor: int
    step: int
    regressor: Floats
    threshold: float
    noise_scale: float
    known_rates: tuple[float, float] | None
    is_probe: bool
    sent: int
    """For a measurement, this is only for the record."""
    mask: int
    # What an attacker sees.
    bit: int
    """As it is now. A lost bit travels on as NO_BIT: the silence in its slot."""
    time: float
    index: int
    present_regressor: Floats
    """φ as its slot began, which in a disguised pair's second slot is the next step's."""
    present_threshold: float
    output: float
    """The latest that its sensor had measured by then."""
    # Where it is.
    leg: Leg | None
    """The next link to cross; None at the centre."""
    slot: int
    """Its slot's place in the block."""

    def message(self) -> Message:
        step, half_step = int(self.time - 0.5), self.time % 1 != 0
        inside = self.present_regressor.copy(), self.present_threshold, self.output
        return Message(self.bit, step, self.time, self.index, half_step, *inside)

    def reading(self) -> Reading:
        probe, regressor = self.sent if self.is_probe else None, self.regressor.copy()
        return Reading(
            self.bit, probe, self.step, regressor, self.sensor, self.noise_scale, self.threshold
        )
