"""Bands of the predicted output, and two tests of whether the probes' errors depend on them.

The estimate only chooses a bit's band, before the bit is read. So a poor estimate costs power,
but raises no false alarm.
"""

import math

import numpy as np

from cpssim.compiler.jit import formula
from cpssim.numerics.arrays import Floats
from cpssim.numerics.binomial import log_marginal, log_max_likelihood

BANDS = 14
_MIDDLE = BANDS // 2
_BAND_WIDTH = 0.5  # in deviations of the noise
# Ranges of bands, each set against the rest. They show a faint dependence sooner than all do.
_PARTS = (*((_MIDDLE - half, _MIDDLE + half) for half in (1, 2, 4)), (0, _MIDDLE))
PARTS = len(_PARTS)

_SHARE, _GAIN, _VARIANCE = range(3)  # the rows of a part's bets; a column for each value sent
_MEMORY = 16.0  # probes
_PRIOR_VARIANCE = 25.0


@formula
def band_of(model: np.void, gap: float, scale: float) -> int:
    """Bands are even in the gap C − φᵀθ̂ over σ, and the outermost two are open."""
    z = (gap / scale - model["median"]) / model["spread"]
    place = z / _BAND_WIDTH + _MIDDLE
    return int(min(place, BANDS - 1.0)) if place > 0 else 0


@formula
def counted_log_ratio(bands: Floats) -> float:
    """log[Π marginal(group) / max likelihood(all)] at the best grouping, over their number."""
    null, best = 0.0, 0.0
    for sent in range(2):
        zeros, ones = _summed(bands, sent, 0, BANDS)
        null += log_max_likelihood(zeros, ones)
        for band in bands:
            best += log_marginal(band[sent, 0], band[sent, 1])
    for first, end in _PARTS:
        parted = 0.0
        for sent in range(2):
            zeros, ones = _summed(bands, sent, 0, BANDS)
            inner_zeros, inner_ones = _summed(bands, sent, first, end)
            parted += log_marginal(inner_zeros, inner_ones)
            parted += log_marginal(zeros - inner_zeros, ones - inner_ones)
        best = max(best, parted)
    return best - null - math.log(PARTS + 1.0)


@formula
def _summed(bands: Floats, sent: int, first: int, end: int) -> tuple[float, float]:
    zeros, ones = 0.0, 0.0
    for band in range(first, end):
        zeros, ones = zeros + bands[band, sent, 0], ones + bands[band, sent, 1]
    return zeros, ones


@formula
def place_bets(bets: Floats, band: int, sent: int, bit: int) -> None:
    """Test by betting: stake a = [band in part] − m on each part, where m is its recent share.

    The gain grows by a·(s − ½), the variance by a²/4, and m by a/16. So the stakes sum to 16·m, and
    a flip rate that is constant, or drifts slowly, cancels from the gain.
    """
    for part in range(PARTS):
        first, end = _PARTS[part]
        stake = (first <= band < end) - bets[part, _SHARE, sent]
        bets[part, _SHARE, sent] += stake / _MEMORY
        bets[part, _GAIN, sent] += stake * (bit - 0.5)
        bets[part, _VARIANCE, sent] += stake * stake / 4


@formula
def betting_log_ratio(bets: Floats) -> float:
    """D²/(2(ρ + V)) − ½·log(1 + V/ρ) at the best bet, less the log of their number.

    D is the least that |Σ a·(s − r)| can be for any rate r. The formula is the log of a normal
    mixture of Hoeffding's supermartingales.
    """
    best = -math.inf
    for bet in bets:
        for sent in range(2):
            excess = max(abs(bet[_GAIN, sent]) - _MEMORY * bet[_SHARE, sent] / 2, 0.0)
            spread = _PRIOR_VARIANCE + bet[_VARIANCE, sent]
            best = max(best, (excess * excess / spread - math.log(spread / _PRIOR_VARIANCE)) / 2)
    return best - math.log(2.0 * PARTS)
