"""The cautious law's two formulas, against scipy and against brute force."""

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from numba import njit
from scipy import linalg, optimize

from cpssim.controllers.regulator import INPUT_PENALTY, feedback, static_belief, steady_input


@njit
def settled_gains(theta, covariance, energy):
    """K and Q₁₁ once the recursion has settled. K_i is the answer to a lone u_{k−i} = 1."""
    order = len(theta)
    cost, gains, price = np.zeros((order + 1, order)), np.zeros(order), 0.0
    for turn in range(3000):
        lag, regressor = turn % order, np.zeros(order)
        regressor[lag] = 1.0
        gains[lag], price = feedback(cost, 0.0, regressor, theta, covariance, 0.0, energy)
    return gains[1:], price


@njit
def best_steady_input(order, theta, covariance, wanted):
    return steady_input(static_belief(order, theta, covariance, 0.0), wanted)


def random_covariance(size, seed):
    root = np.random.default_rng(seed).normal(size=(size, size))
    return 0.05 * root @ root.T


@pytest.mark.parametrize(
    "theta", [[3, -1], [1, 2], [1, 1], [0, 2, -0.5], [0.2, -1, 3, 0.5, -0.7, 0.1, 0.4, -2]], ids=str
)
def test_the_gains_solve_the_riccati_equation(theta):
    theta, order = np.array(theta, dtype=float), len(theta)
    covariance = random_covariance(order, seed=order)
    weights = np.outer(theta, theta) + covariance
    energy = np.trace(weights)
    # The state is the past inputs: it shifts, and takes in the new one.
    shift, entry = np.eye(order - 1, k=-1), np.eye(order - 1, 1)
    direct, cross = weights[:1, :1] + INPUT_PENALTY * energy, weights[1:, :1]
    value = linalg.solve_discrete_are(shift, entry, weights[1:, 1:], direct, s=cross)
    price = (direct + entry.T @ value @ entry).item()

    gains, our_price = settled_gains(theta, covariance, energy)

    assert our_price == pytest.approx(price, rel=1e-9)
    assert gains == pytest.approx((entry.T @ value @ shift + cross.T)[0] / price, abs=1e-9)


def test_a_certain_stable_inverse_gives_the_published_gains():
    theta = np.array([2.0, -1.0, 0.5])
    gains, _ = settled_gains(theta, np.zeros((3, 3)), 0.0)
    assert gains == pytest.approx(theta[1:] / theta[0])


@given(st.lists(st.floats(-10, 10), min_size=2, max_size=8), st.sampled_from([1e-3, 1.0, 1e3]))
def test_the_loop_is_stable_whatever_the_estimate(values, scale):
    assume(max(map(abs, values)) > 1e-3)
    theta = scale * np.array(values)
    gains, _ = settled_gains(theta, np.zeros((len(theta), len(theta))), theta @ theta)
    assert np.abs(np.roots([1, *gains])).max() < 0.999


@given(st.lists(st.floats(-5, 5), min_size=3, max_size=3), st.floats(-20, 20), st.integers(0, 99))
def test_the_steady_input_minimises_the_expected_error(values, wanted, seed):
    theta, covariance = np.array(values), random_covariance(3, seed)

    def expected_error(level):
        regressor = np.array([level, level, 1.0])  # two lags and an offset
        return (regressor @ theta - wanted) ** 2 + regressor @ covariance @ regressor

    best = optimize.minimize_scalar(expected_error)
    level, variance = best_steady_input(2, theta, covariance, wanted)
    assert level == pytest.approx(best.x, abs=1e-4)
    assert variance == pytest.approx(best.fun, abs=1e-7)
