import control
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

import cpssim
from cpssim.errors import CpssimWarning, InputError

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(cuts off|identified|cannot reach|one run|never|same recorded|diverged|limit)"
)

LAG = {"kind": "linear", "numerator": [0.5], "denominator": [1.0, -0.8]}


def scenario(plant, **tables):
    return cpssim.Scenario(plant=plant, **{"steps": 200, "runs": 1} | tables)


def played(plant, engine="auto"):
    """The trace of a plant with next to no noise."""
    quiet = scenario(plant | {"noise": {"std": 1e-20}}, estimator={"kind": "gradient", "order": 3})
    return cpssim.run(quiet, engine=engine, workers=1, trace=True).trace.astype(float)


def theta_of(plant, order=6):
    result = cpssim.run(scenario(plant, estimator={"order": order}), workers=1)
    return np.array(result.manifest["cells"][0]["theta"])


@settings(max_examples=12)
@given(
    st.lists(st.floats(-0.9, 0.9), min_size=1, max_size=4),
    st.lists(st.floats(0.1, 2), min_size=1, max_size=2),
    st.sampled_from(["compiled", "events"]),
)
def test_a_discrete_transfer_function_matches_dlsim(poles, numerator, engine):
    denominator = np.poly(poles)
    trace = played({"numerator": numerator, "denominator": denominator}, engine)
    expected = signal.dlsim((numerator, denominator, 1), trace["u"].to_numpy())[1][:, 0]
    np.testing.assert_allclose(trace["y"], expected, atol=1e-11 * np.abs(expected).max())


@pytest.mark.parametrize("engine", ["compiled", "events"])
def test_a_continuous_model_with_two_inputs_and_an_offset_matches_lsim(engine):
    a, b, c, d = [[-1.0, 2], [-2, -1]], [[1, 0], [0.5, 2]], [[1, -1]], [[0.3, 0]]
    trace = played({"a": a, "b": b, "c": c, "d": d, "sample_time": 0.25, "offset": 7}, engine)
    inputs, times = trace[["phi_1", "phi_4"]].to_numpy(), 0.25 * np.arange(200)
    expected = signal.lsim((a, b, c, d), inputs, times, interp=False)[1]
    np.testing.assert_allclose(trace["y"], 7 + expected, atol=1e-12)


def test_theta_and_the_part_cut_off_follow_the_geometric_series():
    with pytest.warns(CpssimWarning, match="cuts off 17%"):
        result = cpssim.run(scenario(LAG, estimator={"order": 5}), workers=1)
    assert result.manifest["cells"][0]["theta"] == pytest.approx([0, 0.5, 0.4, 0.32, 0.256])
    assert result.summary["cut_off"][0] == pytest.approx(0.8**8)


def test_the_default_order_is_the_first_that_cuts_off_a_ten_thousandth():
    order = scenario(LAG).to_dict()["estimator"]["order"]
    assert 0.64 ** (order - 1) <= 1e-4 < 0.64 ** (order - 2)


def test_scipy_objects_give_the_plant_of_their_keys():
    discrete = signal.dlti([0.5], [1, -0.8])
    for system in (discrete, discrete.to_ss(), discrete.to_zpk()):
        assert theta_of(system) == pytest.approx(theta_of(LAG))
    sampled = theta_of({"system": signal.lti([2], [1, 1]), "sample_time": 0.5})
    assert sampled[1:] == pytest.approx(-2 * np.diff(np.exp(-0.5 * np.arange(6))))


def test_python_control_objects_give_the_plant_of_their_keys():
    discrete = control.tf([0.5], [1, -0.8], True)
    for system in (discrete, control.ss(discrete)):
        assert theta_of(system) == pytest.approx(theta_of(LAG))
    continuous = control.tf([1, 3], [1, 2, 5])
    sampled = theta_of({"system": continuous, "sample_time": 0.2})
    assert sampled == pytest.approx(theta_of(continuous.sample(0.2)))
    with pytest.raises(InputError, match="linear system"):
        scenario({"system": control.frd([1, 2], [1, 2])})


@pytest.mark.slow
def test_objects_and_logs_give_the_same_with_several_workers_and_once_stored(tmp_path):
    log = tmp_path / "log.csv"
    pd.DataFrame(np.random.default_rng(0).random((200, 2)), columns=["u", "y"]).to_csv(
        log, index=False
    )
    plants = [signal.dlti([0.5], [1, -0.8]), {"file": log, "inputs": "u", "output": "y"}]
    graph = nx.Graph([("a", "centre"), ("b", "centre", {"attacker": {"p": 0.2}})])
    given = scenario(None, runs=2, network=graph, sweep={"plant": plants})
    log.unlink()
    folder = cpssim.run(given, workers=2).save(tmp_path / "out", report=False)
    stored = cpssim.load_result(folder)
    pd.testing.assert_frame_equal(stored.runs, cpssim.run(given, workers=1).runs, rtol=1e-9)
    assert len(stored.plot("response").axes) == 2


