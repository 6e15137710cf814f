"""The search for an innocent account of a route's bits: one θ, and one (p, q) for all of them."""

import math

import numpy as np

from cpssim.compiler.jit import formula, routine
from cpssim.numerics.arrays import Floats
from cpssim.numerics.linalg import copy, dot, factorise, solve
from cpssim.sensors.distribution import cdf, pdf
from cpssim.sensors.threshold import Sensing, chance_of_one

_LENIENCE = 1e-4  # added to each bit's probability, which can only favour the account
_MOST_STEPS = 60
_TOLERANCE = 0.02  # in the log-likelihood
_LEAST_BLUR, _MOST_BLUR = 0.02, 1e9
_SHARPENING = 3.0
_LOGISTIC_SLOPE = math.pi / math.sqrt(3)  # for a deviation of 1


@formula
def _response(
    sensing: Sensing, sensor: int, row: Floats, account: Floats, blur: float
) -> tuple[float, float]:
    """F(C − φᵀθ) and −∂F/∂(φᵀθ), if `blur` is 0.

    Up to 1, it is the share of logistic noise of the same median and spread that is mixed in.
    Past 1, it is how much wider that noise is made.
    """
    model, size = sensing.sensors[sensor], len(row) - 2
    z = (model["level"] - dot(row[:size], account)) * row[size]
    below, density = cdf(sensing.tables, model["table"], z), pdf(sensing.tables, model["table"], z)
    if blur:
        share, slope = min(blur, 1.0), _LOGISTIC_SLOPE / (model["spread"] * max(blur, 1.0))
        logistic = (1 + math.tanh(slope * (z - model["median"]) / 2)) / 2
        below += share * (logistic - below)
        density += share * (slope * logistic * (1 - logistic) - density)
    return below, density * row[size]


@formula
def _chance_of(bit: float, below: float, account: Floats) -> float:
    chance = chance_of_one(below, account[-2], account[-1])
    return (chance if bit else 1 - chance) + _LENIENCE


@formula
def measurements_fit(
    sensing: Sensing, sensor: int, rows: Floats, account: Floats, blur: float
) -> float:
    """The log-likelihood of some measurements."""
    total = 0.0
    for row in rows:
        below = _response(sensing, sensor, row, account, blur)[0]
        total += math.log(_chance_of(row[-1], below, account))
    return total


@formula
def probes_fit(probes: Floats, account: Floats) -> float:
    """The log-likelihood of probes, counted by value sent and received. A probe's F is 0 or 1."""
    total = 0.0
    for sent in range(2):
        for bit in range(2):
            total += probes[sent, bit] * math.log(_chance_of(bit, sent, account))
    return total


@routine
def find_account(
    sensing: Sensing,
    sensor: int,
    rows: Floats,
    probes: Floats,
    estimate: Floats,
    needed: float,
    account: Floats,
) -> bool:
    """Look for an account whose log-likelihood passes `needed`, and leave it in `account`.

    The likelihood is not concave, so the search starts from the last account, the estimate and
    zero, with either sign of 1 − p − q. Where the noise is small or bounded it has flats and
    cliffs, so each start is also tried with the noise blurred at first.
    """
    if _climb(sensing, sensor, rows, probes, account, 0.0) > needed:
        return True
    size, model = len(estimate), sensing.sensors[sensor]
    for start in range(6):
        for i in range(size):
            account[i] = estimate[i] if start < 4 else 0.0
        account[size] = account[size + 1] = 0.9 if start & 1 else 0.1
        blur = 0.0
        if start >= 2:
            blur = 1.0
            for row in rows:
                distance = abs(model["level"] - dot(row[:size], account)) * row[size]
                blur += distance / (model["spread"] * len(rows))
        blur = min(blur, _MOST_BLUR)
        while blur > _LEAST_BLUR:
            _climb(sensing, sensor, rows, probes, account, blur)
            blur /= _SHARPENING
        if _climb(sensing, sensor, rows, probes, account, 0.0) > needed:
            return True
    return False


@routine
def _climb(
    sensing: Sensing, sensor: int, rows: Floats, probes: Floats, account: Floats, blur: float
) -> float:
    """Raise the log-likelihood by damped Fisher scoring, and return it.

    A step solves (I + λ·diag I)·δ = score, and λ grows until the step goes uphill.
    """
    size = len(account)
    information, damped = np.empty((size + 1, size)), np.empty((size, size))
    trial, damping = np.empty(size), 1e-3
    best = measurements_fit(sensing, sensor, rows, account, blur) + probes_fit(probes, account)
    _linearise(sensing, sensor, rows, probes, account, blur, information, trial)
    for _ in range(_MOST_STEPS):
        for i in range(size):
            copy(information[i], damped[i])
            damped[i, i] = damped[i, i] * (1 + damping) + 1e-200
        copy(information[size], trial)
        factorise(damped, size)
        solve(damped, size, trial)
        if dot(trial, information[size]) < _TOLERANCE:
            break
        for i in range(size):
            trial[i] += account[i]
        for i in range(size - 2, size):
            trial[i] = min(max(trial[i], 0.0), 1.0)
        fit = measurements_fit(sensing, sensor, rows, trial, blur) + probes_fit(probes, trial)
        if fit > best:
            best, damping = fit, damping / 10
            copy(trial, account)
            _linearise(sensing, sensor, rows, probes, account, blur, information, trial)
        else:
            damping = max(10 * damping, 0.1)
    return best


@formula
def _linearise(
    sensing: Sensing,
    sensor: int,
    rows: Floats,
    probes: Floats,
    account: Floats,
    blur: float,
    information: Floats,
    gradient: Floats,
) -> None:
    """Store Σ ggᵀ/(m(1 − m)), with m the chance of a 1 and g its gradient; below it, the score."""
    size = len(account) - 2
    for i in range(size + 3):
        for j in range(size + 2):
            information[i, j] = 0.0
    for index in range(len(rows) + 2):  # the measurements, then the 0-probes and the 1-probes
        if index < len(rows):
            row = rows[index]
            below, density = _response(sensing, sensor, row, account, blur)
            zeros, ones = 1 - row[-1], row[-1]
            for i in range(size):
                gradient[i] = -(1 - account[-2] - account[-1]) * density * row[i]
        else:
            sent = index - len(rows)
            below, zeros, ones = float(sent), probes[sent, 0], probes[sent, 1]
            for i in range(size):
                gradient[i] = 0.0
        gradient[size], gradient[size + 1] = -below, 1 - below
        of_zero, of_one = _chance_of(0, below, account), _chance_of(1, below, account)
        weight, error = (zeros + ones) / (of_zero * of_one), ones / of_one - zeros / of_zero
        for i in range(size + 2):
            information[size + 2, i] += error * gradient[i]
            for j in range(i + 1):
                information[i, j] += weight * gradient[i] * gradient[j]
