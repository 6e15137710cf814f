"""The estimator that an attacker without the key cannot bias."""

from dataclasses import dataclass

import numpy as np

from cpssim.compiler.jit import kernel
from cpssim.detectors.bands import band_of
from cpssim.errors import SettingError
from cpssim.estimators.base import check_reading
from cpssim.estimators.equation import PAIR, Equation, add_pair, find_root
from cpssim.estimators.forecast import (
    PARTITIONS,
    forecast_and_learn,
    locate,
    new_forecasters,
    steer_pilot,
)
from cpssim.estimators.memory import NEVER
from cpssim.estimators.posterior import PosteriorEstimator
from cpssim.estimators.pursuit import begin_pursuit, pursue
from cpssim.estimators.recursive import RecursiveEstimator
from cpssim.estimators.region import project_weighted
from cpssim.estimators.routes import RatesSetting, count_probe
from cpssim.estimators.sandwich import follow_root, invert_the_test, retire_half
from cpssim.estimators.scaling import extend
from cpssim.keys.settings import key
from cpssim.numerics.arrays import NO_BIT, Floats, Integers, Records
from cpssim.numerics.linalg import copy, dot
from cpssim.part import Reading, Setup, compiled
from cpssim.sensors.threshold import level_of

_FIRST_REFIT, _ALWAYS_SEARCH = 64, 1024  # pairs
_SOLVES_A_DOUBLING, _LONGEST_STRIDE = 128, 256
# The output's variance under the covariance, as a share of the noise's, below which the equation
# has one root; and below which it is as good as linear over the intervals.
_SETTLED_VARIANCE, _LINEAR_VARIANCE = 0.25, 0.01
_LAST_SHARE = 256  # the closing refit comes in the last 1/256 of the run


