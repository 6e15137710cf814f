"""The empirical measure (L. Y. Wang, J.-F. Zhang and G. Yin, 2003), compensated for the attack."""

import math
from dataclasses import dataclass

import numpy as np

from cpssim.compiler.jit import formula, kernel
from cpssim.estimators.base import check_reading
from cpssim.estimators.recursive import RecursiveEstimator
from cpssim.estimators.region import BoundsSetting, project_weighted
from cpssim.estimators.routes import count_probe
from cpssim.keys.settings import key
from cpssim.numerics.arrays import NO_BIT, Floats, Integers, Records
from cpssim.numerics.linalg import copy, dot, invert, multiply, subtract_outer
from cpssim.part import Reading, Setup, compiled
from cpssim.sensors.distribution import cdf_and_pdf, quantile
from cpssim.sensors.threshold import Sensing, level_of, probability_of_one

MOST_PHASES = 256
_SPARE_PHASES = 1  # beyond the lags, for the steps in which a safe input takes over
_PRIOR_STD = 1e4  # the deviation of θ before any bit, in units of Setup.theta_scale
_CLEAR_OF_THE_EDGE, _WEIGHT_AT_THE_EDGE = 3.0, 0.01  # standard errors, and a share
_REFINEMENTS, _MOST_GAINED = 2, 25.0
_ROUNDING = 1e-9  # the relative difference within which two regressors are the same

_PHASE = np.dtype(
    [
        ("level", "f8"),
        ("scale", "f8"),
        ("count", "f8"),  # measurements received
        ("ones", "f8"),
        ("p_sum", "f8"),  # of the given rates, which may vary
        ("q_sum", "f8"),
        ("place", "f8"),  # F⁻¹ of its share of 1s, as last found
    ]
)


@compiled
@dataclass
class Empirical(RecursiveEstimator):
    """The classical estimator for a periodic input: it inverts each phase's share of 1s."""

    bounds: BoundsSetting | None = key(None, "The set Θ. Default: no bounds.")
    _needs_bounds = False

    def prepare(self, setup: Setup) -> None:
        super().prepare(setup)
        size, sensors = setup.size, len(setup.sensors)
        room = MOST_PHASES + setup.order + _SPARE_PHASES
        self._repeats = True
        self._order, self._bounded = setup.order, self.bounds is not None
        self._phases = np.zeros((sensors, room), _PHASE)
        self._regressors = np.empty((sensors, room, size))
        self._found = np.zeros((sensors, 2), np.int64)  # how many phases, and the last one met
        self._start, self._precisions = self.theta.copy(), (_PRIOR_STD * setup.theta_scale) ** -2.0
        self._tolerances = _ROUNDING * setup.regressor_scale
        self._covariance = self.theta_covariance = np.diag(1 / self._precisions)
        self._information, self._work = np.empty((size, size)), np.empty((2 * sensors + 3, size))

    def update(self, reading: Reading) -> None:
        sent, sensor = check_reading(reading, len(self.theta), len(self._routes)), reading.sensor
        if not self._repeats:
            return
        if sent != NO_BIT:
            count_probe(self._routes, sensor, sent, reading.bit)
        elif reading.step >= self._order:  # earlier regressors hold inputs from before the pattern
            self._repeats &= _count(
                self._phases[sensor],
                self._regressors[sensor],
                self._found[sensor],
                self._tolerances,
                self._routes,
                self._sensing.sensors,
                sensor,
                reading.regressor,
                reading.bit,
                reading.threshold,
                reading.noise_scale,
            )
        _solve(
            self.theta,
            self._covariance,
            self._start,
            self._precisions,
            self._phases,
            self._regressors,
            self._found,
            self._routes,
            self._sensing,
            self._information,
            self._work,
        )
        if self._bounded:
            project_weighted(self.theta, self._covariance, self._region)

    def why_invalid(self) -> str | None:
        if self._repeats:
            return None
        return (
            f"its input and threshold must repeat, and they took more than {MOST_PHASES} values. "
            'Use "joint"'
        )


@kernel
def _count(
    phases: Records,
    regressors: Floats,
    found: Integers,
    tolerances: Floats,
    routes: Records,
    models: Records,
    sensor: int,
    regressor: Floats,
    bit: int,
    threshold: float,
    scale: float,
) -> bool:
    """Add a measurement to its phase, which is known by its regressor, threshold and noise.

    Return False if that is a new one, for which there is no room.
    """
    known, level = found[0], level_of(models[sensor], threshold)
    place = known
    for turn in range(known):  # as a rule it is the first that is tried
        tried = (found[1] + 1 + turn) % known
        same = phases[tried]["level"] == level and phases[tried]["scale"] == scale
        for i in range(len(regressor)):
            same = same and abs(regressors[tried, i] - regressor[i]) <= tolerances[i]
        if same:
            place = tried
            break
    if place == len(phases):
        return False
    phase = phases[place]
    if place == known:
        copy(regressor, regressors[place])
        phase["level"], phase["scale"], phase["place"] = level, scale, models[sensor]["median"]
        found[0] += 1
    found[1] = place
    phase["count"] += 1
    phase["ones"] += bit
    phase["p_sum"] += routes[sensor]["p"]
    phase["q_sum"] += routes[sensor]["q"]
    return True


