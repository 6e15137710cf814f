"""The simulator's recursive estimators, fed with flags.

A raised flag is the sensor's 0, since the sensor sends 1 for an output *below* its threshold. So
the flags' p, which hides exceedances, is the downlink's q, and the other way round.
"""

from typing import Any

import numpy as np

from cpssim.audit.coded import Codes
from cpssim.audit.likelihood import fit_likelihood, moments
from cpssim.audit.model import FlagModel
from cpssim.compat import pickles
from cpssim.estimators.gradient import Gradient
from cpssim.estimators.joint import Joint
from cpssim.estimators.newton import Newton
from cpssim.estimators.posterior import PartlyFittedRates
from cpssim.estimators.recursive import RecursiveEstimator
from cpssim.estimators.replay import recording_of, replay
from cpssim.estimators.routes import AssumedRates
from cpssim.numerics.arrays import NEVER
from cpssim.part import Setup
from cpssim.sensors.noise import Noise
from cpssim.sensors.threshold import SensorModel

_OPENING_ROWS = 16_384
_CHUNK = 8_192
_ENOUGH_FOR_RATES = 1_000  # rows
_BOUND = 100.0  # on each weight, in noise deviations for one deviation of a feature
# For whitened features. The simulator's defaults are for the two parameters of the paper's plant.
_BETA, _GAMMA, _COVARIANCE = 10.0, 0.6, 10.0
_WHITENING_FLOOR = 0.1


class FlagStream:
    """One pass over rows that arrive in batches.

    The opening rows set the scale of the features, their codes and, for `gradient` and `newton`,
    any rate that is not given. Until they are all in, the pass is begun again as they grow. After
    that they are dropped, and the result does not depend on how the rows were batched.
    """

    codes = Codes()
    owed = 0.5
    """The fraction of a row that sample weights have left over."""

    def __init__(self, method: str, p: float | None, q: float | None) -> None:
        self.method, self.p, self.q = method, p, q
        self._opening: list[tuple[np.ndarray, np.ndarray]] = []
        self._seen = self._begun_with = 0
        self._estimator: RecursiveEstimator

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        # Built afresh even if it is not old: joblib unties shared arrays, and may lock them.
        if "_estimator" in state:
            self._estimator = pickles.upgraded(self._estimator, self._setup())

    def change(
        self, method: str, p: float | None, q: float | None, features: np.ndarray, flags: np.ndarray
    ) -> None:
        """Go on under other settings. `features` and `flags` are the rows that will come next."""
        if (method, p, q) == (self.method, self.p, self.q):
            return
        self.method, self.p, self.q = method, p, q
        if self._seen < _OPENING_ROWS:
            self._begun_with = 0
            return
        old, last = self._estimator, self.model()
        if method != "joint" and len(flags) < _ENOUGH_FOR_RATES:
            # Too few rows for a pilot fit: a rate that is not given stays, as far as it can.
            p = min(last.p, 0.9 * (1 - (q or 0))) if p is None else p
            q = min(last.q, 0.9 * (1 - p)) if q is None else q
        new = self._new_estimator(self.codes.apart(features), flags, p, q)
        new.initial = np.clip(old.theta, -_BOUND, _BOUND).tolist()
        new.prepare(self._setup())
        if isinstance(new, Newton) and isinstance(old, Newton):
            new._gain_matrix[:] = old._gain_matrix
        if isinstance(new, Joint) and isinstance(old, Joint):
            _hand_over(old, new, self._seen)
        self._estimator = new

    def feed(self, features: np.ndarray, flags: np.ndarray) -> None:
        room = max(_OPENING_ROWS - self._seen, 0)
        if room:
            self._opening.append((features[:room].astype(float), flags[:room].copy()))
            held = self._seen + len(flags[:room])
            if held == _OPENING_ROWS or held > 1.03 * self._begun_with:
                self._begin(*map(np.concatenate, zip(*self._opening, strict=True)))
                features, flags = features[room:], flags[room:]
            if held == _OPENING_ROWS:
                self._opening = []
        self._advance(features, flags)

    def model(self) -> FlagModel:
        theta = self._estimator.theta
        q, p = self._estimator.flip_rates(0)
        weights = self._whitening @ theta[:-1]
        return FlagModel(weights, float(theta[-1] - weights @ self._centre), p, q)

    def _begin(self, features: np.ndarray, flags: np.ndarray) -> None:
        self.codes = Codes.of(features)
        given, features = features, self.codes.apart(features)
        self._centre, scale = moments(features)
        self._whitening = _whitening((features - self._centre) / scale) / scale[:, None]
        self._estimator = self._new_estimator(features, flags, self.p, self.q)
        self._estimator.prepare(self._setup())
        self._seen, self._begun_with = 0, len(flags)
        self._advance(given, flags)

    def _setup(self) -> Setup:
        size, sensor = len(self._centre), SensorModel(threshold=0.0, noise=Noise())
        return Setup(_OPENING_ROWS, 1, size, True, (sensor,), np.ones(size + 1))

    def _new_estimator(
        self, features: np.ndarray, flags: np.ndarray, p: float | None, q: float | None
    ) -> RecursiveEstimator:
        if self.method == "joint":
            if p is None and q is None:
                return Joint(rates="fitted")
            if p is None or q is None:
                q_sent, p_sent = ("fitted" if rate is None else rate for rate in (p, q))
                return Joint(rates=PartlyFittedRates(p=p_sent, q=q_sent))  # type: ignore[arg-type]
            return Joint(rates=AssumedRates(p=q, q=p))
        if p is None or q is None:
            pilot = fit_likelihood(features, flags, p, q)
            p, q = pilot.p, pilot.q
        rates, bounds = AssumedRates(p=q, q=p), [-_BOUND, _BOUND]
        if self.method == "newton":
            return Newton(rates=rates, bounds=bounds, covariance=_COVARIANCE)
        beta = _BETA / ((1 - p - q) * np.sqrt(features.shape[1] + 1))
        return Gradient(rates=rates, bounds=bounds, beta=beta, gamma=_GAMMA)

    def _advance(self, features: np.ndarray, flags: np.ndarray) -> None:
        for first in range(0, len(flags), _CHUNK):
            rows = slice(first, first + _CHUNK)
            white = (self.codes.apart(features[rows]) - self._centre) @ self._whitening
            steps = self._seen + 1 + np.arange(len(white))
            regressors = np.column_stack([white, np.ones(len(white))])
            replay(self._estimator, recording_of(regressors, 1 - flags[rows], steps=steps))
            self._seen += len(white)


def _hand_over(old: Joint, new: Joint, seen: int) -> None:
    """The earlier rows were read under other rates, so they are worth only a short run of rows."""
    new._posterior.covariance[:] = old._posterior.covariance * seen / _ENOUGH_FOR_RATES
    new._posterior.progress["next_refit"] = NEVER  # a refit would know only the new rows
    route = new._routes[0]
    for rate, other in ("pq", "qp"):
        if route[f"{rate}_variance"]:
            start = min(old._routes[0][rate], 0.9 * (1 - route[other]))
            route[rate] = route[f"{rate}_intercept"] = max(start, route[rate])


def _whitening(standard: np.ndarray) -> np.ndarray:
    """(R + εI)^(−½) for the correlations R. Lagged signals are too alike to be used as they are."""
    values, vectors = np.linalg.eigh(standard.T @ standard / len(standard))
    return vectors / np.sqrt(values + _WHITENING_FLOOR) @ vectors.T
