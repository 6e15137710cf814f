"""The detector of bits that no even-handed attack on the model could have produced."""

import math
from dataclasses import dataclass

from cpssim.compiler.jit_linking import inner, separate
from cpssim.detectors import bands
from cpssim.detectors.account import find_account, measurements_fit, probes_fit
from cpssim.detectors.base import CONSISTENCY, DetectorBank, Needs, SequentialDetector
from cpssim.detectors.coins import log_forecast, pooled
from cpssim.numerics.arrays import NO_BIT, Floats
from cpssim.numerics.linalg import copy, dot
from cpssim.part import Setup

# The tallies: this epoch's bits by band, its probes together, and the whole run's wagers.
_PROBES, _WAGERS = bands.BANDS, bands.BANDS + 1
_BITS_BETWEEN_CHECKS = 128
_LONGEST_EPOCH, _SHORTEST_EPOCH = 8192, 256  # measurements
_NUMBERS_KEPT = 2**23


@dataclass
class Consistency(SequentialDetector):
    """Alarms when measurements contradict the probes or the model, or probes' errors follow φ."""

    code = CONSISTENCY

    def needs(self, setup: Setup) -> Needs:
        affordable = _NUMBERS_KEPT // (len(setup.sensors) * (setup.size + 2))
        epoch = min(max(affordable, _SHORTEST_EPOCH), _LONGEST_EPOCH, setup.steps)
        return Needs(setup.steps // epoch + 1, _WAGERS + bands.PARTS, epoch)


@separate
def is_inconsistent(
    bank: DetectorBank,
    index: int,
    sensor: int,
    regressor: Floats,
    sent: int,
    bit: int,
    scale: float,
    estimate: Floats,
) -> bool:
    """File a bit, and run the tests when they are due."""
    watch = bank.watches[index, sensor]
    tallies, rows = bank.tallies[index, sensor], bank.measurements[index, sensor]
    band = bands.band_of(bank.sensing, sensor, dot(regressor, estimate), scale)
    if sent == NO_BIT:
        row = rows[watch["kept"]]
        copy(regressor, row)
        row[-2], row[-1] = 1 / scale, bit
        watch["kept"] += 1
    else:
        tallies[_PROBES, sent, bit] += 1
        sent, bit = pooled(bank.sensing, sensor, sent, bit)
        bands.place_wagers(tallies[_WAGERS:], band, sent, bit)
    tallies[band, sent, bit] += 1
    watch["seen"] += 1
    if watch["seen"] % _BITS_BETWEEN_CHECKS and watch["kept"] < len(rows):
        return False
    return _check(bank, index, sensor, estimate)


@separate
def _check(bank: DetectorBank, index: int, sensor: int, estimate: Floats) -> bool:
    """Three tests share the level, and the two that restart share their thirds among the epochs."""
    watch, tallies = bank.watches[index, sensor], bank.tallies[index, sensor]
    limit = watch["limit"] + math.log(3.0)
    epoch_limit = limit + math.log(watch["trials"])
    if (
        bands.wagered_evidence(tallies[_WAGERS : _WAGERS + bands.PARTS]) >= limit
        or bands.counted_evidence(tallies[: bands.BANDS]) >= epoch_limit
        or _has_no_account(bank, index, sensor, estimate, epoch_limit)
    ):
        return True
    if watch["kept"] == bank.measurements.shape[2]:
        watch["kept"], watch["scored"], watch["fit"] = 0, 0, 0.0
        for tally in tallies[:_WAGERS]:
            for sent in range(3):
                tally[sent, 0] = tally[sent, 1] = 0.0
    return False


@inner
def _has_no_account(
    bank: DetectorBank, index: int, sensor: int, estimate: Floats, limit: float
) -> bool:
    """Whether Π forecast(band)·Π forecast(probes of a value) ≥ exp(limit)·max L(θ, p, q).

    The last account bounds the maximum from below, so a search is rarely needed.
    """
    watch, tallies = bank.watches[index, sensor], bank.tallies[index, sensor]
    rows = bank.measurements[index, sensor][: watch["kept"]]
    account, probes = bank.accounts[index, sensor], tallies[_PROBES]
    needed = -limit
    for sent in range(2):
        needed += log_forecast(probes[sent, 0], probes[sent, 1])
    for band in range(bands.BANDS):
        needed += log_forecast(tallies[band, NO_BIT, 0], tallies[band, NO_BIT, 1])
    watch["fit"] += measurements_fit(bank.sensing, sensor, rows[watch["scored"] :], account, 0.0)
    watch["scored"] = len(rows)
    if watch["fit"] + probes_fit(probes, account) > needed:
        return False
    watch["scored"], watch["fit"] = 0, 0.0
    return not find_account(bank.sensing, sensor, rows, probes, estimate, needed, account)
