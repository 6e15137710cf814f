"""`track` in closed loop."""

import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cpssim
from cpssim.errors import CpssimWarning, InputError

pytestmark = pytest.mark.filterwarnings("ignore::cpssim.errors.CpssimWarning")

MILD, INVERTING = {"attacker.p": 0.2, "attacker.q": 0.3}, {"attacker.p": 0.8, "attacker.q": 0.9}
PUBLISHED = {"controller.law": "published"}


def sine(amplitude=4.0, period=18000):
    return {"kind": "sine", "amplitude": amplitude, "period": period}


def run(changes, base="tracking", **options):
    return cpssim.run(cpssim.load_scenario(base).replace(changes), workers=1, **options)


def frozen_at(theta):
    """An estimator whose steps are too small to move it."""
    return {"estimator": {"kind": "gradient", "beta": 1e-30, "initial": theta, "bounds": [-9, 9]}}


@pytest.mark.parametrize(
    ("noise", "variance"),
    [
        ({"kind": "gaussian", "std": 0.5, "loc": 2.0}, 0.25),
        ({"kind": "expon", "scale": 2.0}, 4.0),
        ({"kind": "uniform", "scale": 3.0}, 0.75),
    ],
)
@pytest.mark.parametrize("law", ["published", "cautious"])
def test_with_theta_known_the_cost_is_the_noise_variance(law, noise, variance):
    exact = {
        "kind": "joint",
        "initial": [3, -1],
        "bounds": [[3 - 1e-6, 3 + 1e-6], [-1 - 1e-6, -1 + 1e-6]],
    }
    changes = {"plant.noise": noise, "controller.law": law, "controller.dither": 0}
    changes |= {"estimator": exact, "controller.reference": sine(period=500)}
    summary = run(changes, steps=2000, runs=40).summary.iloc[0]
    assert summary["tracking_cost"] == pytest.approx(variance, abs=4 * summary["tracking_cost_se"])


def test_a_wrong_gain_costs_what_it_must():
    # With θ = 3 and θ̂ = 2 the output is 1.5·y*, so J = 1 + (0.5·4)².
    changes = {"plant.theta": [3.0], "controller.reference": 4.0} | frozen_at([2.0]) | PUBLISHED
    summary = run(changes, steps=2000, runs=40).summary.iloc[0]
    assert summary["tracking_cost"] == pytest.approx(5, abs=4 * summary["tracking_cost_se"])


def test_the_published_law_is_certainty_equivalence_within_the_limit():
    changes = PUBLISHED | {"controller.limit": 1.5, "controller.reference": sine(period=100)}
    trace = run(changes, "example3", steps=400, runs=1, trace=True).trace
    lead, lag = trace["theta_1"].shift(fill_value=1.0), trace["theta_2"].shift(fill_value=1.0)
    wanted = (4 * np.sin(2 * np.pi * trace["step"] / 100) - lag * trace["phi_2"]) / lead
    assert 0 < (wanted.abs() > 1.5).mean() < 1
    np.testing.assert_allclose(trace["u"], wanted.clip(-1.5, 1.5), atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["joint", "newton", "gradient"])
@pytest.mark.parametrize(
    "changes",
    [
        PUBLISHED,
        {"controller.reference": 5.0, "plant.noise.loc": -0.5},
        {"plant.theta": [0.0, 1.0, 2.0], "insertion": {"kind": "covert"}},
    ],
    ids=["published", "far from the threshold", "delayed and covert"],
)
def test_the_engines_agree(estimator, changes):
    changes = changes | {"estimator.kind": estimator}
    events, compiled = (
        run(changes, steps=600, runs=2, engine=engine, trace=True)
        for engine in ("events", "compiled")
    )
    pd.testing.assert_frame_equal(events.trace, compiled.trace, rtol=1e-9, atol=1e-9)
    pd.testing.assert_frame_equal(events.runs, compiled.runs, rtol=1e-9, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("attack", "limit"), [(MILD, 10.0), (MILD, None), (INVERTING, 10.0)])
def test_example_3_is_tracked_safely(attack, limit):
    changes = attack | {"controller.limit": limit}
    joint = run(changes | {"estimator.kind": "joint"}, "example3", runs=100).runs["tracking_cost"]
    assert joint.median() <= 1.08
    assert (joint > 1.5).mean() <= 0.005
    assert joint.max() <= 10
    assert run(changes, "example3", runs=100).runs["diverged"].mean() <= 0.01


