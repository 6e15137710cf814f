"""Signals with two levels, under which noise and hiding look exactly alike.

A ceiling on the flags shows hiding only if the signals run on beyond the point where flags begin.
If they jump from "never" to a single upper level, that level may simply lie near the limit.
"""

import numpy as np

from cpssim.numerics.arrays import Flags, Floats

_VALLEY = 0.2  # of the upper level's density
_MOST_FLAGS = 0.7  # the share that the upper level must hold
_FLAT = 0.6  # its lowest quarter's share of raised flags, over that of its highest


def has_two_levels(linear: Floats, ranking: Floats, flags: Flags) -> bool:
    """`linear` is a score that is linear in the signals, so that it makes no gap of its own."""
    low, high = np.median(linear[~flags]), np.median(linear[flags])
    if not low < high:
        return False
    width = (high - low) / 8
    centres = np.linspace(low, high + 4 * width, 49)
    ordered = np.sort(linear)
    counts = ordered.searchsorted(centres + width / 2) - ordered.searchsorted(centres - width / 2)
    valley = int(counts[:33].argmin())
    upper = linear > centres[valley]
    if counts[valley] > _VALLEY * counts[valley:].max() or upper[flags].mean() < _MOST_FLAGS:
        return False
    quarters = np.array_split(flags[upper][np.argsort(ranking[upper], kind="stable")], 4)
    return bool(len(quarters[-1]) and quarters[0].mean() > _FLAT * quarters[-1].mean())
