"""A threshold that moves: by a signal, with the estimate, or by a user's rule."""

import copy
import json
import math
import pickle

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats
from support import example, quietly

import cpssim
from cpssim.estimators import Joint
from cpssim.scenario.model import cells_of
from cpssim.sensors.adaptive import best_place, candidates

ADAPTIVE = {"sensor.kind": "adaptive", "estimator": "joint", "controller.std": math.sqrt(2)}
SINE = {"kind": "sine", "amplitude": 3.0, "period": 50, "mean": 1.0}
LEVEL = {"controller": {"std": 0.0, "mean": 1.0}, "sensor": "adaptive", "estimator": "joint"}
NETWORK = {
    "sensors": [
        "a",
        {"name": "b", "kind": "fixed", "threshold": SINE},
        {"name": "c", "threshold": 4},
    ],
    "links": [
        {"from": "a", "to": "centre", "delay": 3.5, "jitter": 6, "attacker": {"kind": "steer"}},
        {"from": "b", "to": "a", "jitter": 2, "loss": 0.1},
        {"from": "c", "to": "centre"},
    ],
    "uplink": {"delay": 4},
}


def assert_at_the_bound(result, most=1.1):
    cell, theta = result.summary.iloc[0], result.manifest["cells"][0]["theta"]
    assert cell.mse_bound - 4 * cell.mse_se < cell.mse < most * cell.mse_bound + 3 * cell.mse_se
    runs = result.runs
    covered = np.mean(abs(runs.theta_1 - theta[0]) <= 1.96 * runs.theta_1_se)
    assert covered == pytest.approx(0.95, abs=3.5 * math.sqrt(0.95 * 0.05 / len(runs)))


def information(z, p, q, noise=stats.norm):
    probability = (1 - p - q) * noise.cdf(z) + q
    return ((1 - p - q) * noise.pdf(z)) ** 2 / (probability * (1 - probability))


def most_information(p, q, noise=stats.norm):
    return -optimize.minimize_scalar(lambda z: -information(z, p, q, noise), bounds=(-3, 3)).fun


@given(st.floats(0, 1), st.floats(0, 1))
def test_no_place_tells_more_than_the_best(p, q):
    place = best_place(candidates(None, 0.0005, 1999), p, q)
    if abs(1 - p - q) > 0.01:
        assert information(place, p, q) == pytest.approx(most_information(p, q), rel=1e-4)


@pytest.mark.parametrize("noise", ["norm", "gumbel_r"])
def test_the_bound_is_that_of_the_best_place(noise):
    changes = {"plant.noise": {"kind": noise, "scale": 2.0}, "attacker": {"p": 0.5, "q": 0.0}}
    bound = cpssim.cramer_rao_bound(example(ADAPTIVE | changes, steps=20_000)).mse_bound[0]
    a_step = 2 * most_information(0.5, 0.0, getattr(stats, noise)) / 2.0**2
    assert bound == pytest.approx(2 / (20_000 * a_step), rel=1e-3)


def test_the_bound_follows_a_signal():
    jump = {"kind": "step", "before": 2.0, "after": 3.5, "start": 301}
    changes = {"plant.theta": [3.0], "sensor": {"threshold": jump}, "estimator.rates": "known"}
    scenario = example(LEVEL | changes, steps=1000)
    total = 300 * information(-1.0, 0.2, 0.3) + 700 * information(0.5, 0.2, 0.3)
    assert cpssim.cramer_rao_bound(scenario).mse_bound[0] == pytest.approx(1 / total, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"attacker": {"p": 0.8, "q": 0.9}, "sensor.threshold": 14.0},
        {"attacker": {"p": 0.6, "q": 0.0}},
        {"insertion": None, "estimator.rates": "fitted"},
        {"sensor": {"threshold": SINE}, "sensor.kind": "fixed"},
    ],
)
def test_joint_reaches_the_bound(changes):
    assert_at_the_bound(quietly(example(ADAPTIVE | changes), steps=10_000, runs=200))


