import numpy as np
import pandas as pd
import pytest

import cpssim
from cpssim.errors import CpssimWarning, InputError
from cpssim.studies.statistics.summary import step_agreement

pytestmark = pytest.mark.filterwarnings("ignore:With one run")

ROWS = 1_500


@pytest.fixture
def log(tmp_path):
    rng = np.random.default_rng(0)
    flow, heat = rng.normal(5, 2, ROWS), rng.normal(0, 1, ROWS)
    level = np.convolve(flow, [0.5, 0.25])[:-1] - heat + rng.normal(10, 1, ROWS)
    frame = pd.DataFrame({"flow": flow, "heat": heat, "level": level}).round(6)
    frame.to_csv(tmp_path / "log.csv", index=False)
    return frame


@pytest.fixture
def scenario(tmp_path, log):
    plant = {"file": tmp_path / "log.csv", "inputs": ["flow", "heat"], "output": "level"}
    return cpssim.Scenario(plant=plant, runs=1, estimator={"order": 2})


def run(scenario, **options):
    return cpssim.run(scenario, workers=1, **options)


@pytest.mark.parametrize("engine", ["compiled", "events"])
def test_the_log_is_played_through_a_threshold_at_its_median(scenario, log, engine):
    trace = run(scenario, engine=engine, trace=True).trace
    np.testing.assert_allclose(trace["y"], log["level"])
    flow = (log["flow"] - log["flow"].mean()) / log["flow"].std(ddof=0)
    np.testing.assert_allclose(trace["phi_1"], flow, atol=1e-12)
    np.testing.assert_array_equal(trace["bit_sent"], log["level"] <= log["level"].median())


def test_theta_is_the_least_squares_fit_and_the_bits_find_it(scenario, log):
    result = run(scenario.replace({"plant.standardise": False, "sensor.threshold": 13.0}))
    lags = [log[name].shift(lag) for name in ("flow", "heat") for lag in (0, 1)]
    regressors = np.column_stack([*lags, np.ones(ROWS)])[1:]
    fit = np.linalg.lstsq(regressors, log["level"][1:])[0]
    assert result.manifest["cells"][0]["theta"] == pytest.approx(fit)
    last = result.runs.iloc[0]
    for number, true in enumerate(fit, start=1):
        assert abs(last[f"theta_{number}"] - true) < 4 * last[f"theta_{number}_se"]


def test_a_log_as_a_european_spreadsheet_saves_it_gives_the_same(scenario, log, tmp_path):
    log.to_csv(tmp_path / "saved.csv", index=False, sep=";", decimal=",", encoding="utf-16")
    saved = scenario.replace({"plant.file": tmp_path / "saved.csv"})
    assert saved.to_dict()["plant"]["checksum"] == scenario.to_dict()["plant"]["checksum"]


def test_gaps_are_dropped_interpolated_or_refused(scenario, log, tmp_path):
    log.loc[9, "heat"] = np.nan
    log.to_csv(tmp_path / "log.csv", index=False)
    with pytest.warns(CpssimWarning, match="Dropped 1 of 1,500 rows, as line 11"):
        assert run(scenario.replace()).runs["measurements"][0] == ROWS - 1
    assert scenario.replace({"plant.gaps": "interpolate"}).steps == ROWS
    with pytest.raises(InputError, match="line 11 has no value for 'heat'"):
        scenario.replace({"plant.gaps": "refuse"})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"plant.output": "levle"}, "plant.output.*level"),
        ({"plant.output": "flow"}, "already an input"),
        ({"plant.file": "absent.csv"}, "plant.file.*absent.csv"),
        ({"plant.checksum": "0"}, "Restore the file"),
        ({"steps": ROWS + 1}, "has 1,500 rows"),
        ({"controller.kind": "track"}, "cannot steer"),
        ({"plant": {"theta": [1.0]}, "sensor.threshold": "median"}, "only if the plant"),
    ],
)
def test_a_broken_recording_gets_a_clear_error(scenario, changes, message):
    with pytest.raises(InputError, match=message):
        scenario.replace(changes)


def test_step_agreement_is_the_cosine_and_the_ratio_of_sizes():
    cell = {"scenario": {"estimator": {"order": 2}}, "response": [[3.0, 1.0, 9.0]]}
    runs = {"theta_1": [6.0, 4.0, 0.0], "theta_2": [2.0, -7.0, 0.0]}
    np.testing.assert_allclose(step_agreement(cell, runs), [[1, 0, 0], [2, 1, 0]], atol=1e-15)


@pytest.mark.slow
def test_a_diesel_engines_step_responses_are_found_from_falsified_bits(shared_data):
    file = shared_data / "diesel_engine" / "bench_502.csv"
    *inputs, output = pd.read_csv(file, nrows=0).columns
    scenario = cpssim.Scenario(
        plant={"file": file, "inputs": inputs, "output": output},
        attacker={"p": 0.2, "q": 0.3},
        insertion={"kind": "periodic"},
        estimator={"order": 20},
    )
    result = run(scenario, runs=2)
    cell = result.manifest["cells"][0]
    assert step_agreement(cell, result.runs)[0].min() >= 0.98
    errors = result.runs[[f"theta_{number}_se" for number in range(1, 81)]]
    assert np.median(errors) > np.median(np.abs(cell["response"]))
