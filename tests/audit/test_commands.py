import json
import sys

import numpy as np
import pandas as pd
import pytest
import synthetic_logs as logs
from sklearn.metrics import balanced_accuracy_score

from cpssim.audit import fleet
from cpssim.cli import main

AUDIT = "audit log.csv --flag flag --ignore value --features raw"
COMPARE = "compare log.csv --value value --limit 1 --ignore flag --features raw"
HOSTILE = ["<script>alert(1)</script>", "=1+1", "$x_1 $\\frac{$", "[bold]007", "../卡车"]


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run a command in this process, which saves the imports, beside a falsified log.csv."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("warnings.showwarning", None)
    logs.frame_of(logs.linear, 1500, p=0.4).round(4).to_csv("log.csv", index=False)

    def run(line, *more, status=0):
        monkeypatch.setattr(sys, "argv", ["cpssim", *line.split(), *more])
        with pytest.raises(SystemExit) as stopped:
            main()
        printed = capsys.readouterr()
        assert stopped.value.code == status, printed.err
        return printed

    return run


@pytest.mark.slow
def test_an_audit_keeps_the_order_of_the_input(command):
    frame = pd.read_csv("log.csv").assign(t=np.arange(1500))
    frame.loc[5, "flag"] = frame.loc[9, "x0"] = np.nan
    order = np.random.default_rng(0).permutation(1500)
    frame.to_csv("log.csv", index=False)
    printed = command(f"{AUDIT} --time t --json --no-report --out a")
    frame.iloc[order].to_csv("log.csv", index=False)
    command(f"{AUDIT} --time t --no-report --out b")

    found, rows = json.loads(printed.out), pd.read_csv("a/rows.csv")
    assert (found["rows"], found["verdict"]) == (1500, "tampering")
    assert (found["p"], found["q"]) == pytest.approx((0.4, 0), abs=0.08)
    assert "audit: 100%" in printed.err and "filled 1 gap" in printed.err
    assert rows["over_limit_probability"].between(0, 1).all()
    shuffled = pd.read_csv("b/rows.csv")
    for column in ("over_limit_probability", "suspect"):
        np.testing.assert_array_equal(shuffled[column], rows[column][order])


@pytest.mark.slow
def test_an_audit_shows_text_as_text_and_draws_its_report_again(command, tmp_path):
    frame = pd.read_csv("log.csv").assign(truck=np.repeat(HOSTILE, 300))
    frame["flag"] = frame["flag"].map({0: "no", 1: "yes"})
    frame = frame.rename(columns={"flag": "<b>over</b>", "x0": HOSTILE[0], "x1": HOSTILE[2]})
    frame.to_csv("log.csv", index=False, sep=";", decimal=",", encoding="utf-16")
    printed = command("audit log.csv --flag <b>over</b> --ignore value --group truck --out a")
    assert all(name in printed.out for name in HOSTILE)
    page = tmp_path / "a" / "report.html"
    html = page.read_text(encoding="utf-8")
    assert "<script>" not in html and "<b>" not in html and "&lt;script&gt;" in html
    assert "'=1+1" in set(pd.read_csv("a/groups.csv")["group"])
    page.unlink()
    command("report a")
    assert page.read_text(encoding="utf-8") == html


def test_a_comparison_scores_every_method_as_scikit_learn_does(command):
    results = json.loads(command(f"{COMPARE} --p 0,0.6 --json --no-report --out c").out)["results"]
    assert len(results) == 2 * 11
    rows = pd.read_csv("c/rows.csv")
    assert (rows["true_flag"] == (pd.read_csv("log.csv")["value"][rows["row"] - 1] > 1).array).all()
    shown_p = 0.0 if (rows["true_flag"] == rows["reported_flag"]).all() else 0.6
    for result in results:
        if result["p"] == shown_p:
            expected = balanced_accuracy_score(
                rows["true_flag"], rows[f"{result['method']} on raw"]
            )
            assert result["balanced_accuracy"] == pytest.approx(expected, abs=1e-5)
        fooled = result["p"] > 0 and not result["aware"]
        assert (result["balanced_accuracy"] < 0.78) == fooled, result


@pytest.mark.slow
def test_a_comparison_draws_its_report_again(command, tmp_path):
    frame = pd.read_csv("log.csv").assign(truck=np.repeat(HOSTILE, 300))
    frame.rename(columns={"value": HOSTILE[2]}).to_csv("log.csv", index=False)
    line = "compare log.csv --limit 1 --ignore flag --group truck --features raw --p 0.3 --out c"
    printed = command(line, "--value", HOSTILE[2], "--methods", "tree,likelihood")
    assert "2 of the 5 vehicles" in printed.out
    assert set(pd.read_csv("c/rows.csv")["group"].value_counts()) == {300}
    page = tmp_path / "c" / "report.html"
    html = page.read_text(encoding="utf-8")
    page.unlink()
    command("report c")
    assert page.read_text(encoding="utf-8") == html
    assert (tmp_path / "c" / "figures" / "scatter-raw.pdf").exists()
    assert "Features: raw. Balanced accuracy" in html


