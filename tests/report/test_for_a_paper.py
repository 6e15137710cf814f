"""Figures at a column's width, on a user's axes and in a user's style."""

import io
import pickle
import re
import shutil

import matplotlib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.colors import same_color
from matplotlib.figure import Figure
from report.drawn import legend, points, study
from report.legibility import faults, names_of

from cpssim import CpssimWarning, InputError
from cpssim.report.common.labels import inches_of, short, short_labels
from cpssim.report.common.scales import log_scale, signed_scale
from cpssim.report.common.sheet import Sheet
from cpssim.report.common.style import paper_style
from cpssim.report.study.naming import brief_labels
from cpssim.scenario.sweep import labels_of

pytestmark = pytest.mark.filterwarnings("error")

SIX = [
    {"kind": "joint"},
    {"kind": "newton", "label": "quasi-Newton, as published"},
    {"kind": "newton", "label": "quasi-Newton at 100% gain"},
    *({"kind": "gradient", "gamma": gamma} for gamma in (0.6, 0.7, 0.8)),
]
PERIODS = [{"kind": "periodic", "period": n, "zeros": [1, 3, 5], "ones": [2, 4]} for n in (20, 25)]
NUMBER = re.compile(r"\d+(?:\.\d+)?")


@pytest.fixture(scope="module")
def six():
    return study({"sweep": {"attacker.p": [0.1, 0.2, 0.3], "estimator": SIX}, "runs": 4})


@pytest.mark.slow
def test_every_figure_of_six_estimators_is_legible_in_a_column(six, monkeypatch):
    for name in names_of(six):
        figure = six.plot(name, size=3.5)
        assert figure.get_figwidth() == 3.5
        assert list(faults(figure, monkeypatch)) == [], name


@pytest.mark.slow
@pytest.mark.parametrize(
    ("base", "changes", "names"),
    [
        ("arena", {"runs": 2}, ["arena", "arena-coverage", "alarms"]),
        ("attack_map", {"runs": 2}, ["sweep"]),
        ("five_sensors", {"runs": 2, "steps": 2000}, ["network"]),
        ("dc_motor", {"runs": 2}, ["response", "parameters"]),
        ("tracking", {}, [None, "tracking", "tracking-spread"]),
        ("adaptive", {}, ["sweep", "threshold"]),
        ("best_insertion", {"search.trials": 12, "runs": 2}, ["search", "search-keys"]),
    ],
)
def test_every_other_kind_of_figure_is_too(monkeypatch, base, changes, names):
    result = study(changes, base)
    for name in names:
        assert list(faults(result.plot(name, size=3.5), monkeypatch)) == [], name


def test_a_legend_follows_its_figure_to_a_new_size(six, monkeypatch):
    figure = six.plot("error")
    entries = legend(figure)
    figure.set_size_inches(3.5, 3)
    assert list(faults(figure, monkeypatch)) == []
    assert [entry.replace("\n", " ") for entry in legend(figure)] == entries
    figure.legends[0].remove()
    figure.set_size_inches(5, 3)
    pickle.loads(pickle.dumps(figure)).savefig(io.BytesIO(), dpi=20)
    figure.savefig(io.BytesIO(), dpi=20)
    assert figure.legends == []


def test_saving_keeps_a_users_changes_to_the_legend(six):
    figure = six.plot("error")
    figure.legends[0].get_texts()[0].set_text("ours")
    figure.savefig(io.BytesIO(), dpi=20)
    assert legend(figure)[0] == "ours"


def test_the_check_of_legibility_can_fail(six, monkeypatch):
    figure = six.plot("error")
    figure.after_resizing = None
    figure.set_size_inches(3.5, 3)
    assert any("cut off" in fault for fault in faults(figure, monkeypatch))


