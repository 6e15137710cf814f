"""Features of a log's signals. They are built a few rows at a time, so memory stays bounded."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from sklearn.kernel_approximation import Nystroem

from cpssim.numerics.arrays import Integers

AUTOMATIC = ("raw", "lags", "kernel")
KINDS = ("auto", *AUTOMATIC, "transformer")

_USUAL_LAGS = 20
_USUAL_WIDTH = 400  # the default number of lags falls so as to keep within this many features
_LANDMARKS = 200
_FARTHEST = 10.0  # deviations from the mean


class Features(Protocol):
    @property
    def width(self) -> int: ...

    def __call__(self, rows: Integers) -> np.ndarray:
        """A row of single-precision features for each of `rows`."""


@dataclass(frozen=True, eq=False)
class Signals:
    """Standardised signals with no gaps, one stretch after another, each in order of time.

    A stretch is an unbroken record of one vehicle in one file. These are the `raw` features.
    """

    values: np.ndarray
    starts: Integers
    """For each row, the first row of its stretch."""

    @property
    def width(self) -> int:
        return self.values.shape[1]

    def __call__(self, rows: Integers) -> np.ndarray:
        return self.values[rows]


def signals_of(values: np.ndarray, starts: Integers, training: Integers) -> Signals:
    """Scale by the `training` rows, fill each gap with the stretch's last reading or else the
    median, and limit wild readings so that one glitch cannot flatten a whole signal."""
    scaled = np.zeros(values.shape, np.float32)
    places = np.arange(len(values))
    for index, column in enumerate(values.T):
        known = ~np.isnan(column)
        sample = column[training][known[training]]
        if not len(sample) or sample.min() == sample.max():
            continue
        low, median, high = np.quantile(sample, [0.005, 0.5, 0.995], method="nearest")
        if high > low:
            sample = np.clip(sample, 2 * low - high, 2 * high - low)
        last = np.maximum.accumulate(np.where(known, places, -1))
        filled = np.where(last >= starts, column[last], median)
        scaled[:, index] = np.clip((filled - sample.mean()) / sample.std(), -_FARTHEST, _FARTHEST)
    return Signals(scaled, starts)


@dataclass(frozen=True, eq=False)
class Lags:
    """Each signal now and in the `lags` rows before. A stretch's first row stands for its past."""

    signals: Signals
    lags: int

    @property
    def width(self) -> int:
        return self.signals.width * (self.lags + 1)

    def __call__(self, rows: Integers) -> np.ndarray:
        earlier = rows[:, None] - np.arange(self.lags, -1, -1)
        earlier = np.maximum(earlier, self.signals.starts[rows, None])
        return self.signals.values[earlier].reshape(len(rows), self.width)


def default_lags(signal_count: int) -> int:
    return max(1, min(_USUAL_LAGS, _USUAL_WIDTH // signal_count - 1))


class Kernel:
    """The signals, and Nyström features of the kernel exp(−‖x − x′‖²/2d) over d signals."""

    def __init__(self, signals: Signals, training: Integers, seed: int) -> None:
        self.signals = signals
        count = max(1, min(_LANDMARKS, len(training) // 4))
        landmarks = np.random.default_rng(seed).choice(training, count, replace=False)
        self.map = Nystroem(gamma=0.5 / signals.width, n_components=count, random_state=0)
        self.map.fit(signals(landmarks).astype(float))
        self.width = signals.width + count

    def __call__(self, rows: Integers) -> np.ndarray:
        features = np.empty((len(rows), self.width), np.float32)
        features[:, : self.signals.width] = values = self.signals(rows)
        for first in range(0, len(rows), 4096):
            part = slice(first, first + 4096)
            features[part, self.signals.width :] = self.map.transform(values[part].astype(float))
        return features
