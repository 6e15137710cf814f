"""What must hold for any scenario, on both engines."""

import numpy as np
import pandas as pd
import pytest
import seeded
from hypothesis import given
from hypothesis import strategies as st
from support import example, quietly

import cpssim
from cpssim.engines.compiled import CompiledEngine
from cpssim.engines.events import run_events
from cpssim.scenario.model import cells_of

ENGINES = st.sampled_from(["events", "compiled"])
CHANCES = st.sampled_from([0.0, 0.1, 0.25, 0.5, 0.8, 1.0])
SIZES = st.floats(0.3, 3)
NOISES = st.one_of(
    st.fixed_dictionaries({"kind": st.just("gaussian"), "std": SIZES}),
    st.fixed_dictionaries({"kind": st.sampled_from(["logistic", "uniform"]), "scale": SIZES}),
    st.just({"kind": "gaussian", "std": {"kind": "power", "value": 2.0, "decay": 0.1}}),
)
REFERENCES = st.sampled_from([1.5, {"kind": "sine", "amplitude": 4.0, "period": 90}])
EXCITE = st.fixed_dictionaries(
    {"kind": st.just("excite"), "std": SIZES, "decay": st.sampled_from([0.0, 0.125])}
)
TRACK = st.fixed_dictionaries(
    {
        "kind": st.just("track"),
        "reference": REFERENCES,
        "limit": st.just(10.0),
        "law": st.sampled_from([None, "published"]),
        "past_inputs": st.sampled_from([None, "random"]),
    }
)


@st.composite
def insertions(draw):
    period = draw(st.integers(2, 12))
    places = draw(st.lists(st.integers(1, period), min_size=2, max_size=period, unique=True))
    cut = draw(st.integers(1, len(places) - 1))
    return {"kind": "periodic", "period": period, "zeros": places[:cut], "ones": places[cut:]}


@st.composite
def scenarios(draw, controllers=EXCITE | TRACK):
    insertion = draw(st.none() | insertions())
    rates = ["known", "ignored", {"p": 0.1, "q": 0.2}, *(["probes"] * 3 if insertion else [])]
    return cpssim.Scenario(
        steps=draw(st.sampled_from([1, 2, 37, 150, 400])),
        runs=2,
        seed=draw(st.integers(0, 2**64)),
        plant={
            "theta": draw(st.lists(st.floats(-3, 3), min_size=1, max_size=4)),
            "noise": draw(NOISES),
        },
        sensor={"threshold": draw(st.floats(-2, 2))},
        attacker={"kind": "flip", "p": draw(CHANCES), "q": draw(CHANCES)},
        insertion=insertion,
        estimator={
            "kind": draw(st.sampled_from(["gradient", "newton", "joint"])),
            "rates": draw(st.sampled_from(rates)),
            "bounds": draw(st.sampled_from([None, [-6.0, 6.0], {"radius": 6.0}])),
        },
        controller=draw(controllers),
    )


@pytest.mark.slow
@given(scenarios())
def test_the_engines_agree(scenario):
    events, compiled = (quietly(scenario, engine=one, trace=True) for one in ("events", "compiled"))
    for table in ("runs", "curves", "trace"):
        pd.testing.assert_frame_equal(
            getattr(events, table), getattr(compiled, table), rtol=1e-9, atol=1e-9
        )


@pytest.mark.parametrize("kind", ["gradient", "newton", "joint"])
def test_the_engines_agree_over_a_long_run(kind):
    scenario = example(steps=6000, runs=1, estimator={"kind": kind})
    events, compiled = (quietly(scenario, engine=one).runs for one in ("events", "compiled"))
    pd.testing.assert_frame_equal(events, compiled, rtol=1e-9, atol=1e-9)


DELAYS = st.sampled_from([0, 0, 0.5, 1, 2.3, 70])
ATTACKERS = st.lists(
    st.sampled_from([one for one in seeded.ATTACKERS.values() if type(one) is dict]), max_size=2
)
LINKS = st.fixed_dictionaries(
    {"delay": DELAYS, "jitter": DELAYS, "loss": st.sampled_from([0, 0.2]), "attacker": ATTACKERS}
)


