"""What the parts of a system are told: the setup before a run, and each reading during it."""

import functools
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, TypeVar

import numpy as np

from cpssim.numerics.arrays import Floats
from cpssim.sensors.threshold import Sensing, SensorModel, sensing_of


@dataclass(frozen=True, eq=False)
class Setup:
    """What the designer of the system knows. It holds neither the true θ nor the seed.

    The regressor holds `order` lags of each of `inputs` inputs, one input after another and the
    newest lag first, and then a 1 if the plant has an `offset`.
    """

    steps: int
    order: int
    inputs: int
    offset: bool
    sensors: tuple[SensorModel, ...]
    regressor_scale: Floats
    """The typical size of each entry of the regressor."""

    @property
    def size(self) -> int:
        """The number of parameters in θ."""
        return self.order * self.inputs + self.offset

    @functools.cached_property
    def noise_deviation(self) -> float:
        return float(np.mean([sensor.noise.deviation(self.steps) for sensor in self.sensors]))

    @functools.cached_property
    def theta_scale(self) -> Floats:
        """(|C| + σ) / size of φ_i: the θ_i that would carry the output across the threshold."""
        level = max(abs(sensor.threshold - sensor.noise.loc) for sensor in self.sensors)
        return (level + self.noise_deviation) / self.regressor_scale

    @functools.cached_property
    def sensing(self) -> Sensing:
        return sensing_of(self.sensors)


class Reading(NamedTuple):
    """A bit that has reached the estimation centre, unmasked and paired with its step."""

    bit: int
    probe: int | None
    """The value that was sent, if this is a probe; None for a measurement."""
    step: int
    regressor: Floats
    sensor: int
    noise_scale: float


class Role:
    """A part of the system. Every run gets a fresh instance."""

    _compiled: ClassVar[bool] = False

    def prepare(self, setup: Setup) -> None:
        """Called once before the run's first step."""


class BuiltIn:
    """A kind that ships with cpssim: a dataclass whose fields are its keys."""

    def settle(self, setup: Setup) -> list[str]:
        """Fill the defaults and make the checks that depend on the scenario; return warnings."""
        return []


RoleClass = TypeVar("RoleClass", bound=type[Role])


def compiled(cls: RoleClass) -> RoleClass:
    """Run this attacker, estimator, detector, controller or plant on the compiled engine."""
    cls._compiled = True
    return cls


def is_compiled(cls: type) -> bool:
    """Whether this very class is decorated. A subclass may add any Python, so it must ask anew."""
    return bool(vars(cls).get("_compiled"))