@pytest.mark.slow
@pytest.mark.parametrize("level", [5.0, -1000.0])
def test_a_level_costs_half_pi_times_the_mean_of_the_outputs(level):
    changes = {"plant.theta": [level], "attacker": None, "insertion": None}
    result = quietly(example(LEVEL | changes), steps=10_000, runs=300)
    assert 10_000 * result.summary.mse_bound[0] == pytest.approx(math.pi / 2, rel=1e-6)
    assert_at_the_bound(result, most=1.05)


@pytest.mark.slow
def test_a_far_reference_is_tracked():
    track = {"kind": "track", "reference": 11.0}
    scenario = example(
        sensor={"kind": "adaptive", "threshold": 1.0}, estimator="joint", controller=track
    )
    cell = quietly(scenario, steps=20_000, runs=100).summary.iloc[0]
    assert cell.tracking_median <= 1.5
    assert cell.diverged == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"detectors": ["consistency", "change"], "estimator.noise.std": "fitted"},
        {"attacker": None, "network": NETWORK, "insertion": "covert"},
        {"estimator": "gradient", "controller": {"kind": "track"}, "controller.std": None},
    ],
)
def test_the_engines_agree(alike, changes):
    trace = alike(ADAPTIVE | changes, steps=700).trace
    assert trace.threshold.nunique() > 600
    assert (trace.bit_sent == (trace.y <= trace.threshold)).all()
    assert trace.threshold[0] == 1.0


def test_a_moving_threshold_leaves_the_chance_of_a_seed_alone():
    fixed, moving = (
        quietly(example(changes), trace=True).trace for changes in ({}, {"sensor.threshold": SINE})
    )
    pd.testing.assert_frame_equal(
        *(t[["u", "y", "probe_sent", "probe_received"]] for t in (fixed, moving))
    )
    assert (fixed.threshold == 1).all()
    assert moving.threshold.to_numpy() == pytest.approx(
        1 + 3 * np.sin(2 * np.pi * moving.step / 50)
    )


class Noting(cpssim.Estimator):
    """Its estimate counts the measurements, and it checks the threshold of each."""

    def prepare(self, setup):
        self.theta, self.wrong = np.zeros(setup.size), 0

    def update(self, reading):
        self.theta += reading.probe is None
        self.wrong += reading.threshold != (
            reading.step + reading.sensor / 10 if reading.step > 1 else 1
        )

    def metrics(self):
        return {"wrong": self.wrong}


class Clock(cpssim.Sensor):
    def next_threshold(self, step, regressor, estimator, rng):
        return step + self.number / 10


def test_a_late_bit_keeps_its_threshold():
    network = NETWORK | {"sensors": ["a", "b", "c"]}
    changes = {"sensor.kind": Clock, "attacker": None, "insertion": "covert"}
    result = quietly(example(changes, estimator=Noting, network=network))
    assert (result.runs.wrong == 0).all()
    assert (result.runs.theta_1 > 500).all()


class Echo(cpssim.Sensor):
    def next_threshold(self, step, regressor, estimator, rng):
        return estimator.theta[0]


def test_the_threshold_is_as_late_as_the_uplink():
    scenario = example({"sensor.kind": Echo}, estimator=Noting, network={"uplink": {"delay": 5}})
    trace = quietly(scenario, trace=True).trace
    assert (trace.threshold[1:] == (trace.step[1:] - 6).clip(lower=0)).all()


@cpssim.compiled
class Staircase(cpssim.Sensor):
    def __init__(self, threshold=2.0, stride=0.5):
        self.threshold, self.stride, self.heard = threshold, stride, 0

    def listen(self, reading):
        bit, probe, _, _, sensor, _ = reading
        if probe is None:
            self.threshold += self.stride * (1 - 2 * bit) + 0.01 * self.rng.random()
            self.heard += sensor == self.number

    def next_threshold(self, step, regressor, estimator, rng):
        return self.threshold + 0.01 * rng.random()

    def prepare(self, setup):
        self.rng.random()

    def metrics(self):
        return {"heard": self.heard}


