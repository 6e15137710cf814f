"""The noise that the centre believes in, and the deviation that it fits."""

import math
import warnings

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats
from support import example, quietly

import cpssim
from cpssim.estimators import Joint
from cpssim.estimators.likelihood import Likelihood
from cpssim.estimators.replay import recording_of, replay
from cpssim.scenario.model import cells_of

JOINT = {"estimator": "joint", "controller.std": math.sqrt(2)}
FITTED = JOINT | {"estimator.noise.std": "fitted"}


def system_of(changes):
    return cells_of(example(changes))[0].system


@pytest.mark.parametrize(
    ("true", "given", "kind", "mean", "deviation"),
    [
        ({"kind": "t", "df": 5, "loc": 2.0}, {"std": 3.0}, "t", 2.0, 3.0),
        ({"std": 0.5, "loc": 2.0}, "laplace", "laplace", 2.0, 0.5),
        ({"kind": "expon", "scale": 2.0}, {"kind": "uniform"}, "uniform", 2.0, 2.0),
        ({"std": 0.5}, {"kind": "expon", "std": 2.0, "loc": 1.0}, "expon", 3.0, 2.0),
        ({"kind": "logistic"}, 2, "logistic", 0.0, 2.0),
    ],
)
def test_what_is_left_out_is_as_in_the_truth(true, given, kind, mean, deviation):
    noise = system_of({"plant.noise": true, "estimator.noise": given}).setup.sensors[0].noise
    believed = noise.distribution()
    assert noise.kind == kind
    assert (believed.mean(), believed.std()) == pytest.approx((mean, deviation))


def test_a_bare_deviation_takes_further_keys():
    bare = example(JOINT | {"estimator.noise": "fitted"})
    setup = cells_of(bare.replace({"estimator.noise.kind": "laplace"}))[0].system.setup
    assert (setup.noise_fitted, setup.sensors[0].noise.kind) == (True, "laplace")


class Witness:
    def prepare(self, setup):
        self.believed = setup.noise_deviation

    def metrics(self):
        return {type(self).__name__: self.believed}


class Outsider(Witness, cpssim.Attacker):
    def tamper(self, message, rng):
        return message.bit


class Watcher(Witness, cpssim.Detector):
    def alarm(self, reading, estimator):
        return reading.noise_scale != self.believed


class Driver(Witness, cpssim.Controller):
    def control(self, step, regressor, estimator, rng):
        return rng.standard_normal()


def test_only_the_centre_is_mistaken():
    parts = example(attacker=Outsider, detectors=Watcher, controller=Driver)
    right, wrong = (
        quietly(parts.replace({"estimator.noise": given}), trace=True) for given in (None, 3)
    )
    assert wrong.runs.loc[0, ["Outsider", "Watcher", "Driver"]].tolist() == [1, 3, 3]
    assert wrong.runs.alarm_step.isna().all()
    assert wrong.trace.y.equals(right.trace.y)


def test_a_wrong_deviation_scales_theta():
    """At a threshold of 0, the bits show θ/σ."""
    changes = {"sensor.threshold": 0.0, "plant.theta": [0.6, -0.2]}
    scenario = example(JOINT | changes, sweep={"estimator.noise.std": [1.0, 2.5]})
    summary = quietly(scenario, steps=3000, runs=3).summary
    assert summary.theta_1[1] == pytest.approx(2.5 * summary.theta_1[0], rel=1e-6)
    assert summary.mse_bound[1] == summary.mse_bound[0]


