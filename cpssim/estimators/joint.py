"""Our estimator: one Gaussian belief over θ, p and q, filtered bit by bit and refitted at times."""

import math
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from cpssim.compiler.jit import integer, kernel
from cpssim.estimators.base import check_reading
from cpssim.estimators.belief import read_rates, update_belief
from cpssim.estimators.forgetting import age, fade
from cpssim.estimators.memory import NEVER
from cpssim.estimators.mode import fit_mode
from cpssim.estimators.posterior import PosteriorEstimator
from cpssim.estimators.prior import probes_show_contrast
from cpssim.estimators.pursuit import begin_pursuit, pursue
from cpssim.estimators.refit import FIRST_REFIT, REFIT_DECAY, stop_if_settled
from cpssim.estimators.region import Region, project_weighted
from cpssim.estimators.response import response
from cpssim.estimators.retirement import retire
from cpssim.estimators.routes import tally_probe
from cpssim.estimators.scaling import extend, scaled_setup
from cpssim.keys.settings import key, real
from cpssim.keys.signals import sample_steps
from cpssim.numerics.arrays import NO_BIT, Floats, Records
from cpssim.numerics.linalg import copy, dot, multiply
from cpssim.numerics.scoring import NEITHER
from cpssim.part import Reading, Setup, compiled
from cpssim.sensors.threshold import level_of

_TOLERANCE, _MOST_STEPS = 0.5, 30  # of a refit


@compiled
@dataclass
class Joint(PosteriorEstimator):
    """Learns θ and the attacker's rates together, with standard errors. It needs no tuning."""

    forgetting: Annotated[float, real(ge=0.9, le=1), "a number from 0.9 to 1"] = key(
        1.0, "What a bit's weight is multiplied by at each step: 0.999 remembers about 1,000 steps."
    )

    def prepare(self, setup: Setup) -> None:
        super().prepare(setup)
        self._steered = all(sensor.steered for sensor in setup.sensors)
        self._posterior.progress["next_refit"] = FIRST_REFIT
        if self._steered:
            begin_pursuit(self._posterior)
        self._last_mode, self._filtered = self._believed().copy(), self._posterior.covariance.copy()
        # None, so that no forgetting is compiled where there is none.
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
            posterior.retired,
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
            threshold,
            scale,
        )
        if due:
            self._refit()
        if self._fits_noise:
            self._publish(1.0)

    def _refit(self) -> None:
        # These calls are not wrapped, as numba optimises all of a callee again within each caller.
        posterior, mean, forgets = self._posterior, self._believed(), self.forgetting < 1
        for i in range(len(mean)):
            copy(posterior.covariance[i], self._filtered[i])
        sound = fit_mode(posterior, mean, self._points, _TOLERANCE, integer(_MOST_STEPS))
        if (
            sound
            and not forgets
            and stop_if_settled(posterior.progress, posterior.covariance, self._variance_weights)
        ):
            return
        now, capacity = posterior.progress[0], len(posterior.bits)
        if forgets or now["kept"] == capacity:
            retire(posterior, mean, self._points[0])
        wait = (
            pursue(posterior, mean, self._last_mode, self._filtered)
            if self._steered
            else now["seen"]
        )
        now["next_refit"] = now["seen"] + min(wait, capacity - now["kept"])

    def _settle(self, setup: Setup) -> list[str]:
        self._variance_weights = _variance_weights(
            scaled_setup(setup) if setup.noise_fitted else setup
        )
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
    retired: Floats,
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
    threshold: float,
    scale: float,
) -> bool:
    """Update the belief with one bit, and say whether a refit is due."""
    now, route, sharpness = progress[0], routes[sensor], 1 / scale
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
            kept["sharpness"] = sharpness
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
        below, slope, focus = 1.0 * sent, 0.0, 1.0  # a probe is a measurement whose F is 0 or 1
        if sent == NO_BIT:
            if refitting:  # the output's variance under the belief acts as further noise
                variance = (
                    max(multiply(covariance, regressor, direction), 0.0) * sharpness * sharpness
                )
                focus = route["spread"] / math.sqrt(route["spread"] * route["spread"] + variance)
            below, slope = response(route, tables, level, dot(regressor, theta), sharpness, focus)
        update_belief(
            theta,
            covariance,
            slopes,
            gradient,
            direction,
            route,
            2 * sensor,
            regressor,
            below,
            slope,
            bit,
        )
        if region is not None:
            project_weighted(theta, covariance, region)
        if learnt:
            read_rates(theta, slopes, route, 2 * sensor)
    due = now["seen"] >= now["next_refit"] or now["decay"] < REFIT_DECAY
    if forgetting is not None and due:
        fade(bits, retired, progress)
        now["next_search"] = 0  # the mode may have moved anywhere
    return bool(due)
