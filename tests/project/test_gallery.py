"""The gallery's scripts run, and their data support the answers that they state."""

import ast
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from report.legibility import faults

import cpssim

DOCS = Path(__file__).parents[2] / "docs"
GALLERY = runpy.run_path(DOCS / "gallery" / "redraw.py")
each_script = pytest.mark.parametrize("script", GALLERY["SCRIPTS"], ids=lambda path: path.stem)


def harm(result, **_):
    unsafe = result.summary.set_index("case").unsafe_rate
    assert unsafe["defended"] == 0 and 0.85 < unsafe["undefended"] < 0.96


def bound(summary, **_):
    joint = summary.estimator == "joint"
    assert ((summary.ratio - 1).abs() < summary.margin)[joint].all()
    assert summary.ratio[~joint].between(6, 60).all()


def probes(fine, bound, good, summary, **_):
    assert (fine[bound.argmin()], good.min(), good.max()) == (32, 14, 66)
    assert bound[0] / bound.min() == pytest.approx(1.75, abs=0.05)
    assert ((summary.mse - summary.mse_bound).abs() < 1.96 * summary.mse_se).all()


def own_attacker(result, **_):
    joint, robust = (rows for _, rows in result.summary.groupby("estimator"))
    assert joint.coverage.iloc[-1] < 0.1
    assert (robust.coverage + 1.96 * robust.coverage_se > 0.95).all()


def detectors(best, **_):
    off = best.true_positive_rate - [0.19, 0.93, 0.50]
    assert (off.abs() < 1.96 * best.true_positive_rate_se).all()


def unnoticed(worst, honest, **_):
    """What an optimiser finds depends on its version."""
    assert worst.mse > 5 * honest.mse
    assert worst.detection_rate - 1.96 * worst.detection_rate_se < 0.1


def links(result, **_):
    assert result.links.query("named > 0")[["from", "named"]].to_numpy().tolist() == [["south", 1]]


def falsified_log(before, after, **_):
    assert (before.verdict, after.verdict) == ("no evidence", "tampering")
    (found,) = after.findings.itertuples()
    assert (found.group, found.first_row, found.last_row) == ("B", 701, 850)


CHECKS = (harm, bound, probes, own_attacker, detectors, unnoticed, links, falsified_log)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::cpssim.CpssimWarning")
@each_script
def test_a_script_shows_a_legible_figure_and_its_answer_holds(script, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    try:
        names, figure = GALLERY["run"](script)
        assert list(faults(figure, monkeypatch)) == []
    finally:
        plt.close("all")
    assert list(tmp_path.iterdir()) == []
    for check in (one for one in CHECKS if one.__name__ == script.stem):
        check(**names)


@each_script
def test_a_script_uses_public_names_alone(script):
    for node in ast.walk(ast.parse(script.read_bytes())):
        assert not (isinstance(node, ast.ImportFrom) and node.module.startswith("cpssim"))
        if isinstance(node, ast.Attribute):
            assert not node.attr.startswith("_")
            assert getattr(node.value, "id", "") != "cpssim" or node.attr in cpssim.__all__


def test_the_page_is_current_and_each_script_has_its_figure():
    assert (DOCS / "gallery.md").read_text("utf-8") == GALLERY["page"](), "run its redraw.py"
    names = {script.stem for script in GALLERY["SCRIPTS"]}
    assert {path.stem for path in DOCS.glob("gallery/*.png")} == names
    assert {check.__name__ for check in CHECKS} <= names
