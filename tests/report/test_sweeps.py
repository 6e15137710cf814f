import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from report.drawn import BOUND, ESTIMATORS, bars, legend, plots, points, study
from scipy import stats

from cpssim.report.common import intervals
from cpssim.report.study.cells import SweepAxis
from cpssim.report.study.figures.layout import layout_of
from cpssim.report.study.figures.sweeps import paired_section

RATES = [0.3, 0.0, 0.1]  # out of order on purpose


@pytest.fixture(scope="module")
def compared():
    return study({"sweep": {"attacker.p": RATES, "estimator": ESTIMATORS}})


def errors_of(result, p, estimator):
    cell = result.summary.query("`attacker.p` == @p and estimator == @estimator")["cell"].item()
    return result.runs["squared_error"][result.runs["cell"] == cell].to_numpy()


def test_one_numeric_axis_gives_lines_with_intervals(compared):
    axes = compared.plot().axes[0]
    for name, drawn in zip(("newton", "gradient"), bars(axes), strict=True):
        rows = compared.summary.query("estimator == @name").sort_values("attacker.p")
        assert_allclose(points(axes, name), [rows["attacker.p"], rows["mse"]])
        factor = np.exp(stats.t.ppf(0.975, 11) * rows["mse_se"] / rows["mse"])
        assert_allclose(drawn[:, :, 1].T, [rows["mse"] / factor, rows["mse"] * factor])
        assert_allclose(points(axes, BOUND)[1], rows["mse_bound"])


def test_estimators_are_compared_run_by_run(compared):
    plot, table = paired_section(compared).blocks
    axes = plot.figure.axes[0]
    pairs = [
        [errors_of(compared, p, name) for name in ("gradient", "newton")] for p in sorted(RATES)
    ]
    assert_allclose(points(axes, "gradient")[1], [np.mean(one - other) for one, other in pairs])
    expected = [stats.ttest_rel(*pair).confidence_interval() for pair in pairs]
    assert_allclose(bars(axes)[1][:, :, 1], expected)
    assert not points(axes, "newton")[1].any()
    verdicts = table.frame.sort_values("attacker.p")["verdict"]
    assert list(verdicts == "worse") == [low > 0 for low, _ in expected]


def test_no_bound_is_drawn_across_a_cell_that_has_none():
    axes = study({"sweep": {"attacker.p": [0.2, 0.5, 0.8, 1.0]}, "runs": 2}).plot().axes[0]
    assert np.isnan(points(axes, BOUND)[1]).tolist() == [False, False, True, False]
    bound = next(one for one in axes.lines if one.get_label() == BOUND)
    assert bound.get_markevery() == [False, False, False, True]


def test_two_numeric_axes_give_a_map_for_each_value_of_a_third():
    sweep = {"attacker.p": RATES, "attacker.q": [0.0, 0.2], "estimator": ESTIMATORS}
    result = study({"sweep": sweep, "runs": 3, "steps": 100})
    drawn = plots(result)
    for axes, name in zip(drawn["sweep"].figure.axes[:2], ("newton", "gradient"), strict=True):
        rows = result.summary.query("estimator == @name")
        expected = rows.pivot(index="attacker.q", columns="attacker.p", values="mse")
        assert axes.get_title() == f"estimator = {name}"
        assert (axes.get_xlabel(), axes.images[0].origin) == ("attacker.p", "lower")
        assert [tick.get_text() for tick in axes.get_xticklabels()] == ["0", "0.1", "0.3"]
        assert_allclose(axes.images[0].get_array(), expected)
    assert "Shown: 6 of 12 cells, at attacker.q = 0." in drawn["error"].caption
    assert drawn["error"].figure.legends[0].get_title().get_text() == "attacker.q = 0"


def test_a_hundred_cells_fill_the_map_but_not_the_time_plots():
    rates = [tenth / 25 for tenth in range(10)]
    result = study({"sweep": {"attacker.p": rates, "attacker.q": rates}, "runs": 1, "steps": 30})
    image = result.plot().axes[0].images[0].get_array()
    assert_allclose(image.T.ravel(), result.summary["mse"])
    assert len(legend(result.plot("regret"))) == 6


def test_categories_give_a_dot_plot():
    result = study({"sweep": {"estimator.rates": ["known", "probes", "ignored"]}})
    axes = result.plot().axes[0]
    assert [tick.get_text() for tick in axes.get_yticklabels()] == ["known", "probes", "ignored"]
    assert_allclose(points(axes, "mean"), [result.summary["mse"], axes.get_yticks()])


@given(st.lists(st.tuples(st.integers(2, 40), st.booleans()), min_size=1, max_size=5))
def test_a_layout_places_every_axis_and_admits_what_it_leaves_out(shapes):
    axes = [
        SweepAxis(f"a{i}", tuple(map(str, range(n))), tuple(range(n)) if numeric else None)
        for i, (n, numeric) in enumerate(shapes)
    ]
    layout = layout_of(axes)
    sides = [axis for axis in (layout.main, layout.second) if axis]
    assert sorted([*(side.name for side in sides), *layout.panels[0]]) == [a.name for a in axes]
    shown = len(layout.panels) * np.prod([len(side.labels) for side in sides])
    assert bool(layout.selection) == (shown < np.prod([n for n, _ in shapes]))
    assert len(layout.panels) <= 6


@pytest.mark.parametrize(("hits", "runs"), [(0, 10), (3, 10), (200, 200)])
def test_a_share_has_wilsons_interval(hits, runs):
    expected = stats.binomtest(hits, runs).proportion_ci(method="wilson")
    assert_allclose(intervals.of_share(np.arange(runs) < hits)[1:], expected, atol=1e-12)


@pytest.mark.parametrize("runs", [6, 20, 101])
def test_a_medians_interval_is_the_sign_tests(runs):
    values = np.random.default_rng(runs).lognormal(size=runs)
    expected = stats.quantile_test(values).confidence_interval()
    assert_array_equal(intervals.of_median(values)[1:], expected)
