"""`identify` reads words and event triggers."""

import json

import numpy as np
import pandas as pd
import pytest
from statsmodels.miscmodels.ordinal_model import OrderedModel
from support import EXAMPLE_FILE, example, quietly
from typer.testing import CliRunner

from cpssim import InputError
from cpssim.cli import app

LOSSY = [{"p": 0.1, "q": 0.2}, {"kind": "drop", "rate": 0.2}]
THRESHOLDS = [-3.0, 0.5, 2.0]


@pytest.fixture
def identify(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "s.toml").write_text(EXAMPLE_FILE)

    def run(log, *options):
        log.to_csv("log.csv", index=False)
        command = ["identify", "log.csv", "--json", *options]
        return json.loads(CliRunner().invoke(app, command, catch_exceptions=False).stdout)

    return run


def run_of(steps=1500, **tables):
    scenario = example(**{"estimator": "joint", "attacker": LOSSY} | tables, steps=steps, runs=1)
    return quietly(scenario, trace=True, engine="events")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sensor", "setting"),
    [
        ({"thresholds": THRESHOLDS}, f"sensor.thresholds={THRESHOLDS}"),
        ({"levels": 4}, "sensor={levels=4}"),
        ({"threshold": 1.0, "event_trigger": "prediction"}, "sensor.event_trigger=prediction"),
    ],
)
def test_a_trace_gives_its_runs_estimate_and_the_likelihood_agrees(identify, sensor, setting):
    result = run_of(sensor=sensor)
    theta = result.runs.loc[0, ["theta_1", "theta_2"]].to_numpy(float)
    again = identify(
        result.trace, "--scenario", "s.toml", "--set", setting, "--set", "estimator=joint"
    )
    errors = np.array(again["theta_se"])
    assert (abs(again["theta"] - theta) < 0.05 * errors).all()
    fitted = identify(result.trace)
    assert (abs(fitted["theta"] - theta) < 0.5 * errors).all() and fitted["warnings"] == []
    assert fitted["theta_se"] == pytest.approx(errors, 0.2)
    assert fitted["p"] == pytest.approx(result.runs.p_hat[0], abs=0.01)


