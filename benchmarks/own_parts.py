"""An attacker, an estimator, a detector and a controller, as a user would write them."""

import math

import numpy as np

import cpssim


class Sticky(cpssim.Attacker):
    def __init__(self, chance=0.3):
        self.chance, self.last = chance, 0

    def tamper(self, message, rng):
        if rng.random() >= self.chance:
            self.last = message.bit
        return self.last


class Descent(cpssim.Estimator):
    def prepare(self, setup):
        self.theta, self.threshold = np.ones(setup.size), setup.sensors[0].threshold
        self.counts = np.ones((2, 2))

    def flip_rates(self, sensor):
        counts = self.counts
        p = counts[1, 0] / (counts[1, 0] + counts[1, 1])
        return p, counts[0, 1] / (counts[0, 0] + counts[0, 1])

    def update(self, reading):
        if reading.probe is not None:
            self.counts[reading.probe, reading.bit] += 1
            return
        p, q = self.flip_rates(reading.sensor)
        below = 0.5 * math.erfc((reading.regressor @ self.theta - self.threshold) / math.sqrt(2))
        error = (1 - p - q) * below + q - reading.bit
        self.theta += 40 / (reading.step + 20) * (1 - p - q) * error * reading.regressor


class Cusum(cpssim.Detector):
    def __init__(self, drift=0.6, limit=30.0):
        self.drift, self.limit, self.total = drift, limit, 0

    def alarm(self, reading, estimator):
        if reading.probe is not None:
            self.total = max(0, self.total + (reading.bit != reading.probe) - self.drift)
        return self.total > self.limit


class Dithered(cpssim.Controller):
    def control(self, step, regressor, estimator, rng):
        return 1.4 * rng.standard_normal() + 0.1 * math.tanh(estimator.theta[1]) * regressor[1]


ROLES = {"attacker": Sticky, "estimator": Descent, "detectors": Cusum, "controller": Dithered}
DECORATED = {role: cpssim.compiled(type(cls.__name__, (cls,), {})) for role, cls in ROLES.items()}
