"""The filters, the watermark and the residual detector, against values from theory."""

import numpy as np
import pytest
from scipy import stats
from state_plants import PLANTS, REACTOR, TANKS, Bursts, riccati_value, scalar
from support import quietly

import cpssim

pytestmark = pytest.mark.slow


def summary(plant, runs=40, steps=5000, **tables):
    return quietly(cpssim.Scenario(plant=plant, runs=runs, steps=steps, **tables)).summary.iloc[0]


def test_the_riccati_values():
    shares = 1, 2 / np.pi, 0.64 * 2 / np.pi
    found = [riccati_value(scalar(0.9), share) for share in shares]
    assert found == pytest.approx([1.48390, 1.89548, 2.36926], abs=1e-5)


def test_soi_has_its_error_and_its_cost():
    row = summary(scalar(0.9), estimator="soi")
    assert row.state_mse == pytest.approx(1.89548, abs=0.019 + 3 * row.state_mse_se)
    assert row.control_cost == pytest.approx(2.84497, abs=0.028 + 3 * row.control_cost_se)


def test_known_flips_cost_their_contrast():
    row = summary(scalar(0.9), estimator={"rates": "known"}, attacker={"p": 0.1, "q": 0.1})
    assert row.state_mse == pytest.approx(2.36926, abs=0.047 + 3 * row.state_mse_se)


@pytest.mark.parametrize("flips", [0.0, 0.1])
def test_filter_is_near_an_exact_grid_filter(flips):
    tables = {"estimator": {"rates": "known"}, "attacker": {"p": flips, "q": flips}}
    scenario = cpssim.Scenario(plant=scalar(0.9), runs=1, steps=3000, **tables)
    trace = quietly(scenario, trace=True).trace
    grid = np.linspace(-12, 12, 241)
    belief, errors = 1.0 * (np.abs(grid) < 1e-9), []
    for step in trace.itertuples():
        errors.append(grid @ belief / belief.sum() - step.state_1_true)
        one = flips + (1 - 2 * flips) * stats.norm.cdf(step.threshold - grid)
        belief = belief * (one if step.bit_received else 1 - one)
        belief = np.exp(-0.5 * (grid[:, None] - 0.9 * grid - step.u) ** 2) @ (belief / belief.sum())
    ours = np.mean((trace.state_1 - trace.state_1_true) ** 2)
    assert ours == pytest.approx(np.mean(np.square(errors)), rel=0.03)


def test_zooming_holds_a_plant_that_soi_loses():
    assert summary(scalar(1.25), 100, estimator="soi").diverged > 85
    assert summary(scalar(1.25), 100).diverged == 0


@pytest.mark.parametrize("name", PLANTS)
def test_filter_withstands_flips_and_bursts(name):
    def error(attacker):
        row = summary(PLANTS[name], insertion="covert", attacker=attacker)
        assert row.diverged == 0
        return row.state_mse_median

    assert max(error(None), error(Bursts("invert"))) < 1.25 * riccati_value(PLANTS[name])
    assert error({"p": 0.15, "q": 0.15}) < 1.25 * riccati_value(PLANTS[name], 0.49 * 2 / np.pi)
    assert error(Bursts("blind")) < 5 * error(Bursts("drop"))


def test_late_bits_cost_only_their_lateness():
    """An estimate that is d steps old has the variance a^2d·P + (1 − a^2d)/(1 − a²)."""
    link = {"from": "s", "to": "centre", "delay": 3}
    row = summary(scalar(0.9), network={"sensors": ["s"], "links": [link]})
    exact_bits = 0.9**6 * 1.89548 + (1 - 0.9**6) / 0.19
    no_bits = 1 / 0.19
    assert exact_bits - 3 * row.state_mse_se < row.state_mse < (4 * exact_bits + no_bits) / 5


def test_a_replay_is_found_only_with_a_watermark():
    def study(watermark, attacker):
        tables = {"sensor": {"watermark": watermark}, "attacker": attacker, "detectors": "residual"}
        return quietly(cpssim.Scenario(plant=TANKS, runs=100, steps=2000, **tables)).runs

    replay = {"kind": "replay", "start": 1001}
    assert study(0.5, replay).alarm_step.between(1001, 1300).sum() >= 97
    assert study(0.0, replay).alarm_step.count() <= 3
    assert study(0.5, None).alarm_step.count() <= 3


def test_bias_moves_the_state_and_no_watermark_shows_it():
    shift = {"kind": "ramp", "before": 0.0, "after": 0.1, "start": 1, "stop": 1000}
    tables = {"sensor": {"watermark": 0.5}, "detectors": "residual"}
    attacker = {"kind": "bias", "shift": [shift, 0.0]}
    scenario = cpssim.Scenario(plant=TANKS, runs=20, steps=3000, attacker=attacker, **tables)
    result = quietly(scenario, trace=True)
    late = result.trace[(result.trace.step > 1000) & (result.trace.sensor == 1)]
    assert (late.bit_received == (late.y + 0.1 <= late.threshold)).all()
    assert (late.state_1 - late.state_1_true).mean() == pytest.approx(0.2, abs=0.03)
    assert result.runs.alarm_step.count() <= 1


def test_a_wrong_model_costs_and_is_the_centre_s_alone():
    right = summary(REACTOR, steps=1000)
    wrong = summary(REACTOR, steps=1000, estimator={"model": {"process_noise": 1e-2}})
    assert wrong.state_mse > 2 * right.state_mse
