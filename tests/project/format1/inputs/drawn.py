import numpy as np

import cpssim


class Drawn(cpssim.Plant):
    def __init__(self):
        self.theta = np.array([1.0, -0.5])

    def prepare(self, setup):
        self.theta = self.theta + 0.1 * self.rng.random(2)

    def output(self, step, regressor):
        return regressor @ self.theta