@pytest.mark.parametrize("line", ["audit", "compare --p 0.3 --methods likelihood"])
def test_the_demos_are_called_synthetic_and_do_not_see_the_answer(command, monkeypatch, line):
    whole = fleet.synthetic_fleet
    monkeypatch.setattr(fleet, "synthetic_fleet", lambda **_: whole(trucks=10, rows_each=300))
    found = json.loads(command(f"{line} --demo --features raw --json --no-report").out)
    assert "synthetic" in found["log"]
    assert len(found["signals"]) == 10 and not {fleet.VALUE, fleet.FLAG} & set(found["signals"])


def test_earlier_results_are_kept_unless_asked(command, tmp_path):
    command(f"{AUDIT} --no-report --out a")
    assert "--overwrite" in command(f"{AUDIT} --out a", status=2).err
    command(f"{AUDIT} --out a --overwrite --p 7", status=2)
    assert (tmp_path / "a" / "rows.csv").exists()
    command(f"{COMPARE} --p 0 --methods svm --no-report --out a --overwrite")
    assert not (tmp_path / "a" / "groups.csv").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("audit", "--demo"),
        ("audit log.csv", "--flag COLUMN"),
        ("audit log.csv --demo", "not both"),
        ("audit absent.csv --flag flag", "absent.csv"),
        ("audit log.csv --flag flga", "Did you mean 'flag'"),
        ("audit log.csv --flag value", "is not a flag"),
        ("audit log.csv log.csv --flag flag", "given twice"),
        ("audit short.csv --flag flag", "at least 100"),
        ("audit clean.csv --flag flag", "0 rows as over the limit"),
        ("audit log.csv --flag flag --ignore x0,x1,x2,x3,value", "no signals"),
        (f"{AUDIT} --ignore valeu", "Did you mean 'value'"),
        (f"{AUDIT} --group flag", "two roles"),
        (f"{AUDIT} --p 0.7 --q 0.3", "add up to 1"),
        (f"{AUDIT} --p nan", "is no rate"),
        (f"{AUDIT} --features kernal", "Did you mean 'kernel'"),
        (f"{AUDIT} --features lags --lags 0", "out of range"),
        (f"{AUDIT} --out log.csv", "result folder"),
        ("compare log.csv --value value", "--limit X"),
        (f"{COMPARE} --limit 99", "give a --limit such as"),
        (f"{COMPARE} --p 0,some", "--p 0,0.3,0.6"),
        (f"{COMPARE} --p 30", "is no rate"),
        (f"{COMPARE} --methods svn", "Did you mean 'svm'"),
        (f"{COMPARE} --holdout groups", "only one vehicle"),
    ],
)
def test_bad_input_is_explained_and_leaves_nothing_behind(command, tmp_path, line, message):
    frame = pd.read_csv("log.csv")
    frame.head(30).to_csv("short.csv", index=False)
    frame.assign(flag=0).to_csv("clean.csv", index=False)
    printed = command(f"{line} --json", status=2)
    assert message in printed.err and not printed.out
    assert not (tmp_path / "results").exists()


def test_missing_codes_may_be_listed_with_commas(command):
    frame = pd.read_csv("log.csv")
    frame.loc[:9, "x0"], frame.loc[:19, "x1"], frame.loc[:29, "x2"] = -999, -200, 0
    frame.to_csv("log.csv", index=False)
    line = f"{COMPARE} --p 0 --methods tree --no-report --missing"
    notes = command(line, "-999,-200").err
    assert "filled 10 gaps" in notes and "filled 20 gaps" in notes
    assert "'x2'" not in command(line, "-200,0").err


@pytest.mark.slow
def test_a_signal_that_copies_the_audited_flag_draws_a_warning(command):
    frame = pd.read_csv("log.csv")
    frame.assign(lamp=np.where(frame["flag"], "no", "yes")).to_csv("log.csv", index=False)
    assert "read off 'lamp'" in command(f"{AUDIT} --no-report").err
    assert "read off" not in command(f"{AUDIT} --no-report --ignore lamp").err


@pytest.mark.slow
def test_a_circular_audit_gives_no_all_clear(command):
    frame = pd.read_csv("log.csv")
    frame.assign(flag=(frame["value"] > 1).astype(int)).to_csv("log.csv", index=False)
    said = command("audit log.csv --flag flag --no-report").out
    assert "inconclusive" in said and "gives every flag away" in said
    line = "audit log.csv --value value --limit 1 --no-report"
    assert "give it as --flag" in command(line).err
    assert "give it as --flag" not in command(f"{line} --flag flag").err


def test_signals_that_give_the_value_away_draw_a_warning(command):
    frame = pd.read_csv("log.csv")
    frame.assign(grams=3 * frame["value"], coin=frame.index % 2).to_csv("log.csv", index=False)
    line = "compare log.csv --value value --limit 1 --features raw --p 0 --methods tree --no-report"
    assert "read off 'flag', 'grams', which" in command(line).err
    assert "read off" not in command(f"{line} --ignore flag,grams").err


def test_the_demo_comparison_has_few_features_unless_asked(command, monkeypatch):
    whole = fleet.synthetic_fleet
    monkeypatch.setattr(fleet, "synthetic_fleet", lambda **_: whole(trucks=10, rows_each=300))
    line = "compare --demo --p 0.3 --methods tree --json --no-report"
    for more, derived in (("", "lags"), ("--features kernel", "kernel")):
        results = json.loads(command(f"{line} {more}").out)["results"]
        assert [result["features"] for result in results] == ["raw", derived]
