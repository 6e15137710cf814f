"""The searches of all cells, side by side, from the first trial to each one's winner."""

import math
from collections.abc import Callable, Generator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cpssim.scenario.model import Cell
from cpssim.scenario.search import Search, Values
from cpssim.studies.search.evaluation import Evaluator, needs_runs, runs_in, seed_of
from cpssim.studies.search.optimiser import Optimiser
from cpssim.studies.search.trial import PLAY_OFF, SEARCH, Journal, Request, Trial
from cpssim.studies.search.verdict import check_columns, check_eligible

# The best trial was also the luckiest, and the closest to a limit. So it meets challengers: for
# each of these gaps, the best trial that is so far from those chosen, as a share of a key's range.
_GAPS = (0.3, 0.2, 0.1, 0.05, 0.02)
_FIRST, _LAST = ("cell", "trial", "stage", "runs", "seed"), ("eligible", "fault")


def work_of(cell: Cell, stage: str | None = None) -> int:
    """The steps of one trial of a stage, or of the whole search. A bound counts as ten runs."""
    if cell.search is None:
        return 0
    if stage is None:
        play_off = needs_runs(cell.search) * (len(_GAPS) + 2) * work_of(cell, PLAY_OFF)
        return cell.search.trials * work_of(cell, SEARCH) + play_off
    return (runs_in(cell.search, stage) or 10) * cell.system.steps


class Searches:
    def __init__(self, cells: Sequence[Cell], journal: Journal, source: str) -> None:
        """`source` names the scenario in errors."""
        self.cells = {cell.index: cell for cell in cells if cell.search}
        self._journal, self._source = journal, source
        self.trials: dict[int, list[Trial]] = {index: [] for index in self.cells}
        self.winners: dict[int, Values] = {}
        self.work_done = 0

    @property
    def replayed(self) -> bool:
        """Whether the valid trials are just those of the journal, and so have the same winners."""
        valid = {one.request for trials in self.trials.values() for one in trials if not one.fault}
        return valid == self._journal.stored.keys()

    def run(self, evaluator: Evaluator, on_trial: Callable[[], None]) -> None:
        courses = {index: self._course(cell, evaluator) for index, cell in self.cells.items()}
        asked = {index: next(course) for index, course in courses.items()}
        while asked:
            requests = [request for wanted in asked.values() for request in wanted]
            stored = self._journal.stored
            done = {request: stored[request] for request in requests if request in stored}
            self.work_done += sum(work_of(self.cells[one.cell], one.stage) for one in done)
            for trial in evaluator.trials([request for request in requests if request not in done]):
                request = trial.request
                done[request] = trial
                self._journal.add(trial)
                self.work_done += work_of(self.cells[request.cell], request.stage)
                on_trial()
            for index, wanted in list(asked.items()):
                self.trials[index] += [done[request] for request in wanted]
                try:
                    asked[index] = courses[index].send([done[request] for request in wanted])
                except StopIteration:
                    del asked[index]

    def _course(
        self, cell: Cell, evaluator: Evaluator
    ) -> Generator[list[Request], list[Trial], None]:
        search, tried = cell.search, self.trials[cell.index]
        assert search is not None
        proposals = Optimiser(search).proposals(seed_of(cell.system.seed, "optimiser"))
        settings = next(proposals)
        while settings:
            trials = yield [Request(cell.index, SEARCH, values) for values in settings]
            check_columns(self._source, cell, tried, [*evaluator.columns])
            try:
                settings = proposals.send([trial.rank(search) for trial in trials])
            except StopIteration:
                settings = []
        check_eligible(self._source, cell, tried)
        best = _ranked(search, [trial for trial in tried if trial.is_eligible(search)])
        if needs_runs(search) and len(best) > 1:
            own = tried[0].request.values if tried[0].is_eligible(search) else None
            settings = finalists(search, [trial.request.values for trial in best], own)
            trials = yield [Request(cell.index, PLAY_OFF, values) for values in settings]
            best = _ranked(search, trials)
        self.winners[cell.index] = best[0].request.values
        spent = sum(work_of(cell, trial.request.stage) for trial in tried)
        self.work_done += work_of(cell) - spent


def finalists(search: Search, ranked: list[Values], own: Values | None) -> list[Values]:
    """The best setting, its challengers, and the scenario's `own` values if they are eligible."""
    points = np.array([search.point_of(values) for values in ranked])
    distance = np.abs(points - points[0]).max(axis=1)
    free = np.abs(points - search.point_of(own)).max(axis=1) >= min(_GAPS) if own else True
    places = [0]
    for gap in _GAPS:
        for place in np.flatnonzero(free & (distance >= gap))[:1]:
            places.append(place)
            distance = np.minimum(distance, np.abs(points - points[place]).max(axis=1))
    chosen = [ranked[place] for place in sorted(places)]
    return [*chosen, own] if own and own not in chosen else chosen


def _ranked(search: Search, trials: list[Trial]) -> list[Trial]:
    return sorted(trials, key=lambda trial: trial.rank(search))


def trials_table(searches: Searches) -> pd.DataFrame:
    rows: list[dict[str, Any]] = []
    for index, cell in searches.cells.items():
        search = cell.search
        assert search is not None
        for number, trial in enumerate(searches.trials[index]):
            stage, runs = trial.request.stage, runs_in(search, trial.request.stage)
            seed = seed_of(cell.system.seed, stage) if runs else 0
            row: dict[str, Any] = search.named(trial.request.values)
            for column in (name for name in search.columns if name not in search.ranges):
                value, error = trial.measured.get(column, (math.nan, math.nan))
                row |= {column: value, f"{column}_se": error}
            own = index, number, stage, runs, seed, int(trial.is_eligible(search)), trial.fault
            rows.append(row | dict(zip((*_FIRST, *_LAST), own, strict=True)))
    table = pd.DataFrame(rows)
    return table[[*_FIRST, *table.columns.drop([*_FIRST, *_LAST]), *_LAST]]
