"""Finding periodic probes in a stream of bits, from the values and their order alone."""

import functools
import math

import numba
import numpy as np
from scipy.special import rel_entr

from cpssim.compiler.jit import routine
from cpssim.numerics.arrays import Flags, Floats, Integers

_FIRST_LOOK, _LAST_LOOK = 256, 32_768  # bits; the stream is studied whenever its length doubles
_FEWEST_REPEATS = 16
_COST_OF_A_POSITION = 3.0  # in χ², of which chance alone gives each position 1


class Eavesdropper:
    """Collects a stream, and keeps its best guess of where the probes lie."""

    def __init__(self) -> None:
        self._places, self._bits = np.empty((2, _LAST_LOOK), np.int64)
        self._heard, self._next_look = 0, _FIRST_LOOK
        self._period, self._is_probe = 1, np.zeros(_LAST_LOOK // _FEWEST_REPEATS, bool)

    def hear(self, index: int, bit: int) -> None:
        if self._next_look > _LAST_LOOK:
            return
        self._places[self._heard], self._bits[self._heard] = index, bit
        self._heard += 1
        if self._heard == self._next_look:
            self._period = _look(self._places, self._bits, self._heard, self._is_probe)
            self._next_look *= 2

    def takes_for_probe(self, index: int) -> bool:
        return bool(self._is_probe[index % self._period])


@functools.partial(routine, nogil=False)
def _look(places: Integers, bits: Integers, heard: int, is_probe: Flags) -> int:
    """Store the guess, and return its period. Numba has no FFT, so this returns to Python."""
    with numba.objmode(period="int64"):
        found = find_probes(places[:heard], bits[:heard])
        is_probe[: len(found)], period = found, len(found)
    return period


def find_probes(places: Integers, bits: Integers) -> Flags:
    """For each position in the stream's period, whether it holds a probe.

    At least half of the positions hold measurements, so the median share of ones, m, is theirs.
    A position with n bits and a share r is a probe if n·KL(r ‖ m) > log(length of the stream).
    """
    if bits.min() == bits.max():
        return np.zeros(1, bool)
    period = _period(places, (bits - bits.mean()) / bits.std())
    counts = np.bincount(places % period, minlength=period)
    shares = np.bincount(places % period, bits, period) / np.maximum(counts, 1)
    usual = np.clip(np.median(shares), 1 / len(bits), 1 - 1 / len(bits))
    surprise = counts * (rel_entr(shares, usual) + rel_entr(1 - shares, 1 - usual))
    return np.asarray(surprise > math.log(len(bits)))


def _period(places: Integers, scores: Floats) -> int:
    """The period L whose positions differ most: χ² = (L/n)·Σ_m r(mL), with r the correlogram."""
    series = np.zeros(places.max() + 1)
    series[places] = scores
    power = np.abs(np.fft.rfft(series, 2 * len(series))) ** 2
    correlogram = np.fft.irfft(power)[: len(series)]

    def merit(period: int) -> float:
        between = period * (2 * correlogram[::period].sum() - correlogram[0]) / len(scores)
        return float(between - _COST_OF_A_POSITION * period)

    return max(range(1, len(scores) // _FEWEST_REPEATS + 1), key=merit)
