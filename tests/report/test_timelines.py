import io

import numpy as np
import pytest
from matplotlib.image import imread
from numpy.testing import assert_allclose, assert_array_equal
from report.drawn import BOUND, band, bars, legend, line, plots, points, study
from scipy import stats

import cpssim
from cpssim.report.common.page import png_and_pdf


@pytest.fixture(scope="module")
def result():
    return study()


@pytest.mark.parametrize(
    ("name", "panel", "column", "truth"),
    [
        ("estimates", 0, "theta_1", 3.0),
        ("estimates", 1, "theta_2", -1.0),
        ("rates", 0, "p_hat", 0.1),
        ("rates", 1, "q_hat", 0.2),
        ("error", 0, "squared_error", None),
        ("regret", 0, "regret", None),
    ],
)
def test_lines_and_bands_are_the_stored_quantiles(result, name, panel, column, truth):
    axes, curves = result.plot(name).axes[panel], result.curves
    steps, median = points(axes, "median")
    assert_array_equal(steps, curves["step"])
    assert_array_equal(median, curves[f"{column}_q50"])
    assert median[-1] == pytest.approx(result.runs[column].median())
    for label, ends in (("middle 50% of runs", (25, 75)), ("middle 90% of runs", (5, 95))):
        drawn = band(axes, label)
        assert_array_equal(drawn, [curves[f"{column}_q{end:02}"] for end in ends])
        assert_allclose(drawn[:, -1], np.percentile(result.runs[column], ends))
    low, high = axes.get_ylim()
    assert low < median[-1] < high
    if truth:
        assert set(points(axes, "true value")[1]) == {truth}
        assert low < truth < high


def test_the_error_has_its_mean_its_interval_and_the_bound_on_log_axes(result):
    axes, errors = result.plot("error").axes[0], result.runs["squared_error"]
    assert (axes.get_xscale(), axes.get_yscale()) == ("log", "log")
    assert points(axes, "mean")[1][-1] == pytest.approx(errors.mean())
    bound = points(axes, BOUND)[1]
    shown = ~np.isnan(bound)
    assert_array_equal(bound[shown], result.curves["mse_bound"][shown])
    assert bound[-1] == result.summary["mse_bound"][0]
    factor = np.exp(stats.t.ppf(0.975, len(errors) - 1) * errors.sem() / errors.mean())
    assert_allclose(
        bars(axes)[0][0], [[300, errors.mean() / factor], [300, errors.mean() * factor]]
    )


def test_a_high_order_shows_every_parameter_at_the_last_step():
    theta = [(-0.9) ** lag for lag in range(40)]
    result = study({"plant.theta": theta, "estimator": {"kind": "newton"}, "runs": 5, "steps": 60})
    assert len(result.plot("estimates").axes) == 6
    axes = result.plot("parameters").axes[0]
    medians = [result.runs[f"theta_{number}"].median() for number in range(1, 41)]
    assert_allclose(points(axes, "estimate"), [range(1, 41), medians])
    assert_allclose(points(axes, "true value")[1], theta)


def test_a_cell_keeps_its_colour_where_another_has_nothing_to_draw():
    result = study({"sweep": {"estimator.rates": ["ignored", "probes"]}})
    error, rates, label = result.plot("error"), result.plot("rates"), "estimator.rates = probes"
    assert line(rates.axes[0], label).get_color() == line(error.axes[0], label).get_color()
    assert legend(rates) == [label, "true value"]


def test_cells_that_differ_only_in_length_share_one_bound():
    assert legend(study({"sweep": {"steps": [50, 1000]}, "runs": 2}).plot("error"))[-1] == BOUND


def test_true_values_that_differ_are_each_drawn():
    axes = study({"sweep": {"attacker.p": [0.1, 0.4]}, "runs": 2}).plot("rates").axes[0]
    truths = [set(one.get_ydata()) for one in axes.lines if one.get_gid() == "reference"]
    assert truths == [set(), {0.1}, {0.4}]  # the first is the legend's key


def test_tracking_shows_the_reference_and_every_diverged_run():
    changes = {"plant.theta": [1, 2], "controller.law": "published", "steps": 1500, "runs": 30}
    result = study(changes, "example3")
    output, cost = result.plot("tracking").axes
    steps, reference = points(output, "reference y*")
    assert_allclose(reference, 4 * np.sin(2 * np.pi * steps / 18000), atol=2e-3)
    assert max(map(abs, output.get_ylim())) < 10
    costs = result.runs["tracking_cost"]
    assert points(cost, "median")[1][-1] == pytest.approx(costs.median())
    assert 0 < (costs > 10).sum() < 30
    spread = plots(result)["tracking-spread"]
    assert_array_equal(points(spread.figure.axes[0], "run")[0], sorted(costs[costs <= 10]))
    assert_array_equal(points(spread.figure.axes[0], "diverged")[0], sorted(costs[costs > 10]))
    assert f"{(costs > 10).sum()} of 30 did" in spread.caption


class Counter(cpssim.Detector):
    ones = 0

    def alarm(self, reading, estimator):
        self.ones += reading.bit == 1
        return self.ones > 40


def test_alarms_are_drawn_where_they_were_raised():
    result = study({"detectors": [Counter()], "attacker.start": 20, "steps": 100, "runs": 6})
    axes, alarms = result.plot("alarms").axes[0], result.runs["alarm_step"]
    steps, share = points(axes, "share of runs")
    assert alarms.nunique() > 1
    assert_allclose(share, [(alarms <= step).mean() for step in steps])
    assert set(points(axes, "attack starts")[0]) == {20}
    ticks = next(one for one in axes.lines if one.get_marker() == "|")
    assert_array_equal(ticks.get_xdata(), sorted(alarms.dropna()))


@pytest.mark.slow
@pytest.mark.parametrize("cells", [2, 6])
def test_the_alarm_marks_stay_within_the_saved_image(cells):
    estimators = [{"kind": "gradient", "label": f"{n} {'long ' * 12}"} for n in range(cells)]
    changes = {"detectors": [Counter()], "sweep": {"estimator": estimators}}
    result = study({**changes, "steps": 100, "runs": 2})
    for name in ("error", "regret"):
        image = imread(io.BytesIO(png_and_pdf(result.plot(name))[0]))
        assert (image[:2] == 1).all()