def test_the_bound_allows_for_the_deviation():
    theta, threshold, deviation, p, q, steps = np.array([1.0, -0.5]), 1.5, 0.8, 0.2, 0.3, 20_000
    changes = {"plant": {"theta": theta, "noise": {"std": deviation}}, "estimator.rates": "known"}
    scenario = example(FITTED | changes | {"sensor.threshold": threshold}, steps=steps)
    nodes, weights = np.polynomial.hermite_e.hermegauss(150)
    inputs = math.sqrt(2) * np.stack(np.meshgrid(nodes, nodes), -1).reshape(-1, 2)
    z = (threshold - inputs @ theta) / deviation
    probability = (1 - p - q) * stats.norm.cdf(z) + q
    gradient = np.c_[inputs, z] * ((1 - p - q) * stats.norm.pdf(z) / deviation)[:, None]
    share = np.outer(weights, weights).ravel() / (2 * math.pi * probability * (1 - probability))
    covariance = np.linalg.inv(steps * gradient.T @ (share[:, None] * gradient))
    bound = cpssim.cramer_rao_bound(scenario).mse_bound[0]
    assert bound == pytest.approx(np.trace(covariance[:2, :2]), rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "deviation"),
    [
        ({}, 1.0),
        ({"sensor": "adaptive", "plant": {"theta": [3e3, -1e3], "noise": {"std": 500.0}}}, 500.0),
        (
            {
                "plant.offset": 1e4,
                "sensor.threshold": {"kind": "sine", "mean": 1e4, "amplitude": 3, "period": 37},
            },
            1.0,
        ),
    ],
)
def test_joint_fits_the_deviation(changes, deviation):
    result = quietly(example(FITTED | changes), steps=20_000, runs=200)
    cell, runs = result.summary.iloc[0], result.runs
    assert cell.mse == pytest.approx(1.05 * cell.mse_bound, abs=3.5 * cell.mse_se)
    assert cell.noise_std_hat == pytest.approx(deviation, abs=4 * cell.noise_std_hat_se)
    truths = {"noise_std_hat": deviation, "theta_1": result.manifest["cells"][0]["theta"][0]}
    for name, truth in truths.items():
        covered = np.mean(abs(runs[name] - truth) <= 1.96 * runs[f"{name}_se"])
        assert covered == pytest.approx(0.95, abs=3.5 * math.sqrt(0.95 * 0.05 / 200))


def test_the_first_guess_owes_nothing_to_the_truth():
    setups = [system_of(FITTED | {"plant.noise.std": std}).setup for std in (0.1, 7.0)]
    assert setups[0].sensors == setups[1].sensors


def fitted_likelihood(regressors, bits, thresholds):
    estimator = Likelihood(rates="ignored")
    estimator.prepare(system_of(FITTED | {"sensor.kind": "adaptive"}).setup)
    steps = np.arange(1, len(bits) + 1)
    with warnings.catch_warnings(record=True, action="always") as raised:
        replay(estimator, recording_of(regressors, bits, steps=steps, thresholds=thresholds))
    return estimator, " ".join(str(warning.message) for warning in raised)


def test_likelihood_is_a_probit_on_the_threshold():
    rng = np.random.default_rng(4)
    regressors, thresholds = rng.normal(size=(3000, 2)), rng.uniform(-2, 4, 3000)
    bits = (regressors @ [2, -1] + 1.7 * rng.normal(size=3000) <= thresholds).astype(np.int8)
    estimator, said = fitted_likelihood(regressors, bits, thresholds)
    probit = sm.Probit(bits, np.c_[-regressors, thresholds]).fit(disp=False, tol=1e-12)
    *scaled, alpha = probit.params
    jacobian = np.c_[np.eye(3, 2) / alpha, -np.append(scaled, 1) / alpha**2]
    errors = np.sqrt(np.diag(jacobian @ probit.cov_params() @ jacobian.T))
    found = np.append(estimator.theta, estimator.noise_std_hat)
    assert found == pytest.approx(np.append(scaled, 1) / alpha, rel=1e-6)
    own = np.append(np.sqrt(np.diag(estimator.theta_covariance)), estimator.noise_std_hat_se)
    assert own == pytest.approx(errors, rel=1e-5)
    assert not said


@pytest.mark.parametrize("threshold", [0.0, 1.0])
def test_likelihood_says_when_the_scale_is_unknown(threshold):
    rng = np.random.default_rng(5)
    regressors = np.c_[rng.normal(size=2000), np.ones(2000) if threshold else rng.normal(size=2000)]
    bits = (regressors @ [1, 0.5] + rng.normal(size=2000) <= threshold).astype(np.int8)
    estimator, said = fitted_likelihood(regressors, bits, threshold)
    assert "deviation cannot be identified" in said
    assert "theta_3" not in said
    assert np.isnan([estimator.noise_std_hat, *estimator.theta_covariance.ravel()]).all()


