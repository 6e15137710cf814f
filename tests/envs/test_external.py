"""External parts, played through Simulation.step."""

import copy
import gc
import pickle
import warnings
import weakref
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import example, quietly

import cpssim
from cpssim import Simulation

ENGINES = ["events", "compiled"]
each_engine = pytest.mark.parametrize("engine", ENGINES)
pytestmark = pytest.mark.filterwarnings("ignore::cpssim.CpssimWarning")


def both(**tables):
    return example(**{"attacker": "external", "controller": "external"} | tables)


def changed(trace, kind="bit"):
    sent = trace[f"{kind}_sent"]
    return (sent != trace[f"{kind}_received"].fillna(-1)).fillna(False) & sent.notna()


@each_engine
def test_an_input_holds_until_the_next_and_waits_for_the_uplink(engine):
    simulation = Simulation(
        both(steps=9, network={"uplink": {"delay": 2}}), engine=engine, trace=True
    )
    simulation.step(input=0.5)
    simulation.step(2)
    simulation.step(2, input=[-1])
    simulation.step(0, input=np.float32(2))
    assert simulation.run().trace.u.tolist() == [0, 0, 0.5, 0.5, 0.5, -1, -1, 2, 2]


def test_the_inputs_of_another_controller_give_its_run():
    scenario = cpssim.Scenario(plant="four-tanks", steps=60)
    theirs = Simulation(scenario)
    ours = Simulation(scenario.replace(controller="external"))
    while not theirs.ended:
        theirs.step()
        ours.step(input=theirs.inputs)
    assert ours.run().runs.equals(theirs.run().runs)


@each_engine
def test_each_kind_of_slot_has_its_own_probabilities(engine):
    simulation = Simulation(example(attacker="external", steps=160), engine=engine, trace=True)
    simulation.step(40, p=1.0, q=0.0, drop=0.0)
    simulation.step(40, half_p=1, half_q=1)
    simulation.step(40, drop=1, half_drop=0)
    simulation.step(40, p=0)
    trace = simulation.run().trace
    first, second, third, fourth = (trace[40 * i : 40 * i + 40] for i in range(4))
    assert first.bit_received.sum() == first.probe_received.sum() == 0 < first.bit_sent.sum()
    assert not changed(second).any() and changed(second, "probe").sum() == second.probe_sent.count()
    assert changed(third).all() and not changed(third, "probe").any()
    assert not changed(fourth).any()


def test_the_rates_are_those_asked_for():
    simulation = Simulation(
        example(attacker="external", steps=40_000), engine="compiled", trace=True
    )
    simulation.step(40_000, p=0.3, q=0.1, drop=0.2)
    trace = simulation.run().trace
    arrived = trace[trace.bit_received >= 0]
    assert len(arrived) / 40_000 == pytest.approx(0.8, abs=4 * 0.002)
    rates = changed(arrived).groupby(arrived.bit_sent).mean()
    assert rates.tolist() == pytest.approx([0.1, 0.3], abs=4 * 0.0033)


def test_each_stream_has_its_own():
    scenario = cpssim.Scenario(plant="four-tanks", attacker="external", steps=30)
    simulation = Simulation(scenario, trace=True)
    simulation.step(30, p=[0, 1], q=[0, 1])
    trace = simulation.run().trace
    assert changed(trace).groupby(trace.sensor).mean().tolist() == [0, 1]


@each_engine
def test_the_budget_and_the_window_bind(engine):
    attacker = {"kind": "external", "budget": 0.1, "start": 51, "stop": 150}
    simulation = Simulation(example(attacker=attacker, insertion=None), engine=engine, trace=True)
    simulation.step(200, p=1, q=1)
    steps = 1 + np.flatnonzero(changed(simulation.run().trace))
    assert (steps.min(), steps.max(), len(steps)) == (51, 150, 15)


@given(st.lists(st.tuples(st.integers(0, 20), st.floats(-2, 2), st.floats(0, 1)), max_size=5))
def test_the_engines_agree_whenever_a_part_is_looked_at(turns):
    traces = []
    for engine in ENGINES:
        simulation = Simulation(both(steps=110), engine=engine, trace=True)
        for number, (steps, level, rate) in enumerate(turns):
            simulation.step(steps, input=level, p=rate, drop=rate / 3)
            if number == 2:
                assert simulation.controller.held[0] == level
        traces.append(simulation.run().trace)
    np.testing.assert_allclose(*(trace.to_numpy(float, na_value=np.nan) for trace in traces))