def test_cells_can_be_chosen(six):
    chosen = six.summary.query("`attacker.p` == 0.3")["cell"][:2]
    figure = six.plot("regret", cells=chosen)
    assert legend(figure) == ["joint", "quasi-Newton, as published"]
    assert figure.legends[0].get_title().get_text() == "attacker.p = 0.3"
    assert six.table("mse", cells=chosen)["mse"].tolist() == six.table()["mse"][chosen].tolist()
    for cells in ([18], [], six.summary["cell"] > 3):
        with pytest.raises(InputError, match="from 0 to 17"):
            six.plot(cells=cells)


def test_a_height_is_kept_and_too_little_is_said(six, monkeypatch):
    figure = six.plot("sweep", size=(3.5, 2.6))
    assert tuple(figure.get_size_inches()) == (3.5, 2.6)
    assert list(faults(figure, monkeypatch)) == []
    with pytest.warns(CpssimWarning, match="too small"):
        six.plot("estimates", size=(2, 1.5))


@pytest.mark.slow
@pytest.mark.parametrize("layout", [None, "constrained", "tight"])
def test_it_draws_on_the_axes_given_and_on_no_others(six, monkeypatch, layout):
    figure = Figure(figsize=(7, 3), layout=layout)
    theirs, ours = figure.subplots(1, 2)
    before = theirs.get_position().extents
    ours.set_title("(b)")
    assert six.plot("sweep", ax=ours) is figure
    np.testing.assert_allclose(points(ours, "joint")[1], six.summary["mse"][::6])
    assert (figure.axes, figure.legends, theirs.has_data()) == ([theirs, ours], [], False)
    assert (ours.get_title(), len(ours.get_legend().get_texts())) == ("(b)", 7)
    assert layout or (theirs.get_position().extents == before).all()
    assert list(faults(figure, monkeypatch)) == []


@pytest.mark.slow
@pytest.mark.parametrize("columns", [1, 2])
@pytest.mark.parametrize("name", ["sweep", "estimates"])
def test_a_tight_layout_afterwards_keeps_the_legend(six, monkeypatch, name, columns):
    figure = Figure(figsize=(3.5 * columns, 3.2))
    six.plot(name, ax=figure.subplots(1, columns, squeeze=False)[0, -1])
    figure.tight_layout()
    assert list(faults(figure, monkeypatch)) == []


def test_an_inset_a_twin_and_axes_that_hold_lines_will_do(six, monkeypatch):
    figure = Figure(figsize=(6, 4))
    host = figure.subplots()
    twin = host.twinx()
    (theirs,) = twin.plot([0.1, 0.3], [1, 2], color="#0072B2", label="joint")
    six.plot("sweep", ax=twin)
    assert list(faults(figure, monkeypatch)) == []
    np.testing.assert_allclose(host.bbox, twin.bbox)
    first, second = (one for one in twin.get_legend().get_lines() if one.get_label() == "joint")
    assert first.get_color() == theirs.get_color() != second.get_color()
    inset = Figure(figsize=(8, 8)).subplots().inset_axes((0.4, 0.4, 0.5, 0.5))
    six.plot("sweep", ax=inset)
    assert inset.has_data()


def test_thinned_ticks_show_that_a_scale_is_not_linear():
    with paper_style():
        sheet = Sheet(width=1.6)
        (axes,) = sheet.panels
        axes.plot([-20, 0.001, 20], [0, 1, 2])
        signed_scale(axes, "x", np.array([20, 0.001]))
        sheet.finished().draw_without_rendering()
    ticks = axes.get_xticks().tolist()
    assert 0 in ticks
    assert len(ticks) < 7
    assert (ticks[0], ticks[-1]) == (-10, 10)


