"""Evaluating the trials that searches ask for, on the study's own workers."""

import dataclasses
import hashlib
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from cpssim.errors import RunError, SettingError, WorkerKilled
from cpssim.scenario.model import Cell
from cpssim.scenario.search import Search
from cpssim.studies.results.manifest import described_cell
from cpssim.studies.results.rows import TRAFFIC, metric_columns, without_places
from cpssim.studies.running.batches import Batch, BatchResult, split_runs
from cpssim.studies.running.collection import Table, joined
from cpssim.studies.running.dispatcher import Dispatcher
from cpssim.studies.search.trial import PLAY_OFF, TIE_BREAKS, Request, Trial
from cpssim.studies.statistics.bound import bound_of, probes_per_measurement
from cpssim.studies.statistics.summary import (
    coverage_row,
    detection_row,
    harm_row,
    means_row,
    summary_row,
)

PLAY_OFF_RUNS = 3  # times a trial's
_BATCHES_A_WORKER = 3


def seed_of(seed: int, stage: str) -> int:
    """The seed that all trials of a stage share. It differs from that of the reported cell."""
    return int.from_bytes(hashlib.sha256(f"{stage} {seed}".encode()).digest()[:7])


def runs_in(search: Search, stage: str) -> int:
    return needs_runs(search) * search.runs * (PLAY_OFF_RUNS if stage == PLAY_OFF else 1)


class Evaluator:
    def __init__(
        self,
        cells: Sequence[Cell],
        engines: Mapping[int, str],
        dispatcher: Dispatcher,
        workers: Callable[[], int],
    ) -> None:
        self._cells, self._engines = {cell.index: cell for cell in cells}, engines
        self._dispatcher, self._workers = dispatcher, workers
        self._numbers = itertools.count()
        self._under_way: dict[int, tuple[Request, Cell]] = {}
        self.columns: dict[str, None] = {}
        """The names of all that a search could have asked for."""

    def trials(self, requests: Sequence[Request]) -> Iterator[Trial]:
        """Make the trials, and yield each as soon as it is done, in any order."""
        with_runs = []
        for request in requests:
            try:
                cell = self._cell_for(request)
            except SettingError as error:
                yield Trial(request, {}, str(error))
                continue
            if runs_in(self._search_of(request), request.stage):
                with_runs.append((request, cell))
            else:
                yield self._trial(request, cell, [])
        try:
            yield from self._by_runs(with_runs)
        except WorkerKilled as error:
            request, cell = self._under_way[error.cell]
            raise RunError(
                f"In the search of cell {request.cell}, at {in_words(cell.found)} and seed = "
                f"{cell.system.seed}, run {error.run} {error.what}"
            ) from error

    def _by_runs(self, wanted: list[tuple[Request, Cell]]) -> Iterator[Trial]:
        self._under_way = dict(zip(self._numbers, wanted, strict=False))
        fewest = math.ceil(_BATCHES_A_WORKER * self._workers() / max(len(wanted), 1))
        batches = []
        for number, (request, cell) in self._under_way.items():
            engine = self._engines[request.cell]
            for runs in split_runs(cell.system, range(cell.system.runs), engine, fewest):
                batches.append(Batch(number, runs.start, len(runs), engine, 0))
        self._dispatcher.systems = {at: cell.system for at, (_, cell) in self._under_way.items()}
        results: list[BatchResult] = []
        for batch, result in self._dispatcher.results(batches):
            request, cell = self._under_way[batch.cell]
            results.append(result)
            if batch.first_run + batch.runs == cell.system.runs:
                yield self._trial(request, cell, results)
                results = []

    def _search_of(self, request: Request) -> Search:
        search = self._cells[request.cell].search
        assert search is not None
        return search

    def _cell_for(self, request: Request) -> Cell:
        cell, search = self._cells[request.cell], self._search_of(request)
        sizes = {}
        if runs := runs_in(search, request.stage):
            sizes = {"runs": runs, "seed": seed_of(cell.system.seed, request.stage)}
        system = search.system_at(request.values, **sizes)
        return dataclasses.replace(cell, system=system, found=search.named(request.values))

    def _trial(self, request: Request, cell: Cell, results: list[BatchResult]) -> Trial:
        for _, failure in (failure for result in results for failure in result.failures):
            return Trial(request, {}, failure, failed=True)
        search = self._search_of(request)
        row, fault = measure(search, cell, [result.rows for result in results])
        numbers = {name: value for name, value in row.items() if isinstance(value, int | float)}
        self.columns |= dict.fromkeys(numbers)
        measured = {
            name: (float(numbers[name]), float(numbers.get(f"{name}_se", 0.0)))
            for name in (*search.columns, *(TIE_BREAKS.values() if cell.system.dynamics else ()))
            if name in numbers
        }
        return Trial(request, measured, fault)


def in_words(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} = {value}" for name, value in values.items())


def needs_runs(search: Search) -> bool:
    return not {*search.columns} <= {"mse_bound", "probes_per_measurement", *search.ranges}


def measure(search: Search, cell: Cell, batches: Sequence[Table]) -> tuple[dict[str, Any], str]:
    """A row of the summary, from a trial's runs if it has any; and why it lacks a bound."""
    system, row, reason = cell.system, dict(cell.found), ""
    if batches:
        row |= _from_runs(cell, batches)
    elif "probes_per_measurement" in search.columns:
        row["probes_per_measurement"] = probes_per_measurement(system)
    if "mse_bound" in search.columns:
        bound = bound_of(system, np.array([system.steps]))
        row["mse_bound"] = math.nan if bound.mse is None else float(bound.mse[-1])
        reason = f"There is no bound, as {bound.reason}." if bound.reason else ""
    return with_empty_rates(row, cell), reason


def with_empty_rates(row: Mapping[Any, Any], cell: Cell) -> dict[str, Any]:
    """The row with 0 for detection and false-alarm rates that are undefined, so that it ranks.

    An attack that gives the detectors nothing to find is detected in no run, and one that they
    should find from the start leaves no time for a false alarm.
    """
    rates = ("detection_rate", "false_alarm_rate") if cell.system.detectors else ()
    return {
        name: 0.0 if name.startswith(rates) and math.isnan(value) else value
        for name, value in row.items()
    }


def _from_runs(cell: Cell, batches: Sequence[Table]) -> dict[str, Any]:
    runs = joined(batches)
    keys = without_places(runs)
    metrics = metric_columns(
        [*keys.values(), *runs.keys() - keys.keys()], [*cell.labels, *cell.found]
    )
    facts = described_cell(cell, "", None)
    row = summary_row(facts, runs) | detection_row(facts, runs) | coverage_row(facts, runs)
    row |= harm_row(facts, runs)
    row |= {"cut_off": facts["cut_off"]} if "cut_off" in facts else {}
    runs |= {metrics[key]: runs[name] for name, key in keys.items()}
    names = "bits_flipped", "bits_dropped", "links_right", *TRAFFIC, *metrics.values()
    row |= means_row(runs, (name for name in names if name in runs))
    return row
