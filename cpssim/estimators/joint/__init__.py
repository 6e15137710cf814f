"""Our estimator: a Gaussian posterior over θ, p and q, filtered by bit and refitted at times."""

import math
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from cpssim.compiler.jit import apart, integer, kernel
from cpssim.estimators.base import Intervals, Word, check_reading, word_of
from cpssim.estimators.joint.belief import age, fade, read_rates, update_belief
from cpssim.estimators.joint.compression import compress
from cpssim.estimators.joint.separation import CRITICAL, separation_stretches
from cpssim.estimators.posterior import PosteriorEstimator
from cpssim.estimators.posterior.inflation import begin_inflation, inflate_covariance
from cpssim.estimators.posterior.log_likelihood import begin_measurement, bit_terms, keep_word
from cpssim.estimators.posterior.map_estimate import fit_map
from cpssim.estimators.posterior.prior import probes_show_contrast
from cpssim.estimators.posterior.scaling import extend, scaled_setup
from cpssim.estimators.region import Region, project_weighted
from cpssim.estimators.robust.intervals import widened
from cpssim.estimators.routes import tally_probe
from cpssim.keys.settings import key, real
from cpssim.keys.signals import sample_steps
from cpssim.numerics.arrays import NEVER, NO_BIT, Floats, Records
from cpssim.numerics.linalg import copy, dot, multiply
from cpssim.numerics.scoring import NEITHER
from cpssim.part import Reading, Setup, compiled
from cpssim.sensors.threshold import level_of

_TOLERANCE, _MOST_STEPS = 0.5, 30  # of a refit
_FIRST_REFIT = 128  # measurements
_REFIT_DECAY = 0.4  # with forgetting, a refit is due once the last one's weight has fallen to this

_SETTLING = 4096  # the fewest measurements after which the refits may stop
_SETTLED_VARIANCE = 0.125  # the output's under the belief, as a share of the noise's
_LINEARISATION_LOSS = 1.15


