"""The keys and the state that `joint` and `likelihood` share."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np

from cpssim.errors import SettingError
from cpssim.estimators.memory import (
    BOTH,
    CLOCK,
    FITTED_ROUTE,
    KEPT_BIT,
    NEITHER,
    ONLY_P,
    ONLY_Q,
    TIED,
    Memory,
    Posterior,
)
from cpssim.estimators.prior import FITTED_START, PRECISION, REGION_PRECISION, prior_of
from cpssim.estimators.recursive import RecursiveEstimator
from cpssim.estimators.region import BoundsSetting
from cpssim.estimators.response import softening_for
from cpssim.estimators.routes import ROUTE, AssumedRates, read_rates
from cpssim.keys.settings import ANY_CASE, Probability, fold, key, parsed_by, read
from cpssim.part import Setup
from cpssim.sensors.threshold import SensorModel

_Rate = Annotated[
    Probability | Annotated[Literal["fitted"], ANY_CASE], 'a number from 0 to 1, or "fitted"'
]


@dataclass(frozen=True)
class PartlyFittedRates:
    p: _Rate = key(0.0, "The chance that a 1 arrives as 0.")
    q: _Rate = key(0.0, "The chance that a 0 arrives as 1.")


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


@dataclass
class PosteriorEstimator(RecursiveEstimator):
    """An estimator that holds a Gaussian belief over θ and every route's rates."""

    rates: _RatesSetting | None = key(
        None,
        'Where p and q come from; "known" means the attacker\'s own, and "fitted" the measurements '
        'alone, assuming p + q < 1. In a table, either rate may be "fitted". Default: "probes" '
        'where there is an insertion, else "ignored".',
    )
    bounds: BoundsSetting | None = key(None, "The set Θ. Default: no bounds.")

    def prepare(self, setup: Setup) -> None:
        super().prepare(setup)
        size, capacity = setup.size, self._capacity(setup)
        self.theta_covariance = np.diag(
            1 / (self._prior[PRECISION] + self._prior[REGION_PRECISION])
        )
        clock = np.zeros(1, CLOCK)
        clock["forgetting"] = clock["decay"] = 1.0
        memory = Memory(
            regressors=np.empty((capacity, size)),
            bits=np.empty(capacity, KEPT_BIT),
            retired=np.zeros((size + len(self._first_rate_beliefs), size + 4)),
            rate_beliefs=self._first_rate_beliefs.copy(),
            prior=self._prior,
            clock=clock,
        )
        self._posterior = Posterior(
            self.theta,
            self.theta_covariance,
            self._routes,
            self._region,
            self._sensing,
            np.empty(2 * size),
            memory,
        )

    def _default_bounds(self, setup: Setup) -> None:
        return None

    def _settle(self, setup: Setup) -> list[str]:
        warnings = super()._settle(setup)
        assert self.initial is not None
        self._prior = prior_of(setup, self.initial, self._region)
        self._first_rate_beliefs = np.zeros((2 * len(setup.sensors), setup.size + 3))
        routes = np.zeros(len(setup.sensors), FITTED_ROUTE)
        for name in ROUTE.names or ():
            routes[name] = self._first_routes[name]
        self._first_routes = routes
        for index, sensor in enumerate(setup.sensors):
            self._settle_route(routes[index], sensor, index)
        return warnings

    def _settle_route(self, route: np.void, sensor: SensorModel, index: int) -> None:
        """Say which rates are unknown, and start them: anywhere if probed, low if fitted."""
        start, variance = 0.5, 1 / 12
        route["softening"] = softening_for(sensor.noise)
        route["learnt"] = unknown_rates(self.rates, sensor)[0]
        if isinstance(self.rates, PartlyFittedRates):
            given = "q" if route["learnt"] == ONLY_P else "p"
            route[given] = getattr(self.rates, given)
        route["fitted"] = route["learnt"] and self.rates != "probes"
        route["trusted"] = route["fitted"] or not route["learnt"]
        if not route["learnt"]:
            return
        if route["fitted"]:
            start = FITTED_START * (1 - route["p"] - route["q"])
            variance = start**2 / 4
        unknown = np.array([route["learnt"] != ONLY_Q, route["learnt"] != ONLY_P])
        route["p"], route["q"] = rates = np.where(unknown, start, [route["p"], route["q"]])
        shape = np.ones((2, 2)) if route["learnt"] == TIED else np.diag(unknown)
        self._first_rate_beliefs[2 * index : 2 * index + 2, -3:] = np.c_[variance * shape, rates]

    def _capacity(self, setup: Setup) -> int:
        """How many measurements there is room for at the start."""
        return 0

    def rate_errors(self, sensor: int) -> tuple[float, float]:
        """Standard errors of (p̂, q̂), from the diagonal of D + BPBᵀ; NaN for a given rate."""
        beliefs = self._posterior.memory.rate_beliefs[2 * sensor : 2 * sensor + 2]
        slopes = beliefs[:, :-3]
        variances = np.diag(beliefs[:, -3:-1] + slopes @ self._posterior.covariance @ slopes.T)
        p_error, q_error = (math.sqrt(value) if value > 0 else math.nan for value in variances)
        return p_error, q_error
