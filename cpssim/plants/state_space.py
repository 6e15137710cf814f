"""Linear systems as x ← Ax + Bu and y = Cx + Du, with one output.

SciPy is imported where it is used, as that is slow and other plants do without.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from cpssim.compiler.jit import kernel
from cpssim.numerics.arrays import Floats
from cpssim.numerics.linalg import copy, dot

_DOUBLINGS = 48
_LARGEST_POWER = 300
_ROUNDING = 2.0**-53


@dataclass(frozen=True, eq=False)
class StateSpace:
    a: Floats
    b: Floats
    """A column an input."""
    c: Floats
    d: Floats

    def without_idle_states(self) -> "StateSpace":
        """This model without the states that no input drives, or that the output does not read."""
        reads = _reads(self.a)
        driven, read = reads[:, self.b.any(axis=1)].any(axis=1), reads[self.c != 0].any(axis=0)
        return self._of_states(np.flatnonzero(driven & read))

    def _of_states(self, states: np.ndarray) -> "StateSpace":
        return StateSpace(self.a[np.ix_(states, states)], self.b[states], self.c[states], self.d)

    @functools.cached_property
    def _balanced(self) -> "StateSpace":
        """With the states reordered so that A is block triangular, and scaled by powers of 2.

        That rounds nothing, and keeps the poles of one stage in a chain from blurring another's.
        """
        reads = _reads(self.a)
        model = self._of_states(np.lexsort(((reads & reads.T).argmax(axis=1), -reads.sum(axis=1))))
        # LAPACK alone stalls on the long chain of a companion matrix, so it also gets a start.
        starts = model, model._scaled(_even_scales(model.a))
        return min((one._refined() for one in starts), key=lambda one: np.linalg.norm(one.a))

    def _scaled(self, scales: Floats) -> "StateSpace":
        a = self.a * scales / scales[:, None]
        return StateSpace(a, self.b / scales[:, None], self.c * scales, self.d)

    def _refined(self) -> "StateSpace":
        from scipy.linalg import lapack

        return self._scaled(lapack.dgebal(self.a, scale=True)[3])

    @functools.cached_property
    def _triangular(self) -> "StateSpace":
        """In real Schur form, whose powers keep its poles. Those of a companion matrix do not."""
        from scipy import linalg

        if not len(self.a):
            return self
        model = self._balanced
        a, basis = linalg.schur(model.a)
        return StateSpace(a, basis.T @ model.b, model.c @ basis, model.d)

    @property
    def poles(self) -> np.ndarray:
        return np.linalg.eigvals(self._triangular.a).astype(complex)

    @property
    def speed(self) -> float:
        """A's largest entry once balanced: the scale against which a pole is small."""
        return float(np.abs(self._balanced.a).max())

    def sensitivity(self, point: complex) -> float:
        """ε·Σ|A_ij·R_ji|, with R = (zI − A)⁻¹: the share by which rounding A's entries can change
        the denominator det(zI − A) at z. From about 1, z may as well be a pole.
        """
        a = self._balanced.a
        try:
            resolvent = np.linalg.inv(point * np.eye(len(a)) - a)
        except np.linalg.LinAlgError:
            return math.inf
        return _ROUNDING * float(np.abs(a * resolvent.T)[a != 0].sum())

    def held(self, sample_time: float) -> "StateSpace":
        """A continuous system sampled through a zero-order hold: e^{AT} and ∫₀ᵀ e^{At}B dt."""
        from scipy import signal

        model = self._triangular
        size = np.abs(model.b).max() * sample_time  # a large B would cost e^{AT} its accuracy
        matrices = model.a, model.b / size, model.c[None], model.d[None]
        a, b, *_ = signal.cont2discrete(matrices, sample_time, method="zoh")
        return StateSpace(a, b * size, model.c, model.d)

    def response(self, terms: int) -> tuple[Floats, Floats]:
        """h₀ = D and h_i = CA^{i−1}B, a row a lag; and the energy Σ_{j>i}‖h_j‖² after each lag."""
        state, response = self.b, [self.d]
        for _ in range(terms - 1):
            response.append(self.c @ state)
            state = self.a @ state
        energies = np.append(np.square(response[1:]).sum(axis=1), self._energy_from(terms))
        return np.array(response), np.cumsum(energies[::-1])[::-1]

    def _energy_from(self, lag: int) -> float:
        """Σ_{i ≥ lag}‖h_i‖² = ‖LA^{lag−1}B‖², where LᵀL = Σ(CA^i)ᵀCA^i is summed by doubling.

        Only the factor L is held, as LᵀL would lose twice the digits.
        """
        model = self._triangular
        factor, power = model.c[None], model.a
        for _ in range(_DOUBLINGS):
            if not power.any():
                break
            factor = np.asarray(np.linalg.qr(np.vstack([factor, factor @ power]), mode="r"))
            power = power @ power
        return float(np.square(factor @ np.linalg.matrix_power(model.a, lag - 1) @ model.b).sum())

    def static_gain(self) -> Floats:
        """Σh_i = D + C(I − A)⁻¹B, for each input."""
        model = self._triangular
        return model.d + model.c @ np.linalg.solve(np.eye(len(model.a)) - model.a, model.b)


