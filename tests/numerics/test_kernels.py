"""Projections and noise tables against general-purpose code."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from cpssim.estimators.region import Ball, project, project_weighted, region_of
from cpssim.sensors.distribution import cdf_and_pdf
from cpssim.sensors.noise import read_noise
from cpssim.sensors.threshold import SensorModel, sensing_of

problems = given(size=st.integers(1, 8), seed=st.integers(0, 2**32))


def problem(size, seed):
    """A point, a covariance with a condition of up to 10⁴, and the root of its inverse."""
    rng = np.random.default_rng(seed)
    axes = np.linalg.qr(rng.standard_normal((size, size)))[0]
    variances = 10 ** rng.uniform(-2, 2, size)
    return 3 * rng.standard_normal(size), axes * variances @ axes.T, (axes / variances**0.5).T


@problems
def test_the_weighted_projection_on_a_box_is_the_least_squares_one(size, seed):
    theta, covariance, root = problem(size, seed)
    box = np.sort(np.random.default_rng(seed + 1).uniform(-3, 3, (size, 2)))
    expected = optimize.lsq_linear(root, root @ theta, box.T, "bvls", tol=1e-14, max_iter=200).x
    project_weighted(theta, covariance, region_of(box.tolist(), size))
    assert theta == pytest.approx(expected, abs=1e-7)


@problems
def test_the_weighted_projection_on_a_ball_is_a_general_solvers(size, seed):
    theta, covariance, root = problem(size, seed)
    metric = root.T @ root / np.linalg.norm(root) ** 2
    expected = optimize.minimize(
        lambda x: (x - theta) @ metric @ (x - theta),
        np.zeros(size),
        jac=lambda x: 2 * metric @ (x - theta),
        method="SLSQP",
        constraints={"type": "ineq", "fun": lambda x: 4 - x @ x, "jac": lambda x: -2 * x},
        options={"ftol": 1e-16, "maxiter": 1000},
    ).x
    found = theta.copy()
    project_weighted(found, covariance, region_of(Ball(2.0), size))
    assert np.linalg.norm(found) <= 2 + 1e-12
    assert found == pytest.approx(expected, abs=1e-4)


@problems
def test_the_plain_projection_is_the_weighted_one_for_equal_weights(size, seed):
    for bounds in (Ball(2.0), [-1.0, 2.0]):
        plain, weighted = problem(size, seed)[0], problem(size, seed)[0]
        project(plain, region_of(bounds, size))
        project_weighted(weighted, np.eye(size), region_of(bounds, size))
        assert plain == pytest.approx(weighted, abs=1e-10)


@pytest.mark.parametrize(
    ("kind", "shapes"),
    [
        ("norm", {}),
        ("logistic", {}),
        ("laplace", {}),
        ("uniform", {}),
        ("cauchy", {}),
        ("expon", {}),
        ("gumbel_r", {}),
        ("t", {"df": 3}),
        ("gamma", {"a": 2.5}),
    ],
)
def test_the_noise_tables_match_scipy(kind, shapes):
    exact = getattr(stats, kind)(**shapes)
    sensing = sensing_of([SensorModel(0.0, read_noise({"kind": kind, **shapes}))])

    def read(points):
        return np.transpose(
            [cdf_and_pdf(sensing.tables, sensing.sensors[0]["table"], z) for z in points]
        )

    tail = np.geomspace(1e-6, 0.499, 200)
    z = np.r_[exact.ppf(tail), exact.isf(tail)]
    below, density = read(z)
    assert below == pytest.approx(exact.cdf(z), abs=1e-8)
    assert density == pytest.approx(exact.pdf(z), rel=1e-3, abs=1e-6)
    assert read([-1e30, 1e30]).tolist() == [[0, 1], [0, 0]]
