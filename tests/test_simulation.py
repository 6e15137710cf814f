"""A run that is advanced step by step."""

import warnings

import numpy as np
import pandas as pd
import pytest
import seeded
from hypothesis import given
from hypothesis import strategies as st
from support import example, quietly

import cpssim
from cpssim import Simulation

ENGINES = ["events", "compiled"]
CASES = [
    "gradient, flip under periodic",
    "gradient, several under covert",
    "newton, track on uplink network under covert",
    "gradient, jitter network under periodic",
    "gradient, safe input with periodic",
]
pytestmark = pytest.mark.filterwarnings("ignore::cpssim.CpssimWarning")


@cpssim.compiled
class Held(cpssim.Controller):
    def __init__(self):
        self.level, self.calls = 1.0, 0

    def control(self, step, regressor, estimator, rng):
        self.calls += 1
        return self.level


def assert_same(result, expected):
    for table in ("runs", "curves", "trace", "summary"):
        one, other = getattr(result, table), getattr(expected, table)
        if other is not None:
            pd.testing.assert_frame_equal(one, other, check_exact=True)
    assert result.manifest == expected.manifest


@pytest.mark.slow
@pytest.mark.parametrize("engine", ENGINES)
@given(st.sampled_from(CASES), st.lists(st.integers(0, 40), max_size=4))
def test_however_it_is_stepped_it_ends_as_run_does(engine, case, strides):
    scenario = cpssim.Scenario(**seeded.CASES[case] | {"steps": 170})
    simulation = Simulation(scenario, run=1, engine=engine, trace=True)
    for stride in strides:
        simulation.step(stride)
    assert simulation.now == sum(strides)
    assert_same(simulation.run(), quietly(scenario, only=(0, 1), engine=engine, trace=True))
    assert simulation.run() is simulation.run()


@pytest.mark.parametrize(("engine", "steps"), [("events", 4100), ("compiled", 66_000)])
def test_it_can_stop_at_the_end_of_a_block_of_draws(engine, steps):
    scenario = example(steps=steps, insertion="covert")
    simulation = Simulation(scenario, engine=engine, trace=True)
    simulation.step(2 ** (steps.bit_length() - 2))
    now, outputs = simulation.now, simulation.outputs
    expected = quietly(scenario, only=(0, 0), engine=engine, trace=True)
    assert outputs[0] == expected.trace.y[now - 1]
    assert_same(simulation.run(), expected)


@pytest.mark.parametrize("engine", ENGINES)
def test_between_steps_it_shows_what_the_trace_will(engine):
    simulation = Simulation(example(steps=30), engine=engine, trace=True)
    assert np.isnan([*simulation.inputs, *simulation.outputs]).all()
    seen = []
    while simulation.now < 30:
        simulation.step()
        seen.append([*simulation.inputs, *simulation.outputs, *simulation.estimator.theta])
    assert seen == simulation.run().trace[["u", "y", "theta_1", "theta_2"]].to_numpy().tolist()


@pytest.mark.parametrize("engine", ENGINES)
def test_its_parts_are_the_runs_own_and_may_be_changed(engine):
    simulation = Simulation(example(controller=Held, steps=20), engine=engine, trace=True)
    controller = simulation.controller
    simulation.step(5)
    assert controller.calls == 5
    controller.level = 3.0
    simulation.step(99)
    assert (simulation.now, controller.calls) == (20, 20)
    assert simulation.run().trace.u.tolist() == [1] * 5 + [3] * 15
    assert [type(one).__name__ for one in (simulation.plant, *simulation.attackers)] == [
        "Fir",
        "Flip",
    ]


@pytest.mark.parametrize("engine", ENGINES)
def test_an_alarm_shows_from_its_step_on(engine):
    scenario = example(attacker={"kind": "stuck", "start": 200}, detectors="change", steps=600)
    step = int(quietly(scenario, only=(0, 0)).runs.alarm_step[0])
    simulation = Simulation(scenario, engine=engine)
    simulation.step(step - 1)
    assert simulation.alarms == (None,)
    simulation.step()
    assert simulation.alarms == (step,)


def test_a_process_of_the_users_acts_between_steps():
    simulation = Simulation(example(controller=Held, steps=12), trace=True)
    times = []

    def operator():
        while True:  # and yet the run ends
            yield simulation.timeout(4)
            times.append(simulation.now)
            simulation.controller.level += 1

    simulation.env.process(operator())
    simulation.step(4)
    assert times == [4]
    assert simulation.run().trace.u.tolist() == [1] * 4 + [2] * 4 + [3] * 4
    assert times == [4, 8, 12]


