"""Tables for a paper, paired differences, and tables that fit the page."""

import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from report.drawn import ESTIMATORS, study
from scipy import stats

import cpssim
from cpssim import InputError
from cpssim.report.common.markup import latex_table
from cpssim.report.common.page import Section, Table, write_page
from cpssim.report.common.rounding import with_error

LABELS = [r"a_b & 50% #1 $x$ {y} ~^ \input{z}", "[θ₁ ≤ σ²] <b>|</b> -- é", '*`"two\nlines"`*']


@pytest.fixture(scope="module")
def compared():
    return study({"sweep": {"attacker.p": [0.3, 0.1], "estimator": ESTIMATORS}})


@pytest.fixture(scope="module")
def labelled():
    sweep = {"estimator": [{"kind": "newton", "label": label} for label in LABELS]}
    return study({"sweep": sweep, "runs": 3})


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.123456, 0.00234, "0.1235 ± 0.0023"),
        (12345.6, 678.0, "12350 ± 680"),
        (1.23456, 0.0996, "1.23 ± 0.10"),
        (-0.0001, 0.5, "0.00 ± 0.50"),
        (1.23456e-8, 4.5e-11, "1.2346e-08 ± 0.0045e-08"),
        (3e20, 1.26e20, "3.0e+20 ± 1.3e+20"),
        (20000.0, 0.0, "20000"),
        (0.25, 0.0, "0.25"),
        (np.inf, np.nan, "inf"),
    ],
)
def test_a_value_is_rounded_to_two_digits_of_its_error(value, error, text):
    assert with_error(value, error) == text


@given(st.floats(-1e6, 1e6), st.floats(1e-5, 10), st.integers(-60, 60))
def test_rounding_moves_neither_by_more_than_a_twentieth_of_the_error(value, error, power):
    value, error = value * 10.0**power, error * 10.0**power
    shown = [float(text) for text in with_error(value, error).split(" ± ")]
    assert shown == pytest.approx([value, error], abs=0.0503 * error, rel=0)


def test_a_table_has_the_axes_and_the_chosen_columns(compared):
    table = compared.table(["mse", "bits_flipped", "runs"])
    assert list(table) == ["attacker.p", "estimator", "mse", "bits_flipped", "runs"]
    by_cell = compared.runs.groupby("cell")
    for shown, column in (("mse", "squared_error"), ("bits_flipped", "bits_flipped")):
        mean, error = np.array([text.split(" ± ") for text in table[shown]], float).T
        np.testing.assert_allclose(error, by_cell[column].sem(), rtol=0.05)
        assert (abs(mean - by_cell[column].mean()) <= error / 19).all()
    assert table["runs"].tolist() == ["12"] * 4
    renamed = compared.table({"estimator": "Method", "mse": "Error"})
    assert list(renamed) == ["attacker.p", "Method", "Error"]
    assert list(compared.table())[2:4] == ["mse", "mse_bound"]


def test_latex_has_booktabs_rules_and_powers_of_ten():
    assert latex_table([["a_1", "x"], ["[y]", "1.5e-09 ± 0.2e-09"], ["z", ""]], [False, True]) == (
        "\\begin{tabular}{lr}\n\\toprule\n"
        "a\\_1  & x                              \\\\\n\\midrule\n"
        "{[}y] & $(1.5 \\pm 0.2) \\times 10^{-9}$ \\\\\n"
        "z     & --                             \\\\\n\\bottomrule\n\\end{tabular}\n"
    )


@pytest.mark.skipif(
    not (shutil.which("pdflatex") and shutil.which("pdftotext")),
    reason="pdflatex and pdftotext are not installed",
)
@pytest.mark.parametrize("preamble", ["", r"\usepackage[T1]{fontenc}"])
def test_the_latex_compiles_and_shows_the_text(labelled, tmp_path, preamble):
    table = labelled.table({"mse": "‖θ̂ − θ*‖², p̂ ϑϕϵℓ∈′∆⇒"}, format="latex")
    start = rf"\documentclass{{article}}\usepackage{{booktabs}}{preamble}\begin{{document}}"
    (tmp_path / "paper.tex").write_text(f"{start}\n{table}\\end{{document}}", "utf-8")
    for command in (["pdflatex", "-halt-on-error", "paper.tex"], ["pdftotext", "paper.pdf"]):
        subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, input=b"")
    text = (tmp_path / "paper.txt").read_text("utf-8")
    for piece in ("& 50% #1 $x$ {y}", r"\input{z}", "<b>|</b> --", labelled.table()["mse"][0]):
        assert piece.replace(" ", "") in text.replace(" ", "")