@compiled
@dataclass
class Robust(PosteriorEstimator):
    """Under `covert` probes, no attacker without the key can bias it. It needs no tuning."""

    rates: RatesSetting | None = key(None, 'It takes only "probes".')

    rate_errors = RecursiveEstimator.rate_errors

    def prepare(self, setup: Setup) -> None:
        super().prepare(setup)
        shared, size = self._posterior, len(self._prior)
        capacity = min(max(32768, 512 * len(setup.sensors)), 2**23 // (size + 4))  # 64 MiB
        self._equation = Equation(
            routes=shared.routes,
            tables=shared.tables,
            prior=shared.prior,
            progress=shared.progress,
            regressors=np.empty((capacity, size)),
            bits=np.empty(capacity, PAIR),
            covariance=shared.covariance,
            slopes=shared.slopes,
            sums=np.array([np.diag(1 / self._prior["variance"])] * 3),
            score=np.zeros(size),
            retired_sums=np.zeros((3, size, size)),
            retired=np.zeros((2, size)),
            climbing=np.zeros(1, bool),
            matrices=np.zeros((2, size, size)),
            vectors=np.empty((4, size)),
        )
        self._steered = all(sensor.steered for sensor in setup.sensors)
        shared.progress["next_refit"], self._next_solve = _FIRST_REFIT, 0
        if self._steered:
            begin_pursuit(shared)
        self._probes = np.zeros((len(setup.sensors), 2), np.int64)  # each one's last step, and v
        self._cells, self._weights = new_forecasters(len(setup.sensors))
        self._places = np.zeros((len(setup.sensors), PARTITIONS), np.int64)
        self._sizes = np.where(setup.regressor_scale > 0, setup.regressor_scale, 1.0)
        self._pilot = np.zeros(setup.size)
        self._extended, self._last_root = np.empty(size), self._believed().copy()
        self._widths, self._doubt = np.ones(size), np.zeros((size, size))
        self._closing_step, self._sound = setup.steps - setup.steps // _LAST_SHARE, False
        self._nothing = np.zeros((size, size))

    def update(self, reading: Reading) -> None:
        sent, sensor = check_reading(reading, len(self.theta), len(self._routes)), reading.sensor
        if sent != NO_BIT:
            count_probe(self._routes, sensor, sent, reading.bit)
            self._probes[sensor, 0] = reading.step
            self._probes[sensor, 1] = 1 if sent == reading.bit else -1
            return
        if self._probes[sensor, 0] != reading.step:  # a pair with a lost bit is left out whole
            return
        regressor, threshold, scale = reading.regressor, reading.threshold, reading.noise_scale
        if self._fits_noise:
            extend(regressor, self._sensing.sensors, sensor, threshold, self._extended)
            regressor, threshold, scale = self._extended, 0.0, 1.0
        equation, point = self._equation, self._believed()
        seen = _take_pair(
            point,
            equation.routes,
            equation.tables,
            equation.progress,
            equation.regressors,
            equation.bits,
            equation.sums,
            equation.score,
            self._cells[sensor],
            self._weights[sensor],
            self._places[sensor],
            self._sizes,
            self._pilot,
            sensor,
            regressor,
            reading.bit,
            self._probes[sensor, 1],
            threshold,
            scale,
        )
        closing = reading.step >= self._closing_step
        if seen < self._next_solve and not closing:
            return
        now = equation.progress[0]
        if closing:
            self._closing_step = NEVER
        if seen >= now["next_refit"] or (closing and self._is_weak()):
            self._refit(self._closing_step == NEVER)
        self._follow_root()
        stride = min(seen // _SOLVES_A_DOUBLING + 1, _LONGEST_STRIDE)
        self._next_solve = min(seen + stride, int(now["next_refit"]))
        if self._fits_noise:
            self._publish(1.0)
        elif self._bounded:
            project_weighted(point, equation.covariance, self._region)

    def _follow_root(self) -> None:
        equation, sizes = self._equation, self._variance_weights
        self._sound = follow_root(equation, self._believed(), sizes, self._widths, self._doubt)

    def _output_variance(self) -> float:
        variance = 0.0
        for i in range(len(self._widths)):
            variance += self._equation.covariance[i, i] * self._variance_weights[i]
        return variance

    def _is_weak(self) -> bool:
        return not self._sound or self._output_variance() > _LINEAR_VARIANCE

    def _refit(self, closing: bool) -> None:
        equation, point, now = self._equation, self._believed(), self._equation.progress[0]
        settled = self._sound and self._output_variance() < _SETTLED_VARIANCE
        if now["kept"] == len(equation.bits):
            retire_half(equation, point, settled)
        find_root(equation, point, now["seen"] <= _ALWAYS_SEARCH or not settled)
        _reset(self._widths, self._doubt)
        self._follow_root()
        if not self._sound or (closing and self._is_weak()):
            invert_the_test(equation, point, self._widths)
        wait = now["seen"]
        if self._steered:
            _reset(self._extended, equation.covariance)
            wait = pursue(equation, point, self._last_root, self._nothing)
            for i in range(len(point)):
                copy(equation.covariance[i], self._doubt[i])
        now["next_refit"] = now["seen"] + min(wait, len(equation.bits) - now["kept"])

    def _settle(self, setup: Setup) -> list[str]:
        if not all(sensor.masked for sensor in setup.sensors):
            raise SettingError(
                "kind",
                '"robust" needs every sensor\'s probes to be covert, so that an attacker cannot '
                'tell them from measurements. Set insertion.kind = "covert", or use "joint".',
            )
        if self.rates not in (None, "probes"):
            raise SettingError("rates", 'must be "probes" for "robust". Leave it out.')
        sizes = setup.regressor_scale / setup.noise_deviation
        self._variance_weights = (
            np.append(setup.regressor_scale, setup.noise_deviation) if setup.noise_fitted else sizes
        ) ** 2
        return super()._settle(setup)


@kernel
def _reset(widths: Floats, matrix: Floats) -> None:
    for i in range(len(matrix)):
        widths[i] = 1.0
        for j in range(len(matrix)):
            matrix[i, j] = 0.0


@kernel
def _take_pair(
    point: Floats,
    routes: Records,
    tables: Floats,
    progress: Records,
    regressors: Floats,
    pairs: Records,
    sums: Floats,
    score: Floats,
    cells: Floats,
    weights: Floats,
    places: Integers,
    sizes: Floats,
    pilot: Floats,
    sensor: int,
    regressor: Floats,
    bit: int,
    intact: int,
    threshold: float,
    scale: float,
) -> int:
    """Keep a pair, add its terms at `point`, and return how many there have been."""
    now, route = progress[0], routes[sensor]
    pair, level = pairs[now["kept"]], level_of(route, threshold)
    band = band_of(route, level - dot(regressor, point), scale)
    guess = locate(places, band, regressor, sizes, pilot)
    pair["forecast"] = forecast_and_learn(cells, weights, places, intact)
    pair["sensor"], pair["measured"], pair["intact"] = sensor, 2 * bit - 1, intact
    pair["level"], pair["sharpness"] = level, 1 / scale
    copy(regressor, regressors[now["kept"]])
    add_pair(routes, tables, pair, regressor, point, 1.0, sums, score)
    now["kept"] += 1
    now["seen"] += 1
    steer_pilot(pilot, regressor, sizes, pair["forecast"] * pair["measured"] - guess, now["seen"])
    return int(now["seen"])