@pytest.mark.parametrize("width", [2.0, 3.3])
@pytest.mark.parametrize(
    ("scale", "ends"),
    [("linear", (-7e-4, -6e-4)), ("linear", (0, 5e5)), ("log", (50, 5e5)), ("log", (1e-3, 0.03))],
)
def test_long_numbers_on_a_short_axis_stay_apart(monkeypatch, width, scale, ends):
    with paper_style():
        sheet = Sheet(width=width)
        (axes,) = sheet.panels
        axes.plot(ends, [0, 1])
        if scale == "log":
            log_scale(axes, "x")
        assert list(faults(sheet.finished(), monkeypatch)) == []
    assert sum(ends[0] <= tick <= ends[1] for tick in axes.get_xticks()) >= 2


def test_several_panels_take_as_many_axes_or_share_the_place_of_one(six, monkeypatch):
    figure = Figure(figsize=(7, 3), layout="constrained")
    six.plot("estimates", ax=figure.subplots(1, 2))
    assert [axes.get_ylabel() for axes in figure.axes] == ["estimate of θ₁", "estimate of θ₂"]
    figure = Figure(figsize=(7, 3.5))
    theirs, ours = figure.subplots(1, 2)
    six.plot("estimates", ax=ours)
    assert [axes.has_data() for axes in figure.axes] == [False, True, True]
    assert min(axes.bbox.x0 for axes in figure.axes[1:]) > theirs.bbox.x1
    assert list(faults(figure, monkeypatch)) == []


@pytest.mark.parametrize(
    ("options", "hint"),
    [
        ({"size": (900, 600)}, "in inches"),
        ({"size": "3.5"}, "size=3.5"),
        ({"size": (3.5, 2, 1)}, "size=3.5"),
        ({"ax": Figure()}, "matplotlib axes"),
        ({"ax": Figure().subplots(), "size": 3.5}, "not both"),
        ({"ax": Figure().subplots(3)}, "has 2 panels"),
    ],
)
def test_a_bad_size_or_axes_gets_its_hint(six, options, hint):
    with pytest.raises(InputError, match=hint):
        six.plot("estimates", **options)


STYLE = {
    "font.family": "serif",
    "font.size": 7,
    "lines.linewidth": 0.5,
    "axes.prop_cycle": matplotlib.cycler(color=["red", "green"]),
    "text.color": "white",
    "axes.facecolor": "black",
    "figure.figsize": (3.3, 2.5),
}


def test_it_follows_the_users_settings_and_keeps_them_once_they_are_gone(six):
    with matplotlib.rc_context(STYLE):
        before = matplotlib.rcParams.copy()
        figure = six.plot("sweep")
        assert matplotlib.rcParams.copy() == before
    figure.savefig(io.BytesIO(), dpi=20)
    (axes,) = figure.axes
    lines = {line.get_label(): line for line in axes.lines}
    assert tuple(figure.get_size_inches()) == (3.3, 2.5)
    for text in (axes.xaxis.label, *axes.get_yticklabels(), *figure.legends[0].get_texts()):
        assert (text.get_fontsize(), text.get_fontfamily()[0]) == (7, "serif")
    assert (lines["joint"].get_color(), lines["joint"].get_linewidth()) == ("red", 0.5)
    assert same_color(lines["Cramér–Rao bound"].get_color(), "white")
    assert same_color(axes.get_facecolor(), "black")


@pytest.mark.slow
def test_the_report_does_not_follow_them(tmp_path):
    result = study({"runs": 2, "steps": 30})
    with matplotlib.rc_context(STYLE):
        styled = result.save(tmp_path / "styled")
    plain = result.save(tmp_path / "plain")
    assert (styled / "report.html").read_bytes() == (plain / "report.html").read_bytes()


@pytest.mark.skipif(not shutil.which("dvipng"), reason="LaTeX and dvipng are not installed")
def test_latex_can_set_the_labels(six):
    with matplotlib.rc_context({"text.usetex": True}):
        figure = six.plot("estimates", size=3.5)
    figure.savefig(io.BytesIO(), format="pdf")
    assert figure.axes[0].get_ylabel() == r"estimate of $\theta$$_{1}$"
    assert r"100\%" in " ".join(legend(figure))