@pytest.mark.parametrize(
    "changes",
    [
        {"plant.theta": [1.0, 2.0]},
        {"plant.theta": [1.0, 1.0]},
        {"plant.theta": [0.0, 2.0, -0.5]},
        {"plant.theta": [-2.0]},
        {"plant.theta": [2.0, -1.0, 0.5, 0.3, -0.4, 0.2, 0.1, 0.3]},
        {"plant.noise": {"kind": "expon"}},
        {"controller.reference": 3.3},
        {"controller.reference": sine(period=50)},
        {"controller.reference": {"kind": "step", "before": 2, "after": -6, "start": 2000}},
    ],
    ids=str,
)
def test_other_plants_and_references_are_tracked(changes):
    costs = run(changes, runs=12).runs["tracking_cost"]
    assert costs.median() < 2
    assert costs.max() < 10


@pytest.mark.parametrize("scale", [1e-3, 1e3])
@pytest.mark.parametrize("gain_too", [False, True])
def test_no_limit_is_needed_at_other_scales(scale, gain_too):
    changes = {"plant.noise.std": scale, "sensor.threshold": scale}
    changes["controller"] = {"kind": "track", "reference": sine(4 * scale)}
    changes["plant.theta"] = [3 * scale, -scale] if gain_too else [3.0, -1.0]
    assert run(changes, runs=12).runs["tracking_cost"].median() < 2 * scale**2


@pytest.mark.parametrize("estimator", ["joint", "newton", "gradient"])
def test_units_do_not_matter_once_the_tuning_is_converted(estimator):
    def costs(outputs, inputs):
        gain = outputs / inputs
        tuning = {"newton": {"covariance": 100 * gain**2}, "gradient": {"beta": 80 * gain / inputs}}
        changes = {"plant.theta": [3 * gain, -gain], "plant.noise.std": outputs}
        changes |= {"sensor.threshold": outputs, "controller.reference": sine(4 * outputs, 900)}
        changes |= {"controller.limit": 10 * inputs, "controller.input_scale": inputs}
        changes["estimator"] = {"kind": estimator, **tuning.get(estimator, {})}
        return run(changes, steps=1000, runs=3).runs["tracking_cost"].to_numpy() / outputs**2

    assert costs(1024.0, 1 / 64) == pytest.approx(costs(1.0, 1.0), rel=1e-3)


@given(
    theta=st.lists(st.floats(-1e3, 1e3), min_size=1, max_size=6),
    estimator=st.sampled_from(["joint", "newton", "gradient"]),
    law=st.sampled_from(["cautious", "published"]),
    reference=st.floats(-1e3, 1e3),
    limit=st.floats(1e-3, 1e3),
)
def test_the_input_is_always_a_number_within_the_limit(theta, estimator, law, reference, limit):
    controller = {"kind": "track", "law": law, "reference": reference, "limit": limit}
    changes = {"plant.theta": theta, "estimator.kind": estimator, "controller": controller}
    result = run(changes, steps=300, runs=1, trace=True)
    assert (result.trace["u"].abs() <= limit).all()
    assert math.isfinite(result.runs["tracking_cost"].item())


@pytest.mark.slow
def test_diverged_runs_are_counted_and_shown(cli, tmp_path):
    command = ("run", "example3", "--set", "controller.law=published", "--runs", 40)
    done = cli(*command, "--workers", 1, "--out", "out")
    runs = pd.read_csv(tmp_path / "out/runs.csv")
    count = int((runs["tracking_cost"] > 10).sum())
    assert 0 < count < 40
    assert runs["diverged"].tolist() == (runs["tracking_cost"] > 10).tolist()
    assert pd.read_csv(tmp_path / "out/summary.csv")["diverged"].item() == count
    assert ["diverged", str(count)] in [line.split() for line in done.stdout.splitlines()]
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert all(f"diverged in {count} of 40 runs" in text for text in (done.stderr, page))


def test_an_unstable_inverse_at_the_largest_limit_stays_a_number():
    changes = PUBLISHED | {"controller.limit": 1e30, "plant.theta": [1, 2]}
    summary = run(changes, runs=4).summary.iloc[0]
    assert summary["diverged"] == 4
    assert 1e50 < summary["tracking_median"] < math.inf


class Runaway(cpssim.Controller):
    def control(self, step, regressor, estimator, rng):
        return 10.0**step

    def target(self, steps):
        return np.zeros(len(steps))


def test_an_overflow_counts_as_divergence():
    result = run({"controller": Runaway(), "estimator.kind": "gradient"}, steps=300, runs=2)
    assert result.summary["diverged"].item() == 2
    assert np.isfinite(result.runs[["tracking_cost", "regret", "input_rms"]]).all(axis=None)
    assert np.isfinite(result.curves["tracking_cost_q50"]).all()


def test_a_limit_too_low_for_the_reference_is_pointed_out():
    with pytest.warns(CpssimWarning, match="near controller.limit"):
        run({"controller.reference": 2.0, "controller.limit": 0.4}, steps=2000, runs=2)


def test_a_misspelt_law_is_refused_with_the_choices():
    with pytest.raises(InputError, match=r'controller\.law.*"cautious" or "published"'):
        run({"controller.law": "publised"})
