"""The one-bit sensor, and the estimation centre's model of it."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cpssim.compiler.jit import formula, kernel
from cpssim.keys.signals import Constant, Signal
from cpssim.numerics.arrays import Floats, Records
from cpssim.numerics.linalg import fused
from cpssim.sensors.distribution import GAUSSIAN, TABLE_SIZE, cdf
from cpssim.sensors.noise import Noise


@dataclass(frozen=True)
class SensorModel:
    """What the defender knows of one sensor and its route to the centre."""

    threshold: float
    """The threshold at step 1."""
    noise: Noise
    probed: bool = False
    masked: bool = False
    rates: tuple[float, float] | None = None
    """The route's true (p, q) on measurements, after unmasking, if they never change."""
    probe_pattern: bytes = b""
    """One period of the insertion's probes, as far as they are public, as signed bytes."""
    signal: Signal | None = None
    """The threshold at every step, if it moves by a plan."""
    steered: bool = False
    """Whether the centre sets the threshold as the run goes."""
    loss: float = 0.0
    """The probability that the route's links lose a bit by themselves, with no attacker."""
    output: int = 0
    """Which of the plant's outputs it measures, from 0."""
    offsets: tuple[float, ...] = (0.0,)
    """Its thresholds are a reading's `threshold` plus its `spacing` times these. They rise."""
    code: str = "gray"
    event_trigger: str | None = None
    """Under "prediction", `rates` are the probabilities that a packet is lost, and is injected."""
    has_encoder: bool = False

    @property
    def levels(self) -> int:
        return len(self.offsets) + 1

    @property
    def words(self) -> tuple[int, ...]:
        """The word that each level is sent as."""
        return words_of(self.code, self.levels)

    @property
    def width(self) -> int:
        """The number of bits in a word."""
        return max(self.words).bit_length()

    @property
    def middle_place(self) -> int:
        """The place whose bit halves the levels best. A word's reading has that one as `bit`."""
        return self.width // 2 if self.code == "thermometer" else 0

    @property
    def may_be_silent(self) -> bool:
        return self.has_encoder or self.event_trigger is not None

    @property
    def moves(self) -> bool:
        return self.steered or self.signal is not None

    @property
    def planned(self) -> Signal:
        """As much of the threshold as is known before the run."""
        return self.signal or Constant(value=self.threshold)

    @property
    def reach(self) -> float:
        """How far the planned threshold goes from the noise's location."""
        shifts = (0.0,) if self.steered else self.offsets
        return max(abs(c + d - self.noise.loc) for c in self.planned.extremes() for d in shifts)


@functools.lru_cache(maxsize=256)
def words_of(code: str, levels: int) -> tuple[int, ...]:
    forms = {"gray": lambda m: m ^ m >> 1, "binary": int, "thermometer": lambda m: (1 << m) - 1}
    return tuple(map(forms[code], range(levels)))  # type: ignore[arg-type]


class Sensing(NamedTuple):
    """Sensor models for compiled code: a record a sensor, and the tables of their noise."""

    sensors: Records
    tables: Floats


SENSOR = np.dtype(
    [
        ("threshold", "f8"),  # NaN if it moves
        ("loc", "f8"),  # the noise's
        ("spread", "f8"),  # of the noise at unit scale, as is the median
        ("median", "f8"),
        ("table", "i8"),
        ("masked", "i8"),
    ]
)


def sensing_of(models: Sequence[SensorModel]) -> Sensing:
    sensors = np.zeros(len(models), SENSOR)
    numbers: dict[tuple[str, object], int] = {}
    tables: list[Floats] = []
    for index, model in enumerate(models):
        noise, standard = model.noise, model.noise.standard
        if standard.table is not None and (noise.kind, noise.shapes) not in numbers:
            numbers[noise.kind, noise.shapes] = len(tables)
            tables.append(standard.table)
        table = numbers.get((noise.kind, noise.shapes), GAUSSIAN)
        threshold = math.nan if model.moves else model.threshold
        sensors[index] = threshold, noise.loc, standard.spread, standard.median, table, model.masked
    return Sensing(sensors, np.array(tables).reshape(-1, TABLE_SIZE))


@formula
def sense(output: float, threshold: float) -> int:
    """s⁰ = 1 if y ≤ C, else 0."""
    return 1 if output <= threshold else 0


@formula
def level_of(model: np.void, threshold: float) -> float:
    """A bit's threshold less the noise's location."""
    if math.isnan(threshold):
        threshold = model["threshold"]
        if math.isnan(threshold):
            raise ValueError("the threshold moves, so a reading or a message must be given its own")
    return threshold - model["loc"]  # type: ignore[no-any-return]


@formula
def standardised(model: np.void, threshold: float, prediction: float, scale: float) -> float:
    """z = (C − the noise's location − φᵀθ)/scale."""
    return fused(prediction, -1 / scale, level_of(model, threshold) * (1 / scale))


@kernel
def probability_below(
    sensing: Sensing, sensor: int, threshold: float, prediction: float, scale: float
) -> float:
    """P(s⁰ = 1) = F(C − φᵀθ), for the prediction φᵀθ and this step's noise scale."""
    model = sensing.sensors[sensor]
    return cdf(sensing.tables, model["table"], standardised(model, threshold, prediction, scale))


@kernel
def probability_of_one(below: float, p: float, q: float) -> float:
    """P(s = 1) = (1 − p − q)·F + q: what tampering makes of P(s⁰ = 1) = F."""
    return fused(1 - p - q, below, q)
