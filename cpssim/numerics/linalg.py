"""Small dense linear algebra for compiled code, with the same rounding on every thread."""

import math

from cpssim.compiler.jit import kernel, routine
from cpssim.numerics.arrays import Floats
from cpssim.numerics.instructions import fused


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
def multiply(matrix: Floats, vector: Floats, product: Floats) -> float:
    """Store Mv in `product`, and return vᵀMv."""
    form = 0.0
    for i in range(len(vector)):
        total = 0.0
        for j in range(len(vector)):
            total += matrix[i, j] * vector[j]
        product[i] = total
        form += total * vector[i]
    return form


@kernel
def subtract_outer(matrix: Floats, weight: float, vector: Floats) -> None:
    """M ← M − weight·vvᵀ, keeping M exactly symmetric."""
    for i in range(len(matrix)):
        for j in range(len(matrix)):
            matrix[i, j] -= weight * (vector[i] * vector[j])


@routine
def factorise(matrix: Floats, size: int) -> None:
    """Replace the leading block's lower triangle by L, with M = LLᵀ (Cholesky).

    A pivot that rounding has wiped out is raised to a tiny share of its diagonal entry.
    """
    for i in range(size):
        for j in range(i + 1):
            total = matrix[i, j]
            for k in range(j):
                total -= matrix[i, k] * matrix[j, k]
            if i == j:
                matrix[i, i] = math.sqrt(max(total, 1e-15 * abs(matrix[i, i]), 1e-300))
            else:
                matrix[i, j] = total / matrix[j, j]


@routine
def solve(factor: Floats, size: int, vector: Floats) -> None:
    """Replace v by the x with LLᵀx = v."""
    for i in range(size):
        for k in range(i):
            vector[i] -= factor[i, k] * vector[k]
        vector[i] /= factor[i, i]
    for i in range(size - 1, -1, -1):
        for k in range(i + 1, size):
            vector[i] -= factor[k, i] * vector[k]
        vector[i] /= factor[i, i]


@routine
def invert(matrix: Floats, inverse: Floats) -> None:
    """Store the inverse of the leading block, given by its lower triangle, which is destroyed."""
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
