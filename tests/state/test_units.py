"""A plant with a state gives the same answers in any units, and says where its model is poor."""

import math

import control
import numpy as np
import pytest
from support import quietly

import cpssim
from cpssim.scenario.model import cells_of

QUIET = {"a": [[0.9]], "b": [[1.0]], "c": [[1.0]], "noise": {"std": 0.001}}


def system_of(plant, **tables):
    return cells_of(cpssim.Scenario(plant=plant, **{"estimator": "filter"} | tables))[0].system


def traced(plant, steps=150, **tables):
    scenario = cpssim.Scenario(plant=plant, steps=steps, runs=1, estimator="filter", **tables)
    return quietly(scenario, trace=True, engine="events")


def plant_of(law, name="dynamics", **attributes):
    def method(self, step, state, inputs):
        return law(state[0], inputs[0])

    return type("Own", (cpssim.StatePlant,), {"states": 1, name: method} | attributes)


@pytest.mark.parametrize(
    ("law", "state", "held", "loss", "gain"),
    [
        (lambda x, u: x + (u - 50 * (x - 293)) / 4.2e6, 293, 0, 50 / 4.2e6, 1 / 4.2e6),  # a boiler
        (lambda x, u: x + 0.1 * (u - 2e-9 * x / (2e-9 + x)), 2e-9, 1e-9, 0.025, 0.1),  # nanomoles
        (lambda x, u: x + u - 1e-5 * math.sqrt(x), 1e-8, 1e-9, 0.05, 1),
        (lambda x, u: np.float32(0.9 * x + 0.1 * u), 1, 1, 0.1, 0.1),  # as a neural network gives
        (lambda x, u: 0.9 * x + u - np.clip(u, -1e-5, 1e-5), 0, 0, 0.1, 0),  # a dead zone
    ],
)
def test_the_slopes_do_not_depend_on_the_scale(law, state, held, loss, gain):
    model = system_of(plant_of(law, operating_state=[state], operating_input=[held])).setup.model
    assert [1 - model.a[0, 0], model.b[0, 0]] == pytest.approx([loss, gain], rel=2e-3, abs=0)


@pytest.mark.parametrize(
    ("law", "attributes", "said"),
    [
        (lambda x, u: 0.9 * x + np.clip(u, 0, 10), {}, "corner in input 1"),
        (lambda x, u: 0.1 * abs(x) + u, {}, "corner in state 1"),
        (lambda x, u: 0.9 * x + u, {"state": np.ones(1)}, "Set `initial`"),
        (lambda x, u: 0.9 * x + np.clip(u, 0, 10) - 1, {"operating_input": [1]}, None),
        (lambda x, u: 0.9 * x - x * abs(x) + max(x, 0) ** 1.5 + x * x + u, {}, None),
        (lambda x, u: 0.9 * x + u + 1e-4, {}, None),
    ],
)
def test_a_model_that_would_mislead_is_warned_of(law, attributes, said):
    warnings = system_of(plant_of(law, **attributes)).warnings
    assert [said in one for one in warnings] == [True] * bool(said)


def test_the_wide_steps_do_not_trip_the_plant():
    class Fused(cpssim.StatePlant):
        states, blown = 2, False

        def dynamics(self, step, state, inputs):
            self.blown |= abs(state[0]) > 0.01
            return 0.9 * state + (1.0 if self.blown else inputs[0])

        def output(self, step, state, inputs):
            return state[0] * (not self.blown)

    model = system_of(Fused).setup.model
    np.testing.assert_allclose(np.hstack([model.b, model.c.T]), [[1, 1], [1, 0]])


def test_the_offset_from_a_point_that_is_no_equilibrium_is_foretold():
    room = plant_of(lambda x, u: x - 0.1 * (x - 20) + u, noise_std=0.01)
    offset = 2 / (0.1 + 0.53767)  # the drift, over 1 − a + K
    (warning,) = system_of(room).warnings
    assert f"[{offset:.4g}] away" in warning
    assert traced(room).trace.state_1_true.iloc[-1] == pytest.approx(offset, abs=0.01)
    assert not system_of(room, controller={"reference": 21.0}).warnings


def cart(units, noisy):
    """Its position and speed are multiplied by the units, and its cost stays the same."""
    to, back = np.diag(units), np.diag(1 / np.array(units))
    plant = {
        "a": to @ [[1, 0.1], [0, 0.95]] @ back,
        "b": to @ [[0.005], [0.1]],
        "c": back[:1],
        "process_noise": noisy * to @ np.diag([1e-4, 1e-3]) @ to,
        "noise": {"std": 0.05},
    }
    return traced(plant, controller={"state_weight": back @ back, "reference": 1.0}).runs.iloc[0]