def test_markdown_keeps_its_columns_and_runs_no_markup(labelled):
    lines = labelled.table("mse", format="markdown").splitlines()
    assert [len(re.findall(r"(?<!\\)\|", line)) for line in lines] == [3] * 5
    assert r"a_b &amp; 50% #1 \$x\$ {y} \~^ \\input{z}" in lines[2]
    assert r"\[θ₁ ≤ σ²\] &lt;b&gt;\|&lt;/b&gt;" in lines[3]
    assert r'\*\`"two lines"\`\*' in lines[4]
    assert labelled.table("mse")["estimator"].tolist() == LABELS


class Fragile(cpssim.Attacker):
    def __init__(self, chance: float = 0.0):
        self.chance = chance

    def tamper(self, message, rng):
        return 7 if rng.random() < self.chance else message.bit


def test_lost_runs_are_in_both_tables_unasked():
    with pytest.raises(cpssim.RunError) as caught:
        study({"attacker": Fragile, "sweep": {"attacker.chance": [0.0, 0.02, 1.0]}, "steps": 20})
    result = caught.value.result
    lost = result.summary["failed_runs"]
    assert 0 < lost[1] < lost[2] == 12
    assert result.table("mse")["failed_runs"].tolist() == [*map(str, lost)]
    paired = result.paired()
    assert paired["left_out"].tolist() == (12 - paired["pairs"]).tolist() == lost[1:].tolist()
    assert paired["difference"].isna().tolist() == [False, True]


@pytest.mark.parametrize(
    ("options", "column", "pairs"),
    [
        ({}, "squared_error", [(1, 0), (3, 2)]),
        ({"column": "regret", "baseline": "gradient"}, "regret", [(0, 1), (2, 3)]),
        ({"column": "mse", "along": "attacker.p"}, "squared_error", [(0, 2), (1, 3)]),
        ({"along": "attacker.p", "baseline": 0.3}, "squared_error", [(2, 0), (3, 1)]),
    ],
)
def test_paired_differences_are_those_of_the_paired_t_test(compared, options, column, pairs):
    paired = compared.paired(**options)
    assert list(zip(paired["cell"], paired["baseline_cell"], strict=True)) == pairs
    runs = compared.runs.pivot(index="run", columns="cell", values=column)
    for row, (cell, baseline) in zip(paired.itertuples(), pairs, strict=True):
        test = stats.ttest_rel(runs[cell], runs[baseline])
        assert row.difference / row.difference_se == pytest.approx(test.statistic)
        assert (row.low, row.high) == pytest.approx(test.confidence_interval())
    assert paired["attacker.p"].tolist() == compared.summary["attacker.p"][paired["cell"]].tolist()


@pytest.mark.parametrize(
    ("call", "hint"),
    [
        (lambda result: result.table(["msee"]), "Did you mean 'mse'"),
        (lambda result: result.table("latex"), 'format="latex"'),
        (lambda result: result.table(format="tex"), "Did you mean 'latex'"),
        (lambda result: result.paired("regert"), "Did you mean 'regret'"),
        (lambda result: result.paired("coverage"), "of a whole cell"),
        (lambda result: result.paired(along="estimators"), "Did you mean 'estimator'"),
        (lambda result: result.paired(baseline="joint"), "newton, gradient"),
        (lambda _: study({"runs": 1, "steps": 5}).paired(), r"Add a \[sweep\]"),
    ],
)
def test_a_bad_choice_gets_its_hint(compared, call, hint):
    with pytest.raises(InputError, match=hint):
        call(compared)


def test_a_table_too_wide_for_the_page_is_split_and_repeats_its_keys(tmp_path):
    columns = {"cell": "0", "attacker": "flip"} | {f"m{n}": "0.0123 ± 0.0045" for n in range(14)}
    table = Table(pd.DataFrame([columns]), keys=2)
    html = write_page(tmp_path, "", "", [Section("", [table])]).read_text("utf-8")
    parts = [re.findall("<th scope.*?>(.*?)<", part) for part in html.split("<table>")[1:]]
    assert [part[:2] for part in parts] == [["cell", "attacker"]] * 3
    assert [name for part in parts for name in part[2:]] == [*columns][2:]
