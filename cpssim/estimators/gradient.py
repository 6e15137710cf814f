"""The paper's projected gradient estimator (GRP-TB-KP and GRP-TB-UP)."""

from dataclasses import dataclass
from typing import Annotated

from cpssim.compiler.jit import kernel
from cpssim.estimators.base import check_reading
from cpssim.estimators.recursive import RecursiveEstimator
from cpssim.estimators.region import Region, project
from cpssim.estimators.routes import count_probe
from cpssim.keys.settings import Positive, key, real
from cpssim.numerics.arrays import NO_BIT, Floats, Records
from cpssim.numerics.linalg import dot, fused
from cpssim.part import Reading, compiled
from cpssim.sensors.threshold import Sensing, probability_below, probability_of_one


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
    threshold: float,
    scale: float,
    step_size: float,
) -> None:
    """θ̂ ← Π(θ̂ + β·k^−γ·c·e·φ), with c = 1 − p − q, e = c·F(C − φᵀθ̂) + q − s, and Π the
    Euclidean projection onto Θ.
    """
    p, q = routes[sensor]["p"], routes[sensor]["q"]
    gain = step_size * (1 - p - q)
    below = probability_below(
        Sensing(sensors, tables), sensor, threshold, dot(regressor, theta), scale
    )
    error = probability_of_one(below, p, q) - bit
    for i in range(len(theta)):
        theta[i] = fused(error, gain * regressor[i], theta[i])
    project(theta, Region(lower, upper, radius))
