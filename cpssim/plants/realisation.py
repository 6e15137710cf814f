"""State-space models of transfer functions."""

import functools

import numpy as np

from cpssim.numerics.arrays import Floats
from cpssim.plants.state_space import StateSpace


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
