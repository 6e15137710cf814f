"""A forecast of whether a step's probe will arrive intact, from earlier steps alone.

Each *expert* keeps a running mean of v = ±1 in the cells of one partition of the steps, with a long
or a short memory. The forecast is their Bayesian mixture.
"""

import math
from typing import Any

import numpy as np

from cpssim.compiler.jit import formula, natural
from cpssim.detectors.bands import BANDS
from cpssim.numerics.arrays import Floats, Integers, Records

_LONG, _MIDDLING, _SHORT = 1 / 2048, 1 / 128, 1 / 16  # the least weight of a cell's latest step
_BINS, _ENTRIES = 6, 3  # for each of the regressor's first entries
# The partitions. The band is the gap C − φᵀθ̂ over σ. The slice is by the *pilot* d, a linear
# guess at θ's direction that holds where θ̂ strays. The history is the last four values of v.
_NONE, _BAND, _BAND_AND_SIGN, _SLICE, _HISTORY, _TWO_ENTRIES, _ENTRY = range(7)
PARTITIONS = _ENTRY + _ENTRIES
_EXPERTS = (
    *((partition, _LONG) for partition in range(PARTITIONS)),
    *((partition, _SHORT) for partition in (_NONE, _BAND, _BAND_AND_SIGN, _ENTRY)),
    (_NONE, _MIDDLING),
)
_PARTITIONS = np.array([partition for partition, _ in _EXPERTS], np.uint8)
_MEMORIES = np.array([memory for _, memory in _EXPERTS])
EXPERTS, _CELLS = len(_EXPERTS), _BINS * _BINS
_SLICES_A_SIZE, _HISTORIES, _NEAR_BANDS = 10, 16, 8
_SWITCHING = 1e-4  # the share of belief that every step hands back to all experts alike
_SUREST = 0.99
_CELL = np.dtype([("mean", "f8"), ("count", "f8")])


def new_forecasters(sensors: int) -> tuple[Records, Floats]:
    """For each sensor, the experts' cells; and their weights, far from the threshold and near."""
    cells = np.zeros((sensors, EXPERTS * _CELLS), _CELL)
    cells["count"] = 2  # as if two steps had come before, which had a mean of 0
    return cells, np.full((sensors, 2, EXPERTS), 1 / EXPERTS)


@formula
def locate(places: Integers, band: int, regressor: Floats, sizes: Floats, pilot: Floats) -> float:
    """Store the step's cell in each partition, and return dᵀx, where xᵢ = φᵢ/sizesᵢ."""
    output, variance = 0.0, 1e-300
    for i in range(len(sizes)):
        entry = regressor[i] / sizes[i]
        output, variance = output + pilot[i] * entry, variance + pilot[i] * pilot[i]
        if i < _ENTRIES:
            places[_ENTRY + i] = _bin(1.5 * entry, _BINS)
    places[_SLICE] = _bin(_SLICES_A_SIZE * output / math.sqrt(variance), _CELLS)
    places[_BAND], places[_BAND_AND_SIGN] = band, 2 * band + (regressor[0] > 0)
    places[_TWO_ENTRIES] = _BINS * places[_ENTRY] + places[_ENTRY + 1]
    return output


@formula
def steer_pilot(pilot: Floats, regressor: Floats, sizes: Floats, error: float, count: int) -> None:
    """d ← d + 2·x·error/(count + 2‖x‖²), a step of least mean squares for ĉ·z on x."""
    energy = 0.0
    for i in range(len(sizes)):
        energy += (regressor[i] / sizes[i]) ** 2
    gain = 2 * error / (count + 2 * energy)
    for i in range(len(sizes)):
        pilot[i] += gain * regressor[i] / sizes[i]


@formula
def _bin(value: float, count: int) -> int:
    place = value + count / 2
    return int(min(place, count - 1.0)) if place > 0 else 0


@formula
def _cell_of(cells: Records, places: Integers, expert: int) -> Any:
    return cells[natural(expert * _CELLS + places[_PARTITIONS[expert]])]


@formula
def forecast_and_learn(cells: Records, weights: Floats, places: Integers, intact: float) -> float:
    """ĉ = Σ w_j·ĉ_j, which owes nothing to this step's v. Then w_j ← w_j·(1 + ĉ_j·v)/(1 + ĉ·v)."""
    near, forecast = int(abs(2 * places[_BAND] + 1 - BANDS) < _NEAR_BANDS), 0.0
    total = 0.0  # it is 1, but wrong forecasts would amplify its rounding without end
    for j in range(EXPERTS):
        forecast += weights[near, j] * _cell_of(cells, places, j)["mean"]
        total += weights[near, j]
    share = (1 - _SWITCHING) / (total + _SUREST * forecast * intact)
    for j in range(EXPERTS):
        cell = _cell_of(cells, places, j)
        mean, count = cell["mean"], cell["count"] + 1
        weights[near, j] *= share * (1 + _SUREST * intact * mean)
        weights[near, j] += _SWITCHING / EXPERTS
        cell["mean"], cell["count"] = mean + (intact - mean) * max(1 / count, _MEMORIES[j]), count
    places[_HISTORY] = (2 * places[_HISTORY] + (intact > 0)) % _HISTORIES
    return _SUREST * forecast
