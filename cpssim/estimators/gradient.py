"""The paper's projected gradient estimator (GRP-TB-KP and GRP-TB-UP)."""

from dataclasses import dataclass
from typing import Annotated

from cpssim.compiler.jit import kernel
from cpssim.estimators.base import Word, check_reading, word_of
from cpssim.estimators.recursive import RecursiveEstimator
from cpssim.estimators.region import Region, project
from cpssim.estimators.routes import count_probe
from cpssim.keys.settings import Positive, key, real
from cpssim.numerics.arrays import NO_BIT, Floats, Records
from cpssim.numerics.linalg import dot, fused
from cpssim.part import Reading, compiled
from cpssim.sensors.distribution import cdf
from cpssim.sensors.threshold import probability_of_one, standardised
from cpssim.sensors.words import begin_word, bit_at, level_gap, next_bit, take_place


@compiled
@dataclass
class Gradient(RecursiveEstimator):
    """The paper's projected stochastic gradient. It needs persistent excitation.

    Examples
    --------
    >>> estimator = cpssim.estimators.Gradient(beta=40.0, bounds=[-6.0, 6.0])
    >>> scenario = cpssim.load_scenario("quickstart").replace({"plant.theta": [1.0, -1.0]})
    >>> simulation = cpssim.Simulation(scenario.replace(estimator=estimator, attacker=None))
    >>> simulation.step(5000)
    >>> simulation.estimator.theta.round()
    array([ 1., -1.])
    """

    beta: Positive = key(80.0, "The first step size.")
    gamma: Annotated[float, real(ge=0, le=1), "a number from 0 to 1"] = key(
        1.0, "The step size falls as k^−gamma. It converges for gamma above 0.5."
    )

    _reads_words = True

    def update(self, reading: Reading) -> None:
        sent = check_reading(reading, len(self.theta), len(self._routes))
        if sent != NO_BIT:
            count_probe(self._routes, reading.sensor, sent, reading.bit)
            return
        decay = 1 / reading.step if self.gamma == 1 else reading.step**-self.gamma
        _descend(
            self.theta,
            self._routes,
            self._sensing.sensors,
            self._sensing.tables,
            self._region.lower,
            self._region.upper,
            self._region.radius,
            reading.sensor,
            reading.regressor,
            reading.bit,
            word_of(self._if_words, reading),
            reading.threshold,
            reading.noise_scale,
            self.beta * decay,
        )


@kernel
def _descend(
    theta: Floats,
    routes: Records,
    sensors: Records,
    tables: Floats,
    lower: Floats,
    upper: Floats,
    radius: float,
    sensor: int,
    regressor: Floats,
    bit: int,
    word: Word | None,
    threshold: float,
    scale: float,
    step_size: float,
) -> None:
    """θ̂ ← Π(θ̂ + β·k^−γ·c·e·φ), with c = 1 − p − q, e = c·F(C − φᵀθ̂) + q − s, and Π the
    Euclidean projection onto Θ.

    For a word, e is the sum of its bits' errors given the earlier bits, each times the share of the
    levels' range that it decides. With no flips, that is the error in the level.
    """
    route, model = routes[sensor], sensors[sensor]
    p, q = route["p"], route["q"]
    gain, z = step_size * (1 - p - q), standardised(model, threshold, dot(regressor, theta), scale)
    if word is None:
        error = probability_of_one(cdf(tables, model["table"], z), p, q) - bit
    else:
        error, (bits, predicted, spacing) = 0.0, word
        begin_word(route, tables, model["table"], z, spacing / scale, 0.0)
        for place in range(route["width"]):
            own = bit_at(bits, route["width"], place)
            if own != NO_BIT:
                share = level_gap(route, place, predicted) / (route["levels"] - 1)
                error += share * (next_bit(route, place, predicted, p, q)[0] - own)
                take_place(route, place, predicted, own, p, q)
    for i in range(len(theta)):
        theta[i] = fused(error, gain * regressor[i], theta[i])
    project(theta, Region(lower, upper, radius))
