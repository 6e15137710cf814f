"""The noise's distribution function and density, in a form that compiled code can evaluate.

Gaussian noise is read from Taylor polynomials, which unlike erfc need no branch on the argument.
Any other is tabulated once and read by cubic Hermite interpolation, on knots evenly spaced in
asinh((z − median) / width), which reaches far into heavy tails.
"""

import math
from typing import Any

import numpy as np

from cpssim.compiler.jit import kernel
from cpssim.numerics.arrays import Floats
from cpssim.numerics.linalg import fused

GAUSSIAN = -1
"""In place of a table's number."""

_SIDE = 2048  # intervals on each side of the median
_TAIL = 1e-14  # the probability left outside the table, on each side
_MEDIAN, _WIDTH, _LEFT_SPACING, _RIGHT_SPACING, _KNOTS = range(5)
TABLE_SIZE = _KNOTS + 2 * (2 * _SIDE + 1)

_REACH, _KNOTS_PER_UNIT = 38, 64  # beyond ±38, ϕ is 0 in floating point
# Adding this rounds a number to a whole one, which the sum's last bits then hold.
_ROUNDER = 1.5 * 2**52
_FIRST_KNOT = int(np.float64(_ROUNDER).view(np.int64)) - _REACH * _KNOTS_PER_UNIT


def _normal_polynomials() -> Floats:
    """About each knot z: Φ(z + hx) ≈ Φ(z) + Σ ϕ(z)·He_{j−1}(−z)·(hx)^j / j!, up to j = 4."""
    z = np.arange(-_REACH * _KNOTS_PER_UNIT, _REACH * _KNOTS_PER_UNIT + 1) / _KNOTS_PER_UNIT
    density = np.exp(-z * z / 2) / math.sqrt(2 * math.pi)
    hermite = (np.ones_like(z), -z, z * z - 1, 3 * z - z**3)
    terms = [
        density * he / math.factorial(j) / _KNOTS_PER_UNIT**j for j, he in enumerate(hermite, 1)
    ]
    rows = np.column_stack([[math.erfc(-at / math.sqrt(2)) / 2 for at in z], *terms])
    rows[np.abs(rows) < 1e-290] = 0.0  # denormal numbers are slow
    return rows


_NORMAL = _normal_polynomials()


def tabulate(distribution: Any) -> Floats:
    """The table of a frozen scipy.stats distribution: a header, then F and dF/dt at each knot."""
    lower, median, upper = distribution.ppf([0.25, 0.5, 0.75])
    width = (upper - lower) / 2
    ends = np.array([distribution.ppf(_TAIL), distribution.isf(_TAIL)])
    ends = np.where(np.isnan(ends), distribution.support(), ends)
    left, right = np.minimum(np.abs(np.arcsinh((ends - median) / width)), 40.0) / _SIDE
    t = np.concatenate([np.arange(-_SIDE, 0) * left, np.arange(_SIDE + 1) * right])
    z = np.clip(median + width * np.sinh(t), *ends)
    values = np.maximum.accumulate(np.clip(np.nan_to_num(distribution.cdf(z)), 0.0, 1.0))
    slopes = np.nan_to_num(distribution.pdf(z) * width * np.cosh(t))
    # Three times the secant keeps the interpolant monotone where the density is unbounded.
    secants = np.pad(np.diff(values) / np.diff(t), 1, mode="edge")
    slopes = np.minimum(slopes, 3 * np.minimum(secants[:-1], secants[1:]))
    return np.concatenate([[median, width, left, right], np.column_stack([values, slopes]).ravel()])


@kernel
def cdf_and_pdf(tables: Floats, table: int, z: float) -> tuple[float, float]:
    """F(z) and f(z) of the noise at unit scale."""
    return normal_cdf_and_pdf(z) if table == GAUSSIAN else _interpolate(tables, table, z)


@kernel
def cdf(tables: Floats, table: int, z: float) -> float:
    return cdf_and_pdf(tables, table, z)[0]


@kernel
def pdf(tables: Floats, table: int, z: float) -> float:
    return cdf_and_pdf(tables, table, z)[1]


@kernel
def quantile(tables: Floats, table: int, share: float, start: float) -> tuple[float, float]:
    """The z with F(z) = `share`, and f(z). Newton's method from `start`, kept within a bracket."""
    low, high, z = -math.inf, math.inf, start
    for _ in range(200):
        below, density = cdf_and_pdf(tables, table, z)
        if abs(below - share) <= 1e-11 * min(share, 1 - share) + 1e-15:
            break
        low, high = (z, high) if below < share else (low, z)
        reach = 1 + abs(z)  # where the density is all but 0, a whole step would be endless
        z += min(max((share - below) / max(density, 1e-300), -reach), reach)
        if not low < z < high:
            z = (low + high) / 2
    return z, density


@kernel
def normal_cdf_and_pdf(z: float) -> tuple[float, float]:
    """Φ and ϕ from the polynomial about the nearest knot. Φ is within 1e-12."""
    rounded = fused(z, _KNOTS_PER_UNIT, _ROUNDER)
    knot = np.uint64(np.float64(rounded).view(np.int64) - _FIRST_KNOT)
    if knot >= np.uint64(len(_NORMAL)):
        return (1.0 if z > 0 else 0.0), 0.0
    c, x = _NORMAL[knot], fused(z, _KNOTS_PER_UNIT, _ROUNDER - rounded)
    square = x * x
    value = fused(square, fused(x, c[3], c[2]), fused(square * square, c[4], fused(x, c[1], c[0])))
    slope = (c[1] + x * (2 * c[2])) + square * (3 * c[3] + x * (4 * c[4]))
    return value, slope * _KNOTS_PER_UNIT


@kernel
def _interpolate(tables: Floats, table: int, z: float) -> tuple[float, float]:
    """F and f from the cubic through the values and slopes of the two nearest knots."""
    offset = (z - tables[table, _MEDIAN]) / tables[table, _WIDTH]
    spacing = tables[table, _LEFT_SPACING if offset < 0 else _RIGHT_SPACING]
    stretch = math.sqrt(1 + offset * offset)
    position = _SIDE + math.copysign(math.log(abs(offset) + stretch), offset) / spacing
    if not 0 < position < 2 * _SIDE:
        return (1.0 if offset > 0 else 0.0), 0.0
    knot = int(position)
    x = position - knot
    at = _KNOTS + 2 * knot
    rise = tables[table, at + 2] - tables[table, at]
    first, second = tables[table, at + 1] * spacing, tables[table, at + 3] * spacing
    square, cube = 3 * rise - 2 * first - second, first + second - 2 * rise
    value = tables[table, at] + x * (first + x * (square + x * cube))
    slope = first + x * (2 * square + 3 * x * cube)
    return value, slope / (spacing * stretch * tables[table, _WIDTH])