@each_engine
@pytest.mark.parametrize(
    ("action", "words"),
    [
        ({"input": [1.0, 2.0]}, "input: must be a number, not"),
        ({"input": "1"}, "input: must be a number"),
        ({"input": [[1], [1, 2]]}, "input: must be a number"),
        ({"input": np.nan}, "must be finite"),
        ({"input": 2.5}, "outside controller.limit, which is from -2 to 2"),
        ({"input": 1.5, "p": 1.5}, "p: must be from 0 to 1"),
        ({"p": 1, "half_drop": -0.1}, "half_drop: must be from 0 to 1"),
        ({"q": [0.1, 0.2]}, "q: must be a number"),
        ({"steps": -1, "p": 1}, "steps: must be a whole number"),
    ],
)
def test_a_bad_action_is_refused_and_changes_nothing(engine, action, words):
    scenario = both(controller={"kind": "external", "limit": 2.0}, steps=20)
    results = []
    for attempts in ([], [action]):
        simulation = Simulation(scenario, engine=engine)
        simulation.step(5, input=1.0, q=0.5)
        for attempt in attempts:
            with pytest.raises(cpssim.InputError, match=words):
                simulation.step(**attempt)
        results.append(simulation.run().runs)
    assert results[0].equals(results[1])


def test_an_action_needs_its_part_and_the_part_a_player():
    with pytest.raises(cpssim.InputError, match='Give it controller = "external"'):
        Simulation(example()).step(input=1)
    with pytest.raises(cpssim.InputError, match=r'drop: .* Give it attacker = "external"'):
        Simulation(example()).step(drop=1)
    with pytest.raises(cpssim.InputError, match=r"Play it with cpssim\.Simulation"):
        quietly(example(attacker="external"))


@pytest.mark.slow
def test_a_run_that_is_repeated_in_python_keeps_its_actions():
    @cpssim.compiled
    class Touchy(cpssim.Detector):
        def alarm(self, reading, estimator):
            if reading.regressor[0] == 2:
                raise ValueError("too high")
            return False

    simulation = Simulation(example(controller="external", detectors=Touchy), engine="compiled")
    simulation.step(3, input=1)
    with pytest.raises(cpssim.RunError, match=r"Touchy failed in run 0, at step 4"):
        simulation.step(3, input=2)


def test_a_compiled_run_that_is_dropped_half_way_lets_go_of_its_arrays():
    simulation = Simulation(both(), engine="compiled")
    simulation.step(5, input=1)
    noise = weakref.ref(simulation._run.model.tables.noise)
    del simulation
    gc.collect()
    assert noise() is None


def test_the_stored_scenario_means_the_same():
    simulation = Simulation(
        Path(__file__).parents[1] / "project/format1/inputs/external.toml", trace=True
    )
    simulation.step(20, input=2.0, p=1, q=1)
    trace = simulation.run().trace
    assert (changed(trace).sum(), changed(trace)[:4].sum()) == (10, 0)
    assert simulation.run().runs.tracking_cost[0] == pytest.approx(((trace.y - 1) ** 2).mean())


def test_an_input_that_was_clipped_in_float32_is_within_the_limit():
    simulation = Simulation(both(controller={"kind": "external", "limit": 0.1}))
    simulation.step(input=np.float32([5]).clip(-0.1, 0.1))
    assert simulation.inputs.tolist() == [0.1]


@each_engine
def test_a_copy_branches_off_and_warns_if_it_cannot(engine):
    simulation = Simulation(both(steps=20), 3, engine=engine, trace=True)
    simulation.step(10, input=0.5, p=0.5)
    with warnings.catch_warnings(action="error"):
        branch, same = copy.deepcopy(simulation), pickle.loads(pickle.dumps(simulation))
    branch.step(input=2.0)
    assert branch.run().trace.u.tolist() == [0.5] * 10 + [2.0] * 10
    assert same.run().trace.equals(simulation.run().trace)
    simulation.estimator.theta[:] = 0
    with pytest.warns(cpssim.CpssimWarning, match="differs from its original"):
        copy.deepcopy(simulation)