@pytest.mark.slow
def test_a_compiled_rule_hears_its_own_sensor(alike):
    sensors = ["a", {"name": "b", "stride": 0.1, "threshold": -3}, {"name": "c", "kind": "fixed"}]
    links = [{"from": name, "to": "centre", "jitter": 3} for name in "abc"]
    result = alike(sensor=Staircase, attacker=None, network={"sensors": sensors, "links": links})
    assert result.runs[["heard_1", "heard_2"]].eq(400).all(axis=None)
    assert result.trace.threshold[:3].tolist() == [2, -3, 0]
    assert "a Python class sets the threshold" in result.manifest["cells"][0]["no_bound_because"]
    cpssim.check_part(Staircase)


class Lost(cpssim.Sensor):
    def next_threshold(self, step, regressor, estimator, rng):
        return math.nan if step == 7 else 0.0


def test_a_bad_threshold_is_blamed_on_its_rule():
    with pytest.raises(cpssim.RunError, match=r"Lost failed in run 0, at step 7: its threshold"):
        quietly(example(sensor=Lost))


class Unaware(cpssim.Estimator):
    def prepare(self, setup):
        self.theta, self.sensor = np.zeros(setup.size), setup.sensors[0]

    def update(self, reading):
        bit, _, _, regressor, _, _ = reading
        self.theta += 0.01 * (self.sensor.threshold - bit) * regressor / reading.step


class Holder(cpssim.Estimator):
    def prepare(self, setup):
        self.inner = Joint()
        self.inner.prepare(setup)
        self.theta = self.inner.theta

    def update(self, reading):
        self.inner.update(cpssim.Reading(*reading))


def test_an_estimator_that_passes_over_the_threshold_is_told_so():
    def warnings_of(changes):
        return " ".join(cells_of(example(changes))[0].system.warnings)

    assert "reading.threshold" in warnings_of(ADAPTIVE | {"estimator": Unaware})
    assert not warnings_of({"estimator": Unaware})
    assert not warnings_of(ADAPTIVE | {"estimator": Noting})
    with pytest.raises(cpssim.RunError, match="the threshold moves"):
        quietly(example(ADAPTIVE | {"estimator": Holder}))
    held, own = (quietly(example(estimator=kind)).runs.theta_1 for kind in (Holder, "joint"))
    assert held.tolist() == pytest.approx(own.tolist(), rel=1e-9)


def test_records_keep_their_six_items():
    for record in (cpssim.Reading(1, None, 2, 3, 4, 5, 6.5), cpssim.Message(1, 2, 3, 4, 5, 6, 6.5)):
        assert len(record) == len(record._fields) == len([*record]) == 6
        for twin in (record._replace(bit=0), copy.copy(record), pickle.loads(pickle.dumps(record))):
            assert (twin.threshold, twin[1:]) == (6.5, record[1:])


@cpssim.compiled
class Positional(cpssim.Attacker):
    """It treats a message as the tuple of six that it is."""

    def __init__(self):
        self.last, self.total = cpssim.Message(0, 0, 0.0, 0, False, np.zeros(2)), 0.0

    def tamper(self, message, rng):
        half_step, regressor = message[4:]
        self.total += message[-1][0] + regressor[1] + half_step + len(message) + message.threshold
        self.last, earlier = message, self.last
        return self.pick(*message) ^ earlier.bit

    def pick(self, bit, step, time, index, half_step, regressor):
        return bit

    def metrics(self):
        return {"total": self.total}


@pytest.mark.slow
def test_they_do_so_in_compiled_code_too(alike):
    assert alike({"sensor.threshold": SINE}, attacker=Positional).runs.total.gt(3000).all()