@pytest.mark.slow
def test_the_likelihood_of_clean_levels_is_an_ordered_probits(identify):
    trace = run_of(sensor={"thresholds": THRESHOLDS}, attacker=None, insertion=None).trace
    log = trace[["phi_1", "phi_2", "level_received"]].rename(columns={"level_received": "Band"})
    found = identify(log, "--bit", "Band", "--set", f"sensor.thresholds={THRESHOLDS}")
    rising = log.assign(level_received=3 - log.Band).drop(columns="Band")
    above = identify(rising, "--one-means", "above", "--set", f"sensor.thresholds={THRESHOLDS}")
    assert above["theta"] == found["theta"]
    model = OrderedModel(3 - log.Band, log[["phi_1", "phi_2"]])
    cuts = [THRESHOLDS[0], *np.log(np.diff(THRESHOLDS))]
    point = np.r_[found["theta"], cuts]
    covariance = np.linalg.inv(-model.hessian(point)[:2, :2])
    assert (abs(covariance @ model.score(point)[:2]) < 1e-4).all()
    assert found["theta_se"] == pytest.approx(np.diag(covariance) ** 0.5, 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("code", ["binary", "thermometer"])
def test_a_trace_is_never_read_in_another_code(identify, code):
    result = run_of(300, sensor={"thresholds": THRESHOLDS, "code": code})
    trace, theta = result.trace, result.runs.loc[0, ["theta_1", "theta_2"]].to_numpy(float)
    found = identify(trace)
    assert (abs(found["theta"] - theta) < found["theta_se"]).all()
    told = identify(trace.drop(columns="level_received"), "--set", f"sensor.code={code}")
    assert told["theta"] == found["theta"]
    with pytest.raises(InputError, match=r"gray code.*sensor\.code"):
        identify(trace, "--set", "sensor.code=gray")
    moved = identify(trace, "--set", f"sensor={{thresholds=[-2.0,1.5,3.0],code='{code}'}}")
    assert any("threshold_# differ" in warning for warning in moved["warnings"])


@pytest.mark.slow
def test_under_prediction_an_empty_probe_is_silence(identify):
    sensor = {"threshold": 1.0, "event_trigger": "prediction"}
    trace = run_of(300, sensor=sensor, attacker={"kind": "drop", "rate": 0.4}).trace
    blanked = trace.assign(probe_received=trace.probe_received.replace(0, np.nan))
    assert identify(blanked)["p"] == identify(trace)["p"] > 0.25
    untold = identify(trace, "--scenario", "s.toml", "--set", "estimator=likelihood")
    assert any("sensor.event_trigger" in warning for warning in untold["warnings"])


@pytest.mark.parametrize(
    ("columns", "options", "said"),
    [
        ({}, [], "thresholds between its levels are not known"),
        (
            {"threshold_1": 1.0, "threshold_2": 0.0},
            [],
            "line 2: threshold_1, threshold_2 must rise",
        ),
        (
            {"threshold_1": 0.0, "threshold_2": 1.0, "level_received": [0, 3, 1]},
            [],
            "line 3: level_",
        ),
        (
            {"threshold_1": 0, "threshold_2": [1, 2, 1], "threshold_3": 3},
            [],
            "line 3: its thresholds",
        ),
        ({"bit_received": np.nan}, ["--threshold", "1"], "holds several levels"),
        ({"bit_received": [0, 2, 1]}, ["--threshold", "1"], "line 3.*For levels, give their"),
        (
            {"threshold_1": 0.0, "threshold_2": 1.0, "threshold_3": 2.0},
            ["--set", "sensor.thresholds=[0.0,1.0]"],
            "columns go to threshold_3",
        ),
        (
            {"threshold_1": 0.0, "threshold_2": 1.0, "word_received": 0},
            ["--one-means", "above"],
            "is for single bits",
        ),
    ],
)
def test_a_log_that_does_not_fit_is_refused(identify, columns, options, said):
    log = pd.DataFrame({"phi_1": [1.0, -1.0, 0.5], "level_received": [0, 2, 1]} | columns)
    with pytest.raises(InputError, match=said):
        identify(log, *options)


def plain_log(shift=0.0, deviation=1.0):
    u, noise = np.random.default_rng(0).normal(size=(2, 1000))
    return u, 3 * u - np.roll(u, 1) + shift + deviation * noise


PLAIN = "--inputs", "u", "--order", "2", "--bit", "c"


@pytest.mark.parametrize(
    ("truth", "written", "warned"),
    [
        ({}, [0, 1, 2, 3], False),
        ({"shift": 1.0}, [0, 1, 2, 3], True),
        ({"deviation": 2.0}, [0, 1, 2, 3], True),
        ({"deviation": 0.3}, [0, 1, 2, 3], True),
        ({}, [3, 2, 1, 0], True),
        ({}, [0, 1, 3, 2], True),
    ],
)
def test_levels_that_contradict_the_model_are_warned_of(identify, truth, written, warned):
    u, y = plain_log(**truth)
    log = pd.DataFrame({"u": u, "c": np.take(written, (y[:, None] <= THRESHOLDS).sum(axis=1))})
    found = identify(log, *PLAIN, "--set", f"sensor.thresholds={THRESHOLDS}")
    assert any("levels fit far better" in text for text in found["warnings"]) == warned


def test_under_difference_a_row_that_lacks_an_input_still_sets_the_bit(identify):
    u, y = plain_log()
    log = pd.DataFrame({"u": u, "c": 1.0 * (y <= 1), "step": np.arange(len(u)) + 1})
    log.loc[::7, "u"] = np.nan
    full = identify(log, *PLAIN, "--threshold", "1")
    log["c"] = log.c.where(log.c.diff() != 0)
    found = identify(log, *PLAIN, "--threshold", "1", "--set", "sensor.event_trigger=difference")
    assert found["theta"] == pytest.approx(full["theta"])


@pytest.mark.parametrize("sensor", [{"levels": 6}, "adaptive"])
def test_the_fit_finds_an_output_far_from_the_first_thresholds(identify, sensor):
    plant = {"theta": [3.0, -1.0], "offset": 1000.0}
    found = identify(run_of(1000, plant=plant, sensor=sensor, attacker=LOSSY[0]).trace)
    errors = np.array(found["theta_se"], float)
    assert (np.abs(np.subtract(found["theta"], [3, -1, 1000])) < 4 * errors).all()
    assert errors.max() < 0.5
