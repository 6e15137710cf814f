"""The keys that the built-in estimators share, and the start that those keys describe."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from cpssim.errors import SettingError
from cpssim.estimators.base import Estimator, Intervals, needs_words
from cpssim.estimators.region import BoundsSetting, region_of
from cpssim.estimators.routes import RATES_MEANING, ROUTE, RatesSetting, first_rates, settled_rates
from cpssim.keys.settings import Numbers, key, one_a_parameter
from cpssim.numerics.arrays import Records
from cpssim.part import PublicKind, Setup
from cpssim.sensors.words import with_codes

_DEFAULT_BOX = 10.0  # in units of Setup.theta_scale


@dataclass
class RecursiveEstimator(Estimator, PublicKind):
    """A built-in estimator: θ̂ within a set Θ, and the flip rates of each route."""

    offline: ClassVar[bool] = False
    """Whether it needs the whole log at once, and so cannot take part in a simulation."""
    _needs_bounds: ClassVar[bool] = True
    _reads_words: ClassVar[bool] = False

    rates: RatesSetting | None = key(None, RATES_MEANING)
    initial: Numbers | None = key(None, "θ̂ before the first bit. Default: zero.")
    bounds: BoundsSetting | None = key(
        None, "The set Θ. Default: ±10·(|threshold| + noise deviation) / input size."
    )

    def prepare(self, setup: Setup) -> None:
        super().prepare(setup)
        self.theta = np.array(self.initial, dtype=float)
        self._routes = self._first_routes.copy()

    def flip_rates(self, sensor: int) -> tuple[float, float]:
        if not 0 <= sensor < len(self._routes):
            raise IndexError("flip_rates needs the number of a sensor")
        route = self._routes[sensor]
        return float(route["p"]), float(route["q"])

    def tell_rates(self, sensor: int, p: float, q: float) -> None:
        if not 0 <= sensor < len(self._routes):
            raise IndexError("tell_rates needs the number of a sensor")
        route = self._routes[sensor]
        route["p"], route["q"] = p, q

    def rate_errors(self, sensor: int) -> tuple[float, float]:
        """Standard errors of (p̂, q̂): √(r(1 − r)/n) over the probes, NaN for given rates."""
        route = self._routes[sensor]
        p_error, q_error = (
            math.sqrt(rate * (1 - rate) / count) if count else math.nan
            for rate, count in ((route["p"], route["ones"]), (route["q"], route["zeros"]))
        )
        return p_error, q_error

    def why_invalid(self) -> str | None:
        """Why its result means nothing, if so."""
        return None

    def _final_intervals(self) -> Intervals | None:
        """Called once when the bits end, always in Python. It may refine θ̂ for the last time."""
        return None

    def _settle(self, setup: Setup) -> list[str]:
        self.rates = settled_rates(self.rates, setup)
        if self.bounds is None and self._needs_bounds:
            self.bounds = [[-side, side] for side in (_DEFAULT_BOX * setup.theta_scale).tolist()]
        self._region = region_of(self.bounds, setup.size)
        self._settle_initial(setup.size)
        self._sensing = setup.sensing
        self._if_words = self._checked_for_words(setup) or None
        self._first_routes = self._coded(np.zeros(len(setup.sensors), ROUTE), setup)
        for route, sensor in zip(self._first_routes, setup.sensors, strict=True):
            route["probed"] = self.rates == "probes" and sensor.probed
            route["p"], route["q"] = first_rates(self.rates, sensor)
        return []

    def _checked_for_words(self, setup: Setup) -> bool:
        needed = needs_words(setup, self.rates)
        if needed and not self._reads_words:
            several = any(sensor.levels > 2 for sensor in setup.sensors)
            lack = (
                "knows only single bits"
                if several
                else "cannot allow for an event trigger's losses"
            )
            kind = type(self).__name__.lower()
            raise SettingError("kind", f'"{kind}" {lack}. Use "joint" or "gradient".')
        return needed

    def _coded(self, routes: Records, setup: Setup) -> Records:
        return with_codes(routes, setup.sensors) if self._if_words else routes

    def _settle_initial(self, size: int) -> None:
        if self.initial is None:
            self.initial = np.clip(0.0, self._region.lower, self._region.upper).tolist()
        one_a_parameter("initial", self.initial, size)
        if not self._region.holds(np.array(self.initial)):
            raise SettingError("initial", "lies outside the bounds. Move it, or widen them.")