@pytest.mark.slow
@pytest.mark.parametrize("first", [0.0, 1e4])
def test_a_large_offset_is_found(first):
    changes = {"plant.offset": 1e4, "sensor.threshold": first}
    runs = quietly(example(ADAPTIVE | changes), steps=10_000, runs=60).runs
    assert (abs(runs.theta_1 - 3) < 5 * runs.theta_1_se).all()
    assert runs.theta_1_se.median() < 0.05


def test_steer_follows_the_threshold():
    attacker = {"kind": "steer", "target": [2.0, 0.5]}
    cell = quietly(example(ADAPTIVE, attacker=attacker), steps=5000, runs=20).summary.iloc[0]
    assert cell.theta_1 == pytest.approx(2.0, abs=4 * cell.theta_1_se)
    assert cell.theta_2 == pytest.approx(0.5, abs=4 * cell.theta_2_se)


def test_consistency_keeps_its_level_and_its_power():
    scenario = example(ADAPTIVE, detectors="consistency", steps=5000, runs=40)
    assert quietly(scenario).runs.alarm_step.isna().all()
    spared = {"kind": "probe-aware", "knows": "timing", "p": 0.5, "q": 0.0}
    far = {"attacker": spared, "sensor": {"threshold": SINE}}
    assert quietly(scenario.replace(far)).runs.alarm_step.notna().all()


def test_a_graph_names_only_kinds_of_sensor():
    graph = nx.Graph([("a", "centre"), ("b", "centre")])
    graph.nodes["a"]["kind"], graph.nodes["b"]["kind"] = "Adaptive", "thermometer"
    system = cells_of(example(attacker=None, network=graph))[0].system
    assert [sensor.steered for sensor in system.sensors] == [True, False]


def test_a_stored_scenario_runs_again():
    scenario = example(ADAPTIVE, attacker=None, network=NETWORK, insertion="covert")
    first = quietly(scenario)
    again = quietly(cpssim.Scenario(**json.loads(json.dumps(first.manifest["scenario"]))))
    pd.testing.assert_frame_equal(first.runs, again.runs)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"sensor": {"kind": "adaptive", "threshold": SINE}}, "sensor.threshold.*first value"),
        ({"sensor.kind": "adaptiv"}, "sensor.kind.*'adaptive'"),
        ({"sensor.threshold": {"amplitude": 2}}, "sensor.threshold.kind.*missing"),
        ({"sensor": 1.0}, "threshold = 1.0"),
    ],
)
def test_refusals(changes, words):
    with pytest.raises(cpssim.InputError, match=words):
        example(changes)


@pytest.mark.slow
def test_a_trace_is_drawn_and_identified(cli, tmp_path):
    result = quietly("adaptive", steps=1500, runs=2, trace=True)
    result.save(tmp_path / "out", report=False)
    opening = cpssim.load_result(tmp_path / "out").plot("threshold").axes[0]
    trace = result.trace[result.trace.cell == 1]
    for line, column in zip(opening.lines, ("y", "threshold"), strict=True):
        assert line.get_ydata() == pytest.approx(trace[column][:200].to_numpy())

    def identify(log, *options, status=0):
        return cli("identify", log, "--scenario", "adaptive", "--json", *options, status=status)

    found = json.loads(identify("out/trace.csv", "--cell", 1).stdout)
    assert found["theta"] == pytest.approx(
        trace[["theta_1", "theta_2"]].iloc[-1].tolist(), rel=1e-9
    )
    trace.drop(columns="cell").to_csv(tmp_path / "plain.csv", index=False)
    fixed = json.loads(identify("plain.csv", "--set", "sensor.kind=fixed").stdout)
    assert fixed["theta"] == pytest.approx(found["theta"], rel=1e-9)
    assert "differs from the scenario's threshold" in fixed["warnings"][0]
    trace.drop(columns="threshold").to_csv(tmp_path / "bare.csv", index=False)
    assert "no column threshold" in identify("bare.csv", status=2).stderr
