"""`cpssim reproduce`, at a small size."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

import cpssim
from cpssim.cli.reproduce import reproduce
from cpssim.errors import InputError
from cpssim.paper import running, storage
from cpssim.paper.cases import INVERTING, Case
from cpssim.paper.claims import WITH_CHANGES
from cpssim.paper.report.page import write_report


@pytest.fixture(scope="module")
def result():
    return running.reproduce(running.Plan(steps=2000, runs=24, seed=3), workers=1)


@pytest.fixture
def folder(result, tmp_path):
    storage.write_reproduction(result, tmp_path / "out")
    return tmp_path / "out"


def test_a_case_is_the_study_that_a_user_would_run(result):
    changes = {"attacker.p": 0.8, "attacker.q": 0.9, "estimator.gamma": 0.8}
    scenario = cpssim.load_scenario("example1").replace(changes)
    study = cpssim.run(scenario, steps=2000, runs=24, seed=3, workers=1)
    ours = result.runs_of(Case(1, INVERTING, "gradient, γ = 0.8"))
    assert ours["theta_1"].tolist() == study.runs["theta_1"].tolist()

    even = np.linspace(np.log(200), np.log(2000), 1000)
    errors = np.interp(
        even, np.log(study.curves["step"]), np.log(study.curves["squared_error_mean"])
    )
    claim = result.claims.query("p == 0.8 and statement == 'θ̂ converges with probes, γ = 0.8'")
    assert claim["published"].item() == pytest.approx(np.polyfit(even, errors, 1)[0], abs=0.02)


def test_an_estimate_that_cannot_move_does_not_pass_for_converging(result):
    claim = result.claims.query("example == 2").iloc[0]
    assert claim["published"] == pytest.approx(0, abs=1e-9)
    assert claim["verdict"] == WITH_CHANGES


def test_the_diverged_share_is_that_of_the_stored_runs(result):
    claim = result.claims.query("example == 3").iloc[0]
    runs = result.runs_of(Case(3, (claim["p"], claim["q"]), claim["published_method"]))
    assert 0 < claim["published"] == (runs["tracking_cost"] > 10).mean()


@pytest.mark.slow
def test_workers_do_not_change_the_claims_and_the_seed_does():
    def claims(seed, workers):
        return running.reproduce(running.Plan(200, 8, seed), workers).claims

    assert claims(1, 1).equals(claims(1, 2))
    assert not claims(1, 1).equals(claims(2, 1))


@pytest.mark.slow
def test_the_report_is_drawn_from_the_folder_alone(folder):
    write_report(folder)
    page = (folder / "report.html").read_text(encoding="utf-8")
    for example in "123":
        figures = list(folder.glob(f"figures/example{example}-*.png"))
        assert len(figures) >= 3
        assert all(path.with_suffix(".pdf").exists() and path.stem in page for path in figures)
    claims = pd.read_csv(folder / "claims.csv")
    assert all(text in page for text in (*claims["statement"], *claims["verdict"]))


@pytest.mark.slow
def test_json_holds_the_stored_claims(cli, tmp_path):
    done = cli("reproduce", "--steps", 300, "--runs", 4, "--out", "out", "--no-report", "--json")
    answer = json.loads(done.stdout)
    stored = pd.read_csv(tmp_path / "out/claims.csv")
    assert [claim["verdict"] for claim in answer["claims"]] == stored["verdict"].tolist()
    assert [claim["joint"] for claim in answer["claims"]] == pytest.approx(stored["joint"].tolist())


def test_results_are_replaced_only_when_asked(folder, capsys):
    options = {"steps": 100, "runs": 2, "workers": 1, "out": folder, "no_report": True}
    with pytest.raises(InputError, match="--overwrite"):
        reproduce(**options)
    assert storage.read_reproduction(folder).manifest["steps"] == 2000
    reproduce(**options, overwrite=True)
    assert storage.read_reproduction(folder).manifest["steps"] == 100
    assert "Verdicts on 24 claims (100 steps, 2 runs" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("option", "value"), [("--steps", 99), ("--runs", 1), ("--seed", -1), ("--workers", 0)]
)
def test_a_bad_size_is_refused_before_anything_is_written(cli, tmp_path, option, value):
    assert f"{option}: must be from" in cli("reproduce", option, value, status=2).stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["claims.csv", "runs.csv", "curves.parquet"])
def test_a_damaged_file_is_named(folder, name):
    shutil.copy(folder / "manifest.json", folder / name)
    with pytest.raises(InputError, match=name):
        storage.read_reproduction(folder)
