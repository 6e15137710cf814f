"""The simulator's recursive estimators, fed with flags.

A raised flag is the sensor's 0, since the sensor sends 1 for an output *below* its threshold. So
the flags' p, which hides exceedances, is the downlink's q, and the other way round.
"""

from typing import Any

import numpy as np

from cpssim.audit import format1
from cpssim.audit.likelihood import fit_likelihood, moments
from cpssim.audit.model import FlagModel
from cpssim.estimators.gradient import Gradient
from cpssim.estimators.joint import Joint
from cpssim.estimators.newton import Newton
from cpssim.estimators.posterior import PartlyFittedRates
from cpssim.estimators.recursive import RecursiveEstimator
from cpssim.estimators.replay import recording_of, replay
from cpssim.estimators.routes import AssumedRates
from cpssim.part import Setup
from cpssim.sensors.noise import Noise
from cpssim.sensors.threshold import SensorModel

_OPENING_ROWS = 16_384
_CHUNK = 8_192
_BOUND = 100.0  # on each weight, in noise deviations for one deviation of a feature
# For whitened features. The simulator's defaults are for the two parameters of the paper's plant.
_BETA, _GAMMA, _COVARIANCE = 10.0, 0.6, 10.0
_WHITENING_FLOOR = 0.1


class FlagStream:
    """One pass over rows that arrive in batches.

    The opening rows set the scale of the features and, for `gradient` and `newton`, any rate that
    is not given. Until they are all in, the pass is begun again as they grow. After that they are
    dropped, and the result does not depend on how the rows were batched.
    """

    def __init__(self, method: str, p: float | None, q: float | None) -> None:
        self.method, self.p, self.q = method, p, q
        self._opening: list[tuple[np.ndarray, np.ndarray]] = []
        self._seen = self._begun_with = 0
        self._estimator: RecursiveEstimator

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if format1.is_old(state.get("_estimator")):
            self._estimator = format1.upgraded(self._estimator, self._setup())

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
        self._centre, scale = moments(features)
        self._whitening = _whitening((features - self._centre) / scale) / scale[:, None]
        self._estimator = self._new_estimator(features, flags)
        self._estimator.prepare(self._setup())
        self._seen, self._begun_with = 0, len(flags)
        self._advance(features, flags)

    def _setup(self) -> Setup:
        size, sensor = len(self._centre), SensorModel(threshold=0.0, noise=Noise())
        return Setup(_OPENING_ROWS, 1, size, True, (sensor,), np.ones(size + 1))

    def _new_estimator(self, features: np.ndarray, flags: np.ndarray) -> RecursiveEstimator:
        p, q = self.p, self.q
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
            white = (features[rows] - self._centre) @ self._whitening
            steps = self._seen + 1 + np.arange(len(white))
            regressors = np.column_stack([white, np.ones(len(white))])
            replay(self._estimator, recording_of(regressors, 1 - flags[rows], steps=steps))
            self._seen += len(white)


def _whitening(standard: np.ndarray) -> np.ndarray:
    """(R + εI)^(−½) for the correlations R. Lagged signals are too alike to be used as they are."""
    values, vectors = np.linalg.eigh(standard.T @ standard / len(standard))
    return vectors / np.sqrt(values + _WHITENING_FLOOR) @ vectors.T