@pytest.mark.parametrize(
    "changes",
    [
        {"sensor.threshold": 0.0},
        {"plant.offset": 0.5},
        {"controller": {"kind": "pattern", "values": [0.6, 0.2]}, "controller.std": None},
    ],
)
def test_a_scale_that_cannot_be_identified_is_said_so(changes):
    result = quietly(example(FITTED | changes), steps=3000)
    assert "deviation cannot be identified" in " ".join(result.manifest["warnings"])
    assert not result.summary.mse_bound[0] < 10  # the first step of a pattern says a little
    assert not np.isfinite(result.runs.theta_1_se).any()
    assert not (result.runs.noise_std_hat_se < result.runs.noise_std_hat / 3).any()


def test_two_thresholds_identify_it_beside_an_offset():
    sensors = [{"name": "a", "threshold": 0.0}, {"name": "b", "threshold": 2.0}]
    network = {"sensors": sensors, "links": [{"from": name, "to": "centre"} for name in "ab"]}
    scenario = example(FITTED | {"plant.offset": 0.5}, attacker=None, network=network)
    result = quietly(scenario, steps=3000, runs=30)
    cell = result.summary.iloc[0]
    assert not result.manifest["warnings"]
    assert cell.noise_std_hat == pytest.approx(1, abs=4 * cell.noise_std_hat_se)


def test_consistency_tests_what_the_centre_believes():
    changes = {"plant.noise.std": 3.0, "sensor.threshold": 3.0, "detectors": "consistency"}
    scenario = example(
        JOINT | changes, attacker=None, sweep={"estimator.noise.std": [3.0, "fitted", 0.3]}
    )
    result = quietly(scenario, steps=4000, runs=10)
    assert result.runs.groupby("cell").alarm_step.count().tolist() == [0, 0, 10]
    assert any(text.startswith("Cell 2: consistency") for text in result.manifest["warnings"])


class Wrapper(cpssim.Estimator):
    def __init__(self, **keys):
        self.inner = Joint(**keys)

    def prepare(self, setup):
        self.inner.prepare(setup)
        self.theta, self.noise_std_hat = self.inner.theta, self.inner.noise_std_hat

    def update(self, reading):
        self.inner.update(reading)
        self.noise_std_hat = self.inner.noise_std_hat


class Plain(cpssim.Estimator):
    def __init__(self, **keys):
        self.keys = keys

    def prepare(self, setup):
        self.theta = np.zeros(setup.size)

    def update(self, reading):
        pass


class Keyless(Plain):
    def __init__(self):
        pass


def test_a_class_of_ones_own_may_fit_it():
    own, ours = (quietly(example(FITTED | {"estimator": kind})).runs for kind in (Wrapper, "joint"))
    assert own.noise_std_hat.tolist() == pytest.approx(ours.noise_std_hat.tolist(), rel=1e-9)
    with pytest.raises(cpssim.RunError, match="noise_std_hat"):
        quietly(example(FITTED | {"estimator": Keyless}))


@pytest.mark.parametrize("own", [0.3, {"std": 2.0}, {"variance": 2.0}])
def test_a_class_with_keywords_keeps_its_noise(own):
    system = system_of({"estimator": {"kind": Plain, "noise": own}})
    assert system.estimator.example.keys == {"noise": own}
    assert system.setup.noise_deviation == 1


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"estimator.noise.std": "fitted"}, 'estimator.noise.std.*only for the kinds "joint"'),
        ({"estimator.noise.std": "fit"}, 'estimator.noise.std.*or "fitted"'),
        ({"estimator.noise.std": -1}, "estimator.noise.std.*above 0"),
        ({"estimator.noise.scale": "fitted"}, 'Write std = "fitted"'),
        ({"estimator.noise.kind": "laplase"}, "estimator.noise.kind.*laplace"),
        ({"plant.noise.std": "fitted"}, "plant.noise.std.*estimator.noise"),
    ],
)
def test_refusals(changes, words):
    with pytest.raises(cpssim.InputError, match=words):
        example(changes)
