"""Numbers that a logger writes in place of a reading, such as a sensor's "not ready"."""

import re

import numpy as np

_USUAL = re.compile(r"-?9{2,}(\.9+)?|-[12]0{2,}|-?3276[78]|255|65535|-?214748364[78]|4294967295")
_FEWEST_LEVELS = 10  # with fewer, an outlying level is as likely a state of the signal
_GREATEST_SHARE = 0.25
_MOST_TOGETHER = 3  # as 65534 and 65535 are. More are a second range of readings
_ZERO_GAP = 10.0  # spreads. Zero is what many signals read at rest


def codes_in(column: np.ndarray) -> list[float]:
    """The values that are repeated, and lie far outside the rest of `column`. NaN is a gap.

    Far is further from any other reading than the spread of the column's distinct values.
    """
    levels, counts = np.unique(column[np.isfinite(column)].astype(float), return_counts=True)
    if len(levels) < _FEWEST_LEVELS:
        return []
    rows, trim = counts.sum(), max(_MOST_TOGETHER, len(levels) // 20)
    low, high = levels[trim], levels[-1 - trim]
    # Few levels lose much of their range to the trim, which this gives back.
    spread = (high - low) * 0.9 * (len(levels) - 1) / (len(levels) - 1 - 2 * trim)
    clusters = np.append(0, np.cumsum(np.diff(levels) > spread))
    apart = (np.bincount(clusters)[clusters] <= _MOST_TOGETHER) & ((levels < low) | (levels > high))
    found = apart & (counts >= max(5, np.sqrt(rows) / 10))
    if max(low, -high) < _ZERO_GAP * spread:
        found &= levels != 0
    found |= np.isin(levels, usual_codes(levels)) & (counts > 1)
    return levels[found & (counts <= _GREATEST_SHARE * rows)].tolist()


def usual_codes(values: np.ndarray) -> list[float]:
    """Extremes that loggers are known to use as codes and that lie apart, however often."""
    codes = []
    for extreme in sorted({values.min(), values.max()}) if len(values) else ():
        if _USUAL.fullmatch(f"{extreme:.12g}"):
            rest = values[values != extreme]
            if len(rest) and np.ptp(rest) > 0:
                gap = np.abs(rest - extreme).min()
                if gap > np.ptp(rest) or extreme < 0 <= rest.min():
                    codes.append(float(extreme))
    return codes