@kernel
def _solve(
    theta: Floats,
    covariance: Floats,
    start: Floats,
    precisions: Floats,
    phases: Records,
    regressors: Floats,
    found: Integers,
    routes: Records,
    sensing: Sensing,
    information: Floats,
    work: Floats,
) -> None:
    """θ̂ = A⁻¹·Σ w_j·φ_j·y_j with A = Σ w_j·φ_jφ_jᵀ, for each phase's output y_j and weight w_j.

    With more phases than parameters, y_j and w_j are then taken anew about the θ̂ found, since a
    weight that follows its own share's error would bias it. If nearly all that this gains comes
    from phases at the edge, the first variances stand.

    Its covariance is A⁻¹ + Σ var(r)·ddᵀ over the probed rates r, where d = ∂θ̂/∂r. A trace of
    weight on `start` keeps A invertible until the phases span θ.
    """
    size, total, shift, first, count = len(theta), work[-3], work[-2], work[-1], 0
    for sensor in range(len(routes)):
        count += found[sensor, 0]
    for refined in range(1 + _REFINEMENTS * (count > size)):
        for i in range(size):
            total[i] = precisions[i] * start[i]
            for j in range(size):
                information[i, j] = precisions[i] * (i == j)
            for row in range(2 * len(routes)):
                work[row, i] = 0.0
        for sensor in range(len(routes)):
            table = sensing.sensors[sensor]["table"]
            for place in range(found[sensor, 0]):
                regressor = regressors[sensor, place]
                fitted = dot(regressor, theta) if refined else math.nan
                output, weight, by_p, by_q = _invert_share(
                    phases[sensor, place], routes[sensor], sensing.tables, table, fitted
                )
                subtract_outer(information, -weight, regressor)
                for i in range(size):
                    total[i] += weight * output * regressor[i]
                    work[2 * sensor, i] += by_p * regressor[i]
                    work[2 * sensor + 1, i] += by_q * regressor[i]
        invert(information, covariance)
        multiply(covariance, total, theta)
        for i in range(0 if refined else size):
            first[i] = covariance[i, i]
    inflation = 1.0
    for i in range(size):
        inflation = max(inflation, first[i] / covariance[i, i])
    for row in range(2 * len(routes)):
        multiply(covariance, work[row], shift)
        copy(shift, work[row])
    for i in range(size if inflation > _MOST_GAINED else 0):
        for j in range(size):
            covariance[i, j] *= inflation
    for sensor in range(len(routes)):
        route = routes[sensor]
        if route["probed"]:
            subtract_outer(
                covariance, -_variance(route["ones_flipped"], route["ones"]), work[2 * sensor]
            )
            subtract_outer(
                covariance, -_variance(route["zeros_flipped"], route["zeros"]), work[2 * sensor + 1]
            )


@formula
def _invert_share(
    phase: np.void, route: np.void, tables: Floats, table: int, fitted: float
) -> tuple[float, float, float, float]:
    """A phase's y = C − F⁻¹(ξ), its information w = N·c²f²/(m(1 − m)), w·∂y/∂p and w·∂y/∂q.

    ξ = (share of 1s − q)/c is kept half a bit inside (0, 1), and m = cξ + q. A ξ that cannot be
    told from 0 or 1 bounds y on one side only, so it keeps little of its weight. Given an output
    `fitted`, F⁻¹ is linearised there instead.
    """
    count = phase["count"]
    p, q = route["p"], route["q"]
    if not route["probed"]:
        p, q = phase["p_sum"] / count, phase["q_sum"] / count
    contrast, margin = 1 - p - q, 0.5 / (count + 1)
    if abs(contrast) < 1e-9:
        return 0.0, 0.0, 0.0, 0.0
    share, scale = (phase["ones"] / count - q) / contrast, phase["scale"]
    if math.isnan(fitted):
        below = min(max(share, margin), 1 - margin)
        phase["place"], density = quantile(tables, table, below, phase["place"])
        output = phase["level"] - scale * phase["place"]
    else:
        below, density = cdf_and_pdf(tables, table, (phase["level"] - fitted) / scale)
        output = fitted - scale * min(max((share - below) / max(density, 1e-300), -2.0), 2.0)
        below = min(max(below, margin), 1 - margin)
    p_one, slope = probability_of_one(below, p, q), contrast * density / scale
    pull = count * slope / (p_one * (1 - p_one))
    variance = p_one * (1 - p_one) / count
    if route["probed"]:
        variance += below**2 * _variance(route["ones_flipped"], route["ones"])
        variance += (1 - below) ** 2 * _variance(route["zeros_flipped"], route["zeros"])
    room = contrast * min(below, 1 - below)
    if math.isnan(fitted) and room * room < _CLEAR_OF_THE_EDGE**2 * variance:
        pull *= _WEIGHT_AT_THE_EDGE
    return output, pull * slope, -pull * below, pull * (1 - below)


@formula
def _variance(flipped: float, probes: float) -> float:
    """r(1 − r)/n of a probed rate, with half a flip on each side, so that it is never 0."""
    rate = (flipped + 0.5) / (probes + 1)
    return rate * (1 - rate) / (probes + 1)
