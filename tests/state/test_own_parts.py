"""Users' plants, estimators and other parts in a loop with a state."""

import math

import control
import numpy as np
import pandas as pd
import pytest
from scipy import signal
from state_plants import REACTOR, scalar
from support import quietly

import cpssim

NO_THETA = {"sensor": None, "estimator": None, "attacker": None, "insertion": None}


@cpssim.compiled
class Tank(cpssim.StatePlant):
    operating_state, operating_input, sample_time = (4.0,), (2.0,), 0.1
    process_noise, noise_std, safe = 1e-3, 0.05, ((0, 4.1),)

    def derivative(self, step, state, inputs):
        return inputs[0] - math.sqrt(max(state[0], 0.0))


@cpssim.compiled
class Swing(cpssim.StatePlant):
    states = 2

    def __init__(self, gain=0.2):
        self.a, self.gain, self.peak = np.array([[1.0, 0.1], [0.0, 1.0]]), gain, 0.0

    def prepare(self, setup):
        self.initial = self.rng.normal(0, 0.1, 2)

    def dynamics(self, step, state, inputs):
        self.peak = max(self.peak, abs(state[0]))
        return self.a @ state + np.array([0.0, self.gain * np.sin(state[0]) + 0.1 * inputs[0]])

    def output(self, step, state, inputs):
        return state[:1]

    def metrics(self):
        return {"control_cost": self.peak}


@cpssim.compiled
class Tracker(cpssim.StateEstimator):
    def prepare(self, setup):
        self.a, self.b, self.state = setup.model.a, setup.model.b, np.zeros(1)

    def update(self, reading):
        if reading.probe is None:
            self.state += -1.0 if reading.bit else 1.0

    def predict(self, step, inputs):
        self.state = self.a @ self.state + self.b @ inputs


@cpssim.compiled
class Proportional(cpssim.Controller):
    def control(self, step, regressor, estimator, rng):
        return -0.5 * estimator.state[0]


@cpssim.compiled
class Outward(cpssim.Attacker):
    def tamper(self, message, rng):
        return 1 if message.state[0] > 2 else message.bit


@cpssim.compiled
class Surprised(cpssim.Detector):
    def alarm(self, reading, estimator):
        return estimator.state_covariance[0, 0] > 3 and estimator.forecast(reading) > 0.4


def events(plant, steps=200, **tables):
    scenario = cpssim.Scenario(plant=plant, steps=steps, runs=2, **tables)
    return quietly(scenario, trace=True, engine="events")


SWING = {"kind": Swing, "process_noise": 1e-5, "noise": {"std": 0.01}}


@pytest.mark.slow
@pytest.mark.parametrize(
    "tables",
    [
        {"plant": Tank},
        {"plant": SWING, "attacker": Outward},
        {"plant": scalar(0.9), "estimator": Tracker, "sensor": {"watermark": 0.5}},
        {"plant": scalar(0.9), "controller": Proportional, "attacker": Outward},
        {"plant": scalar(1.1), "detectors": Surprised, "controller": {"safe_input": 0}},
    ],
)
def test_decorated_classes_run_compiled(alike, tables):
    alike(**NO_THETA | tables)


@pytest.mark.slow
@pytest.mark.parametrize("part", [Tank, Tracker])
def test_the_checker_takes_them(part):
    cpssim.check_part(part)
    shared = np.random.default_rng(0)  # a repeated run goes on with its next numbers

    class Noisy(part):
        def derivative(self, step, state, inputs):  # step 1 is linearised
            return (step > 1) * shared.random() + inputs[0] - state[0] / 2

        def predict(self, step, inputs):
            self.state += shared.random()

    with pytest.raises(cpssim.InputError, match="acts differently"):
        cpssim.check_part(Noisy)


