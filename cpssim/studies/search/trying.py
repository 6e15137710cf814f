"""Making the trials that searches ask for, on the study's own workers."""

import dataclasses
import hashlib
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from cpssim.errors import RunError, SettingError, WorkerKilled
from cpssim.scenario.model import Cell
from cpssim.scenario.search import Search
from cpssim.studies.running.batches import Batch, BatchResult, split_runs
from cpssim.studies.running.dispatcher import Dispatcher
from cpssim.studies.search.measuring import measure, needs_runs
from cpssim.studies.search.trial import PLAY_OFF, Request, Trial

PLAY_OFF_RUNS = 3  # times a trial's
_BATCHES_A_WORKER = 3


def seed_of(seed: int, stage: str) -> int:
    """All trials of a stage share their chance, and none of it with the cell that is reported."""
    return int.from_bytes(hashlib.sha256(f"{stage} {seed}".encode()).digest()[:7])


def runs_in(search: Search, stage: str) -> int:
    return needs_runs(search) * search.runs * (PLAY_OFF_RUNS if stage == PLAY_OFF else 1)


class Trying:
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
        """In any order, each as soon as it is done."""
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
        batches = [
            Batch(number, runs.start, len(runs), self._engines[request.cell], 0)
            for number, (request, cell) in self._under_way.items()
            for runs in split_runs(
                cell.system, range(cell.system.runs), self._engines[request.cell], fewest
            )
        ]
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
            for name in search.columns
            if name in numbers
        }
        return Trial(request, measured, fault)


def in_words(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} = {value}" for name, value in values.items())
