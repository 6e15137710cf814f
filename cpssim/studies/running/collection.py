"""Gathering batch results into a study's tables, in bounded memory."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from cpssim.files.writing import plain
from cpssim.numerics.arrays import Floats
from cpssim.scenario.model import Cell
from cpssim.studies.results import rows
from cpssim.studies.results.curves import curve_columns, curve_steps
from cpssim.studies.results.rows import metric_columns, without_places
from cpssim.studies.results.trace import holds_whole_numbers, leading_bits
from cpssim.studies.running.batches import OPENING_STEPS, STRIP_STEPS, Batch, BatchResult
from cpssim.studies.statistics.bound import bound_of
from cpssim.studies.statistics.roc import CellRoc

_CELLS_WITH_A_STRIP = 64

Table = dict[str, np.ndarray]


class Collection:
    """Takes batches in order, and reduces each cell's curves as soon as the next cell begins."""

    def __init__(self, cells: Sequence[Cell], keep_trace: bool) -> None:
        self._cells, self._keep_trace = {cell.index: cell for cell in cells}, keep_trace
        self._rows: list[Table] = []
        self._curves: list[Table] = []
        self._traces: list[Table] = []
        self._rocs: list[Table] = []
        self.facts: dict[int, dict[str, Any]] = {cell.index: {} for cell in cells}
        """What the manifest learns about each cell from its runs."""
        self.failures: list[dict[str, Any]] = []
        self.metrics: dict[str, str] = {}
        self.redone = self._openings = 0
        self.cause: BaseException | None = None
        self._begin(cells[0].index)

    def _begin(self, cell: int) -> None:
        self._cell, self._count = cell, 0
        self._sum: Any = 0.0
        self._drift: Any = 0.0
        self._samples: list[Floats] = []
        self._cell_rows: list[Table] = []
        self._error_sum, self._unsafe = 0.0, 0
        self._roc = CellRoc()

    @property
    def score_so_far(self) -> str:
        """That of the cell under way, in words."""
        if self._count and self._cells[self._cell].system.dynamics:
            return f"unsafe in {self._unsafe:,} of {self._count:,} runs"
        error = self._error_sum / self._count if self._count else math.nan
        return "" if math.isnan(error) else f"mean squared error {error:.3g}"

    def add(self, batch: Batch, result: BatchResult) -> None:
        if batch.cell != self._cell:
            self._close_cell()
            self._begin(batch.cell)
        self.failures += [
            {"cell": batch.cell, "run": run, "error": error} for run, error in result.failures
        ]
        self.cause = self.cause or result.cause
        if not result.rows:
            return
        self._cell_rows.append(self._of_cell(result.rows))
        self._count += len(result.rows["run"])
        self._error_sum += result.rows["squared_error"].sum()
        self._unsafe += int(np.count_nonzero(result.rows.get("unsafe_share", ())))
        self._sum = self._sum + result.curve_sum
        self._drift = self._drift + result.drift_sum
        self._roc.add(result.peaks)
        if result.curve_samples.size:
            self._samples.append(result.curve_samples)
        if result.trace:
            self._add_trace(result.trace)

    def _of_cell(self, table: Table) -> Table:
        return {"cell": np.full(len(next(iter(table.values()))), self._cell), **table}

    def _add_trace(self, trace: Table) -> None:
        if self._keep_trace:
            self._traces.append(self._of_cell(trace))
        system = self._cells[self._cell].system
        if self._cell < _CELLS_WITH_A_STRIP:
            shown = (trace["step"] <= STRIP_STEPS) & (trace.get("sensor", 1) == 1)
            first = {name: column[shown] for name, column in trace.items()}
            self.facts[self._cell]["first_bits"] = {
                name: "".join("." if bit is None else f"{bit:.0f}" for bit in plain(bits))
                for name, bits in leading_bits(system.setup.sensors[0], first).items()
            }
            if (width := system.setup.sensors[0].width) > 1:
                self.facts[self._cell]["word_bits"] = width
        if system.rules and self._openings < _CELLS_WITH_A_STRIP:
            self._openings, sensor = self._openings + 1, min(system.rules)
            shown = (trace["step"] <= OPENING_STEPS) & (trace.get("sensor", 1) == sensor + 1)
            opening: dict[str, Any] = {name: trace[name][shown] for name in ("y", "threshold")}
            opening["sensor"] = system.sensors[sensor].name if len(system.sensors) > 1 else None
            self.facts[self._cell]["opening"] = opening

    def _close_cell(self) -> None:
        keys = without_places(key for table in self._cell_rows for key in table)
        self._rows += [{keys.get(k, k): v for k, v in table.items()} for table in self._cell_rows]
        self._rocs += map(self._of_cell, self._roc.tables())
        system = self._cells[self._cell].system
        steps = curve_steps(system.steps)
        bound = bound_of(system, steps)
        least = np.full(len(steps), np.nan) if bound.mse is None else bound.mse
        self.facts[self._cell] |= {"mse_bound": float(least[-1]), "no_bound_because": bound.reason}
        if self._count:
            mean = self._sum / self._count
            samples = self._samples or [mean[None] * np.nan]
            truth = system.truth(steps) + self._drift / self._count
            self.facts[self._cell]["theta"] = truth[-1]
            table = curve_columns(system, mean, samples, truth) | {"mse_bound": least}
            self._curves.append(self._of_cell(table))

    def finish(self) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame | None]:
        """The runs, the curves, and the trace if it was asked for."""
        self._close_cell()
        empty = {name: np.zeros(0) for name in rows.COLUMNS if "#" not in name}
        table = joined(self._rows or [empty])
        self.redone = int(np.count_nonzero(~np.isnan(table.pop(rows.REDONE, np.zeros(0)))))
        self.metrics = metric_columns(table, self._cells[self._cell].labels)
        kept = rows.in_order([name for name in table if name not in self.metrics.values()])
        runs = typed_runs({self.metrics.get(name, name): table[name] for name in kept})
        curves = _stacked(self._curves or [dict.fromkeys(("cell", "step"), np.zeros(0, int))])
        trace = typed_trace(joined(self._traces)) if self._traces else None
        return runs, curves, trace

    def roc(self) -> pd.DataFrame | None:
        """After `finish`, the table of roc.csv; None if no detector has a curve."""
        return _stacked(self._rocs) if self._rocs else None


def _stacked(tables: list[Table]) -> pd.DataFrame:
    return pd.DataFrame(joined(tables), copy=False)


def joined(tables: Sequence[Table]) -> Table:
    """Tables one below another, in the column order of the widest, with gaps left empty."""
    widest_first = [max(tables, key=len), *tables]
    names = dict.fromkeys(name for table in widest_first for name in table)
    gaps = [np.broadcast_to(np.nan, len(next(iter(table.values())))) for table in tables]
    return {
        name: np.concatenate([t.get(name, gap) for t, gap in zip(tables, gaps, strict=True)])
        for name in names
    }


def typed_runs(runs: pd.DataFrame | Table) -> pd.DataFrame:
    return _typed(runs, [name for name in runs if rows.is_whole(name)])


def typed_trace(trace: pd.DataFrame | Table) -> pd.DataFrame:
    return _typed(trace, [name for name in trace if holds_whole_numbers(name)])


def _typed(table: pd.DataFrame | Table, whole: list[str]) -> pd.DataFrame:
    """Counts and bits as integers, unless gaps make them floats."""
    columns = {name: np.asarray(column, float) for name, column in table.items()}
    for name in whole:
        if np.all(columns[name] == columns[name].round()):
            columns[name] = columns[name].astype(np.int64)
    return pd.DataFrame(columns, index=getattr(table, "index", None))
