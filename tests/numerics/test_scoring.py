"""The shared Fisher scoring against dense linear algebra and general optimisers."""

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, optimize

from cpssim.numerics import scoring
from cpssim.numerics.scoring import BOTH, NEITHER, ONLY_P, ONLY_Q, RATE_BLOCK, TIED

UNKNOWNS = {
    NEITHER: np.zeros((2, 0)),
    BOTH: np.eye(2),
    TIED: np.ones((2, 1)),
    ONLY_P: np.eye(2)[:, :1],
    ONLY_Q: np.eye(2)[:, 1:],
}
compiled_step = numba.njit(scoring.scoring_step)


def quadratic(size, learnt, seed):
    """The arguments of `scoring_step` for some bits, and the same score and information in full."""
    rng, width = np.random.default_rng(seed), size + 2 * len(learnt)
    score, information = np.zeros(width), np.zeros((width, size + 2))
    gradients, errors = np.zeros((20 * width, width)), rng.normal(size=20 * width)
    for k, (gradient, error) in enumerate(zip(gradients, errors, strict=True)):
        row, regressor = size + 2 * (k % len(learnt)), rng.normal(1, 1, size)
        parts = scoring.probability_gradient(rng.random(), rng.random(), 0.2, 0.1)
        gradient[:size], gradient[row : row + 2] = parts[0] * regressor, parts[1:]
        scoring.add_bit(score, information, row, regressor, parts, error, 1.0)
    blocks = np.zeros(len(learnt), RATE_BLOCK)
    blocks["learnt"] = learnt
    results = np.empty((size, size)), np.empty((width - size, size)), np.empty(width)
    return (score, information, blocks, *results), errors @ gradients, gradients.T @ gradients


@pytest.mark.slow
@pytest.mark.parametrize("solve", [scoring.scoring_step, compiled_step], ids=["numpy", "numba"])
@given(
    size=st.integers(1, 5),
    learnt=st.lists(st.sampled_from(list(UNKNOWNS)), min_size=1, max_size=4),
    seed=st.integers(0, 999),
)
def test_the_step_is_the_dense_one(solve, size, learnt, seed):
    arguments, score, information = quadratic(size, learnt, seed)
    promise, (covariance, _, step) = solve(*arguments), arguments[3:]
    basis = linalg.block_diag(np.eye(size), *map(UNKNOWNS.get, learnt))
    inverse = basis @ np.linalg.inv(basis.T @ information @ basis) @ basis.T
    assert step == pytest.approx(inverse @ score, abs=1e-9)
    assert covariance == pytest.approx(inverse[:size, :size], abs=1e-9)
    assert promise == pytest.approx(score @ inverse @ score / 2)


@given(
    size=st.integers(1, 5),
    learnt=st.sampled_from([BOTH, ONLY_P, ONLY_Q, NEITHER]),
    seed=st.integers(0, 999),
)
def test_a_step_with_bounded_rates_is_the_least_squares_one(size, learnt, seed):
    arguments, score, information = quadratic(size, [learnt], seed)
    blocks, covariance, slopes, step = arguments[2:]
    low, high, work = (-0.02, -0.2), (0.1, 0.03), np.empty((2, size))
    promise = scoring.scoring_step(*arguments)
    promise -= scoring.bound_rates(blocks[0], covariance, slopes, low, high, step, work)

    free = np.r_[np.ones(size, bool), UNKNOWNS[learnt].any(axis=1)]
    root, expected = linalg.cholesky(information[free][:, free]), np.zeros(size + 2)
    bounds = np.r_[np.full(size, -np.inf), low][free], np.r_[np.full(size, np.inf), high][free]
    target = np.linalg.solve(root.T, score[free])
    expected[free] = optimize.lsq_linear(root, target, bounds, "bvls", tol=1e-14).x
    assert step == pytest.approx(expected, abs=1e-8)
    assert promise == pytest.approx(score @ step - step @ information @ step / 2, abs=1e-8)


def test_a_climb_halves_steps_that_overshoot_and_keeps_the_rates_inside():
    peak = np.array([5.0, -1.0, 2.0])

    def height(_, point):
        assert 0 < point[1] < 1 and 0 < point[2] < 1
        return -np.sum((point - peak) ** 2)

    def overshoot(_, point, step):
        step[:] = 5 * (peak - point)  # two halvings leave a quarter of the way
        return 1.0

    point = np.array([0.0, 0.5, 0.5])
    reached = scoring.climb(height, overshoot, None, 1, point, *np.empty((2, 3)), 0.1, 12)
    assert point == pytest.approx([5, 0, 1], abs=0.05)
    assert reached == height(None, point)
