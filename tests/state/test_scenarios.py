"""What a scenario with a state takes, fills in and refuses."""

import json

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from state_plants import REACTOR, scalar
from support import quietly

import cpssim
from cpssim.numerics.state_model import unreachable_pole
from cpssim.scenario.model import cells_of
from cpssim.studies.statistics.summary import median_and_error

HIDDEN = {"a": [[1.1, 0], [0, 0.5]], "b": [1, 1], "c": [0, 1], "process_noise": 1}
LINK = {"from": "s", "to": "centre"}


class Stateless(cpssim.StatePlant):
    def dynamics(self, step, state, inputs):
        return state


class Still(cpssim.StateEstimator):
    def update(self, reading):
        pass


@pytest.mark.parametrize(
    ("tables", "said"),
    [
        ({"plant": HIDDEN}, "plant: is not detectable.*1.1"),
        ({"plant": HIDDEN | {"b": [0, 1], "c": [1, 1]}}, "controller.kind.*stabilisable.*1.1"),
        ({"plant": {"theta": [1]}, "estimator": "filter"}, "estimator.kind: needs a plant with a"),
        ({"plant": {"theta": [1]}, "controller": "lqr"}, "controller.kind: needs a plant with a"),
        ({"plant": {"theta": [1]}, "detectors": "residual"}, "detectors.0.kind: needs a plant"),
        ({"plant": {"theta": [1]}, "sensor": {"watermark": 1}}, "watermark: needs a plant"),
        ({"estimator": "joint"}, 'plant.process_noise.*Joint identifies θ.*"filter"'),
        ({"plant": {"a": 1.1, "b": 1, "c": 1}}, 'unstable.*estimator.kind = "filter"'),
        ({"controller": "track"}, 'controller.kind.*"lqr"'),
        ({"detectors": "consistency"}, 'detectors.0.kind.*"residual"'),
        ({"attacker": {"kind": "steer", "target": [1]}}, 'attacker.kind.*"bias"'),
        ({"attacker": {"kind": "flexible", "near": 1}}, "attacker.near"),
        ({"attacker": {"kind": "bias", "shift": [1, 2]}}, "attacker.shift.*list of 1"),
        ({"estimator": {"order": 3}}, "estimator.order"),
        ({"estimator": {"noise": {"std": "fitted"}}}, "estimator.noise.std"),
        ({"estimator": {"model": {"a": [[1, 2]]}}}, "estimator.model.a: must be 1 × 1"),
        ({"estimator": Still}, "Still has no predict"),
        ({"plant": Stateless}, "how many states"),
        ({"plant": scalar(1, process_noise=-1)}, "plant.process_noise: is not positive"),
        ({"plant": scalar(1, process_noise=[1, 2])}, "plant.process_noise: must be one number"),
        ({"plant": scalar(1, safe=[2, 1])}, "plant.safe.*does not rise"),
        ({"plant": scalar(1, initial=[2, 1])}, "plant.initial: has 2 entries"),
        ({"plant": scalar(1, initial=9, divergence_limit=5)}, "plant.divergence_limit"),
        ({"controller": {"input_weight": 0}}, "controller.input_weight"),
        ({"controller": {"reference": [1, 2]}}, "controller.reference: has 2"),
        ({"sensor": {"watermark": -1}}, "sensor.watermark"),
        ({"plant": REACTOR, "network": {"sensors": ["s"], "links": [LINK]}}, "0.output: is miss"),
        ({"network": {"sensors": [{"name": "s", "output": 2}], "links": [LINK]}}, "output: is 2"),
    ],
)
def test_a_refusal_names_the_key_and_the_fix(tables, said):
    with pytest.raises(cpssim.InputError, match=said):
        cpssim.Scenario(**{"plant": scalar(0.9)} | tables)


@pytest.mark.parametrize(
    "tables",
    [
        {"plant": REACTOR | {"safe": [[-1, np.inf]] * 4}, "sensor": {"watermark": 0.5}},
        {"plant": "four-tanks", "sensor": "fixed", "controller": {"reference": 6}},
        {"plant": {"numerator": 1, "denominator": [1, 0], "sample_time": 1}, "estimator": "soi"},
        {"plant": scalar(0.5), "sensor": {"threshold": 1}, "controller": {"std": 2}},
        {"plant": scalar(0.5), "estimator": {"model": {"a": 0.6}}, "detectors": [{}]},
        {"plant": scalar(0.5), "network": {"sensors": ["s"], "links": [LINK]}},
    ],
)
def test_a_stored_scenario_runs_again(tables, tmp_path):
    first = quietly(cpssim.Scenario(**tables, steps=50, runs=2), engine="events", out=tmp_path)
    stored = json.loads((tmp_path / "manifest.json").read_text("utf-8"))["scenario"]
    again = quietly(cpssim.Scenario(**stored), engine="events")
    pd.testing.assert_frame_equal(first.runs, again.runs)
    pd.testing.assert_frame_equal(cpssim.load_result(tmp_path).summary, first.summary)


def test_a_graph_names_the_outputs():
    graph = nx.DiGraph([("a", "centre"), ("b", "centre")])
    nx.set_node_attributes(graph, {"a": 2, "b": 1}, "output")
    system = cells_of(cpssim.Scenario(plant=REACTOR, network=graph))[0].system
    assert [sensor.output for sensor in system.sensors] == [1, 0]


def test_a_reference_that_cannot_be_held_is_warned_of():
    scenario = cpssim.Scenario(plant="pendulum", controller={"reference": [0.5, 0.1]})
    assert "[0.5, 0.0]" in cells_of(scenario)[0].system.warnings[0].replace("-0.0", "0.0")


@pytest.mark.parametrize(("kind", "warned"), [("expon", True), ("gaussian", False)])
def test_residual_warns_of_noise_that_the_forecast_gets_wrong(kind, warned):
    plant = {"kind": "four-tanks", "noise": {"kind": kind, "std": 0.1}}
    warnings = cells_of(cpssim.Scenario(plant=plant, detectors="residual"))[0].system.warnings
    assert any("more often than false_alarm" in one for one in warnings) == warned


def test_identify_refuses_it(cli, tmp_path):
    (tmp_path / "s.toml").write_text('plant = "pendulum"')
    (tmp_path / "log.csv").write_text("phi_1,bit_received\n1,0\n2,1\n")
    assert (
        "estimates a state" in cli("identify", "log.csv", "--scenario", "s.toml", status=2).stderr
    )


@given(st.integers(0, 999), st.integers(2, 6), st.floats(1, 3), st.booleans())
def test_a_hidden_unstable_mode_is_found_in_any_basis(seed, size, pole, hidden):
    rng = np.random.default_rng(seed)
    a, b = np.diag([pole, *np.linspace(-0.8, 0.8, size - 1)]), 0.5 + rng.random((size, 1))
    b[0] *= not hidden
    basis = np.linalg.qr(rng.normal(size=(size, size)))[0] * 10 ** rng.uniform(-2, 2, (size, 1))
    found = unreachable_pole(basis @ a @ np.linalg.inv(basis), basis @ b)
    assert found == (pytest.approx(pole) if hidden else None)


def test_the_median_s_error_is_honest_under_heavy_tails():
    samples = np.random.default_rng(1).standard_cauchy((2000, 200))
    medians, errors = np.transpose([median_and_error(sample) for sample in samples])
    assert 0.93 < np.mean(np.abs(medians) < 1.96 * errors) < 0.97
