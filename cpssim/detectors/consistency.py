"""The detector of bits that no even-handed attack on the model could have produced."""

import math
from dataclasses import dataclass

import numpy as np

from cpssim.compiler.jit import kernel
from cpssim.detectors import bands
from cpssim.detectors.base import SequentialDetector, pooled
from cpssim.detectors.fit import find_fit, log_likelihood
from cpssim.estimators.base import Estimator, check_reading
from cpssim.estimators.posterior.scaling import extend
from cpssim.numerics.arrays import NO_BIT, Floats, Records
from cpssim.numerics.binomial import log_marginal
from cpssim.numerics.linalg import copy, dot
from cpssim.part import Reading, Setup, compiled
from cpssim.sensors.threshold import Sensing, level_of

# A route's tallies are tables of 3 × 2, which count bits by what was sent (0, 1, NO_BIT) and what
# was received: this epoch's bits by band, then its probes together. The run's bets follow.
_PROBES, _BETS = bands.BANDS, bands.BANDS + 1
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
        self._tallies = np.zeros((sensors, _BETS + bands.PARTS, 3, 2))
        # An unknown deviation is one more parameter of the null hypothesis, as in `scaling.py`.
        self._noise_fitted, unknowns = setup.noise_fitted, setup.size + setup.noise_fitted
        self._measurements = np.empty((sensors, epoch, unknowns + 3))  # rows for `log_likelihood`
        self._fits = np.zeros((sensors, unknowns + 2))  # θ, p, q
        self._start = np.empty(unknowns)

    def alarm(self, reading: Reading, estimator: Estimator) -> bool:
        sent = check_reading(reading, self._size, len(self._progress))
        estimate = np.asarray(estimator.theta, np.float64)
        if len(estimate) != self._size:
            raise ValueError("estimator.theta must have one entry for each parameter of θ")
        sensor, sensing = reading.sensor, self._sensing
        tallies, measurements = self._tallies[sensor], self._measurements[sensor]
        scale = reading.noise_scale
        if self._noise_fitted:
            scale = estimator.noise_std_hat / sensing.sensors[sensor]["spread"]
        if not _file_bit(
            self._progress,
            tallies,
            measurements,
            sensing.sensors,
            estimate,
            sensor,
            reading.regressor,
            sent,
            int(reading.bit),
            reading.threshold,
            scale,
        ):
            return False
        if _errors_follow_output(tallies, self._limit, self._epoch_limit):
            return True
        rows, fit = measurements[: self._progress[sensor]["kept"]], self._fits[sensor]
        needed = _log_marginal(tallies) - self._epoch_limit
        # The last fit bounds the maximum likelihood from below, so a search is rarely needed.
        if _last_fit_passes(self._progress, sensing, sensor, rows, tallies[_PROBES], fit, needed):
            return False
        for i in range(len(self._start)):
            entry = estimate[i] if i < self._size else 1.0
            self._start[i] = entry / scale if self._noise_fitted else entry
        return not find_fit(sensing, sensor, rows, tallies[_PROBES], self._start, needed, fit)


@kernel
def _file_bit(
    progress: Records,
    tallies: Floats,
    measurements: Floats,
    models: Records,
    estimate: Floats,
    sensor: int,
    regressor: Floats,
    sent: int,
    bit: int,
    threshold: float,
    scale: float,
) -> bool:
    """Count a bit, keep it if it is a measurement, and say whether the tests are due."""
    route, model, size = progress[sensor], models[sensor], len(regressor)
    if route["kept"] == len(measurements):  # a new epoch begins
        route["kept"], route["scored"], route["log_likelihood"] = 0, 0, 0.0
        for tally in range(_BETS):
            for value in range(3):
                tallies[tally, value, 0] = tallies[tally, value, 1] = 0.0
    level = level_of(model, threshold)
    band = bands.band_of(model, level - dot(regressor, estimate), scale)
    if sent == NO_BIT:
        row = measurements[route["kept"]]
        if len(row) > size + 3:
            extend(regressor, models, sensor, threshold, row)
            level, scale = 0.0, 1.0
        else:
            copy(regressor, row)
        row[-3], row[-2], row[-1] = 1 / scale, bit, level
        route["kept"] += 1
    else:
        tallies[_PROBES, sent, bit] += 1
        sent, bit = pooled(model["masked"] != 0, sent, bit)
        bands.place_bets(tallies[_BETS:], band, sent, bit)
    tallies[band, sent, bit] += 1
    route["seen"] += 1
    return bool(route["seen"] % _BITS_BETWEEN_CHECKS == 0 or route["kept"] == len(measurements))


@kernel
def _errors_follow_output(tallies: Floats, limit: float, epoch_limit: float) -> bool:
    """Whether the probes' errors depend on the band, over the whole run or in this epoch."""
    return (
        bands.betting_log_ratio(tallies[_BETS:]) >= limit
        or bands.counted_log_ratio(tallies[: bands.BANDS]) >= epoch_limit
    )


@kernel
def _log_marginal(tallies: Floats) -> float:
    """log[Π marginal(a band's measurements)·Π marginal(a value's probes)], which the third test
    sets against the maximum of log L(θ, p, q).
    """
    total = 0.0
    for sent in range(2):
        total += log_marginal(tallies[_PROBES, sent, 0], tallies[_PROBES, sent, 1])
    for band in range(bands.BANDS):
        total += log_marginal(tallies[band, NO_BIT, 0], tallies[band, NO_BIT, 1])
    return total


@kernel
def _last_fit_passes(
    progress: Records,
    sensing: Sensing,
    sensor: int,
    rows: Floats,
    probes: Floats,
    fit: Floats,
    needed: float,
) -> bool:
    """Whether the last fit's log-likelihood is above `needed`. Only new bits are evaluated."""
    route, model, tables = progress[sensor], sensing.sensors[sensor], sensing.tables
    fresh, no_probes, no_score = rows[route["scored"] :], probes[:0], fit[:0]
    route["log_likelihood"] += log_likelihood(
        model, tables, fresh, no_probes, fit, 0.0, no_score, no_probes
    )
    route["scored"] = len(rows)
    of_probes = log_likelihood(model, tables, rows[:0], probes, fit, 0.0, no_score, no_probes)
    if route["log_likelihood"] + of_probes > needed:
        return True
    route["scored"], route["log_likelihood"] = 0, 0.0
    return False
