import math

import numpy as np
import pytest
from estimators.recorded import INPUT_STD, THETA, draw
from scipy import stats
from support import example, quietly

import cpssim


def bound(changes=None, **tables):
    base = {
        "steps": 20_000,
        "estimator": {"kind": "joint"},
        "controller": {"kind": "excite", "std": INPUT_STD},
    }
    return cpssim.cramer_rao_bound(example(base).replace(changes, **tables)).iloc[0]


@pytest.mark.parametrize(("p", "q"), [(0.0, 0.0), (0.2, 0.3), (0.8, 0.9), (1.0, 1.0)])
def test_a_constant_input_gives_the_closed_form(p, q):
    """n·(c·f·u/σ)²/(m(1 − m)) is the information of n alike bits."""
    z, contrast = (1 - 2 * 0.3) / 1.5, 1 - p - q
    probability = contrast * stats.norm.cdf(z) + q
    expected = (
        probability * (1 - probability) / (20_000 * (contrast * stats.norm.pdf(z) * 2 / 1.5) ** 2)
    )
    found = bound(
        {"estimator.rates": "known", "attacker.p": p, "attacker.q": q},
        plant={"theta": [0.3], "noise": {"std": 1.5}},
        controller={"kind": "excite", "std": 0.0, "mean": 2.0},
    )
    assert found["mse_bound"] == pytest.approx(expected, rel=1e-4)


def test_a_plant_of_zero_gain_gives_the_closed_form():
    """A sign keeps 2/π of the information, and lag j has j fewer inputs."""
    found = bound({"plant.theta": [0.0] * 3, "sensor.threshold": 0.0}, attacker=None)
    expected = sum(math.pi / 2 / (INPUT_STD**2 * (20_000 - lag)) for lag in range(3))
    assert found["mse_bound"] == pytest.approx(expected, rel=1e-3)


STEPS = np.arange(1, 20_001)
WAVE = {"kind": "sine", "mean": 1.0, "amplitude": 0.5, "period": 700}


@pytest.mark.parametrize(
    ("changes", "drawn", "unknowns"),
    [
        ({}, {}, 4),
        ({"estimator.rates": "known"}, {}, 2),
        ({"estimator.rates": "fitted"}, {"probed": False}, 4),
        ({"controller.decay": 0.125}, {"gate": STEPS**-0.125}, 4),
        ({"plant.noise": {"kind": "gumbel_r"}}, {"noise": stats.gumbel_r()}, 4),
        (
            {"plant.noise": {"std": WAVE}},
            {"noise": stats.norm(scale=1 + 0.5 * np.sin(2 * np.pi * STEPS / 700))},
            4,
        ),
    ],
)
def test_the_bound_is_the_inverse_of_the_information_in_drawn_bits(changes, drawn, unknowns):
    point = np.r_[THETA, 0.2, 0.3]
    logs = [draw(seed, 20_000, **drawn) for seed in range(20)]
    matrices = [log.score_and_information(point, unknowns)[1] for log in logs]
    variances = np.diagonal(np.linalg.inv(matrices), 0, 1, 2)[:, :2]
    found = bound(changes)
    least = found[["theta_1_se", "theta_2_se"]].to_numpy(float) ** 2
    assert np.all(np.abs(least - variances.mean(axis=0)) < 4 * stats.sem(variances))
    assert found["mse_bound"] == pytest.approx(least.sum())


def test_a_study_reports_the_same_bound():
    scenario = example({"estimator": {"kind": "joint"}})
    expected = cpssim.cramer_rao_bound(scenario)["mse_bound"].item()
    assert quietly(scenario).summary["mse_bound"].item() == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"attacker.p": 0.7}, "p + q = 1"),
        ({"controller": {"kind": "track", "reference": 1.0}}, "open-loop"),
        ({"controller.std": 0.0}, "constant input"),
        ({"sensor.threshold": 1e3}, "out of reach"),
        ({"attacker": None, "plant.noise": {"kind": "uniform"}}, "bounded noise"),
    ],
)
def test_where_the_bound_does_not_apply_it_says_why(changes, reason):
    found = bound(changes)
    assert math.isnan(found["mse_bound"])
    assert reason in found["no_bound_because"]
