"""The estimator whose intervals hold the truth under any attacker who lacks the key."""

import copy as copying
from dataclasses import dataclass

import numpy as np

from cpssim.compiler.jit import apart, kernel
from cpssim.detectors.bands import band_of
from cpssim.errors import SettingError
from cpssim.estimators.base import Intervals, Word, check_reading, word_of
from cpssim.estimators.posterior import PosteriorEstimator
from cpssim.estimators.posterior.inflation import begin_inflation, inflate_covariance
from cpssim.estimators.posterior.scaling import extend
from cpssim.estimators.recursive import RecursiveEstimator
from cpssim.estimators.robust.equation import PAIR, WORD_PAIR, add_pair, find_root, new_equation
from cpssim.estimators.robust.forecast import (
    PARTITIONS,
    forecast_and_learn,
    locate,
    new_forecasters,
    steer_pilot,
)
from cpssim.estimators.robust.intervals import (
    anytime_quantiles,
    ratio_intervals,
    stretches_of,
    widened,
)
from cpssim.estimators.robust.sandwich import compress_half, follow_root
from cpssim.estimators.routes import RatesSetting, count_probe
from cpssim.keys.settings import key
from cpssim.numerics.arrays import NO_BIT, Floats, Integers, Records
from cpssim.numerics.linalg import copy, dot
from cpssim.part import Reading, Setup, compiled
from cpssim.sensors.threshold import level_of
from cpssim.sensors.words import bit_at, nearest_edge

_FIRST_REFIT, _ALWAYS_SEARCH = 64, 1024  # pairs
_SOLVES_A_DOUBLING, _LONGEST_STRIDE = 128, 256
# The output's variance under the covariance, as a share of the noise's, below which the equation
# has one root; and below which it is as good as linear over the intervals.
_SETTLED_VARIANCE, _LINEAR_VARIANCE = 0.25, 0.0025


