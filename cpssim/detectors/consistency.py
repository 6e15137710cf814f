"""The detector of bits that no even-handed attack on the model could have produced."""

import functools
import math
from dataclasses import dataclass

import numba
import numpy as np

from cpssim.compiler.jit import formula, kernel, routine
from cpssim.detectors import bands
from cpssim.detectors.base import SequentialDetector, pooled
from cpssim.detectors.fit import find_fit, log_likelihood
from cpssim.estimators.base import Estimator, check_reading
from cpssim.numerics.arrays import NO_BIT, Floats, Records
from cpssim.numerics.binomial import log_marginal
from cpssim.numerics.linalg import copy, dot
from cpssim.part import Reading, Setup, compiled
from cpssim.sensors.threshold import Sensing

# A route's tallies are tables of 3 × 2, which count bits by what was sent (0, 1, NO_BIT) and what
# was received: this epoch's bits by band, then its probes together. The run's wagers follow.
_PROBES, _WAGERS = bands.BANDS, bands.BANDS + 1
_BITS_BETWEEN_CHECKS = 128
_LONGEST_EPOCH, _SHORTEST_EPOCH = 8192, 256  # measurements
_NUMBERS_KEPT = 2**23

_PROGRESS = np.dtype(
    [
        ("seen", "i8"),  # bits taken in
        ("kept", "i8"),  # measurements of this epoch
        ("scored", "i8"),  # those of them that `log_likelihood` covers
        ("log_likelihood", "f8"),  # under the route's last fit
    ]
)


@compiled
@dataclass
class Consistency(SequentialDetector):
    """Alarms when measurements contradict the probes or the model, or probes' errors follow φ."""

    def prepare(self, setup: Setup) -> None:
        sensors = len(setup.sensors)
        affordable = _NUMBERS_KEPT // (sensors * (setup.size + 2))
        epoch = min(max(affordable, _SHORTEST_EPOCH), _LONGEST_EPOCH, setup.steps)
        self._size, self._sensing = setup.size, setup.sensing
        # Three tests share the level, and the two that restart share their thirds among the epochs.
        self._limit = self._log_threshold(setup) + math.log(3.0)
        self._epoch_limit = self._limit + math.log(setup.steps // epoch + 1)
        self._progress = np.zeros(sensors, _PROGRESS)
        self._tallies = np.zeros((sensors, _WAGERS + bands.PARTS, 3, 2))
        self._measurements = np.empty((sensors, epoch, setup.size + 2))  # φ, 1 / scale, the bit
        self._fits = np.zeros((sensors, setup.size + 2))  # θ, p, q

    def alarm(self, reading: Reading, estimator: Estimator) -> bool:
        sent = check_reading(reading, self._size, len(self._progress))
        estimate = np.asarray(estimator.theta, np.float64)
        if len(estimate) != self._size:
            raise ValueError("estimator.theta must have one entry for each parameter of θ")
        return _file_bit(
            self._progress,
            self._tallies,
            self._measurements,
            self._sensing,
            estimate,
            reading.sensor,
            reading.regressor,
            sent,
            int(reading.bit),
            reading.noise_scale,
        ) and _run_tests(
            self._progress,
            self._tallies[reading.sensor],
            self._measurements[reading.sensor],
            self._fits[reading.sensor],
            self._sensing,
            estimate,
            reading.sensor,
            self._limit,
            self._epoch_limit,
        )


@kernel
def _file_bit(
    progress: Records,
    tallies: Floats,
    measurements: Floats,
    sensing: Sensing,
    estimate: Floats,
    sensor: int,
    regressor: Floats,
    sent: int,
    bit: int,
    scale: float,
) -> bool:
    """Count a bit, keep it if it is a measurement, and say whether the tests are due."""
    route, own = progress[sensor], tallies[sensor]
    band = bands.band_of(sensing, sensor, dot(regressor, estimate), scale)
    if sent == NO_BIT:
        row = measurements[sensor, route["kept"]]
        copy(regressor, row)
        row[-2], row[-1] = 1 / scale, bit
        route["kept"] += 1
    else:
        own[_PROBES, sent, bit] += 1
        sent, bit = pooled(sensing.sensors[sensor]["masked"] != 0, sent, bit)
        bands.place_wagers(own[_WAGERS:], band, sent, bit)
    own[band, sent, bit] += 1
    route["seen"] += 1
    return bool(route["seen"] % _BITS_BETWEEN_CHECKS == 0 or route["kept"] == measurements.shape[1])


@routine
def _run_tests(
    progress: Records,
    tallies: Floats,
    measurements: Floats,
    fit: Floats,
    sensing: Sensing,
    estimate: Floats,
    sensor: int,
    limit: float,
    epoch_limit: float,
) -> bool:
    """Whether a route fails one of the three tests. A full epoch then makes way for the next."""
    route = progress[sensor]
    rows = measurements[: route["kept"]]
    failed = (
        bands.wagered_log_ratio(tallies[_WAGERS:]) >= limit
        or bands.counted_log_ratio(tallies[: bands.BANDS]) >= epoch_limit
        or _no_model_fits(route, tallies, rows, fit, sensing, estimate, sensor, epoch_limit)
    )
    if len(rows) == len(measurements):
        route["kept"], route["scored"], route["log_likelihood"] = 0, 0, 0.0
        for tally in range(_WAGERS):
            for sent in range(3):
                tallies[tally, sent, 0] = tallies[tally, sent, 1] = 0.0
    return failed


@formula
def _no_model_fits(
    route: np.void,
    tallies: Floats,
    rows: Floats,
    fit: Floats,
    sensing: Sensing,
    estimate: Floats,
    sensor: int,
    limit: float,
) -> bool:
    """Whether Π marginal(band)·Π marginal(probes of a value) ≥ exp(limit)·max L(θ, p, q).

    The last fit bounds the maximum from below, so a search is rarely needed.
    """
    probes, needed = tallies[_PROBES], -limit
    for sent in range(2):
        needed += log_marginal(probes[sent, 0], probes[sent, 1])
    for band in range(bands.BANDS):
        needed += log_marginal(tallies[band, NO_BIT, 0], tallies[band, NO_BIT, 1])
    model, tables = sensing.sensors[sensor], sensing.tables
    fresh, no_score, no_information = rows[route["scored"] :], fit[:0], probes[:0]
    route["log_likelihood"] += log_likelihood(
        model, tables, fresh, probes[:0], fit, 0.0, no_score, no_information
    )
    route["scored"] = len(rows)
    of_probes = log_likelihood(model, tables, rows[:0], probes, fit, 0.0, no_score, no_information)
    if route["log_likelihood"] + of_probes > needed:
        return False
    route["scored"], route["log_likelihood"] = 0, 0.0
    return not _search(sensing, sensor, rows, probes, estimate, needed, fit)


@functools.partial(routine, nogil=False)
def _search(
    sensing: Sensing,
    sensor: int,
    rows: Floats,
    probes: Floats,
    estimate: Floats,
    needed: float,
    fit: Floats,
) -> bool:
    """The search is rare, so it goes through Python, and is not optimised again in each caller."""
    with numba.objmode(found="boolean"):
        found = find_fit(sensing, sensor, rows, probes, estimate, needed, fit)
    return found  # noqa: RET504 (numba cannot return from within the block)