def test_the_estimate_starts_at_the_operating_point_and_the_class_gives_defaults():
    result = events(Tank)
    first = result.trace.iloc[0]
    assert (first.state_1, first.state_1_true, first.threshold, first.u) == (4, 4, 4, 2)
    assert 0 < result.summary.unsafe_share[0] < 0.5
    assert events({"kind": Tank, "safe": [0, 9]}).summary.unsafe_share[0] == 0


def test_prepare_may_draw_the_start_and_a_metric_cannot_hide_the_harm():
    result = events(SWING)
    assert result.trace.state_1_true[0] != 0
    assert result.metrics == ["own_control_cost"]
    assert (result.runs.own_control_cost != result.runs.control_cost).all()


def test_without_a_state_a_metric_keeps_such_a_name():
    class Counting(cpssim.Attacker):
        def tamper(self, message, rng):
            return message.bit

        def metrics(self):
            return {"control_cost": 1.5, "last_step": 2.5}

    result = events({"theta": [1.0]}, attacker=Counting, estimator="gradient")
    assert result.summary.loc[0, ["control_cost", "last_step"]].tolist() == [1.5, 2.5]


def test_an_insider_reads_the_state_of_the_measurement():
    seen = {}

    class Spy(cpssim.Attacker):
        def tamper(self, message, rng):
            seen[message.step] = message.state[0]
            return message.bit

    scenario = cpssim.Scenario(plant=scalar(0.9), attacker=Spy, steps=50, runs=1)
    trace = quietly(scenario, trace=True).trace
    assert list(seen.values()) == trace.state_1_true.tolist()


def test_a_controller_with_its_own_weights_is_scored_by_them():
    class Own(cpssim.Controller):
        def __init__(self, state_weight=1.0):
            pass

        def control(self, step, regressor, estimator, rng):
            return 0.0

    one, three = (events(scalar(0.9), controller={"kind": Own, "state_weight": w}) for w in (1, 3))
    assert three.runs.control_cost.tolist() == pytest.approx(3 * one.runs.control_cost)


@pytest.mark.parametrize("library", [control.ss, signal.StateSpace])
def test_a_linear_system_object_is_its_matrices(library):
    rest = {name: value for name, value in REACTOR.items() if name not in "abc"}
    system = library(*(REACTOR[name] for name in "abc"), np.zeros((2, 2)))
    pd.testing.assert_frame_equal(events(rest | {"system": system}).runs, events(REACTOR).runs)


def tank_system(outflow):
    def slope(t, x, u, params):
        return u[0] - params["outflow"] * math.sqrt(max(x[0], 0.0))

    return control.nlsys(slope, None, states=["level"], inputs=1, params={"outflow": outflow})


def as_tank(system):
    keys = {"operating_state": 4, "operating_input": 2, "sample_time": 0.1, "safe": [0, 4.1]}
    return {"system": system, "process_noise": 1e-3, "noise": {"std": 0.05}, **keys}


def test_a_nonlinear_system_object_is_its_equations():
    result = events(as_tank(tank_system(1.0)))
    pd.testing.assert_frame_equal(result.runs, events(Tank).runs)
    assert result.manifest["cells"][0]["state"]["names"] == ["level"]
    discrete = control.nlsys(lambda t, x, u, p: 0.9 * x + u, None, states=1, inputs=1, dt=True)
    found = events({"system": discrete, "process_noise": 1}).runs
    pd.testing.assert_frame_equal(found, events(scalar(0.9)).runs, rtol=1e-6)


def test_a_resume_notices_another_system_object(tmp_path):
    def study(outflow):
        scenario = cpssim.Scenario(plant=as_tank(tank_system(outflow)), steps=20, runs=2)
        return quietly(scenario, out=tmp_path, resume=True)

    study(1.0)
    assert study(1.0).summary.engine[0] == "events"
    with pytest.raises(cpssim.InputError):
        study(1.1)