@compiled
@dataclass
class Robust(PosteriorEstimator):
    """Given an exact model and white noise, its anytime intervals hold θ under any attacker with
    neither the key nor the present output.

    The estimate itself can be biased. It needs `covert` probes, and no tuning.

    Examples
    --------
    >>> estimator = cpssim.estimators.Robust()
    >>> scenario = cpssim.load_scenario("quickstart").replace({"plant.theta": [1.0, -1.0]})
    >>> simulation = cpssim.Simulation(scenario.replace(estimator=estimator, insertion="covert"))
    >>> simulation.step(5000)
    >>> simulation.estimator.theta.round()
    array([ 1., -1.])
    """

    rates: RatesSetting | None = key(None, 'It takes only "probes".')

    rate_errors = RecursiveEstimator.rate_errors

    def prepare(self, setup: Setup) -> None:
        super().prepare(setup)
        shared, size = self._posterior, len(self._prior)
        self._width = max(sensor.width for sensor in setup.sensors)
        lanes = self._width * len(setup.sensors)  # each place of each sensor has its own forecast
        capacity = min(max(32768 * self._width, 512 * lanes), 2**23 // (size + 4))  # 64 MiB
        pairs = np.empty(capacity, WORD_PAIR if self._if_words else PAIR)
        self._equation = new_equation(shared, np.empty((capacity, size)), pairs)
        self._room = capacity - self._width + 1  # a word that begins within it still fits
        self._steered = all(sensor.steered for sensor in setup.sensors)
        shared.progress["next_refit"], self._next_solve = _FIRST_REFIT, 0
        if self._steered:
            begin_inflation(shared)
        self._probes = np.zeros((lanes, 2), np.int64)  # each one's last step, and v
        self._cells, self._weights = new_forecasters(lanes)
        self._places = np.zeros((lanes, PARTITIONS), np.int64)
        self._sizes = np.where(setup.regressor_scale > 0, setup.regressor_scale, 1.0)
        self._pilot = np.zeros(setup.size)
        self._extended, self._last_root = np.empty(size), self._believed().copy()
        self._inflation, self._nothing = np.zeros((2, size, size))
        self._regular = False

    def update(self, reading: Reading) -> None:
        sent, sensor = check_reading(reading, len(self.theta), len(self._routes)), reading.sensor
        if sent != NO_BIT:
            count_probe(self._routes, sensor, sent, reading.bit)
            if not 0 <= reading.place < self._width:
                raise IndexError("reading.place is not a place of the sensor's word")
            probe = self._probes[sensor * self._width + reading.place]
            probe[0], probe[1] = reading.step, 1 if sent == reading.bit else -1
            return
        regressor, threshold, scale = reading.regressor, reading.threshold, reading.noise_scale
        if self._fits_noise:
            extend(regressor, self._sensing.sensors, sensor, threshold, self._extended)
            regressor, threshold, scale = self._extended, 0.0, 1.0
        equation, point = self._equation, self._believed()
        seen = _take_pairs(
            point,
            equation.routes,
            equation.tables,
            equation.progress,
            equation.regressors,
            equation.bits,
            equation.sums,
            equation.score,
            self._cells,
            self._weights,
            self._places,
            self._probes,
            self._sizes,
            self._pilot,
            sensor,
            sensor * self._width,
            reading.step,
            regressor,
            reading.bit,
            word_of(self._if_words, reading),
            threshold,
            scale,
        )
        if seen < self._next_solve or not seen:
            return
        now = equation.progress[0]
        if seen >= now["next_refit"]:
            self._refit()
        self._follow_root()
        stride = min(seen // _SOLVES_A_DOUBLING + 1, _LONGEST_STRIDE)
        self._next_solve = min(seen + stride, int(now["next_refit"]))
        self._publish_estimate()

    def intervals(self) -> tuple[Floats, Floats]:
        """Give 95% intervals for θ that are valid whenever they are asked for.

        This cannot be called from compiled code, and leaves the estimator as it is.

        Returns
        -------
        low, high : ndarray
            Each parameter's ends. Where the bits do not determine it, they are those of `bounds`,
            or infinite.
        """
        _, low, high = copying.deepcopy(self)._final_intervals()
        assert low is not None and high is not None
        return low, high

    def _publish_estimate(self) -> None:
        self._publish(self._if_fitted, 1.0)
        if not self._fits_noise:
            self._keep_within(self._if_bounded)

    @apart
    def _follow_root(self) -> None:
        equation, sizes = self._equation, self._variance_weights
        self._regular = follow_root(equation, self._believed(), sizes, self._inflation)

    def _is_within(self, limit: float) -> bool:
        """Whether A is regular, and the output's variance is below this share of the noise's."""
        variance = 0.0
        for i in range(len(self._inflation)):
            variance += self._equation.covariance[i, i] * self._variance_weights[i]
        return self._regular and variance < limit

    def _solve_afresh(self) -> None:
        few = self._equation.progress[0]["seen"] <= _ALWAYS_SEARCH
        find_root(self._equation, self._believed(), few or not self._is_within(_SETTLED_VARIANCE))
        _clear(self._inflation)
        self._follow_root()

    @apart
    def _refit(self) -> None:
        equation, point, now = self._equation, self._believed(), self._equation.progress[0]
        while True:
            self._solve_afresh()
            if now["kept"] < self._room:
                break
            compress_half(equation, point, self._is_within(_SETTLED_VARIANCE))
        wait = now["seen"]
        if self._steered:
            _clear(equation.covariance)
            wait = inflate_covariance(equation, point, self._last_root, self._nothing)
            for i in range(len(point)):
                copy(equation.covariance[i], self._inflation[i])
        now["next_refit"] = now["seen"] + min(wait, self._room - now["kept"])

    def _final_intervals(self) -> Intervals:
        equation, point = self._equation, self._believed()
        linear = self._is_within(_LINEAR_VARIANCE)
        if not linear and equation.progress[0]["kept"]:
            self._solve_afresh()
            self._publish_estimate()
        variances = np.diag(equation.covariance)
        critical = anytime_quantiles(variances * self._variance_weights)
        stretches = np.ones((2, len(point)))
        if not linear:
            stretches = stretches_of(equation, point, equation.covariance, critical)
        if self._fits_noise:
            stretches, critical = np.full((2, 1), stretches.max()), critical.max(keepdims=True)
            factor = min((stretches[0, 0] * critical[0]) ** 2, 1e100)
            low, high = ratio_intervals(point, factor * equation.covariance)
            low[-1], high[-1] = low[-1] + self._centre, high[-1] + self._centre
        else:
            below, above = stretches * critical * np.sqrt(variances)
            low, high = point - below, point + above
        errors = widened(np.sqrt(np.diag(self._theta_covariance)), stretches, critical)
        low, high = np.minimum(low, self.theta), np.maximum(high, self.theta)
        return Intervals(errors, *self._region.clip(np.array([low, high])))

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
        if setup.noise_fitted:
            sizes = np.append(setup.regressor_scale, setup.noise_deviation)
        self._variance_weights = sizes**2
        return super()._settle(setup)


@kernel
def _clear(matrix: Floats) -> None:
    for i in range(len(matrix)):
        for j in range(len(matrix)):
            matrix[i, j] = 0.0


@kernel
def _take_pairs(
    point: Floats,
    routes: Records,
    tables: Floats,
    progress: Records,
    regressors: Floats,
    pairs: Records,
    sums: Floats,
    score: Floats,
    cells: Records,
    weights: Floats,
    places: Integers,
    probes: Integers,
    sizes: Floats,
    pilot: Floats,
    sensor: int,
    first_lane: int,
    step: int,
    regressor: Floats,
    bit: int,
    word: Word | None,
    threshold: float,
    scale: float,
) -> int:
    """Keep a measurement's pairs, and add their terms at `point`. Return how many there have been,
    or 0 if it has none: a pair with a lost bit is left out whole.
    """
    now, route, output = progress[0], routes[sensor], dot(regressor, point)
    width, before = 1, now["seen"]
    if word is not None:
        width = route["width"]
    for place in range(width):
        lane, pair, level = first_lane + place, pairs[now["kept"]], level_of(route, threshold)
        if word is not None:
            bit = bit_at(word[0], width, place)
            pair["place"], pair["continues"] = place, now["seen"] > before
            pair["middle"], pair["spacing"] = level, word[2]
            level += nearest_edge(route, place, level - output, word[2])
        if probes[lane, 0] != step or bit == NO_BIT:
            continue
        intact = probes[lane, 1]
        guess = locate(places[lane], band_of(route, level - output, scale), regressor, sizes, pilot)
        pair["forecast"] = forecast_and_learn(cells[lane], weights[lane], places[lane], intact)
        pair["sensor"], pair["measured"], pair["intact"] = sensor, 2 * bit - 1, intact
        pair["level"], pair["inverse_scale"] = level, 1 / scale
        copy(regressor, regressors[now["kept"]])
        add_pair(routes, tables, pair, regressor, point, 1.0, sums, score)
        now["kept"] += 1
        now["seen"] += 1
        if place == 0:  # in every code, that bit rises with the level
            error = pair["forecast"] * pair["measured"] - guess
            steer_pilot(pilot, regressor, sizes, error, now["seen"])
    return int(now["seen"]) if now["seen"] > before else 0