def test_labels_leave_out_what_the_cells_share():
    result = study({"sweep": {"insertion": PERIODS}, "runs": 2})
    rows = [tick.get_text() for tick in result.plot(size=3.5).axes[0].get_yticklabels()]
    assert rows == legend(result.plot("regret")) == ["period=20", "period=25"]
    assert result.table()["insertion"].tolist() == rows
    assert "zeros" not in repr(result)
    assert result.summary["insertion"][0] == "periodic period=20 zeros=[1, 3, 5] ones=[2, 4]"


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([*PERIODS, "covert"], ["periodic period=20", "periodic period=25", "covert"]),
        ([{"p": 0.1, "q": 0.3}, {"p": 0.2, "q": 0.3}], ["p=0.1", "p=0.2"]),
        ([{"attacker": {"p": p, "q": p}} for p in (1, 0)], ["p=1 q=1", "p=0 q=0"]),
        ([{"attacker": {"p": 1}}, {"estimator": {"p": 0}}], ["attacker.p=1", "estimator.p=0"]),
        (
            [{"kind": "g", "a": 1}, {"kind": "g", "a": 1, "b": 2}, {"kind": "g", "label": "usual"}],
            ["g a=1", "g a=1 b=2", "usual"],
        ),
        (
            [{"kind": kind, "p": p, "q": q} for kind, q in (("f", 3), ("b", 1)) for p in (1, 2)],
            ["f p=1 q=3", "f p=2 q=3", "b p=1 q=1", "b p=2 q=1"],
        ),
        ([{"label": "a=1 b=2"}, {"label": "a=1 b=3"}], ["a=1 b=2", "a=1 b=3"]),
        ([{"kind": "flip", "p": 1}, {"kind": "flip", "p": 1, "q": 1}], ["flip", "flip q=1"]),
        (
            [[{"kind": "flip", "p": p} for p in pair] for pair in ((1, 0), (0, 1))],
            ["flip p=1 + flip p=0", "flip p=0 + flip p=1"],
        ),
    ],
)
def test_what_tells_labels_apart_stays(values, expected):
    assert [*brief_labels(dict(zip(labels_of(values), values, strict=True))).values()] == expected


words = st.text("abcdefgh_", min_size=1, max_size=20)
settings = st.lists(
    st.tuples(words, st.integers(0, 10**5), st.sampled_from([1, 8, 100])), min_size=1
)


@pytest.mark.slow
@given(settings, st.floats(0.8, 3), st.integers(1, 3))
def test_a_label_fits_and_cuts_no_number(pairs, inches, lines):
    text = " ".join(f"{name}={whole / parts:g}" for name, whole, parts in pairs)
    with paper_style():
        shown = short(text, inches, lines).replace("\u200b", "")
        assert inches_of(shown) <= inches
    assert shown.count("\n") < lines
    assert set(NUMBER.findall(shown)) <= set(NUMBER.findall(text))


def test_a_tight_label_gives_up_shared_words_and_letters_before_its_number():
    with paper_style():
        long = [f"network.links.hub-centre.attacker.p = {p}" for p in (0.125, 0.25)]
        assert short_labels(long, 1.0) == ["0.125", "0.25"]
        assert "=25" in short("an insertion whose period=25 and whose other keys are usual", 3.2)
        assert "25" in short("an insertion whose period=25 and whose other keys are usual", 0.8)


def test_keys_that_share_a_number_are_drawn_against_it():
    rates = [{"attacker": {"p": rate, "q": rate}} for rate in (0.2, 0.1)]
    result = study({"sweep": {"rate": rates}, "runs": 2})
    axes = result.plot().axes[0]
    assert axes.get_xlabel() == "attacker.p = attacker.q"
    np.testing.assert_allclose(points(axes, "mean"), [[0.1, 0.2], result.summary["mse"][::-1]])
    assert result.paired(baseline=0.2)["baseline_cell"].tolist() == [0]
