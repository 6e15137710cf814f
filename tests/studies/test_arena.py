import json
import math

import numpy as np
import pandas as pd
import pytest

import cpssim
from cpssim import attackers, insertion
from cpssim.report.study import standings
from cpssim.studies.statistics.summary import detection_row, runs_by_cell

RATES = {"p": 0.2, "q": 0.3}
NAN = math.nan


def test_alarms_are_sorted_into_detections_and_false_ones():
    runs = pd.DataFrame(
        {
            "cell": 0,
            "run": range(4),
            "alarm_step_1": [99, 100, 160, NAN],
            "alarm_step_2": [NAN, NAN, NAN, 500],
        }
    )
    cells = [{"cell": 0, "detectors": [{"onset": 100}, {"onset": None}]}]
    row = pd.Series(detection_row(cells[0], runs_by_cell(runs, cells)[0]))
    assert (row.detection_rate_1, row.detection_delay_1, row.false_alarm_rate_1) == (0.5, 30, 0.25)
    assert row.detection_rate_1_se == pytest.approx(math.sqrt(0.25 / 3))
    assert row.detection_delay_1_se == pytest.approx(30)
    assert math.isnan(row.detection_rate_2) and row.false_alarm_rate_2 == 0.25
    assert (row.detection_rate, row.detection_delay_median, row.false_alarm_rate) == (0.5, 30, 0.5)


class AnyFlip(cpssim.Detector):
    def alarm(self, reading, estimator):
        return reading.probe not in (None, reading.bit)


@pytest.mark.parametrize(
    ("attacker", "onsets"),
    [
        ("none", [None, None, None]),
        (RATES, [None, None, 1]),
        (RATES | {"stop": 30}, [31, 31, 31]),
        ("stuck", [None, 1, 1]),
        ([RATES, {"kind": "replay", "start": 20}], [20, 20, 20]),
        ({"kind": "schedule", "p": {"kind": "step", "after": 0.4, "start": 25}}, [25, 25, 25]),
        ({"kind": "burst", "start": 51}, [None, None, None]),
    ],
)
def test_onsets(play, attacker, onsets):
    result = play(50, attacker=attacker, detectors=["change", "blinding", AnyFlip])
    assert [one["onset"] for one in result.manifest["cells"][0]["detectors"]] == onsets


def test_the_bundled_arena_has_every_attacker_and_every_insertion():
    sweep = cpssim.load_scenario("arena").to_dict()["sweep"]
    beyond_the_link = {"bias", "external", "inject"}  # they need the output, a program, silence
    kinds = {table["kind"] for table in sweep["attacker"]}
    assert kinds == {"none", *attackers.KINDS} - beyond_the_link
    assert {table["insertion"] for table in sweep["defence"]} == {"none", *insertion.KINDS}


@pytest.mark.slow
def test_the_arena_holds_all_to_one_budget_and_leads_with_the_matrix(cli, tmp_path):
    done = cli("run", "arena", "--runs", 2, "--set", "detectors=[]", "--out", "a", "--no-report")
    assert done.stdout.startswith("error (coverage)") and len(done.stdout.splitlines()) < 35
    assert "Best worst-case error: “covert + robust”" in done.stdout
    runs = cpssim.load_result(tmp_path / "a").runs
    spent = (runs.bits_flipped + runs.bits_dropped) / (runs.measurements + runs.probes)
    assert spent.max() <= 0.2 and spent[spent > 0].quantile(0.2) > 0.15


@pytest.mark.slow
def test_the_standings_name_each_worst_case_and_the_best_defence(play, tmp_path):
    sparing = {"kind": "probe-aware", "label": "<b>$x_1", **RATES}
    sweep = {"insertion.kind": ["periodic", "covert"], "attacker": [RATES, sparing]}
    result = play(4000, 8, sweep=sweep, detectors=["consistency"])
    contest = standings.contest_of(result)
    errors = result.runs.groupby("cell").squared_error.mean().to_numpy()
    np.testing.assert_allclose(contest.errors[0].mean, errors.reshape(2, 2).T)
    assert contest.errors[1].mean[1, 0] == 0  # always caught
    assert standings.standings_table(result, contest)["worst error"][0].endswith("(<b>$x_1)")
    page = (result.save(tmp_path / "out") / "report.html").read_text()
    assert f"Best worst-case error: “covert”, at {errors[2:].max():.3g}." in page
    assert "<b>$x_1" not in page and (tmp_path / "out/figures/arena.png").exists()


def test_a_sweep_of_anything_else_is_no_contest(play):
    sweep = {"attacker.p": [0.1, 0.2], "insertion": ["periodic", "covert"], "seed": [1, 2]}
    assert standings.contest_of(play(20, 2, sweep=sweep)) is None


@pytest.mark.slow
def test_the_command_reports_detection(cli, tmp_path):
    (tmp_path / "late.toml").write_text(
        'steps = 1000\nruns = 4\nplant.theta = [3.0]\ninsertion.kind = "covert"\n'
        'attacker = { kind = "stuck", start = 500 }\n'
        'detectors = [{ kind = "change", label = "[bold]moved" }]\n'
    )
    command = "run", "late.toml", "--no-report", "--workers", "1"
    cell = json.loads(cli(*command, "--json", "--out", "a").stdout)["cells"][0]
    assert (cell["detection_rate"], cell["false_alarm_rate_1"]) == (1, 0)
    assert cell["detectors"] == [
        {"name": "[bold]moved", "false_alarm": 0.01, "onset": 500, "no_roc_because": None}
    ]
    table = cli(*command, "--out", "b").stdout
    assert "[bold]moved" in table and "false alarms" in table
