"""Three standard linear plants with a state, bursts of attack, and the Riccati value."""

import numpy as np

import cpssim
from cpssim.scenario.model import cells_of

TANKS = {
    "a": [[-1 / 62, 0, 1 / 23, 0], [0, -1 / 90, 0, 1 / 30], [0, 0, -1 / 23, 0], [0, 0, 0, -1 / 30]],
    "b": [[0.0833, 0], [0, 0.0628], [0, 0.0479], [0.0312, 0]],
    "c": [[0.5, 0, 0, 0], [0, 0.5, 0, 0]],
    "sample_time": 1.0,
    "process_noise": 9e-4,
    "noise": {"std": 1e-3**0.5},
}
REACTOR = {
    "a": [
        [1.38, -0.2077, 6.715, -5.676],
        [-0.5814, -4.29, 0, 0.675],
        [1.067, 4.273, -6.654, 5.893],
        [0.048, 4.273, 1.343, -2.104],
    ],
    "b": [[0, 0], [5.679, 0], [1.136, -3.146], [1.136, 0]],
    "c": [[1, 0, 1, -1], [0, 1, 0, 0]],
    "sample_time": 0.01,
    "process_noise": 1e-4,
    "noise": {"std": 0.01},
}
PENDULUM = {
    "a": [[0, 1, 0, 0], [0, -0.1818, 2.6727, 0], [0, 0, 0, 1], [0, -0.4545, 31.1818, 0]],
    "b": [[0], [1.8182], [0], [4.5455]],
    "c": [[1, 0, 0, 0], [0, 0, 1, 0]],
    "sample_time": 0.005,
    "process_noise": [0, 1e-6, 0, 1e-6],
    "noise": {"std": 1e-3},
}
PLANTS = {"tanks": TANKS, "reactor": REACTOR, "pendulum": PENDULUM}


def scalar(a, **keys):
    return {"a": [[a]], "b": [[1.0]], "c": [[1.0]], "process_noise": 1.0, **keys}


class Bursts(cpssim.RateAttacker):
    """In the last 100 of every 1,000 steps it inverts all bits, drops them, inverts one slot of
    each pair (which blinds), or flips by a coin (which garbles).
    """

    def __init__(self, does="invert"):
        self.does = does

    def rates(self, slots, rng):
        rate = {"invert": 1.0, "blind": slots.half_step, "garble": 0.5, "drop": 0.0}[self.does]
        rate = 1.0 * self._bursting(slots) * rate
        return rate, rate

    def drop_rate(self, slots):
        return 1.0 * (self._bursting(slots) & (self.does == "drop"))

    def _bursting(self, slots):
        return (slots.step - 1 - slots.half_step) % 1000 >= 900  # it takes disguised pairs whole


def riccati_value(plant, share=2 / np.pi):
    """The trace of the steady prediction covariance, if a bit is worth a share of a reading."""
    setup = cells_of(cpssim.Scenario(plant=plant))[0].system.setup
    model, variance = setup.model, setup.noise_deviation**2
    covariance = model.process_noise
    for _ in range(20_000):
        before = covariance
        for row in model.c:
            gain = covariance @ row
            covariance = covariance - share * np.outer(gain, gain) / (row @ gain + variance)
        covariance = model.a @ covariance @ model.a.T + model.process_noise
        covariance = (covariance + covariance.T) / 2
        if np.abs(covariance - before).max() < 1e-12 * np.trace(before):
            break
    return np.trace(covariance)