@compiled
@dataclass
class Joint(PosteriorEstimator):
    """Learns θ and the attacker's rates together, with standard errors. It needs no tuning.

    Examples
    --------
    >>> estimator = cpssim.estimators.Joint(bounds=[-6.0, 6.0])
    >>> scenario = cpssim.load_scenario("quickstart").replace({"plant.theta": [1.0, -1.0]})
    >>> simulation = cpssim.Simulation(scenario.replace(estimator=estimator))
    >>> simulation.step(5000)
    >>> simulation.estimator.theta.round()
    array([ 1., -1.])
    """

    forgetting: Annotated[float, real(ge=0.9, le=1), "a number from 0.9 to 1"] = key(
        1.0, "What a bit's weight is multiplied by at each step: 0.999 remembers about 1,000 steps."
    )

    def prepare(self, setup: Setup) -> None:
        super().prepare(setup)
        self._steered = all(sensor.steered for sensor in setup.sensors)
        self._due = setup.steps * sum(1 - sensor.loss for sensor in setup.sensors)
        self._posterior.progress["next_refit"] = _FIRST_REFIT
        if self._steered:
            begin_inflation(self._posterior)
        self._last_map, self._filtered = self._believed().copy(), self._posterior.covariance.copy()
        # None stands for no forgetting, so that its code is not compiled.
        self._forgetting = None if self.forgetting == 1 else self.forgetting
        self._gradient, self._direction, self._extended = np.empty((3, len(self._prior)))

    def update(self, reading: Reading) -> None:
        sent = check_reading(reading, len(self.theta), len(self._routes))
        regressor, threshold, scale = reading.regressor, reading.threshold, reading.noise_scale
        if self._fits_noise:
            extend(regressor, self._sensing.sensors, reading.sensor, threshold, self._extended)
            regressor, threshold, scale = self._extended, 0.0, 1.0
        posterior = self._posterior
        due = _take_bit(
            self._believed(),
            posterior.covariance,
            posterior.slopes,
            posterior.routes,
            posterior.tables,
            posterior.prior,
            posterior.regressors,
            posterior.bits,
            posterior.compressed,
            posterior.progress,
            posterior.region,
            self._forgetting,
            self._gradient,
            self._direction,
            reading.sensor,
            reading.step,
            regressor,
            sent,
            reading.bit,
            word_of(self._if_words, reading),
            threshold,
            scale,
        )
        if due:
            self._refit()
        self._publish(self._if_fitted, 1.0)

    @apart
    def _refit(self) -> None:
        posterior, mean, forgets = self._posterior, self._believed(), self.forgetting < 1
        for i in range(len(mean)):
            copy(posterior.covariance[i], self._filtered[i])
        trusted = fit_map(posterior, mean, self._points, _TOLERANCE, integer(_MOST_STEPS))
        if (
            trusted
            and not forgets
            and _stop_if_settled(posterior.progress, posterior.covariance, self._variance_weights)
        ):
            return
        now, capacity = posterior.progress[0], len(posterior.bits)
        if forgets or now["kept"] == capacity:
            compress(posterior, mean, self._points[0])
        wait = (
            inflate_covariance(posterior, mean, self._last_map, self._filtered)
            if self._steered
            else now["seen"]
        )
        now["next_refit"] = now["seen"] + min(wait, capacity - now["kept"])

    def _final_intervals(self) -> Intervals | None:
        found = separation_stretches(self._posterior, self._believed(), self._due)
        if found is None:
            return None
        stretches = np.full((2, 1), found.max()) if self._fits_noise else found
        errors = np.sqrt(np.diag(self._theta_covariance))
        return Intervals(widened(errors, stretches, np.array([CRITICAL])))

    def _settle(self, setup: Setup) -> list[str]:
        model = scaled_setup(setup) if setup.noise_fitted else setup
        self._variance_weights = _variance_weights(model)
        return super()._settle(setup)

    def _capacity(self, setup: Setup) -> int:
        wanted = max(8192, min(1024 * setup.size, 32768), 512 * len(setup.sensors))
        return min(wanted, 2**23 // (setup.size + 5))  # 64 MiB


def _variance_weights(setup: Setup) -> Floats:
    """The w for which Σ wᵢ·Pᵢᵢ is the output's variance under the belief, over the noise's.

    They are infinite for noise that is not Gaussian, which gains from refits for much longer.
    """
    noises = {sensor.noise for sensor in setup.sensors}
    if any(noise.kind != "gaussian" for noise in noises):
        return np.full(setup.size, np.inf)
    quietest = min(noise.scales(sample_steps(setup.steps)).min() for noise in noises)
    return (setup.regressor_scale / quietest) ** 2


@kernel
def _take_bit(
    theta: Floats,
    covariance: Floats,
    slopes: Floats,
    routes: Records,
    tables: Floats,
    prior: Records,
    regressors: Floats,
    bits: Records,
    compressed: Floats,
    progress: Records,
    region: Region | None,
    forgetting: float | None,
    gradient: Floats,
    direction: Floats,
    sensor: int,
    step: int,
    regressor: Floats,
    sent: int,
    bit: int,
    word: Word | None,
    threshold: float,
    scale: float,
) -> bool:
    """Update the belief with one bit or word, and say whether a refit is due."""
    now, route, inverse_scale = progress[0], routes[sensor], 1 / scale
    refitting, learnt = now["next_refit"] != NEVER, route["learnt"] != NEITHER
    level = level_of(route, threshold)
    if forgetting is not None and step >= now["next_ageing"]:
        age(covariance, routes, prior, progress, gradient, forgetting, step)
    if sent == NO_BIT:
        if refitting:
            kept = bits[now["kept"]]
            for i in range(len(regressor)):
                regressors[now["kept"], i] = regressor[i]
            kept["sensor"], kept["bit"], kept["level"] = sensor, bit, level
            kept["inverse_scale"] = inverse_scale
            keep_word(word, route, kept)
            kept["p"], kept["q"] = route["p"], route["q"]
            kept["weight"] = 1 / now["decay"]  # the next refit multiplies by the decay until then
            now["kept"] += 1
            now["seen"] += 1
        # Until the sign of 1 − p − q is clear, a measurement waits in memory for a refit.
        usable = route["trusted"] != 0 or probes_show_contrast(route)
    else:
        usable = route["probed"] != 0
        if usable:
            tally_probe(route, sent, bit)
    if usable:
        if learnt and len(routes) > 1:
            read_rates(theta, slopes, route, 2 * sensor)  # other routes have moved θ since
        # A probe is a measurement whose F is 0 or 1.
        below, slope, width, tempering = 1.0 * sent, 0.0, integer(1), 1.0
        if sent == NO_BIT:
            if refitting:  # the output's variance under the belief acts as further noise
                variance = (
                    max(multiply(covariance, regressor, direction), 0.0)
                    * inverse_scale
                    * inverse_scale
                )
                tempering = route["spread"] / math.sqrt(
                    route["spread"] * route["spread"] + variance
                )
            below, slope, width = begin_measurement(
                word, route, tables, level, dot(regressor, theta), inverse_scale, tempering
            )
        p, q, row = route["p"], route["q"], 2 * sensor
        for place in range(width):
            own, p_one, by = bit_terms(word, route, place, bit, below, slope, p, q)
            if width == 1 or own != NO_BIT:
                update_belief(
                    theta,
                    covariance,
                    slopes,
                    gradient,
                    direction,
                    route,
                    row,
                    regressor,
                    p_one,
                    by,
                    own,
                )
        if region is not None:
            project_weighted(theta, covariance, region)
        if learnt:
            read_rates(theta, slopes, route, 2 * sensor)
    due = now["seen"] >= now["next_refit"] or now["decay"] < _REFIT_DECAY
    if forgetting is not None and due:
        fade(bits, compressed, progress)
        now["next_search"] = 0  # the MAP estimate may have moved anywhere
    return bool(due)


@kernel
def _stop_if_settled(progress: Records, covariance: Floats, weights: Floats) -> bool:
    """Stop the refits once the posterior is so narrow that linearising loses nothing more.

    Σ weightᵢ·Pᵢᵢ is the output's posterior variance, over the noise's.
    """
    now, variance = progress[0], 0.0
    for i in range(len(weights)):
        variance += covariance[i, i] * weights[i]
    if not variance < _SETTLED_VARIANCE or now["seen"] < _SETTLING:
        return False
    now["next_refit"] = NEVER
    for i in range(len(weights)):
        for j in range(len(weights)):
            covariance[i, j] *= _LINEARISATION_LOSS  # the bits so far stay linearised at this θ̂
    return True
