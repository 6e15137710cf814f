"""The figures of the paper's three examples, each method in one colour throughout.

Call these under `paper_style`.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import chain
from typing import Any, Literal

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cpssim.paper import cases
from cpssim.paper.cases import Case, attack_text
from cpssim.paper.measures import FITTED_SPAN, fading_error_rate
from cpssim.paper.storage import Reproduction
from cpssim.report.common import drawing, scales
from cpssim.report.common.labels import subscript
from cpssim.report.common.legends import legend_below
from cpssim.report.common.style import new_figure
from cpssim.studies.results.rows import DIVERGENCE

_WIDTH = 7.2  # inches: a journal's full text width
_FIRST_LOGGED_STEP = 10
_UNFRAMED_SHARE = 0.02  # of the steps: a wild start would flatten the rest
_SERIES = {
    **dict.fromkeys((cases.JOINT, cases.JOINT_OUR_LAW), 0),
    **dict.fromkeys((cases.PUBLISHED_GAIN, cases.ALL_PUBLISHED), 1),
    **dict.fromkeys((cases.OUR_GAIN, cases.OUR_LAW), 2),
    **dict(zip(cases.GAMMAS, (1, 2), strict=True)),
    cases.PUBLISHED_LAW: 3,
}


class Comparison:
    """An example's methods under one attack, which share a panel."""

    def __init__(
        self, result: Reproduction, example: int, attack: tuple[float, float], rates: str
    ) -> None:
        self.attack, self.title = attack, attack_text(attack)
        if example == 1:
            self.title += f", {cases.RATES[rates]}"
        self.cases = [Case(example, attack, method, rates) for method in cases.METHODS[example]]
        self.curves = {case.method: result.curves_of(case) for case in self.cases}
        self.common = self.curves[self.cases[-1].method]
        """For the columns that all methods share: the steps, truths, target and bound."""

    def logged(self) -> Iterator[tuple[str, pd.DataFrame]]:
        """Each method's curves without the first steps, where the rates are not defined."""
        for method, curves in self.curves.items():
            yield method, curves[curves["step"] >= _FIRST_LOGGED_STEP]


def _comparisons(result: Reproduction, example: int, rates: str = "probes") -> list[Comparison]:
    return [Comparison(result, example, attack, rates) for attack in cases.ATTACKS[example]]


def _grid(rows: int, columns: int, **options: Any) -> tuple[Figure, np.ndarray]:
    width, height = (_WIDTH, 0.6 + 2.3 * rows) if columns > 1 else (5.4, 3.5)
    return new_figure(rows, columns, **{"width": width, "height": height} | options)


def _finished(figure: Figure, grid: np.ndarray, step: str = "step k") -> Figure:
    for axes in grid[-1]:
        axes.set_xlabel(step)
    legend_below(figure)
    return figure


def _linear_steps(axes: Axes, last: float) -> None:
    axes.set_xlim(0, last)
    scales.plain_ticks(axes.xaxis, integer=True)


def _draw_means(axes: Axes, comparison: Comparison, quantity: str) -> None:
    for method, curves in comparison.logged():
        index = _SERIES[method]
        drawing.curve_with_bands(axes, curves, quantity, method, index, centre="mean", bands=0)


def _draw_estimate(
    axes: Axes, comparison: Comparison, quantity: str, truth: float, labels: Mapping[str, str]
) -> None:
    """The median and the middle half of the runs, for each method in `labels`."""
    settled = []
    for method, label in labels.items():
        curves = comparison.curves[method]
        steps, style = curves["step"], drawing.series_style(_SERIES[method])
        low, median, high = (curves[f"{quantity}_q{percent}"] for percent in (25, 50, 75))
        drawing.line(axes, steps, median, label, **style)
        drawing.band(axes, steps, low, high, color=style["color"], alpha=0.16)
        settled += [edge[steps >= _UNFRAMED_SHARE * steps.iloc[-1]] for edge in (low, high)]
    drawing.references(axes, [(steps, truth)], "true value")
    scales.fit_ylim(axes, [truth, *settled])
    _linear_steps(axes, steps.iloc[-1])
    axes.set_title(comparison.title)


def estimates(result: Reproduction, example: int, rates: str = "probes") -> Figure:
    comparisons = _comparisons(result, example, rates)
    figure, grid = _grid(len(comparisons), 2)
    for row, comparison in zip(grid, comparisons, strict=True):
        labels = {method: method for method in comparison.curves}
        for number, axes in enumerate(row, start=1):
            truth = comparison.common[f"theta_{number}_true"].iloc[-1]
            _draw_estimate(axes, comparison, f"theta_{number}", truth, labels)
            axes.set_ylabel(f"estimate of θ{subscript(number)}")
    return _finished(figure, grid)


def flip_rates(result: Reproduction, example: int) -> Figure:
    """The paper's methods all count probes alike, so the first stands for them."""
    comparisons = _comparisons(result, example)
    figure, grid = _grid(len(comparisons), 2)
    for row, comparison in zip(grid, comparisons, strict=True):
        labels = {comparison.cases[0].method: "probe counts", cases.JOINT: cases.JOINT}
        for axes, name, truth in zip(row, "pq", comparison.attack, strict=True):
            _draw_estimate(axes, comparison, f"{name}_hat", truth, labels)
            axes.set_ylabel(f"estimate of {name}")
    return _finished(figure, grid)


