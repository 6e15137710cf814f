"""A search's trials: in their order, and against each key."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cpssim.numerics.arrays import Floats
from cpssim.report.common import drawing, scales
from cpssim.report.common.labels import short, short_labels
from cpssim.report.common.page import Block, Plot, Section, Table
from cpssim.report.common.sheet import Sheet
from cpssim.report.common.style import points
from cpssim.report.study.cells import evenly, label_of, sweep_axes
from cpssim.report.study.text.tables import ABOUT_SEARCH, found_table, searched_cells
from cpssim.scenario.search import spans_decades
from cpssim.studies.results.study import Study, objective_of

_CELLS_DRAWN, _KEYS_DRAWN = 6, 12
_SPAN_FOR_A_LOG_SCALE = 30
_ROW_OF_INFINITY = 1.06  # of a panel's height
_WITHIN: dict[str, Any] = {"marker": "o", "color": "#0072B2", "alpha": 0.6, "label": "trial"}
_BEYOND: dict[str, Any] = {"marker": "x", "color": "#999999", "label": "trial beyond a limit"}
_WINNER: dict[str, Any] = {"color": "#D55E00", "label": "winner, on fresh seeds", "zorder": 4}


def search_section(study: Study) -> Section:
    cells = searched_cells(study)
    if not cells:
        return Section("Search", [])
    drawn, last = evenly(cells, _CELLS_DRAWN), cells[-1]
    some = f" Shown: {len(drawn)} of {len(cells):,} cells." if len(drawn) < len(cells) else ""
    blocks: list[Block] = [
        Table(found_table(study), ABOUT_SEARCH, keys=len(study.manifest["axes"]) or 1),
        Plot(
            "search",
            partial(progress_figure, study, drawn),
            "A line that still moves at the end calls for more trials. A winner far from its line "
            f"was lucky, which calls for more runs in each.{some} trials.csv has every trial.",
        ),
        Plot(
            "search-keys",
            partial(keys_figure, study, last),
            "The trials against each key, while the others vary too."
            + (f" Shown: {last['label']}." if len(cells) > 1 else ""),
        ),
    ]
    return Section("Search", blocks)


def progress_figure(study: Study, cells: list[dict[str, Any]]) -> Figure:
    sheet, swept = Sheet(len(cells), 3 if len(cells) > 4 else 2), sweep_axes(study)
    names = [", ".join(cell["labels"][axis.name] for axis in swept) for cell in cells]
    titles = short_labels(names, sheet.panel_width - 0.4, 3, size := points("legend.fontsize"))
    for axes, cell, title in zip(sheet.panels, cells, titles, strict=True):
        trials, name = _trials_of(study, cell), objective_of(cell["search"])
        better = np.fmax if "maximise" in cell["search"] else np.fmin
        best = better.accumulate(trials[name].where(trials["eligible"] == 1).to_numpy(float))
        drawing.line(
            axes, trials["trial"], _finite(best), "best so far", color="black", ds="steps-post"
        )
        _draw_trials(axes, study, cell, "trial", len(trials))
        if swept:
            axes.set_title(title, fontsize=size)
    by = f"Panels by {', '.join(axis.heading for axis in swept)}"
    return sheet.finished(short(by, sheet.width - 0.5, lines=2) if swept else None)


def keys_figure(study: Study, cell: dict[str, Any]) -> Figure:
    keys = [*cell["found"]][:_KEYS_DRAWN]
    sheet = Sheet(len(keys), 3 if len(keys) > 4 else 2, sharey=True)
    for axes, name in zip(sheet.panels, keys, strict=True):
        _draw_trials(axes, study, cell, name, cell["found"][name])
    sheet.drop_inner_ylabels()
    return sheet.finished()


def _trials_of(study: Study, cell: dict[str, Any]) -> pd.DataFrame:
    trials = study.trials
    assert trials is not None
    return trials[(trials["cell"] == cell["cell"]) & (trials["stage"] == "search")]


def _draw_trials(axes: Axes, study: Study, cell: dict[str, Any], across: str, at: float) -> None:
    trials, name = _trials_of(study, cell), objective_of(cell["search"])
    for eligible, style in ((0, _BEYOND), (1, _WITHIN)):
        some = trials[trials["eligible"] == eligible]
        _draw_points(axes, some[across], some[name], markersize=3, **style)
    fresh = study.summary.set_index("cell").loc[cell["cell"]]
    value, error = fresh.get(name, np.nan), fresh.get(f"{name}_se", np.nan)
    _draw_points(axes, [at], [value], marker="*", markersize=10, **_WINNER)
    if 0 < error < np.inf > value:
        drawing.bars(axes, [at], [value - 1.96 * error], [value + 1.96 * error], _WINNER["color"])
    finite = trials[name][np.isfinite(trials[name])]
    if 0 < _SPAN_FOR_A_LOG_SCALE * finite.min() < finite.max():
        scales.log_scale(axes, "y")
    if across != "trial" and at > 0 and spans_decades(*cell["search"]["vary"][across]):
        scales.log_scale(axes, "x")
    elif across == "trial" or isinstance(at, int):
        scales.plain_ticks(axes.xaxis, integer=True)
    axes.set(xlabel=short(label_of(study, across)), ylabel=short(label_of(study, name), 2.0))


def _finite(values: Any) -> Floats:
    return np.where(np.isinf(values), np.nan, values)


def _draw_points(axes: Axes, x: Any, y: Any, **style: Any) -> None:
    """Those that are infinite lie in a row above the frame."""
    drawing.line(axes, x, _finite(y), linestyle="none", **style)
    if len(beyond := np.asarray(x)[np.isposinf(y)]):
        above: dict[str, Any] = {
            "transform": axes.get_xaxis_transform(),
            "clip_on": False,
            "scaley": False,
        }
        axes.plot(beyond, [_ROW_OF_INFINITY] * len(beyond), linestyle="none", **above, **style)
        if not axes.texts:
            axes.text(
                -0.02, _ROW_OF_INFINITY, "∞", ha="right", va="center", transform=axes.transAxes
            )
