"""Bits drawn without the simulator, and their likelihood written out without the estimators."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from cpssim.estimators.replay import recording_of, replay
from cpssim.numerics.arrays import NO_BIT
from cpssim.part import Setup
from cpssim.sensors.noise import read_noise
from cpssim.sensors.threshold import SensorModel

THETA = np.array([3.0, -1.0])
INPUT_STD = np.sqrt(2)


@dataclass
class Log:
    regressors: np.ndarray
    bits: np.ndarray
    sent: np.ndarray
    echoes: np.ndarray
    threshold: float
    noise: object
    """A frozen distribution, whose scale may have a value a step."""

    def recording(self, rows=slice(None), scales=1.0):
        steps = np.arange(1, len(self.bits) + 1)
        return recording_of(
            self.regressors[rows],
            self.bits[rows],
            steps=steps[rows],
            scales=np.broadcast_to(scales, len(steps))[rows],
            probes_sent=self.sent[rows],
            probes_received=self.echoes[rows],
        )

    def probabilities(self, theta, p, q):
        """The probability of a 1 for each measurement, and then for each probe."""
        below = self.noise.cdf(self.threshold - self.regressors @ theta)
        return (1 - p - q) * np.r_[below, self.sent[self.sent != NO_BIT]] + q

    @property
    def received(self):
        return np.r_[self.bits, self.echoes[self.sent != NO_BIT]]

    def log_likelihood(self, point):
        probabilities = self.probabilities(point[:-2], *point[-2:])
        return np.log(np.where(self.received == 1, probabilities, 1 - probabilities)).sum()

    def score_and_information(self, point, unknowns):
        """Over the first `unknowns` entries of (θ, p, q), by central differences."""
        probabilities = self.probabilities(point[:-2], *point[-2:])
        slopes = []
        for shift in 1e-5 * np.eye(len(point))[:unknowns]:
            up, down = (
                self.probabilities(at[:-2], *at[-2:]) for at in (point + shift, point - shift)
            )
            slopes.append((up - down) / 2e-5)
        weighted = np.array(slopes) / np.maximum(probabilities * (1 - probabilities), 1e-12)
        return weighted @ (self.received - probabilities), weighted @ np.transpose(slopes)


def draw(seed, steps, theta=THETA, p=0.2, q=0.3, *, threshold=1.0, **others):
    """θ, p and q may have a value a step. Others: `gate` times the input, `noise`, `probed`."""
    rng, noise = np.random.default_rng(seed), others.get("noise", stats.norm())
    order = np.shape(theta)[-1]
    inputs = INPUT_STD * rng.standard_normal(steps) * others.get("gate", 1.0)
    regressors = np.column_stack([np.r_[np.zeros(lag), inputs][:steps] for lag in range(order)])
    outputs = (regressors * theta).sum(axis=1) + noise.rvs(steps, random_state=rng)
    place = np.arange(steps) % 20
    sent = np.where((place < 10) & others.get("probed", True), place % 2, NO_BIT)

    def tampered(bits):
        return (rng.random(steps) < np.where(bits == 1, 1 - p, q)).astype(np.int8)

    return Log(regressors, tampered(outputs <= threshold), sent, tampered(sent), threshold, noise)


def ready(estimator, order=2, thresholds=(1.0,), noise=None, probed=True):
    noise = read_noise(noise or {})
    sensors = tuple(SensorModel(threshold, noise, probed) for threshold in thresholds)
    setup = Setup(20_000, order, 1, False, sensors, np.full(order, INPUT_STD))
    estimator.settle(setup)
    estimator.prepare(setup)
    return estimator


def fed(estimator, log, noise=None, scales=1.0):
    probed = bool((log.sent != NO_BIT).any())
    ready(estimator, log.regressors.shape[1], [log.threshold], noise, probed)
    replay(estimator, log.recording(scales=scales))
    return estimator


def errors_of(estimator):
    return np.sqrt(np.diag(estimator.theta_covariance))