def _reads(a: Floats) -> np.ndarray:
    """Whether state i is state j, or depends on it after any number of steps."""
    from scipy.sparse import csgraph

    return np.isfinite(csgraph.shortest_path(1.0 * np.ascontiguousarray(a != 0)))


def _even_scales(a: Floats) -> Floats:
    """The 2^x that bring A's entries nearest to one size: log₂|A_ij| ≈ x_i − x_j + μ."""
    from scipy import sparse
    from scipy.sparse.linalg import lsqr

    (rows, columns), states = np.nonzero(a), sparse.eye_array(len(a), format="csr")
    terms = sparse.hstack([states[rows] - states[columns], np.ones((len(rows), 1))])
    powers = lsqr(terms, np.log2(np.abs(a[rows, columns])))[0][:-1]
    return 2.0 ** np.clip(powers.round(), -_LARGEST_POWER, _LARGEST_POWER)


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


def from_fraction(numerator: Floats, denominator: Floats) -> StateSpace:
    """The companion form of a proper fraction in descending powers.

    SciPy's `tf2ss` would drop the leading coefficients that are small.
    """
    states = len(denominator) - 1
    top = np.pad(numerator, (states + 1 - len(numerator), 0)) / denominator[0]
    bottom = denominator[1:] / denominator[0]
    a = np.eye(states, k=-1)
    a[:1] = -bottom
    return StateSpace(a, np.eye(states, 1), top[1:] - top[0] * bottom, top[:1])


def from_roots(zeros: np.ndarray, poles: np.ndarray, gain: float, continuous: bool) -> StateSpace:
    """gain·Π(x − zero)/Π(x − pole), as a chain of sections of second order at most.

    The products are never multiplied out, which would lose roots that lie close together. Slow
    discrete poles crowd round 1, so their sections are in powers of z − 1.
    """
    if not len(poles):
        return from_fraction(np.array([gain]), np.ones(1))
    centre = 0.0 if continuous else 1.0
    factors = _sections(zeros, poles, continuous)
    share = abs(gain) ** (1 / len(factors))
    sections = [
        from_fraction(share * _product(top - centre), _product(bottom - centre))
        for top, bottom in factors
    ]
    chain, sign = functools.reduce(_in_series, sections), np.sign(gain)
    return StateSpace(
        chain.a + centre * np.eye(len(poles)), chain.b, sign * chain.c, sign * chain.d
    )


def _sections(
    zeros: np.ndarray, poles: np.ndarray, continuous: bool
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each section's zeros and poles: zeros go with poles near them, and the slowest come last.

    SciPy's `zpk2sos` fails on some designs that have fewer zeros than poles.
    """
    from scipy.optimize import linear_sum_assignment

    tops, bottoms = _in_twos(zeros), _in_twos(poles)
    bottoms.sort(key=lambda two: two.real.max() if continuous else np.abs(two).max())
    costs = [
        [abs(top[0] - bottom[0]) if len(top) <= len(bottom) else np.inf for top in tops]
        for bottom in bottoms
    ]
    chosen = {bottom: tops[top] for bottom, top in zip(*linear_sum_assignment(costs), strict=True)}
    return [(chosen.get(place, np.empty(0)), bottom) for place, bottom in enumerate(bottoms)]


def _in_twos(roots: np.ndarray) -> list[np.ndarray]:
    """Conjugate pairs, and then the real roots two by two."""
    real = np.sort(roots[roots.imag == 0])
    pairs = [np.array([root, root.conj()]) for root in roots[roots.imag > 0]]
    return pairs + [real[first : first + 2] for first in range(0, len(real), 2)]


def _product(roots: np.ndarray) -> Floats:
    return np.atleast_1d(np.poly(roots)).real


def _in_series(first: StateSpace, second: StateSpace) -> StateSpace:
    unread = np.zeros((len(first.a), len(second.a)))
    a = np.block([[second.a, second.b * first.c], [unread, first.a]])
    b, c = np.vstack([second.b * first.d, first.b]), np.append(second.c, second.d * first.c)
    return StateSpace(a, b, c, second.d * first.d)


def summed(parts: list[StateSpace]) -> StateSpace:
    """The sum of the outputs of systems that have an input each."""
    from scipy import linalg

    a, b, c, d = zip(*((part.a, part.b, part.c, part.d) for part in parts), strict=True)
    return StateSpace(linalg.block_diag(*a), linalg.block_diag(*b), np.hstack(c), np.hstack(d))
