"""The paper's quasi-Newton estimator (NRP-TB-KP and NRP-TB-UP)."""

import math
from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np

from cpssim.compiler.jit import kernel
from cpssim.errors import SettingError
from cpssim.estimators.base import check_reading
from cpssim.estimators.recursive import RecursiveEstimator
from cpssim.estimators.region import Region, project_weighted
from cpssim.estimators.routes import count_probe
from cpssim.keys.settings import ANY_CASE, Positive, key
from cpssim.numerics.arrays import NO_BIT, Floats, Records
from cpssim.numerics.linalg import dot, multiply, subtract_outer
from cpssim.part import Reading, Setup, compiled
from cpssim.sensors.distribution import pdf
from cpssim.sensors.threshold import Sensing, level_of, probability_below, probability_of_one


@compiled
@dataclass
class Newton(RecursiveEstimator):
    """The paper's quasi-Newton recursion. It does without persistent excitation.

    Examples
    --------
    >>> estimator = cpssim.estimators.Newton(bounds=[-6.0, 6.0])
    >>> scenario = cpssim.load_scenario("quickstart").replace({"plant.theta": [1.0, -1.0]})
    >>> simulation = cpssim.Simulation(scenario.replace(estimator=estimator, attacker=None))
    >>> simulation.step(5000)
    >>> simulation.estimator.theta.round()
    array([ 1., -1.])
    """

    covariance: Positive = key(100.0, "The gain matrix P starts as this times the identity.")
    density_floor: Positive | None = key(
        None, "The gain is (1 − p − q) times this. Default: 0.1 / noise deviation."
    )
    gain: Annotated[Literal["floor", "published"], ANY_CASE, '"floor" or "published"'] = key(
        "floor", '"published" is the paper\'s rule, from the least density within reach.'
    )
    regressor_bound: Positive | None = key(None, "The largest ‖φ‖, which the paper's rule needs.")

    def prepare(self, setup: Setup) -> None:
        super().prepare(setup)
        self._gain_matrix = self.covariance * np.eye(setup.size)
        self._direction = np.empty(setup.size)
        self._least_gains = np.ones(len(setup.sensors))

    def update(self, reading: Reading) -> None:
        sent = check_reading(reading, len(self.theta), len(self._routes))
        if sent != NO_BIT:
            count_probe(self._routes, reading.sensor, sent, reading.bit)
            return
        _step(
            self.theta,
            self._gain_matrix,
            self._direction,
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
            self._published_density(reading) if self._published else self._floor,
        )

    def _published_density(self, reading: Reading) -> float:
        """|g/c| under the paper's rule, |g_k| = min(|g_{k−1}|, |c|·inf f)."""
        sensor, route = reading.sensor, self._routes[reading.sensor]
        contrast = abs(1 - route["p"] - route["q"])
        bound, scale = self._output_bound, reading.noise_scale
        density = least_density(self._sensing, sensor, reading.threshold, bound, scale)
        self._least_gains[sensor] = min(self._least_gains[sensor], contrast * density)
        return float(self._least_gains[sensor] / contrast) if contrast else 0.0

    def _settle(self, setup: Setup) -> list[str]:
        warnings = super()._settle(setup)
        self.density_floor = self.density_floor or 0.1 / setup.noise_deviation
        self._floor, self._published = self.density_floor, self.gain == "published"
        self._output_bound = self._region.reach() * (self.regressor_bound or 0.0)
        if not self._published:
            return warnings
        if self.regressor_bound is None:
            raise SettingError(
                "regressor_bound",
                'is missing. gain = "published" needs a bound on ‖φ‖, and a Gaussian input has '
                "none of its own. Give one, or leave out gain.",
            )
        return warnings + self._published_gain_warnings(setup, self.regressor_bound)

    def _published_gain_warnings(self, setup: Setup, bound: float) -> list[str]:
        sensor = setup.sensors[0]
        threshold, scale = sensor.threshold, sensor.noise.typical_scale(setup.steps)
        density = least_density(setup.sensing, 0, threshold, self._output_bound, scale)
        # No step is longer than g·‖P‖·‖φ‖, and a random walk of them covers about √steps times it.
        travel = density * self.covariance * bound * math.sqrt(setup.steps)
        if travel < 0.01 * self._region.reach():
            return [
                f'With gain = "published" the gain is at most {density:.1e}, so the estimate '
                "cannot move. Leave out estimator.gain, or tighten bounds and regressor_bound."
            ]
        if self.rates == "probes":
            return [
                'With gain = "published", an early p̂ + q̂ = 1 sets the gain to zero for good, '
                "and such a run's estimate cannot move. Leave out estimator.gain to avoid that."
            ]
        return []


@kernel
def least_density(
    sensing: Sensing, sensor: int, threshold: float, output_bound: float, scale: float
) -> float:
    """inf f(x) over |x| ≤ LM + |C|, which a density with one peak takes at an end."""
    model = sensing.sensors[sensor]
    edge = (output_bound + abs(level_of(model, threshold))) / scale
    table = model["table"]
    return min(pdf(sensing.tables, table, -edge), pdf(sensing.tables, table, edge)) / scale


@kernel
def _step(
    theta: Floats,
    matrix: Floats,
    direction: Floats,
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
    density: float,
) -> None:
    """θ̂ ← θ̂ + a·g·e·Pφ; P ← P − g²·a·PφφᵀP; then θ̂ is projected onto Θ in the norm of the new
    P⁻¹.

    Here c = 1 − p − q, g = c·density, a = 1/(1 + g²φᵀPφ) and e = c·F(C − φᵀθ̂) + q − s.
    """
    p, q = routes[sensor]["p"], routes[sensor]["q"]
    gain = (1 - p - q) * density
    damping = 1 / (1 + gain * gain * multiply(matrix, regressor, direction))
    below = probability_below(
        Sensing(sensors, tables), sensor, threshold, dot(regressor, theta), scale
    )
    error = probability_of_one(below, p, q) - bit
    move = damping * gain * error
    for i in range(len(theta)):
        theta[i] += move * direction[i]
    subtract_outer(matrix, gain * gain * damping, direction)
    project_weighted(theta, matrix, Region(lower, upper, radius))
