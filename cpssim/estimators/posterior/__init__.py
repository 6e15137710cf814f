"""The keys and the state that `joint`, `robust` and `likelihood` share."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np

from cpssim.errors import SettingError
from cpssim.estimators.posterior.log_likelihood import softening_for
from cpssim.estimators.posterior.memory import (
    FITTED_ROUTE,
    KEPT_BIT,
    KEPT_WORD,
    PROGRESS,
    Posterior,
)
from cpssim.estimators.posterior.prior import FITTED_START, PROOF, prior_of
from cpssim.estimators.posterior.scaling import (
    HINT,
    central_level,
    scaled_setup,
    unscale,
    why_unidentifiable,
)
from cpssim.estimators.recursive import RecursiveEstimator
from cpssim.estimators.region import BoundsSetting, Region, project_weighted, region_of
from cpssim.estimators.routes import AssumedRates, read_rates
from cpssim.keys.settings import ANY_CASE, Probability, fold, key, parsed_by, read
from cpssim.numerics.arrays import Floats
from cpssim.numerics.scoring import BOTH, NEITHER, ONLY_P, ONLY_Q, TIED
from cpssim.part import Setup
from cpssim.sensors.threshold import SensorModel

_Rate = Annotated[
    Probability | Annotated[Literal["fitted"], ANY_CASE], 'a number from 0 to 1, or "fitted"'
]


@dataclass(frozen=True)
class PartlyFittedRates:
    p: _Rate = key(0.0, "The probability that a 1 arrives as 0.")
    q: _Rate = key(0.0, "The probability that a 0 arrives as 1.")


def _read_rates(value: Any) -> str | AssumedRates | PartlyFittedRates:
    if fold(value) == "fitted":
        return "fitted"
    if not isinstance(value, Mapping):
        return read_rates(value)
    rates = read(PartlyFittedRates, value)
    given = [rate for rate in (rates.p, rates.q) if rate != "fitted"]
    if given == [1]:
        raise SettingError("", "cannot fit one rate when the other is 1, as p + q < 1 is assumed.")
    return read_rates(value) if len(given) == 2 else rates if given else "fitted"


_RatesSetting = Annotated[
    Any, parsed_by(_read_rates), '"probes", "known", "ignored", "fitted" or { p = …, q = … }'
]


def unknown_rates(rates: Any, sensor: SensorModel) -> tuple[int, bool]:
    """Which of a route's rates the `rates` key leaves unknown, and whether probes take part."""
    if isinstance(rates, PartlyFittedRates):
        return ONLY_P if rates.p == "fitted" else ONLY_Q, False
    probed = rates == "probes" and sensor.probed
    if probed or rates == "fitted":
        return TIED if sensor.masked else BOTH, probed
    return NEITHER, False


def _about_the_scale(setup: Setup) -> list[str]:
    if any(sensor.levels > 2 for sensor in setup.sensors):
        raise SettingError(
            "noise.std", 'can be "fitted" only if every sensor has one threshold. Give a number.'
        )
    if len({(sensor.noise.kind, sensor.noise.shapes) for sensor in setup.sensors}) > 1:
        raise SettingError(
            "noise.kind",
            "is missing. One deviation is fitted for all sensors, so name one family for all.",
        )
    if reason := why_unidentifiable(setup):
        return [
            f"The noise's deviation cannot be identified, since {reason}: θ is known only in "
            f"proportion to it. {HINT}"
        ]
    return []