@pytest.mark.parametrize(
    ("answer", "said"), [([1.0, 2.0], "must be one number"), (math.nan, "must be finite")]
)
def test_a_bad_answer_names_the_class_and_the_step(answer, said):
    class Broken(cpssim.StatePlant):
        states = 1

        def dynamics(self, step, state, inputs):
            return answer if step == 7 else state / 2 + inputs

    with pytest.raises(cpssim.RunError, match=f"Broken.*step 7.*{said}"):
        events(Broken)


def plant_of(law, **attributes):
    def dynamics(self, step, state, inputs):
        return law(self, state[0], inputs[0])

    return type("Own", (cpssim.StatePlant,), {"states": 1, "dynamics": dynamics} | attributes)


def delayed(self, x, u):
    held, self.held = self.held, u
    return 0.9 * x + held


@pytest.mark.parametrize(
    ("law", "said"),
    [
        (lambda self, x, u: 0.9 * x + u + 1e-6 * self.noise.normal(), "different answers"),
        (delayed, "different answers"),
        (lambda self, x, u: 0.9 * x + u + self.rng.normal(), "once prepare has switched"),
        (lambda self, x, u: 0.9 * x + u - 1e-3 * np.sign(x), "operating_state: .* in state 1"),
        (lambda self, x, u: x + u - math.sqrt(max(x, 0)), "operating_state: .* in state 1"),
        (lambda self, x, u: 0.9 * x + (u > 0), "operating_input: .* in input 1"),
    ],
)
def test_noise_memory_or_a_jump_does_not_pass_for_a_slope(law, said):
    with pytest.raises(cpssim.InputError, match=said):
        cpssim.Scenario(plant=plant_of(law, held=0.0, noise=np.random.default_rng(0)))


@pytest.mark.parametrize(
    ("law", "slope"),
    [
        (lambda self, x, u: u + x**3, 0),
        (lambda self, x, u: u + 0.9 * x - x * abs(x), 0.9),
        (lambda self, x, u: u + max(x, 0), 0.5),
        (lambda self, x, u: u + (x + 1e3) - x - 1e3, 0),
        (lambda self, x, u: u + x - 1e-4 * math.tanh(x / 1e-3), 0.9),
    ],
)
def test_flat_kinked_and_steep_laws_are_linearised(law, slope):
    seen = []

    class Reader(cpssim.StateEstimator):
        def prepare(self, setup):
            self.state = np.zeros(1)
            seen.append(setup.model.a[0, 0])

        def update(self, reading):
            pass

        def predict(self, step, inputs):
            pass

    events(plant_of(law), steps=2, estimator=Reader)
    assert seen[0] == pytest.approx(slope, abs=1e-5)


def test_prepare_may_switch_on_a_noise_that_the_centre_does_not_know():
    def prepare(self, setup):
        self.running = True

    def law(self, x, u):
        return 0.5 * x + u + (self.rng.laplace() if self.running else 0.0)

    plant = plant_of(law, running=False, prepare=prepare)
    cpssim.check_part(plant)
    states = events(plant, steps=4000, controller={"kind": "pattern", "values": [0]}).trace
    # The variance is 2 / (1 − 0.25), and its estimate's deviation about 0.11.
    assert states.state_1_true.var() == pytest.approx(8 / 3, abs=0.45)


@pytest.mark.parametrize(
    ("name", "value"), [("process_noise", 0.5), ("noise_std", 2.0), ("safe", [[0, 9]])]
)
def test_prepare_cannot_set_what_was_read_before_it(name, value):
    class Late(Tank):
        def prepare(self, setup):
            setattr(self, name, value)

    class Same(Tank):
        def prepare(self, setup):
            setattr(self, name, np.array(getattr(Tank, name)))

    with pytest.raises(cpssim.RunError, match=f"Late.*`{name}`.*__init__"):
        events(Late, steps=5)
    pd.testing.assert_frame_equal(events(Same, steps=5).runs, events(Tank, steps=5).runs)
