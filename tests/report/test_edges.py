import html
import io
import re

import matplotlib
import numpy as np
import pytest
from report.drawn import ESTIMATORS, plots, study

import cpssim
from cpssim.errors import InputError, RunError
from cpssim.report.study.text.preface import warnings_section

pytestmark = pytest.mark.filterwarnings("error")

LABELS = ["<script>", "$x_1$ $", "[bold]", "=1+1", "../x"]
EDGES = {
    "one step": ({"steps": 1}, "One step"),
    "one run": ({"runs": 1, "sweep": {"estimator": ESTIMATORS}}, "one run"),
    "zero input": ({"controller.std": 0.0}, "input is zero"),
    "never crossed": ({"sensor.threshold": 1000.0}, "never crosses"),
    "all inverted": ({"attacker.p": 1.0, "attacker.q": 1.0}, "p = q = 1"),
    "no information": ({"attacker.p": 0.4, "attacker.q": 0.6}, "p + q = 1"),
}


def shows_data(axes):
    """Whether a point other than a true value or a bound lies within the frame."""
    drawn = [one.get_xydata() for one in axes.lines if one.get_gid() != "reference"]
    x, y = np.concatenate([np.zeros((0, 2)), *drawn]).T
    (left, right), (low, high) = sorted(axes.get_xlim()), sorted(axes.get_ylim())
    return ((left <= x) & (x <= right) & (low <= y) & (y <= high)).any()


@pytest.mark.slow
@pytest.mark.parametrize("edge", EDGES)
def test_an_edge_gives_its_warning_and_no_empty_panel(edge):
    changes, warning = EDGES[edge]
    result = study(changes)
    assert any(warning in block.text for block in warnings_section(result).blocks)
    for name, plot in plots(result).items():
        plot.figure.savefig(io.BytesIO(), format="raw", dpi=20)
        for axes in plot.figure.axes:
            undefined = [text.get_text() for text in axes.texts] == ["not defined"]
            assert shows_data(axes) != undefined, name


class FailsWhenAsked(cpssim.Attacker):
    def __init__(self, fails: int = 0):
        self.fails = fails

    def tamper(self, message, rng):
        return 7 if self.fails else message.bit


def after_failures(fails):
    with pytest.raises(RunError) as caught:
        sweep = {"attacker.fails": fails}
        study({"attacker": {"kind": FailsWhenAsked}, "sweep": sweep, "steps": 20, "runs": 2})
    return caught.value.result


def test_a_cell_that_failed_is_left_blank_and_said_to_be():
    result = after_failures([0, 1])
    sweep = plots(result)["sweep"]
    assert np.isnan(sweep.figure.axes[0].lines[0].get_ydata()).tolist() == [False, True]
    assert "a mark and no value" in sweep.caption
    assert "2 of 4 runs failed" in warnings_section(result).blocks[0].text


def test_a_study_in_which_every_run_failed_still_has_a_page(tmp_path):
    result = cpssim.load_result(after_failures([1, 2]).save(tmp_path))
    assert "4 of 4 runs failed" in (tmp_path / "report.html").read_text("utf-8")
    assert "4 of 4 runs failed" in result._repr_html_()
    with pytest.raises(InputError, match="nothing to draw"):
        result.plot()


def labelled(labels):
    sweep = {"estimator": [{"kind": "newton", "label": label} for label in labels]}
    return study({"sweep": sweep, "title": "../<script>氮", "steps": 20, "runs": 2})


@pytest.mark.slow
def test_text_stays_text_in_the_page_and_is_never_a_path(tmp_path):
    result = labelled(LABELS)
    folder = result.save(tmp_path / "out")
    assert list(tmp_path.iterdir()) == [folder]
    names = {f"{name}.{kind}" for name in plots(result) for kind in ("png", "pdf")}
    assert {path.name for path in (folder / "figures").iterdir()} == names
    for page in ((folder / "report.html").read_text("utf-8"), result._repr_html_()):
        assert "<script" not in page
        assert "../&lt;script&gt;氮" in page
        assert set(LABELS) <= set(map(html.unescape, re.findall(r"<td.*?>(.*?)</td>", page)))


def test_text_stays_text_in_figures():
    labels = [*LABELS, "氮氧化物"]
    result = labelled(labels)
    for name in ("sweep", "error"):
        drawing = io.StringIO()
        with matplotlib.rc_context({"svg.fonttype": "none"}):
            result.plot(name).savefig(drawing, format="svg")
        texts = re.findall(r">([^<]*)</text>", drawing.getvalue())
        assert set(labels) <= set(map(html.unescape, texts))