def test_the_advice_on_dt_leads_to_the_plant_that_was_meant():
    fraction = {"numerator": [1.0], "denominator": [1.0, 0.5]}
    with pytest.raises(InputError, match=r'plant\.dt: .*in z, write time = "discrete"'):
        scenario(fraction | {"dt": 0.1})
    assert theta_of(fraction | {"time": "discrete"}, 4) == pytest.approx([0, 1, -0.5, 0.25])


@pytest.mark.parametrize("form", [control.tf, control.ss])
def test_a_system_of_open_time_is_asked_about(form):
    system = form(control.tf([1], [1, 0.5], None))
    for beside in ({}, {"sample_time": 1.0}):
        with pytest.raises(InputError, match=r"plant\.system: has dt=None"):
            scenario({"system": system} | beside)
    impulse = control.forced_response(system, np.arange(6), np.eye(6)[0]).outputs
    assert theta_of({"system": system, "time": "discrete"}) == pytest.approx(impulse)
    held = theta_of({"system": system, "time": "continuous", "sample_time": 1.0})
    assert held[1:] == pytest.approx(-2 * np.diff(np.exp(-0.5 * np.arange(6))))


@pytest.mark.parametrize(
    "gain",
    [
        control.tf(2, 1),
        control.tf(2, 1, 0),
        control.ss([], [], [], [[2]]),
        signal.lti([2], [1]),
        signal.lti([], [], 2),
        signal.lti([[0]], [[0]], [[0]], [[2]]),  # what SciPy's to_ss makes of a gain
        {"numerator": [4], "denominator": [2], "time": "continuous"},
    ],
)
def test_a_static_gain_needs_no_sample_time(gain):
    assert theta_of(gain, 2).tolist() == [2, 0]


TURN = np.linalg.qr(np.random.default_rng(1).normal(size=(3, 3)))[0]


def turned(a):
    """A continuous model whose poles rounding has moved a little."""
    return {"a": TURN @ a @ TURN.T, "b": [1, 1, 1], "c": [1, 2, 3], "sample_time": 1}


@pytest.mark.parametrize(
    ("plant", "fault"),
    [
        (LAG | {"denominator": [1, -1]}, "integrates"),
        (LAG | {"denominator": [1, -3, 3, -1]}, "integrates"),
        (LAG | {"denominator": [1, 1, 0], "sample_time": 1}, "integrates"),
        (turned(np.diag([0, -1, -2])), "integrates"),
        (turned(np.eye(3, k=1)) | {"time": "continuous"}, "integrates"),
        (control.tf([1], [1, 0]), "integrates"),
        (signal.dlti([], [1, 0.5], 1), "integrates"),
        (LAG | {"denominator": [1, 0, 4], "sample_time": 1}, "is undamped"),
        (LAG | {"denominator": [1, -2]}, "is unstable"),
        (LAG | {"denominator": [1, -1, 0], "sample_time": 1}, "is unstable"),
        (signal.dlti([1], [1, 2]), "is unstable"),
    ],
)
def test_a_plant_that_does_not_settle_is_said_to_be_unsupported(plant, fault):
    with pytest.raises(InputError, match=f"{fault}.*not supported.*closed loop") as raised:
        scenario(plant)
    assert "time" not in str(raised.value), "the other time would be refused too"


def test_the_published_law_is_warned_off_a_plant_that_lags():
    with pytest.warns(CpssimWarning, match="divides by θ₁"):
        cpssim.run(scenario(LAG, controller={"kind": "track", "law": "published"}), workers=1)


@pytest.mark.parametrize(
    ("plant", "message"),
    [
        (LAG | {"denominator": [1, -2]}, "pole at 2.*unstable"),
        (LAG | {"sample_time": 0.1}, 'unstable.*time = "discrete"'),
        (LAG | {"denominator": [1, 0.8], "time": "continuous"}, "sample_time: is missing"),
        (LAG | {"numerator": [1, 2, 3]}, "improper"),
        (LAG | {"denominator": [0]}, "is zero"),
        (LAG | {"a": [[0.5]]}, "either"),
        (LAG | {"dt": 0.1}, "sample_time"),
        ({"a": [[0.5]], "b": [[1]]}, "plant.c: is missing"),
        ({"a": [[0.5]], "b": [[1]], "c": [[1], [2]]}, "one output"),
        (signal.dlti([[1], [2]], [1, 0.5]), "2 outputs"),
        ({"poles": [0.5]}, "plant.gain: is missing"),
        ({"poles": ["0.5j"], "gain": 1}, "plant.poles: .*conjugate"),
        ({"poles": ["half"], "gain": 1}, "plant.poles: must be"),
        ({"zeros": [1, 2], "poles": [0.5], "gain": 1}, "plant.zeros: .*improper"),
        ({"poles": [[0.5], [0.2]], "gain": [1, 2, 3]}, "2 lists for 3 inputs"),
        ({"poles": [0.1] * 20_000, "gain": 1}, "plant.poles: gives 20,000 roots.*Reduce"),
        ({"zeros": [0.1] * 257, "poles": [0.5], "gain": 1}, "plant.zeros: gives 257 roots"),
        (LAG | {"numerator": [1e300]}, "too large"),
    ],
)
def test_a_broken_model_gets_a_clear_error(plant, message):
    with pytest.raises(InputError, match=message):
        scenario(plant)