def test_a_process_that_only_watches_changes_nothing():
    scenario = cpssim.Scenario(**seeded.CASES["gradient, ties network under covert"])
    simulation = Simulation(scenario)

    def watcher():
        while True:
            yield simulation.timeout(0.5)

    simulation.env.process(watcher())
    assert_same(simulation.run(), quietly(scenario, only=(0, 0), engine="events"))


@pytest.mark.parametrize("engine", ENGINES)
def test_a_fault_is_named_and_ends_the_run(engine):
    simulation = Simulation(example(controller=Held), engine=engine)
    simulation.step(7)
    simulation.controller.level = np.nan
    with warnings.catch_warnings(action="error"):
        expected = cpssim.RunError if engine == "events" else cpssim.CpssimWarning
        with pytest.raises(expected, match=r"Held failed in run 0, at step 8|change .* is lost"):
            simulation.step()
    with pytest.raises(cpssim.RunError, match="Make a new Simulation"):
        simulation.run()


def test_a_process_cannot_step_its_own_simulation():
    simulation = Simulation(example())

    def impatient():
        yield simulation.timeout(1)
        simulation.step()

    simulation.env.process(impatient())
    with pytest.raises(cpssim.RunError, match="Yield timeout"):
        simulation.step(5)


def test_a_sweep_needs_its_cell():
    scenario = example(sweep={"attacker.p": [0.1, 0.4]})
    with pytest.raises(cpssim.InputError, match="Choose it with cell=, from 0 to 1"):
        Simulation(scenario)
    assert_same(Simulation(scenario, cell=1).run(), quietly(scenario, only=(1, 0), engine="events"))


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda: Simulation(example(), run=-1), "run: must be a whole number"),
        (lambda: Simulation(example(), cell=3), "there is no cell 3"),
        (lambda: Simulation(example(), engine="fast"), "not an engine"),
        (lambda: Simulation("worst_attack"), "has a search"),
        (lambda: Simulation(example()).step(0.5), "steps: must be a whole number"),
        (lambda: Simulation(example()).timeout(-1), "timeout: must be a number of steps"),
        (lambda: Simulation(example(), engine="compiled").env, 'Use engine="events"'),
        (lambda: [one.step(200) for one in [Simulation(example())] * 2], "ended at step 200"),
    ],
)
def test_what_cannot_be_done_is_refused(attempt, words):
    with pytest.raises(cpssim.InputError, match=words):
        attempt()


def test_changing_a_part_leaves_the_scenario_alone():
    scenario = example({"estimator.initial": [1.0, 1.0]})
    before, simulation = quietly(scenario), Simulation(scenario)
    simulation.plant.theta[0] = simulation.estimator.initial[0] = 5.0
    assert_same(quietly(scenario), before)


@pytest.mark.parametrize(
    ("part", "name", "value", "words"),
    [
        (lambda one: one.plant, "theta", [0.0, 0.0], "Fir's keys were changed"),
        (lambda one: one.attackers[0], "p", 0.9, "Flip's keys were changed"),
        (lambda one: one.estimator, "theta", [0.0, 0.0], "must stay an array of 2 floats"),
        (lambda one: one.estimator, "theta", np.array([0, 0]), "Change it in place"),
    ],
)
def test_a_change_that_cannot_act_is_refused_until_it_is_undone(part, name, value, words):
    simulation = Simulation(example())
    earlier = getattr(part(simulation), name)
    setattr(part(simulation), name, value)
    with pytest.raises(cpssim.InputError, match=words):
        simulation.step()
    setattr(part(simulation), name, earlier)
    assert_same(simulation.run(), quietly(example(), only=(0, 0), engine="events"))


def test_a_user_may_run_the_environment_and_catch_what_it_raises():
    simulation = Simulation(example(controller=Held))

    def clumsy():
        yield simulation.timeout(5)
        raise KeyError

    simulation.env.process(clumsy())
    with pytest.raises(KeyError):
        simulation.env.run(until=50_000)
    simulation.step(100)
    assert simulation.now == 105

    simulation = Simulation(example(controller=Held))
    simulation.step(105)
    simulation.controller.level = np.nan
    for advance in (simulation.env.run, simulation.run):
        with pytest.raises(cpssim.RunError, match="Held failed in run 0, at step 106"):
            advance()