@st.composite
def networks(draw):
    schemes = st.sampled_from(seeded.INSERTIONS)
    sensors = [{"name": name, "insertion": draw(schemes)} for name in "abc"]
    ends = ("a", "r"), ("b", "r"), ("r", "centre"), ("c", "centre")
    network = seeded.network(sensors, *((*pair, draw(LINKS)) for pair in ends))
    detectors = draw(st.sampled_from([None, ["change", "blinding"]]))
    return cpssim.Scenario(
        **seeded.BASE | {"steps": draw(st.sampled_from([1, 3, 420])), "runs": 1},
        plant={"theta": [seeded.SINE, -1.0], "noise": draw(NOISES)},
        network=network | {"uplink": {"delay": draw(st.sampled_from([0, 1, 5, 500]))}},
        estimator={"kind": draw(st.sampled_from(["gradient", "joint"]))},
        controller=draw(EXCITE | TRACK) | {"safe_input": detectors and 0.1},
        detectors=detectors,
    )


@pytest.mark.slow
@given(networks(), st.integers(1, 150))
def test_the_engines_agree_on_any_network_however_it_is_cut(scenario, block):
    system, marks = cells_of(scenario)[0].system, np.arange(1, scenario.steps + 1)
    events, compiled = (
        engine(system, 0, marks, lambda _: None, block) for engine in (run_events, run_compiled)
    )
    np.testing.assert_array_equal(events.alarms, compiled.alarms)
    for one, other in zip(events.record, compiled.record, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-9, atol=1e-9)


def run_compiled(system, run, marks, on_block, block):
    return CompiledEngine(system, block).attempt(run, marks, on_block)()


@given(scenarios(), st.sampled_from([run_events, run_compiled]), st.integers(1, 50))
def test_the_size_of_a_block_changes_nothing(scenario, engine, block):
    system, marks = cells_of(scenario)[0].system, np.arange(1, scenario.steps + 1)
    whole, cut = (engine(system, 1, marks, lambda _: None, size).record for size in (1000, block))
    np.testing.assert_array_equal(whole.estimate, cut.estimate)
    np.testing.assert_array_equal(whole.sensors, cut.sensors)


@given(st.sampled_from([1, 2, 11, 100]), insertions(), ENGINES)
def test_a_run_has_its_measurements_and_the_right_probes(steps, insertion, engine):
    result = quietly(example(steps=steps, insertion=insertion), engine=engine, trace=True)
    values = dict.fromkeys(insertion["zeros"], 0) | dict.fromkeys(insertion["ones"], 1)
    expected = [values.get(k % insertion["period"] + 1, np.nan) for k in range(steps)]
    assert result.trace.step.tolist() == list(range(1, steps + 1))
    np.testing.assert_array_equal(result.trace.probe_sent, expected)
    assert (result.runs.measurements_received == steps).all()
    assert (result.runs.probes == np.isfinite(expected).sum()).all()


@pytest.mark.slow
@given(scenarios(), ENGINES)
def test_a_seed_repeats_and_its_runs_differ(scenario, engine):
    first, again = (quietly(scenario, engine=engine) for _ in range(2))
    pd.testing.assert_frame_equal(first.runs, again.runs, check_exact=True)
    outputs = [
        quietly(scenario, engine=engine, trace=True, **options).trace.y[0]
        for options in ({"only": (0, 0)}, {"only": (0, 1)}, {"seed": scenario.seed + 1})
    ]
    assert len(set(outputs)) == 3


def outputs_under_two_attackers(scenario, engine):
    attackers = {"kind": "flip", "p": 0.1, "q": 0.1}, {"kind": "flip", "p": 0.4, "q": 0.3}
    changed = [scenario.replace(attacker=attacker) for attacker in attackers]
    return [quietly(one, engine=engine, trace=True).trace.y.tolist() for one in changed]


@pytest.mark.slow
@given(scenarios(EXCITE), ENGINES)
def test_the_attacker_leaves_an_open_loop_untouched(scenario, engine):
    mild, harsh = outputs_under_two_attackers(scenario, engine)
    assert mild == harsh


@pytest.mark.slow
@given(st.integers(0, 2**32), TRACK, ENGINES)
def test_the_attacker_changes_a_closed_loop(seed, controller, engine):
    scenario = example({"estimator.initial": [1.0, 1.0]}, seed=seed, controller=controller)
    mild, harsh = outputs_under_two_attackers(scenario, engine)
    assert mild != harsh


@given(scenarios(), ENGINES)
def test_no_estimate_is_nan(scenario, engine):
    runs = quietly(scenario, engine=engine).runs
    assert np.isfinite(runs.filter(regex=r"^(theta_\d+|squared_error|regret)$")).all(axis=None)
