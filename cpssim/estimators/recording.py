"""Recorded bits, in the form that estimators are fed."""

from typing import NamedTuple

import numpy as np

from cpssim.numerics.arrays import NO_BIT, Bits, Floats, Integers, Records
from cpssim.sensors.words import WORD_FIELDS


class Recording(NamedTuple):
    """Bits in their order of arrival, an entry a bit. Build one with `recording_of`."""

    regressors: Floats
    rows: Integers
    """Each bit's row in `regressors`."""
    steps: Integers
    sensors: Integers
    sent: Bits
    """A probe's value, or NO_BIT for a measurement."""
    received: Bits
    scales: Floats
    thresholds: Floats
    """NaN stands for the sensor's own."""
    words: Records = np.zeros(0, WORD_FIELDS)
    """Empty if every sensor sends a single bit in every step."""


def recording_of(
    regressors: np.ndarray,
    bits: np.ndarray,
    *,
    steps: np.ndarray,
    scales: np.ndarray | float = 1.0,
    thresholds: np.ndarray | float = np.nan,
    probes_sent: np.ndarray | int = NO_BIT,
    probes_received: np.ndarray | int = NO_BIT,
    sensors: np.ndarray | int = 0,
    due: np.ndarray | bool = False,
) -> Recording:
    """A recording from a table with a row for each step and sensor. NO_BIT marks an absent bit.

    Within a step the probes come first, as they do on the downlink. An absent measurement is kept
    where it is `due`.
    """
    count = len(bits)

    def column(values: np.ndarray | float, dtype: type) -> np.ndarray:
        return np.broadcast_to(np.asarray(values, dtype=dtype), count)

    probes, echoes = column(probes_sent, np.int8), column(probes_received, np.int8)
    probed = np.flatnonzero((probes != NO_BIT) & (echoes != NO_BIT))
    measured = np.flatnonzero((bits != NO_BIT) | due)
    rows = np.concatenate([probed, measured])
    sent = np.concatenate([probes[probed], np.full(len(measured), NO_BIT, np.int8)])
    received = np.concatenate([echoes[probed], column(bits, np.int8)[measured]])
    order = np.argsort(steps[rows], kind="stable")
    rows = rows[order]
    return Recording(
        np.require(regressors, np.float64, ["C", "W"]),
        rows,
        column(steps, np.int64)[rows],
        column(sensors, np.int64)[rows],
        sent[order],
        received[order],
        column(scales, np.float64)[rows],
        column(thresholds, np.float64)[rows],
    )