def _log_log(
    rows: list[list[Comparison]],
    draw: Callable[[Axes, Comparison], None],
    label: str,
    step: str = "step k",
    **options: Any,
) -> Figure:
    """A panel for each comparison on log-log axes, with the span of the fitted slopes shaded."""
    figure, grid = _grid(len(rows), len(rows[0]), sharey=True, **options)
    for axes, comparison in zip(grid.flat, chain(*rows), strict=True):
        draw(axes, comparison)
        axes.set_title(comparison.title)
    last = comparison.common["step"].iloc[-1]
    shade: dict[str, Any] = {"color": "#000000", "alpha": 0.05, "linewidth": 0, "gid": "reference"}
    for axes in grid.flat:
        scales.log_scale(axes, "xy")
        axes.axvspan(last / FITTED_SPAN, last, label="slopes fitted here", **shade)
        axes.set_xlim(_FIRST_LOGGED_STEP, last)
    for axes in grid[:, 0]:
        axes.set_ylabel(label)
    return _finished(figure, grid, step)


def _draw_error(axes: Axes, comparison: Comparison) -> None:
    _draw_means(axes, comparison, "squared_error")
    _, curves = next(comparison.logged())
    drawing.line(axes, curves["step"], curves["mse_bound"], "Cramér–Rao bound", **drawing.BOUND)


def gradient_errors(result: Reproduction) -> Figure:
    rows = [_comparisons(result, 1, rates) for rates in cases.RATES]
    return _log_log(rows, _draw_error, "mean squared error")


def gradient_scaled_errors(result: Reproduction) -> Figure:
    def draw(axes: Axes, comparison: Comparison) -> None:
        for method, curves in comparison.logged():
            steps, style = curves["step"], drawing.series_style(_SERIES[method])
            scaled = steps * curves["squared_error_mean"] / np.log(steps)
            drawing.line(axes, steps, scaled, method, **style)

    return _log_log([_comparisons(result, 1, "known")], draw, "k · mean squared error / ln k")


def newton_order(result: Reproduction, quantity: Literal["error", "regret"]) -> Figure:
    """Example 2's error or regret beside the order that the paper gives for it."""

    def draw(axes: Axes, comparison: Comparison) -> None:
        steps = next(comparison.logged())[1]["step"].to_numpy(dtype=float)
        if quantity == "error":
            _draw_error(axes, comparison)
            order, label = fading_error_rate(steps), r"log k / $\mathregular{k^{3/4}}$"
        else:
            _draw_means(axes, comparison, "regret")
            scenario = result.cells[Case(2, comparison.attack, cases.OUR_GAIN)]["scenario"]
            gain = (1 - sum(comparison.attack)) * scenario["estimator"]["density_floor"]
            order, label = np.log(steps) / gain**2, f"log k / g², g = {gain:.2g}"
        drawing.line(axes, steps, order, label, **drawing.REFERENCE)

    label = "mean squared error" if quantity == "error" else "mean regret"
    return _log_log([_comparisons(result, 2)], draw, label)


def outputs(result: Reproduction) -> Figure:
    comparisons = _comparisons(result, 3)
    figure, grid = _grid(len(cases.METHODS[3]), 2, height=8.0, sharex=True, sharey="row")
    for column, comparison in zip(grid.T, comparisons, strict=True):
        for axes, (method, curves) in zip(column, comparison.curves.items(), strict=True):
            _draw_output(axes, curves, drawing.series_style(_SERIES[method])["color"])
            axes.set_title(f"{method}\n{comparison.title}", fontsize=9)
    for axes in grid[:, 0]:
        axes.set_ylabel("output y")
    key: dict[str, Any] = {"color": "#7F7F7F"}
    grid[0, 0].plot([], [], ".", label="the first run", **key)
    grid[0, 0].fill_between([], [], label="middle 90% of runs", alpha=0.25, linewidth=0, **key)
    return _finished(figure, grid)


def _draw_output(axes: Axes, curves: pd.DataFrame, colour: str) -> None:
    steps = curves["step"]
    drawing.band(axes, steps, curves["y_q05"], curves["y_q95"], color=colour, alpha=0.22)
    axes.plot(steps, curves["y_first_run"], ".", color=colour, markersize=2.5)
    drawing.references(axes, [(steps, curves["y_target"])], "reference y*")
    _linear_steps(axes, steps.iloc[-1])


def tracking_excess(result: Reproduction) -> Figure:
    draw, label = partial(_draw_means, quantity="scaled_excess"), "mean |J − σ²| / √(log log n / n)"
    return _log_log([_comparisons(result, 3)], draw, label, "step n", height=3.2)


def tracking_costs(result: Reproduction) -> Figure:
    figure, grid = _grid(1, 2, height=3.2, sharex=True, sharey=True)
    for axes, comparison in zip(grid[0], _comparisons(result, 3), strict=True):
        for case in comparison.cases:
            costs = np.sort(result.runs_of(case)["tracking_cost"])
            above = 100 * np.linspace(1, 0, len(costs) + 1)
            style = drawing.series_style(_SERIES[case.method])
            axes.step(np.append(costs[0], costs), above, where="post", label=case.method, **style)
        edge = DIVERGENCE * result.cells[case]["noise_variance"]
        axes.axvline(edge, label="divergence", **drawing.BOUND)
        axes.set_title(comparison.title)
    scales.log_scale(grid[0, 0], "x")
    grid[0, 0].set_ylabel("runs with a higher cost (%)")
    return _finished(figure, grid, "tracking cost J at the last step")
