"""A plant's state beside its estimate, the safe set, the attack and the alarms; and the harm."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from cpssim.numerics.arrays import Floats
from cpssim.report.common import drawing, scales
from cpssim.report.common.labels import short, short_labels
from cpssim.report.common.page import Plot, Section
from cpssim.report.common.rounding import percent
from cpssim.report.common.sheet import Sheet, requested_width
from cpssim.report.common.style import note_points, points
from cpssim.report.study.cells import StoredCell, names_of, overlaid, overlaid_with, stored_cells
from cpssim.report.study.figures import timelines
from cpssim.report.study.figures.timelines import Cells, timeline_figure
from cpssim.report.study.headings import HEADINGS
from cpssim.studies.results.curves import CURVED_PARAMETERS
from cpssim.studies.results.study import Study

_CELLS_DRAWN, _STATES_DRAWN, _PLANTS_DRAWN = 4, 6, 3
_LEAST_COLUMN_INCHES, _NARROW_INCHES = 1.1, 2.0
_NEAR = 8  # a bound is framed within so many times the spread of the state
_UNSAFE: dict[str, Any] = {"color": "#B2182B", "alpha": 0.13, "linewidth": 0, "zorder": 0.6}
_MARK: dict[str, Any] = {"linestyle": "none", "gid": "reference", "clip_on": False, "zorder": 4}
_OF_THETA = (
    *("estimates", "parameters", "error", "regret", "response", "arena-error", "arena-coverage"),
    *("tracking", "tracking-spread", "sweep-tracking"),
)
_OF_A_STATE = ("state", "harm", "sweep-cost", "sweep-unsafe", "arena-cost", "arena-unsafe")


def state_section(study: Study) -> Section:
    cells, selection = overlaid_with(study, lambda cell: cell.has_state)
    if not cells:
        return Section("State", [])
    caption = (
        "The share of runs that are outside the safe set or have diverged, and the squared "
        "distance from the estimate to the state. A run that diverged keeps its last error."
    )
    figure = partial(timeline_figure, cells, [_draw_unsafe, _draw_error])
    harm = Plot("harm", figure, caption + timelines.bands_note(cells) + selection)
    return Section("State", [*state_plots(study), harm])


def why_missing(study: Study, name: str) -> str:
    """The reason, if the study lacks a figure for having a state or for having none."""
    states = ["state" in cell for cell in study.manifest["cells"]]
    if all(states) and name in _OF_THETA:
        return "Its centre estimates a state and not a θ, which 'state' and 'harm' show. "
    if not any(states) and name in _OF_A_STATE:
        return 'Its centre estimates a θ. For a state, choose an estimator such as "filter". '
    return ""


def shows_all(study: Study) -> bool:
    """Whether one figure of the state holds every cell."""
    cells = stored_cells(study)
    return len(cells) <= _columns() and [*map(len, _by_plant(cells))] == [len(cells)]


def _columns() -> int:
    return int(np.clip(requested_width(10) / _LEAST_COLUMN_INCHES, 1, _CELLS_DRAWN))


def _by_plant(cells: Cells) -> list[list[StoredCell]]:
    """The cells that have a state, in groups that can share their axes."""
    groups: dict[tuple[str, ...], list[StoredCell]] = {}
    for cell in (cell for cell in cells if cell.has_state):
        groups.setdefault(tuple(cell.facts["state"]["names"]), []).append(cell)
    return [*groups.values()]


def state_plots(study: Study) -> Iterator[Plot]:
    for group in _by_plant(stored_cells(study))[:_PLANTS_DRAWN]:
        cells = _cells_drawn(overlaid(study, group)[0])
        states, count = _states_drawn(cells), len(group[0].facts["state"]["names"])
        caption = (
            "The lines and marks are of each cell's first run, at the stored steps only, which can "
            "miss fast changes. The line of a run that diverges ends as it leaves the frame, and "
            "the band ends once one run in twenty is on its way to diverge."
        )
        if len(states) < count:
            caption += f" Shown: {len(states)} of {count} states, those with bounds first."
        if len(cells) < len(study.manifest["cells"]):
            shown = ", ".join(str(cell.index) for cell in cells)
            caption += f" Cells shown: {shown}. Result.plot draws any others."
        yield Plot("state", partial(_state_figure, cells, states), caption)


def _cells_drawn(cells: Cells) -> list[StoredCell]:
    """As many as there is room for: the first, the one that is longest unsafe, and the next."""
    worst = max(cells, key=lambda cell: float(cell.runs["unsafe_share"].mean()))
    chosen = [*dict.fromkeys([cells[0], worst, *cells])][: _columns()]
    return sorted(chosen, key=lambda cell: cell.index)


def _safe(cell: StoredCell) -> Floats:
    """A row a state, with NaN for an open side."""
    safe = np.array(cell.facts["state"]["safe"], float)
    return np.where(np.isinf(safe), np.nan, safe)


def _states_drawn(cells: Cells) -> list[int]:
    free = np.all([np.isnan(_safe(cell)).all(axis=1) for cell in cells], axis=0)
    return sorted(np.argsort(free[:CURVED_PARAMETERS], kind="stable")[:_STATES_DRAWN].tolist())


def _state_figure(cells: Cells, states: list[int]) -> Figure:
    sheet = Sheet(
        len(states) * len(cells),
        len(cells),
        width=min(4.2 + 2.2 * len(cells), 10.5),
        least=0,
        height=lambda rows, wide: 1.1 + rows * float(np.clip(wide / 2, 0.95, 1.3)) + 0.6 / rows,
    )
    grid = np.array(sheet.panels, object).reshape(len(states), len(cells))
    for row, state in zip(grid, states, strict=True):
        limits = _frame(cells, state)
        for axes, cell in zip(row, cells, strict=True):
            _draw_state(axes, cell, state, limits)
            if sheet.panel_width < _NARROW_INCHES:  # the last tick would meet the next panel's
                axes.xaxis.set_major_locator(MaxNLocator(2, integer=True, prune="upper"))
            _draw_safe_set(axes, *_safe(cell)[state])
            _draw_events(axes, cell, first_row=state == states[0])
            axes.tick_params(labelleft=axes is row[0], labelbottom=state == states[-1])
        row[0].set_ylabel(short(cells[0].facts["state"]["names"][state], 1.6))
    size, room = points("legend.fontsize"), (sheet.width - 0.8) / len(cells) - 0.1
    names = short_labels(names_of(cells), room, 3, size)
    for axes, bottom, cell, name in zip(grid[0], grid[-1], cells, names, strict=True):
        unsafe = f"{percent((cell.runs['unsafe_share'] > 0).mean())} of runs unsafe"
        lines = [name] * (len(cells) > 1) + [unsafe] * (cell.count > 1)
        axes.set_title("\n".join(lines), fontsize=size, pad=9)
        bottom.set_xlabel(timelines.shown(cells, "step"))
    return timelines.titled(sheet, cells)


def _of_the_first_run(cell: StoredCell, quantity: str) -> Floats:
    """NaN after it has diverged."""
    return np.where(cell.curve("diverged_first") == 1, np.nan, cell.curve(f"{quantity}_first"))


def _lost_at(cell: StoredCell) -> Floats:
    """For each run that diverged, a step at which it was on its way there; ∞ for the others.

    That is when it left the safe set, or else halfway from the attack's start to its end.
    """
    end, unsafe = cell.runs["last_step"], cell.runs["first_unsafe_step"]
    start = cell.facts["attack_start"] or 0
    halfway = np.maximum((end + np.where(end > start, start, 0)) / 2, 1)
    return np.where(cell.runs["diverged"] == 1, np.where(unsafe <= end, unsafe, halfway), np.inf)


def _band(cell: StoredCell, state: int) -> list[Floats]:
    """The middle 90% of runs, until those that diverge could reach its edges."""
    gone = cell.curve("step") > np.sort(_lost_at(cell))[cell.count // 20]
    edges = (cell.curve(f"state_{state + 1}_true_{edge}") for edge in ("q05", "q95"))
    return [np.where(gone, np.nan, edge) for edge in edges]


def _frame(cells: Cells, state: int) -> tuple[float, float]:
    """Limits that hold the state and the bounds near it, but no run on its way to diverge."""
    shown, bounds = [], np.concatenate([_safe(cell)[state] for cell in cells])
    for cell in cells:
        held = cell.curve("step") <= _lost_at(cell)[0]
        shown += [cell.curve(f"state_{state + 1}{name}_first")[held] for name in ("", "_true")]
        shown += _band(cell, state)
    values = drawing.drawable(np.concatenate(shown))
    low, high = np.nanmin(values), np.nanmax(values)
    spread, bounds = high - low, bounds[~np.isnan(bounds)]
    if not np.isnan([_safe(cell)[state] for cell in cells]).any():
        beyond = np.ptp(bounds) / 2
        low, high = np.clip([low, high], bounds.min() - beyond, bounds.max() + beyond)
    near = bounds[(low - _NEAR * spread <= bounds) & (bounds <= high + _NEAR * spread)]
    low, high = min(low, *near, high), max(high, *near, low)
    margin = 0.16 * (high - low) or abs(high) / 10 or 1.0
    return low - margin, high + margin


def _draw_state(axes: Axes, cell: StoredCell, state: int, limits: tuple[float, float]) -> None:
    steps, lost = cell.curve("step"), _lost_at(cell)[0]
    for index, (suffix, label) in enumerate((("_true", "state"), ("", "estimate"))):
        values = _of_the_first_run(cell, f"state_{state + 1}{suffix}")
        # A run that is lost may swing through the frame, so its line ends as it first leaves.
        left = (steps > lost) & ((values < limits[0]) | (values > limits[1]))
        values[left.cumsum() - left > 0] = np.nan
        style = drawing.series_style(index) | {"linewidth": 0.9, "zorder": 2.5 - index / 10}
        drawing.line(axes, steps, values, label, **style)
    shade = {"color": drawing.series_style(0)["color"], "alpha": 0.2}
    low, high = _band(cell, state)
    drawing.band(axes, steps, low, high, "middle 90% of runs", **shade)
    axes.set(xlim=(0, steps[-1] if steps[-1] >= 10 else steps[-1] + 1), ylim=limits)
    scales.plain_ticks(axes.xaxis, integer=True)
    scales.plain_ticks(axes.yaxis)
    axes.grid(False)


def _draw_safe_set(axes: Axes, low: float, high: float) -> None:
    """Shade what lies outside it, and state a bound that lies outside the frame."""
    bottom, top = axes.get_ylim()
    for bound, edge, sign in ((low, bottom, -1), (high, top, 1)):
        if sign * bound < sign * edge:
            axes.axhspan(bound, edge, label="unsafe", **_UNSAFE)
            axes.axhline(bound, color=_UNSAFE["color"], linewidth=0.6, zorder=1)
    if low <= bottom or high >= top:
        place: dict[str, Any] = {"ha": "right", "va": "top", "transform": axes.transAxes}
        text = f"safe: {low:.3g} to {high:.3g}".replace("nan to", "≤")
        text = (f"safe: ≥ {low:.3g}" if np.isnan(high) else text).replace("-", "−")
        axes.text(
            0.98, 1, text, color=_UNSAFE["color"], size=note_points(), in_layout=False, **place
        )


def _draw_events(axes: Axes, cell: StoredCell, first_row: bool) -> None:
    steps, run = cell.curve("step"), {name: values[0] for name, values in cell.runs.items()}
    for start, stop in cell.facts["state"]["attack_windows"]:
        if start <= steps[-1] and (start > 1 or (stop or np.inf) < steps[-1]):
            axes.axvspan(start, stop or steps[-1], label="attack", zorder=0.5, **drawing.SHADE)
    if run["alarm_step"] > 0:
        axes.axvline(run["alarm_step"], label="first alarm", **drawing.REFERENCE)
    above: dict[str, Any] = _MARK | {
        "transform": axes.get_xaxis_transform(),
        "scalex": False,
        "scaley": False,
    }
    if first_row and len(hit := steps[_of_the_first_run(cell, "tampered") > 0]):
        tick: dict[str, Any] = {"marker": 2, "ms": 5, "mew": 0.6, "color": "#555555"}
        axes.plot(hit, [1] * len(hit), label="bits tampered with", **tick, **above)
    if run["diverged"] == 1:
        cross: dict[str, Any] = {"marker": "X", "ms": 7, "mew": 0, "color": _UNSAFE["color"]}
        axes.plot(run["last_step"], 0.5, label="diverged", **cross, **above)


def _draw_unsafe(axes: Axes, cells: Cells) -> None:
    timelines.draw_shares(axes, cells, "unsafe", "runs unsafe at that step")


def _draw_error(axes: Axes, cells: Cells) -> None:
    timelines.draw_medians(axes, cells, "squared_error")
    timelines.finish(axes, cells, HEADINGS["state_mse"].drawn, "y")