@dataclass
class PosteriorEstimator(RecursiveEstimator):
    """An estimator that holds a Gaussian belief over θ and every route's rates.

    Where the noise's deviation is fitted, the belief is over the parameters of `scaling.py`.
    """

    rates: _RatesSetting | None = key(
        None,
        'Where p and q come from; "known" means the attacker\'s own, and "fitted" the measurements '
        'alone, assuming p + q < 1. In a table, either rate may be "fitted". Default: "probes" '
        'where there is an insertion, else "ignored".',
    )
    bounds: BoundsSetting | None = key(None, "The set Θ. Default: no bounds.")
    _needs_bounds, _reads_words = False, True

    def prepare(self, setup: Setup) -> None:
        super().prepare(setup)
        size, rates, capacity = len(self._prior), 2 * len(setup.sensors), self._capacity(setup)
        covariance = np.diag(self._prior["variance"])
        self._scaled = self._prior["start"].copy()
        # An option that is off is None, so that its code is not compiled.
        self._if_fitted = self._scaled if self._fits_noise else None
        self._if_bounded = None if self.bounds is None else self._region
        self._posterior = Posterior(
            routes=self._routes,
            tables=self._sensing.tables,
            region=None if self._fits_noise else self._if_bounded,
            prior=self._prior,
            regressors=np.empty((capacity, size)),
            bits=np.empty(capacity, KEPT_WORD if self._if_words else KEPT_BIT),
            compressed=np.zeros((size + rates, size + 4)),
            progress=np.zeros(1, PROGRESS),
            score=np.empty(size + rates),
            information=np.empty((size + rates, size + 2)),
            covariance=covariance,
            slopes=np.zeros((rates, size)),
        )
        self._posterior.progress["decay"] = 1.0
        self._points = np.empty((4, size + rates))
        self.theta_covariance = np.empty((size - 1, size - 1)) if self._fits_noise else covariance
        self._theta_covariance = self.theta_covariance
        if self._fits_noise:
            self._publish(self._if_fitted, 1.0)
            self.theta[:] = self.initial

    def _believed(self) -> Floats:
        """The belief's mean: θ̂ itself, or the scaled parameters."""
        return self._scaled if self._fits_noise else self.theta

    def _publish(self, scaled: Floats | None, caution: float) -> None:
        """Turn the belief about the scaled parameters, if any, into θ̂ and the noise's deviation."""
        if scaled is not None:
            covariance, believed = self._theta_covariance, self._posterior.covariance
            scale, error = unscale(scaled, believed, caution, self.theta, covariance)
            self.theta[-1] += self._centre
            self.noise_std_hat, self.noise_std_hat_se = self._spread * scale, self._spread * error
            self._keep_within(self._if_bounded)

    def _keep_within(self, region: Region | None) -> None:
        if region is not None:
            project_weighted(self.theta, self._theta_covariance, region)

    def rate_errors(self, sensor: int) -> tuple[float, float]:
        """Standard errors of (p̂, q̂), from the diagonal of D + BPBᵀ; NaN for a given rate."""
        route, slopes = self._routes[sensor], self._posterior.slopes[2 * sensor : 2 * sensor + 2]
        through_theta = np.diag(slopes @ self._posterior.covariance @ slopes.T)
        variances = through_theta + np.array([route["p_variance"], route["q_variance"]])
        p_error, q_error = (math.sqrt(value) if value > 0 else math.nan for value in variances)
        return p_error, q_error

    def _settle(self, setup: Setup) -> list[str]:
        warnings = super()._settle(setup)
        assert self.initial is not None
        self._fits_noise = setup.noise_fitted
        self._spread = setup.sensors[0].noise.standard.spread
        model, start, region, self._centre = setup, self.initial, self._region, 0.0
        if self._fits_noise:
            warnings += _about_the_scale(setup)
            model, region = scaled_setup(setup), region_of(None, setup.size + 1)
            self._centre, centred = central_level(setup), self._sensing.sensors.copy()
            centred["loc"] += self._centre
            self._sensing = self._sensing._replace(sensors=centred)
            scaled = np.append(start, 1.0)
            scaled[-2] -= self._centre if scaled[-2] else 0.0  # no offset given is the centre
            start = (scaled * self._spread / setup.noise_deviation).tolist()
        self._prior = prior_of(model, start, region)
        routes = self._coded(np.zeros(len(setup.sensors), FITTED_ROUTE), setup)
        for known in (self._first_routes, model.sensing.sensors):
            routes[list(known.dtype.names or ())] = known
        self._first_routes = routes
        for route, sensor in zip(routes, setup.sensors, strict=True):
            self._settle_route(route, sensor)
        return warnings

    def _settle_route(self, route: np.void, sensor: SensorModel) -> None:
        """Say which rates are unknown, and start them: anywhere if probed, low if fitted."""
        learnt, probed = unknown_rates(self.rates, sensor)
        route["learnt"], route["softening"] = learnt, softening_for(sensor.noise)
        route["fitted"], route["trusted"] = learnt != NEITHER and not probed, not probed
        route["proof"] = PROOF
        unknown = {NEITHER: "", ONLY_P: "p", ONLY_Q: "q"}.get(learnt, "pq")
        if isinstance(self.rates, PartlyFittedRates):
            given = "q" if learnt == ONLY_P else "p"
            route[given] = getattr(self.rates, given)
        start = 0.5 if probed else FITTED_START * (1 - route["p"] - route["q"])
        for rate in unknown:
            route[rate] = start
            route[f"{rate}_variance"] = 1 / 12 if probed else start**2 / 4
        route["p_intercept"], route["q_intercept"] = route["p"], route["q"]
        route["pq_covariance"] = route["p_variance"] if learnt == TIED else 0.0

    def _capacity(self, setup: Setup) -> int:
        """How many measurements there is room for at the start."""
        return 0
