"""Combinations of a sweep that make no valid system."""

import json

import numpy as np
import pytest
from support import EXAMPLE_FILE, example, quietly

import cpssim
from cpssim import InputError
from cpssim.report.study import standings

AXES = {"estimator.kind": ["robust", "joint"], "insertion": ["periodic", "covert"]}
SKIPPING = {"sweep": AXES | {"skip_invalid": True}}
SWEEP = '\n[sweep]\nestimator.kind = ["robust", "joint"]\ninsertion = ["periodic", "covert"]\n'


def test_the_refusal_names_the_cell_and_the_way_round_it():
    with pytest.raises(InputError) as caught:
        example(sweep=AXES)
    assert "cell 0: estimator.kind = robust, insertion = periodic" in str(caught.value)
    assert "skip_invalid = true" in str(caught.value)


def test_the_other_cells_keep_their_numbers_and_results(tmp_path):
    with pytest.warns(cpssim.CpssimWarning) as said:
        cpssim.run(example(SKIPPING), workers=1, out=tmp_path)
    assert "Passed over cell 0 (estimator.kind = robust, insertion = periodic)" in str(said[0])
    result = cpssim.load_result(tmp_path)
    assert result.summary["cell"].tolist() == [1, 2, 3]
    assert [one["cell"] for one in result.manifest["skipped"]] == [0]
    alone = quietly(example({"estimator.kind": "joint", "insertion": "covert"}))
    np.testing.assert_array_equal(result.runs["theta_1"][-3:], alone.runs["theta_1"])
    one = quietly(example(SKIPPING), only=(3, 1))
    assert one.runs["theta_1"].item() == alone.runs["theta_1"][1]
    with pytest.raises(InputError, match="passes over cell 0"):
        quietly(example(SKIPPING), only=(0, 0))
    assert result.paired()["cell"].tolist() == [3]
    assert cpssim.cramer_rao_bound(example(SKIPPING))["cell"].tolist() == [1, 2, 3]


def test_the_key_lasts_through_changes_and_is_no_axis():
    scenario = example(SKIPPING).replace({"sweep.runs": [2, 3], "steps": 50})
    assert scenario.to_dict()["sweep"]["skip_invalid"] is True
    assert "6 ×" in repr(cpssim.Scenario(**scenario.to_dict()))
    with pytest.raises(InputError, match="covert"):
        scenario.replace({"sweep.skip_invalid": False})


@pytest.mark.parametrize(
    ("changes", "hint"),
    [
        (SKIPPING | {"attacker.pp": 1}, "Did you mean 'p'.*No other cell is valid"),
        ({"sweep": AXES | {"skip_invalid": "true"}}, "sweep.skip_invalid.*without quotes"),
        ({"sweep": AXES | {"skip-invalid": True}}, "Did you mean 'skip_invalid'"),
        ({"sweep": {"case": [{"runs": 2, "sweep": {"steps": [5]}}]}}, "sweep.case: cannot set"),
        ({"sweep": {"plant.theta." + "9" * 5000: [1.0]}}, "from 0 to 1"),
        ({"skip_invalid": True}, r"belongs under \[sweep\]"),
    ],
)
def test_a_slip_is_still_refused(changes, hint):
    with pytest.raises(InputError, match=hint):
        example(changes)


def test_an_arena_with_a_gap_says_so():
    attackers = [{"p": 0.2, "label": "steady"}, {"p": 0.5, "budget": 0.1, "label": "held"}]
    defences = [{"insertion": "none", "estimator.rates": "known"}, {"insertion": "covert"}]
    result = quietly(example(sweep={"attacker": attackers, "d": defences, "skip_invalid": True}))
    contest = standings.contest_of(result)
    assert standings.matrix_table(contest).iloc[1, 1] == "passed over"
    assert "passed over some attacks" in [*standings.verdicts(contest)][-1]
    shown = result.plot("arena-error").axes[0]
    assert [text.get_position() for text in shown.texts] == [(0, 0), (1, 0), (1, 1)]


@pytest.mark.slow
def test_the_command_warns_draws_and_resumes(cli, tmp_path):
    (tmp_path / "s.toml").write_text(EXAMPLE_FILE + SWEEP)
    command = "run", "s.toml", "--set", "sweep.skip_invalid=true", "--out", "out", "--workers", 1
    assert "Passed over cell 0" in cli(*command).stderr
    assert "passed over (1 of them)" in (tmp_path / "out" / "report.html").read_text("utf-8")
    cli(*command, "--resume", "--no-report")


@pytest.mark.slow
def test_identify_finds_a_cell_by_its_number(cli, tmp_path):
    sweep = '[sweep]\nskip_invalid = true\n"estimator.gamma" = [7.0, 0.6, 1.0]\n'
    (tmp_path / "s.toml").write_text(EXAMPLE_FILE + sweep)
    runs = quietly(tmp_path / "s.toml", trace=True, out=tmp_path / "out").runs
    for cell, own in runs.groupby("cell"):
        done = cli("identify", "out/trace.csv", "--scenario", "s.toml", "--cell", cell, "--json")
        assert json.loads(done.stdout)["theta"][0] == pytest.approx(own["theta_1"].iloc[0])
