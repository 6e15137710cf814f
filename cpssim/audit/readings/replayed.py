"""Readings that repeat another stretch, value for value, while the signals do not."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from cpssim.audit.features import Signals
from cpssim.audit.scanning import by_unit, runs_of
from cpssim.audit.table import Table
from cpssim.numerics.arrays import Floats, Integers

_BITS = 64  # of surprise in a phrase, so that none recurs by chance
_SHORTEST, _LONGEST = 8, 96  # changes of value in a phrase
_LEAST_PHRASES, _LEAST_ROWS = 2, 30
_LEAST_LEVELS = 5
_ALIKE = 0.35  # the distance of two series, over that of unrelated ones


class Copy(NamedTuple):
    rows: Integers
    later: Integers
    """The rows at which its value changes; `earlier` are those that they repeat."""
    earlier: Integers


def copies(table: Table, readings: Floats) -> list[Copy]:
    """Values that are merely held are passed over, since they repeat of themselves."""
    rows = np.flatnonzero(~np.isnan(readings))
    firsts, stops = runs_of(readings[rows])
    codes = np.unique(readings[rows[firsts]], return_inverse=True)[1]
    length = _phrase_length(codes)
    if len(codes) < 2 * length:
        return []
    hashes = np.zeros(len(codes) - length + 1, np.uint64)
    scrambled = pd.util.hash_array(codes)
    for place in range(length):
        hashes = hashes * np.uint64(0x9E3779B97F4A7C15) + scrambled[place : place + len(hashes)]
    _, first_seen, phrases = np.unique(hashes, return_index=True, return_inverse=True)
    repeats = np.flatnonzero(first_seen[phrases] < np.arange(len(hashes)))
    found = []
    # A loop's seam makes new phrases, so gaps of that length are bridged.
    for near in np.split(repeats, np.flatnonzero(np.diff(repeats) > 2 * length) + 1):
        if len(near) < _LEAST_PHRASES * length or len(np.unique(codes[near])) < _LEAST_LEVELS:
            continue
        later, earlier = rows[firsts[near]], rows[firsts[first_seen[phrases[near]]]]
        for part in by_unit(rows[firsts[near[0]] : stops[near[-1] + length - 1]], table.series()):
            own = slice(*later.searchsorted([part[0], part[-1] + 1]))
            if len(part) >= _LEAST_ROWS and len(later[own]) >= length:
                found.append(Copy(part, later[own], earlier[own]))
    return found


def _phrase_length(codes: Integers) -> int:
    shares = np.unique(np.diff(codes), return_counts=True)[1] / max(len(codes) - 1, 1)
    collision = -math.log2(max(float(shares @ shares), 1e-9))
    return min(max(math.ceil(_BITS / max(collision, 1e-9)), _SHORTEST), _LONGEST)


def signals_repeat(copy: Copy, signals: Signals) -> bool:
    """As in a repeated test cycle, or rows that were exported twice."""
    pairs = zip(signals(copy.later).T, signals(copy.earlier).T, strict=True)
    alike = [are_alike(one, other) for one, other in pairs if one.std() + other.std() > 0]
    return 4 * sum(alike) >= 3 * len(alike)


def are_alike(one: np.ndarray, other: np.ndarray) -> bool:
    return bool(np.mean((one - other) ** 2) <= _ALIKE**2 * (one.var() + other.var()))
