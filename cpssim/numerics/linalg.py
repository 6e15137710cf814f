"""Small dense linear algebra for compiled code, with the same rounding on every thread."""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from cpssim.compiler.jit import Function, formula, kernel, natural, overloaded, vectorised
from cpssim.compiler.support import COMPILES_OBJECTS
from cpssim.numerics.arrays import Floats, Integers


def _fused(typing_context: Any, a: Any, b: Any, c: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.fma(*values)

    return numba.float64(numba.float64, numba.float64, numba.float64), emit


def _unfused(a: float, b: float, c: float) -> float:
    return a * b + c


fused: Callable[[float, float, float], float] = (
    numba.extending.intrinsic(_fused) if COMPILES_OBJECTS else formula(_unfused)
)
"""a·b + c in one instruction. Unlike fastmath, it rounds alike wherever it is inlined."""


def _compiled_as(loops: Callable[..., Any]) -> Callable[[Function], Function]:
    """Python runs the decorated function, whose NumPy suits large matrices; numba runs `loops`."""
    return lambda function: overloaded(function, lambda *_: loops, error_model="numpy")


@kernel
def dot(left: Floats, right: Floats) -> float:
    total = 0.0
    for i in range(len(left)):
        total = fused(left[i], right[i], total)
    return total


@kernel
def copy(source: Floats, target: Floats) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@kernel
def gather(source: Floats, places: Integers, target: Floats) -> None:
    for i in range(len(places)):
        target[i] = source[places[i]]


@formula
@vectorised
def subtract_outer(matrix: Floats, weight: float, vector: Floats) -> None:
    """M ← M − weight·vvᵀ, keeping M exactly symmetric."""
    for i in range(len(matrix)):
        for j in range(len(matrix)):
            matrix[i, j] -= weight * (vector[i] * vector[j])


def _multiply(matrix: Floats, vector: Floats, product: Floats) -> float:
    form, size = 0.0, len(matrix)
    for pair in range((size + 1) >> 1):  # two rows at a time share their loads of the vector
        i = natural(2 * pair)
        k, upper, lower = natural(min(i + 1, size - 1)), 0.0, 0.0
        for j in range(size):
            upper += matrix[i, j] * vector[j]
            lower += matrix[k, j] * vector[j]
        product[i], product[k] = upper, lower
        form += upper * vector[i]
        if k > i:
            form += lower * vector[k]
    return form


@_compiled_as(_multiply)
def multiply(matrix: Floats, vector: Floats, product: Floats) -> float:
    """Store Mv in `product`, and return vᵀMv. Entries past M's size are left out."""
    size = len(matrix)
    product[:size] = matrix @ vector[:size]
    return float(product[:size] @ vector[:size])


@vectorised
def _add_products(matrix: Floats, weights: Floats) -> None:
    size = weights.shape[1]
    for k in range(len(weights)):
        for i in range(size):
            for j in range(i + 1):
                matrix[i, j] += weights[k, i] * matrix[size + k, j]


@_compiled_as(_add_products)
def add_products(matrix: Floats, weights: Floats) -> None:
    """Add Wᵀ times the rows below the leading block to that block's lower triangle."""
    size = weights.shape[1]
    matrix[:size, :size] += weights.T @ matrix[size:, :size]


@formula
def factorise(matrix: Floats, size: int) -> None:
    """Replace the leading block's lower triangle by L, with M = LLᵀ (Cholesky).

    A pivot that rounding has wiped out is raised to a tiny share of its diagonal entry.
    """
    for i in range(size):
        for j in range(i + 1):
            entry = total = matrix[i, j]
            for k in range(j):
                total -= matrix[i, k] * matrix[j, k]
            least = max(1e-15 * abs(entry), 1e-300)
            matrix[i, j] = math.sqrt(max(total, least)) if i == j else total / matrix[j, j]


@formula
def solve(factor: Floats, size: int, vector: Floats) -> None:
    """Replace v by the x with LLᵀx = v."""
    for i in range(size):
        total = vector[i]
        for k in range(i):
            total -= factor[i, k] * vector[k]
        vector[i] = total / factor[i, i]
    for i in range(size - 1, -1, -1):
        total = vector[i]
        for k in range(i + 1, size):
            total -= factor[k, i] * vector[k]
        vector[i] = total / factor[i, i]


def _invert(matrix: Floats, inverse: Floats) -> None:
    size = len(inverse)
    for i in range(size):
        matrix[i, i] *= 1 + 1e-13  # keeps a matrix that is singular to rounding positive
    factorise(matrix, size)
    for i in range(size):
        for j in range(size):
            inverse[i, j] = 1.0 * (i == j)
        solve(matrix, size, inverse[i])
        for j in range(i):
            inverse[j, i] = inverse[i, j]


@_compiled_as(_invert)
def invert(matrix: Floats, inverse: Floats) -> None:
    """Store the inverse of the leading block, given by its lower triangle, which may be spoilt."""
    block = matrix[: len(inverse), : len(inverse)]
    inverse[:] = np.linalg.inv(np.where(np.tri(len(block), dtype=bool), block, block.T))
