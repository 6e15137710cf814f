"""Linear systems as x ← Ax + Bu and y = Cx + Du, with one output."""

import math
import warnings
from dataclasses import dataclass

import numpy as np

from cpssim.compiler.jit import kernel
from cpssim.numerics.arrays import Floats
from cpssim.numerics.linalg import copy, dot

_DOUBLINGS = 48


@dataclass(frozen=True, eq=False)
class StateSpace:
    a: Floats
    b: Floats
    """A column an input."""
    c: Floats
    d: Floats

    def held(self, sample_time: float) -> "StateSpace":
        """A continuous system sampled through a zero-order hold: e^{AT} and ∫₀ᵀ e^{At}B dt."""
        from scipy import signal  # a slow import, which other plants do without

        if not len(self.a):
            return self
        matrices = self.a, self.b, self.c[None], self.d[None]
        a, b, *_ = signal.cont2discrete(matrices, sample_time, method="zoh")
        return StateSpace(a, b, self.c, self.d)

    def response(self, terms: int) -> tuple[Floats, Floats]:
        """h₀ = D and h_i = CA^{i−1}B, a row a lag; and the energy Σ_{j>i}‖h_j‖² after each lag."""
        gramian, state = self._gramian(), self.b
        response, remaining = [self.d], []
        for _ in range(terms):
            remaining.append(max(float(np.sum(state * (gramian @ state))), 0.0))
            response.append(self.c @ state)
            state = self.a @ state
        return np.array(response[:terms]), np.array(remaining)

    def static_gain(self) -> Floats:
        """Σh_i = D + C(I − A)⁻¹B, for each input."""
        return self.d + self.c @ np.linalg.solve(np.eye(len(self.a)) - self.a, self.b)

    def _gramian(self) -> Floats:
        """Σ(CA^i)ᵀCA^i by doubling, which copes with badly scaled states where solvers warn."""
        gramian, power = np.outer(self.c, self.c), self.a
        for _ in range(_DOUBLINGS):
            gramian, power = gramian + power.T @ gramian @ power, power @ power
            if not power.any():
                break
        return gramian

    def largest_pole(self, continuous: bool) -> complex:
        """The pole nearest to instability, or one that is as stable as can be if there is none."""
        poles = np.linalg.eigvals(self.a).astype(complex).tolist()
        if continuous:
            return max(poles, key=lambda pole: pole.real, default=complex(-math.inf))
        return max(poles, key=abs, default=0j)


@kernel
def advance(
    a: Floats, b: Floats, c: Floats, d: Floats, rows: Floats, regressor: Floats, order: int
) -> float:
    """y = Cx + Du, and then x ← Ax + Bu. `rows` holds x, and room for the next x."""
    state, following = rows[0], rows[1]
    output = dot(c, state)
    for source in range(len(d)):
        output += d[source] * regressor[source * order]
    for i in range(len(state)):
        following[i] = dot(a[i], state)
        for source in range(len(d)):
            following[i] += b[i, source] * regressor[source * order]
    copy(following, state)
    return output


def from_transfer_functions(fractions: list[tuple[Floats, Floats]]) -> StateSpace:
    """The sum of one proper (numerator, denominator) for each input, in descending powers."""
    from scipy import linalg, signal

    parts = []
    for numerator, denominator in fractions:
        # SciPy takes coefficients below 1e-14 for zero, so the gain is set aside meanwhile.
        gain = np.abs(numerator).max(initial=0) / denominator[0]
        if len(denominator) == 1 or gain == 0:
            direct = numerator.sum(keepdims=True) / denominator[0]
            parts.append((np.zeros((0, 0)), np.zeros((0, 1)), np.zeros(0), direct))
            continue
        with warnings.catch_warnings(action="ignore", category=signal.BadCoefficients):
            a, b, c, d = signal.tf2ss(numerator / gain, denominator)
        parts.append((a, b, gain * c[0], gain * d[0]))
    a, b, c, d = zip(*parts, strict=True)
    return StateSpace(linalg.block_diag(*a), linalg.block_diag(*b), np.hstack(c), np.hstack(d))
