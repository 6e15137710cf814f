"""The estimator's role, and the keys that the built-in estimators share."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar

import numpy as np

from cpssim.compiler.jit import bind
from cpssim.errors import SettingError, suggest
from cpssim.estimators.region import BoundsSetting, Region, project, region_of
from cpssim.estimators.state import ROUTE, EstimatorState, no_memory
from cpssim.keys.settings import Numbers, Probability, fold, key, parsed_by, read
from cpssim.numerics.arrays import NO_BIT, Floats
from cpssim.part import BuiltIn, Reading, Role, Setup

_DEFAULT_BOX = 10.0  # in units of Setup.theta_scale
_RATE_SOURCES = ("probes", "known", "ignored")
_RATE_WORDS = '"probes", "known", "ignored" or { p = …, q = … }'


class Estimator(Role):
    """Identifies θ from the bits that reach the centre.

    A subclass sets `theta` in `prepare` and keeps it current in `update`. It may also keep
    `theta_covariance`, which gives standard errors and lets `track` be cautious.
    """

    theta: Floats
    theta_covariance: Floats | None = None

    def update(self, reading: Reading) -> None:
        """Take in one measurement or probe. Lost bits never arrive here."""
        raise NotImplementedError

    def flip_rates(self, sensor: int) -> tuple[float, float]:
        """(p̂, q̂) of a sensor's route, or NaNs if the estimator has none."""
        return math.nan, math.nan


@dataclass(frozen=True)
class AssumedRates:
    p: Probability = key(0.0, "The assumed chance that a 1 arrives as 0.")
    q: Probability = key(0.0, "The assumed chance that a 0 arrives as 1.")


def read_rates(value: Any) -> str | AssumedRates:
    if isinstance(value, Mapping):
        return read(AssumedRates, value)
    if fold(value) == "fitted":
        raise SettingError("", 'can be "fitted" only for the kinds "joint" and "likelihood".')
    if fold(value) not in _RATE_SOURCES:
        cure = suggest(str(value), _RATE_SOURCES)
        raise SettingError("", f"{value!r} is no source of rates. {cure} Or {{ p = …, q = … }}.")
    return str(fold(value))


RatesSetting = Annotated[str | AssumedRates, parsed_by(read_rates), _RATE_WORDS]


@dataclass
class RecursiveEstimator(Estimator, BuiltIn):
    """A built-in estimator: its keys, and a state that the compiled formulas advance."""

    code: ClassVar[int]
    offline: ClassVar[bool] = False
    """Whether it needs the whole log at once, and so cannot take part in a simulation."""

    rates: RatesSetting | None = key(
        None,
        'Where p and q come from; "known" means the attacker\'s own. Default: "probes" where '
        'there is an insertion, else "ignored".',
    )
    initial: Numbers | None = key(None, "θ̂ before the first bit. Default: zero.")
    bounds: BoundsSetting | None = key(
        None, "The set Θ. Default: ±10·(|threshold| + noise deviation) / input size."
    )

    def settle(self, setup: Setup) -> list[str]:
        probed = any(sensor.probed for sensor in setup.sensors)
        self.rates = self.rates or ("probes" if probed else "ignored")
        if self.rates == "probes" and not probed:
            raise SettingError(
                "rates",
                'is "probes", but no probes are sent. Add an [insertion] table, or set rates to '
                '"known", "ignored" or { p = …, q = … }.',
            )
        if self.bounds is None:
            self.bounds = self.default_bounds(setup)
        self.region: Region = region_of(self.bounds, setup.size)
        self._settle_initial(setup.size)
        self._routes = np.zeros(len(setup.sensors), ROUTE)
        for route, sensor in zip(self._routes, setup.sensors, strict=True):
            route["learnt"] = self.rates == "probes" and sensor.probed
            if isinstance(self.rates, AssumedRates):
                route["p"], route["q"] = self.rates.p, self.rates.q
            elif self.rates == "known" and sensor.rates:
                route["p"], route["q"] = sensor.rates
        return []

    def default_bounds(self, setup: Setup) -> Any:
        return [[-side, side] for side in (_DEFAULT_BOX * setup.theta_scale).tolist()]

    def _settle_initial(self, size: int) -> None:
        if self.initial is None:
            origin = np.zeros(size)
            if not self.region.holds(origin):
                project(origin, self.region)
            self.initial = origin.tolist()
        if len(self.initial) != size:
            raise SettingError(
                "initial",
                f"has {len(self.initial)} values, but θ has {size}. Give one for each "
                "parameter, or leave it out.",
            )
        if not self.region.holds(np.array(self.initial)):
            raise SettingError("initial", "lies outside the bounds. Move it, or widen them.")

    def initial_state(self, setup: Setup) -> EstimatorState:
        """The state before the first bit; a kind replaces the fields that it uses."""
        size = setup.size
        return EstimatorState(
            kind=self.code,
            theta=np.array(self.initial, dtype=float),
            covariance=np.zeros((size, size)),
            routes=self._routes.copy(),
            tuning=np.zeros(0),
            region=self.region,
            sensing=setup.sensing,
            work=np.empty(size),
            memory=no_memory(),
        )

    def prepare(self, setup: Setup) -> None:
        self.state = self.initial_state(setup)
        self.theta = self.state.theta
        self._observe: Any = None

    def update(self, reading: Reading) -> None:
        bit, probe, step, regressor, sensor, scale = reading
        if self._observe is None:
            from cpssim.estimators.dispatch import observe  # it imports the kinds, and they us

            self._observe = bind(observe, self.state, 0, 1, self.theta, 0, 0, 1.0)
        sent = NO_BIT if probe is None else probe
        self._observe(self.state, sensor, step, regressor, sent, bit, scale)

    def flip_rates(self, sensor: int) -> tuple[float, float]:
        route = self.state.routes[sensor]
        return float(route["p"]), float(route["q"])

    def rate_errors(self, sensor: int) -> tuple[float, float]:
        """Standard errors of (p̂, q̂): √(r(1 − r)/n) over the probes, NaN for given rates."""
        route = self.state.routes[sensor]
        p_error, q_error = (
            math.sqrt(rate * (1 - rate) / count) if count else math.nan
            for rate, count in ((route["p"], route["ones"]), (route["q"], route["zeros"]))
        )
        return p_error, q_error
