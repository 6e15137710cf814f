"""The kept measurements, their log likelihood, and the quadratic that replaces old ones."""

import math

import numpy as np

from cpssim.compiler.jit import formula, integer, routine
from cpssim.estimators.memory import NEITHER, Posterior
from cpssim.estimators.response import LEAST_SOFTENING, response, softened
from cpssim.numerics.arrays import Floats
from cpssim.numerics.linalg import multiply
from cpssim.sensors.threshold import chance_of_one

_FADED = 0.02  # the weight below which a measurement is not worth keeping


@formula
def keep(state: Posterior, sensor: int, regressor: Floats, bit: int, sharpness: float) -> None:
    memory, route = state.memory, state.routes[sensor]
    clock = memory.clock[0]
    row = clock["kept"]
    for i in range(len(regressor)):
        memory.regressors[row, i] = regressor[i]
    kept = memory.bits[row]
    kept["sensor"], kept["bit"], kept["sharpness"] = sensor, bit, sharpness
    kept["p"], kept["q"] = route["p"], route["q"]
    kept["weight"] = 1 / clock["decay"]  # the next refit multiplies by the decay until then
    clock["kept"] += 1
    clock["seen"] += 1


@formula
def add_measurements(
    state: Posterior, first: int, point: Floats, focus: float, terms: Floats
) -> float:
    """Add the kept measurements from `first` on, and return their log likelihood at `point`.

    Each adds g·(s − m)/(m(1 − m)) to the score and ggᵀ/(m(1 − m)) to the information (its lower
    triangle), with g = (−c·f·φ, −F, 1 − F).
    """
    size, regressors = len(state.theta), state.memory.regressors
    value, product = 0.0, 1.0
    for k in range(first, state.memory.clock[0]["kept"]):
        kept = state.memory.bits[k]
        sensor, weight, p, q = integer(kept["sensor"]), kept["weight"], kept["p"], kept["q"]
        row, learnt = size + 2 * sensor, state.routes[sensor]["learnt"] != NEITHER
        if learnt:
            p, q = point[row], point[row + 1]
        prediction = 0.0
        for i in range(size):
            prediction += regressors[k, i] * point[i]
        below, density = response(state.sensing, sensor, prediction, kept["sharpness"], focus)
        softening = state.routes[sensor]["softening"]
        chance = softened(chance_of_one(below, p, q), softening)
        likelihood = 1 - kept["bit"] + (2 * kept["bit"] - 1) * chance
        if weight == 1 and product > 1e-280:
            product *= likelihood  # far cheaper than a logarithm a bit
        else:
            value += weight * math.log(likelihood) + math.log(product)
            product = 1.0
        if softening > LEAST_SOFTENING:
            value += weight * softening * math.log((1 - likelihood) / likelihood)
        precision, slope = weight / (chance * (1 - chance)), -(1 - p - q) * density
        surprise = softened(kept["bit"], softening) - chance
        for i in range(size):
            weighted = precision * slope * regressors[k, i]
            terms[i, size + 2] += weighted * surprise
            terms[row, i] -= weighted * below
            terms[row + 1, i] += weighted * (1 - below)
            for j in range(np.uint64(i + 1)):
                terms[i, j] += weighted * slope * regressors[k, j]
        if learnt:
            terms[row, size] += precision * below * below
            terms[row + 1, size] -= precision * below * (1 - below)
            terms[row + 1, size + 1] += precision * (1 - below) * (1 - below)
            terms[row, size + 2] -= precision * surprise * below
            terms[row + 1, size + 2] += precision * surprise * (1 - below)
    return value + math.log(product)


