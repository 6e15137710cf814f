"""The `pattern` controller, and the empirical measure."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import example, quietly

import cpssim
from cpssim.controllers.pattern import Pattern
from cpssim.sensors.distribution import quantile
from cpssim.sensors.noise import read_noise

THETA = np.array([3.0, -1.0])
SHORT, LONG = [0.6, 0.2], [0.6, 0.2, 0.4, 0.7, 0.5]


def periodic(values, changes=None, **tables):
    parts = {"controller": {"kind": "pattern", "values": values}, "estimator": "empirical"}
    return parts | (changes or {}) | tables


def regressors_of(values):
    return np.c_[values, np.roll(values, 1)]


@given(
    st.sampled_from(["gaussian", "cauchy", "uniform", "expon"]),
    st.floats(1e-6, 1 - 1e-6),
    st.floats(-50, 50),
)
def test_the_quantile_is_found_from_anywhere(kind, probability, start):
    noise = read_noise(kind)
    tables, table, _ = noise._tabulated
    place, _ = quantile(tables, table, probability, start)
    assert noise.distribution().cdf(place) == pytest.approx(probability, abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("values", [SHORT, LONG])
def test_it_is_the_formula(alike, values):
    changes = {"plant.noise": {"kind": "logistic", "scale": 1.5}}
    result = alike(periodic(values, changes), steps=1500)
    trace, run, noise = result.trace, result.runs.iloc[0], stats.logistic(scale=1.5)
    assert trace.u.tolist() == np.resize(values, 1500).tolist()
    phases = trace[1:].groupby((trace.step[1:] - 1) % len(values)).bit_received
    contrast, shares = 1 - run.p_hat - run.q_hat, phases.mean().to_numpy()
    places = noise.ppf((shares - run.q_hat) / contrast)
    gaps = places
    for _ in range(3):
        probabilities = contrast * noise.cdf(gaps) + run.q_hat
        roots = noise.pdf(gaps) * np.sqrt(
            phases.count().to_numpy() / (probabilities * (1 - probabilities))
        )
        expected = np.linalg.lstsq(roots[:, None] * regressors_of(values), roots * (1 - places))[0]
        gaps = 1 - regressors_of(values) @ expected
        places = gaps + ((shares - run.q_hat) / contrast - noise.cdf(gaps)) / noise.pdf(gaps)
    assert [run.theta_1, run.theta_2] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("values", [SHORT, LONG, np.linspace(0, 1, 1500).tolist()])
def test_the_bound_sums_the_steps(values):
    scenario = example(periodic(values, estimator={"kind": "joint", "rates": "known"}), steps=3001)
    inputs = np.resize(values, 3001)
    regressors = np.c_[inputs, np.append(0, inputs[:-1])]
    gaps = 1 - regressors @ THETA
    probabilities = 0.5 * stats.norm.cdf(gaps) + 0.3
    weights = (0.5 * stats.norm.pdf(gaps)) ** 2 / (probabilities * (1 - probabilities))
    expected = np.trace(np.linalg.inv(regressors.T @ (weights[:, None] * regressors)))
    assert cpssim.cramer_rao_bound(scenario).mse_bound[0] == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        periodic(SHORT, {"estimator.rates": "known"}),
        periodic([1, -1, 0.5, 0.2, -0.4, 0.8, 1.2, 0], {"plant.noise.std": 2.0}),
        periodic(SHORT, attacker={"p": 0.8, "q": 0.9}),
        periodic([[0.6, 0.0], [0.2, 0.5], [0.1, -0.4]], {"plant.theta": [[2.0], [1.0]]}),
    ],
)
def test_it_meets_its_bound_with_honest_errors(changes):
    result = quietly(example(changes), steps=5000, runs=400)
    cell, runs = result.summary.iloc[0], result.runs
    assert cell.mse == pytest.approx(cell.mse_bound, abs=4 * cell.mse_se)
    truth = result.manifest["cells"][0]["theta"][0]
    covered = np.mean(abs(runs.theta_1 - truth) <= 1.96 * runs.theta_1_se)
    assert covered == pytest.approx(0.95, abs=3.5 * math.sqrt(0.95 * 0.05 / 400))


def test_phases_far_from_the_threshold_do_not_pretend():
    result = quietly(example(periodic([1.5, -0.5])), steps=5000, runs=100)
    runs = result.runs
    assert "Only 0 of the pattern's 2 steps" in result.manifest["warnings"][0]
    assert np.mean(abs(runs.theta_1 - 3) <= 1.96 * runs.theta_1_se) > 0.9


def test_known_rates_may_vary():
    attacker = {"kind": "schedule", "p": {"kind": "ramp", "after": 0.5, "stop": 3000}, "q": 0.1}
    scenario = example(periodic(SHORT, {"estimator.rates": "known"}, attacker=attacker))
    cell = quietly(scenario, steps=5000, runs=60).summary.iloc[0]
    assert cell.theta_1 == pytest.approx(3, abs=4 * cell.theta_1_se)


def test_a_pattern_of_too_low_a_rank_is_warned_of():
    result = quietly(example(periodic([0.5, -0.5])))
    assert "excites 1 of θ's 2 directions" in result.manifest["warnings"][0]
    assert (result.runs.theta_1_se > 100).all()


def test_a_long_pattern_is_not_spread_out_for_a_warning(monkeypatch):
    monkeypatch.delattr(Pattern, "regressors")
    controller = {"kind": "pattern", "values": np.arange(5000) % 7}
    assert example({"estimator.order": 512}, controller=controller).steps == 200


@cpssim.compiled
class Wandering(cpssim.Controller):
    def control(self, step, regressor, estimator, rng):
        return rng.random()


def test_an_input_that_never_repeats_is_an_error(capfd):
    with pytest.raises(cpssim.RunError, match="repeat"):
        quietly(example(estimator="empirical", controller=Wandering), steps=400, runs=1)
    assert not capfd.readouterr().err


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"estimator": "empirical"}, 'estimator.kind.*"pattern"'),
        (periodic(SHORT, sensor="adaptive"), "estimator.kind.*threshold moves"),
        (periodic(SHORT, {"plant.noise.std": {"kind": "power", "decay": 0.1}}), "noise varies"),
        (periodic([0.1] * 300), "more than 256"),
        (periodic([]), "controller.values.*list of finite numbers"),
        (periodic([[1, 2], [3]]), "controller.values.*different lengths"),
        (periodic([[1, 2]]), "controller.values.*2 inputs a step"),
    ],
)
def test_refusals(changes, words):
    with pytest.raises(cpssim.InputError, match=words):
        example(changes)
