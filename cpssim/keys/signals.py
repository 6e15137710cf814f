"""Numbers that vary with the step: references, noise scales, rates and drifting parameters."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from cpssim.errors import SettingError
from cpssim.keys.settings import (
    REQUIRED,
    Count,
    NonNegative,
    Number,
    Positive,
    checked,
    choose,
    key,
    parsed_by,
    read,
    read_each,
    written_keys,
)
from cpssim.numerics.arrays import Floats, Integers


class Signal:
    def at(self, steps: Integers) -> Floats:
        """The value at each of `steps`."""
        raise NotImplementedError

    def extremes(self) -> tuple[float, float]:
        """Bounds on the value over all steps."""
        raise NotImplementedError

    @property
    def steady(self) -> float | None:
        """The value, if it never changes."""
        low, high = self.extremes()
        return low if low == high else None

    def to_table(self) -> Any:
        kind = next(name for name, cls in KINDS.items() if cls is type(self))
        return {"kind": kind, **written_keys(self)}


@dataclass(frozen=True, kw_only=True)
class Constant(Signal):
    """The same value at every step; a plain number means this."""

    value: Number = key(REQUIRED, "The value.")

    def at(self, steps: Integers) -> Floats:
        return np.full(len(steps), self.value)

    def extremes(self) -> tuple[float, float]:
        return self.value, self.value

    def to_table(self) -> Any:
        return self.value


@dataclass(frozen=True, kw_only=True)
class Sine(Signal):
    """mean + amplitude · sin(2πk / period + phase)."""

    amplitude: Number = key(1.0, "Half the swing.")
    period: Positive = key(1000.0, "Steps in one cycle.")
    mean: Number = key(0.0, "The middle of the swing.")
    phase: Number = key(0.0, "In radians.")

    def at(self, steps: Integers) -> Floats:
        return self.mean + self.amplitude * np.sin(2 * np.pi * steps / self.period + self.phase)

    def extremes(self) -> tuple[float, float]:
        return self.mean - abs(self.amplitude), self.mean + abs(self.amplitude)


@dataclass(frozen=True, kw_only=True)
class Step(Signal):
    """A jump from one value to another."""

    before: Number = key(0.0, "The value before the jump.")
    after: Number = key(1.0, "The value from the jump on.")
    start: Count = key(REQUIRED, "The first step with the new value.")

    def at(self, steps: Integers) -> Floats:
        return np.where(steps < self.start, self.before, self.after)

    def extremes(self) -> tuple[float, float]:
        return min(self.before, self.after), max(self.before, self.after)


@dataclass(frozen=True, kw_only=True)
class Ramp(Step):
    """A straight line from one value to another, level on either side."""

    before: Number = key(0.0, "The value up to `start`.")
    after: Number = key(1.0, "The value from `stop` on.")
    start: Count = key(1, "The step at which the ramp begins.")
    stop: Count = key(REQUIRED, "The step at which it ends.")

    def __post_init__(self) -> None:
        if self.stop <= self.start:
            raise SettingError("stop", f"must come after start, which is {self.start}.")

    def at(self, steps: Integers) -> Floats:
        return np.interp(steps, [self.start, self.stop], [self.before, self.after])


@dataclass(frozen=True, kw_only=True)
class Power(Signal):
    """value · k^−decay."""

    value: Number = key(1.0, "The value at step 1.")
    decay: NonNegative = key(REQUIRED, "The exponent.")

    def at(self, steps: Integers) -> Floats:
        return self.value * steps ** -float(self.decay)

    def extremes(self) -> tuple[float, float]:
        limit = 0.0 if self.decay else self.value
        return min(limit, self.value), max(limit, self.value)


KINDS: dict[str, type[Signal]] = {
    "constant": Constant,
    "sine": Sine,
    "step": Step,
    "ramp": Ramp,
    "power": Power,
}


def read_signal(value: Any) -> Signal:
    if isinstance(value, Mapping):
        return read(choose(KINDS, value.get("kind", "constant")), value, also=("kind",))
    return Constant(value=checked(Number, value))


def _read_rate(value: Any) -> Signal:
    signal = read_signal(value)
    low, high = signal.extremes()
    if low < -1e-12 or high > 1 + 1e-12:
        raise SettingError("", f"must stay from 0 to 1, but reaches {low if low < 0 else high:g}.")
    return signal


Varying = Annotated[Signal, parsed_by(read_signal), "a number or a signal"]
Varyings = Annotated[
    Any,
    parsed_by(lambda v: read_each(read_signal, v) if isinstance(v, list) else read_signal(v)),
    "a number or a signal, or a list of them",
]
VaryingRate = Annotated[Signal, parsed_by(_read_rate), "a number or a signal, from 0 to 1"]


def sample_steps(steps: int, count: int = 256) -> Integers:
    """Steps spread evenly over a run, for averaging a signal."""
    return np.unique(np.linspace(1, steps, count).round().astype(np.int64))


def table_of(signals: Sequence[Signal], steps: Integers) -> Floats:
    """A column a signal, and a row a step; or a single row if none of them changes."""
    steady = all(signal.steady is not None for signal in signals)
    return np.column_stack([signal.at(steps[:1] if steady else steps) for signal in signals])


@functools.lru_cache(maxsize=8)
def tabulated(signals: tuple[Signal, ...], steps: range) -> Floats:
    """`table_of`, shared by the runs that ask for the same steps. It must not be changed."""
    return table_of(signals, np.arange(steps.start, steps.stop))