@pytest.mark.parametrize("noisy", [0, 1])
@pytest.mark.parametrize("units", [(1e3, 1), (1e5, 1e-3), (1e-4, 1e5)])
def test_the_cost_does_not_depend_on_the_states_units(units, noisy):
    # The filter's first covariance differs a little, and so do the first few bits.
    assert cart(units, noisy).control_cost == pytest.approx(cart((1, 1), noisy).control_cost, 0.1)


@pytest.mark.parametrize(
    ("gains", "readings"), [((1, 1), (1e-4, 1e5)), ((1e-9, 1), (1, 1)), ((1e6, 1e-6), (1e-6, 1))]
)
def test_each_output_reaches_its_reference_in_its_own_unit(gains, readings):
    plant = {"a": [[0.9, 0], [0, 0.8]], "b": np.diag(gains), "c": np.diag(readings)}
    wanted = {"reference": np.multiply(readings, [1, 2]), "input_weight": np.square(gains)}
    system = system_of(plant, controller=wanted)
    point = system.setup.objective.set_points(range(1, 2))[0]
    np.testing.assert_allclose(point, [1, 2, 0.1 / gains[0], 0.4 / gains[1]])
    assert not system.warnings


def test_a_small_reference_that_is_missed_is_warned_of():
    plant = {"a": [[0.9, 0], [0, 0.8]], "b": [[0], [1]], "c": [[1e-4, 0], [0, 1e5]]}
    (warning,) = system_of(plant, controller={"reference": [1e-4, 2e5]}).warnings
    assert "held: [0.0, 200000.0]" in warning


def test_a_fast_transfer_function_follows_its_reference():
    system = control.tf([1e12], [1, 2e4, 2e8, 1e12])
    plant = {"system": system, "sample_time": 1e-5, "noise": {"std": 0.01}}
    trace = traced(plant, controller={"reference": 1.0}).trace
    step = control.step_response(system, 1e-5 * np.arange(150)).outputs  # the gain is next to 0
    np.testing.assert_allclose(trace.y, step, atol=0.05)


class Constant(cpssim.Controller):
    def control(self, step, regressor, estimator, rng):
        return 5.0


@pytest.mark.parametrize(
    "tables",
    [
        {"controller": Constant},
        {"controller": {"limit": [5, 6]}},
        {"controller": {"safe_input": 5}, "attacker": "stuck", "detectors": "residual"},
    ],
)
def test_a_stable_plant_under_a_bounded_input_does_not_diverge(tables):
    trace = traced(QUIET, **tables).trace
    assert (len(trace), trace.state_1_true.iloc[-1]) == (150, pytest.approx(50, abs=0.01))


def test_a_divergence_names_the_key_of_its_limit():
    result = traced(QUIET | {"divergence_limit": 20.0}, controller=Constant)
    assert any("raise plant.divergence_limit" in one for one in result.manifest["warnings"])


def test_a_plant_that_is_faster_at_its_start_is_integrated_finely_enough():
    plant = plant_of(lambda x, u: u - x**3, "derivative", sample_time=0.1, initial=[8.0])
    trace = traced(plant, 20, controller={"kind": "pattern", "values": [0]}).trace
    np.testing.assert_allclose(trace.state_1_true, (1 / 64 + 0.2 * np.arange(20)) ** -0.5, 1e-4)


@pytest.mark.parametrize(
    ("plant", "model", "said"),
    [
        (QUIET, {"a": [[-0.1]], "sample_time": 1.0}, "taken as discrete"),
        (QUIET | {"sample_time": 0.1}, control.ss(0.9, 1, 1, 0, 0.5), "sampled every 0.5"),
        (QUIET | {"sample_time": 0.1}, control.ss(0.9, 1, 1, 0, 0.1), None),
        (QUIET | {"sample_time": 0.1}, {"sample_time": 0.2}, None),
    ],
)
def test_a_models_sample_time_is_not_ignored_in_silence(plant, model, said):
    warnings = system_of(plant, estimator={"kind": "filter", "model": model}).warnings
    assert [said in one for one in warnings] == [True] * bool(said)


@pytest.mark.parametrize(("threshold", "warned"), [(0.0, True), (6.1, False)])
def test_the_warnings_speak_of_the_state_and_not_of_theta(threshold, warned):
    held = {"kind": "pattern", "values": [[3, 3]]}
    result = traced("four-tanks", sensor={"threshold": threshold}, controller=held)
    said = " ".join(result.manifest["warnings"])
    assert ("no output ever crosses" in said, "θ" in said) == (warned, False)
