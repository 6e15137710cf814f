"""Values that repeat: one value held for long, or a stretch that copies another."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from cpssim.audit.scanning import by_unit, runs_of, usual_interval
from cpssim.audit.table import Table
from cpssim.numerics.arrays import Floats, Integers

LEAST_ROWS, _TIMES_THE_USUAL = 30, 8
_BITS = 64  # of information in an n-gram, so that none recurs by chance
_SHORTEST, _LONGEST = 8, 96  # changes of value in an n-gram
_SURE_NGRAMS = 2
_LEAST_LEVELS = 5
_ALIKE = 0.35  # the distance of two series, over that of unrelated ones


class Copy(NamedTuple):
    rows: Integers
    later: Integers
    """The rows at which its value changes; `earlier` are those that they repeat."""
    earlier: Integers
    is_long: bool
    """Whether it is too long for a smooth signal to have retraced its steps by chance."""


def origin_of(table: Table, source: Integers) -> str:
    if table.trusted[source[0]]:
        return "a trusted log"
    places = table.places[source] + 1
    return f"rows {places.min():,} to {places.max():,}"


def standstills(table: Table, values: Floats, least_rows: int = LEAST_ROWS) -> list[Integers]:
    """Runs of one value that last far longer than one is usually held."""
    rows = np.flatnonzero(~np.isnan(values))
    firsts, stops = runs_of(values[rows], np.diff(table.series()[rows]) != 0)
    lengths = stops - firsts
    usual = np.quantile(lengths, 0.9, method="lower") if len(lengths) >= 10 else 1
    long = lengths >= max(least_rows / usual_interval(~np.isnan(values)), _TIMES_THE_USUAL * usual)
    return [rows[first:stop] for first, stop in zip(firsts[long], stops[long], strict=True)]


def copies(table: Table, readings: Floats) -> list[Copy]:
    """The stretches that repeat earlier ones, found by hashing n-grams of the changes of value.
    A held value counts once, so that it is not taken for a copy of itself.
    """
    rows = np.flatnonzero(~np.isnan(readings))
    firsts, stops = runs_of(readings[rows])
    codes = np.unique(readings[rows[firsts]], return_inverse=True)[1]
    length = _ngram_length(codes)
    if len(codes) < 2 * length:
        return []
    hashes = np.zeros(len(codes) - length + 1, np.uint64)
    scrambled = pd.util.hash_array(codes)
    for place in range(length):
        hashes = hashes * np.uint64(0x9E3779B97F4A7C15) + scrambled[place : place + len(hashes)]
    _, first_seen, ngrams = np.unique(hashes, return_index=True, return_inverse=True)
    repeats = np.flatnonzero(first_seen[ngrams] < np.arange(len(hashes)))
    found = []
    # A loop's seam makes new n-grams, so gaps of that length are bridged.
    for near in np.split(repeats, np.flatnonzero(np.diff(repeats) > 2 * length) + 1):
        if not len(near):
            continue
        # Each n-gram that repeats covers the changes from its first to its last.
        ends = np.append(near, near[-1] + np.arange(1, length))
        sources = first_seen[ngrams[near]]
        sources = np.append(sources, sources[-1] + np.arange(1, length))
        if len(np.unique(codes[ends])) < _LEAST_LEVELS:
            continue
        later, earlier = rows[firsts[ends]], rows[firsts[sources]]
        for part in by_unit(rows[firsts[ends[0]] : stops[ends[-1]]], table.series()):
            own = slice(*later.searchsorted([part[0], part[-1] + 1]))
            if len(later[own]) >= length:
                is_long = len(near) >= _SURE_NGRAMS * length
                found.append(Copy(part, later[own], earlier[own], is_long))
    return found


def _ngram_length(codes: Integers) -> int:
    shares = np.unique(np.diff(codes), return_counts=True)[1] / max(len(codes) - 1, 1)
    collision = -math.log2(max(float(shares @ shares), 1e-9))
    return min(max(math.ceil(_BITS / max(collision, 1e-9)), _SHORTEST), _LONGEST)


def are_alike(one: np.ndarray, other: np.ndarray) -> bool:
    return bool(np.mean((one - other) ** 2) <= _ALIKE**2 * (one.var() + other.var()))