@formula
def retired_terms(state: Posterior, point: Floats, terms: Floats) -> float:
    """Set `terms` to the retired measurements' at `point`, and return their quadratic's value."""
    size, retired = len(state.theta), state.memory.retired
    score, anchor = size + 2, size + 3
    for row in range(len(point)):
        for column in range(size + 3):
            terms[row, column] = retired[row, column]
    for row in range(len(point)):
        shift = point[row] - retired[row, anchor]
        own = row if row < size else size + (row - size) % 2
        terms[row, score] -= retired[row, own] * shift
        for column in range(min(row, size)):
            terms[row, score] -= retired[row, column] * (point[column] - retired[column, anchor])
            terms[column, score] -= retired[row, column] * shift
        if own == size + 1:
            terms[row, score] -= retired[row, size] * (point[row - 1] - retired[row - 1, anchor])
            terms[row - 1, score] -= retired[row, size] * shift
    value = 0.0
    for row in range(len(point)):
        value += (
            0.5 * (terms[row, score] + retired[row, score]) * (point[row] - retired[row, anchor])
        )
    return value


@formula
def fade(state: Posterior) -> None:
    """Apply the forgetting since the last refit to the measurements, kept and retired."""
    memory, clock = state.memory, state.memory.clock[0]
    for k in range(clock["kept"]):
        memory.bits[k]["weight"] *= clock["decay"]
    for row in range(len(memory.retired)):
        for column in range(len(state.theta) + 3):
            memory.retired[row, column] *= clock["decay"]
    clock["decay"] = 1.0


@routine
def retire(state: Posterior, point: Floats) -> None:
    """Replace faded measurements by their quadratic at `point`; and in a full memory, also the
    half for which a quadratic serves best.
    """
    memory, clock = state.memory, state.memory.clock[0]
    count, size = clock["kept"], len(state.theta)
    full = count == len(memory.bits)
    worth, terms = np.empty(count), np.empty((len(point), size + 3))
    for k in range(count):
        weight = memory.bits[k]["weight"]
        worth[k] = 0.0 if weight < _FADED else weight * _curvature(state, k) if full else 1.0
    least = _median(worth) if full else 0.0
    staying = 0
    for k in range(count):
        if worth[k] > least:
            _swap(state, k, staying)
            staying += 1
    retired_terms(state, point, terms)
    add_measurements(state, staying, point, 1.0, terms)
    for row in range(len(point)):
        for column in range(size + 3):
            memory.retired[row, column] = terms[row, column]
        memory.retired[row, size + 3] = point[row]
    clock["kept"] = staying


@formula
def _curvature(state: Posterior, k: int) -> float:
    """From 0 to 1: how unsure a measurement's output is, and how near the threshold it may lie."""
    kept, regressor = state.memory.bits[k], state.memory.regressors[k]
    model = state.sensing.sensors[kept["sensor"]]
    gap = model["level"] - model["median"] / kept["sharpness"]
    for i in range(len(regressor)):
        gap -= regressor[i] * state.theta[i]
    doubt = max(multiply(state.covariance, regressor, state.work), 0.0)
    variance = doubt + (model["spread"] / kept["sharpness"]) ** 2
    return doubt / variance / (1 + (gap * gap / (6 * variance)) ** 2) ** 2


@formula
def _median(values: Floats) -> float:
    """A number that about half of the values, and no more, exceed. They lie from 0 to 1."""
    low, high = 1e-30, 1.0
    for _ in range(12):
        middle, above = math.sqrt(low * high), 0
        for k in range(len(values)):
            above += values[k] > middle
        low, high = (middle, high) if 2 * above > len(values) else (low, middle)
    return high


@formula
def _swap(state: Posterior, first: int, second: int) -> None:
    regressors, a, b = state.memory.regressors, state.memory.bits[first], state.memory.bits[second]
    for i in range(len(state.theta)):
        regressors[first, i], regressors[second, i] = regressors[second, i], regressors[first, i]
    a["sensor"], b["sensor"] = b["sensor"], a["sensor"]
    a["bit"], b["bit"] = b["bit"], a["bit"]
    a["sharpness"], b["sharpness"] = b["sharpness"], a["sharpness"]
    a["weight"], b["weight"] = b["weight"], a["weight"]
    a["p"], b["p"] = b["p"], a["p"]
    a["q"], b["q"] = b["q"], a["q"]
