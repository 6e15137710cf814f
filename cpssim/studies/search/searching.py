"""The searches of all cells, side by side, from the first trial to each one's winner."""

from collections.abc import Callable, Generator, Sequence

from cpssim.scenario.model import Cell
from cpssim.scenario.search import Search, Values
from cpssim.studies.search.journal import Journal
from cpssim.studies.search.measuring import needs_runs
from cpssim.studies.search.optimiser import Optimiser
from cpssim.studies.search.trial import PLAY_OFF, SEARCH, Request, Trial
from cpssim.studies.search.trying import Trying, runs_in, seed_of
from cpssim.studies.search.verdict import check_columns, check_eligible

# The best trial was also the luckiest, and the closest to a limit. So these places compete again,
# and the scenario's own values with them.
_FINALISTS = (1, 2, 3, 5, 9, 17)


def work_of(cell: Cell, stage: str | None = None) -> int:
    """The steps of one trial of a stage, or of the whole search. A bound counts as ten runs."""
    if cell.search is None:
        return 0
    if stage is None:
        play_off = needs_runs(cell.search) * (len(_FINALISTS) + 1) * work_of(cell, PLAY_OFF)
        return cell.search.trials * work_of(cell, SEARCH) + play_off
    return (runs_in(cell.search, stage) or 10) * cell.system.steps


class Searching:
    def __init__(self, cells: Sequence[Cell], journal: Journal, source: str) -> None:
        """`source` names the scenario in errors."""
        self.cells = {cell.index: cell for cell in cells if cell.search}
        self._journal, self._source = journal, source
        self.trials: dict[int, list[Trial]] = {index: [] for index in self.cells}
        self.winners: dict[int, Values] = {}
        self.work_done = 0
        self.replayed = True
        """Whether every sound trial came from the journal."""

    def run(self, trying: Trying, on_trial: Callable[[], None]) -> None:
        courses = {index: self._course(cell, trying) for index, cell in self.cells.items()}
        asked = {index: next(course) for index, course in courses.items()}
        while asked:
            requests = [request for wanted in asked.values() for request in wanted]
            stored = self._journal.stored
            done = {request: stored[request] for request in requests if request in stored}
            self.work_done += sum(work_of(self.cells[one.cell], one.stage) for one in done)
            for trial in trying.trials([request for request in requests if request not in done]):
                request = trial.request
                done[request], self.replayed = trial, self.replayed and bool(trial.fault)
                self._journal.add(trial)
                self.work_done += work_of(self.cells[request.cell], request.stage)
                on_trial()
            for index, wanted in list(asked.items()):
                self.trials[index] += [done[request] for request in wanted]
                try:
                    asked[index] = courses[index].send([done[request] for request in wanted])
                except StopIteration:
                    del asked[index]

    def _course(self, cell: Cell, trying: Trying) -> Generator[list[Request], list[Trial], None]:
        search, tried = cell.search, self.trials[cell.index]
        assert search is not None
        proposals = Optimiser(search).proposals(seed_of(cell.system.seed, "optimiser"))
        settings = next(proposals)
        while settings:
            trials = yield [Request(cell.index, SEARCH, values) for values in settings]
            check_columns(self._source, cell, tried, [*trying.columns])
            try:
                settings = proposals.send([trial.rank(search) for trial in trials])
            except StopIteration:
                settings = []
        check_eligible(self._source, cell, tried)
        best = _ranked(search, [trial for trial in tried if trial.is_eligible(search)])
        if needs_runs(search) and len(best) > 1:
            finalists = [best[place - 1] for place in _FINALISTS if place <= len(best)]
            finalists += [tried[0]] if tried[0].is_eligible(search) else []
            again = dict.fromkeys(trial.request._replace(stage=PLAY_OFF) for trial in finalists)
            trials = yield [*again]
            best = _ranked(search, trials)
        self.winners[cell.index] = best[0].request.values
        spent = sum(work_of(cell, trial.request.stage) for trial in tried)
        self.work_done += work_of(cell) - spent


def _ranked(search: Search, trials: list[Trial]) -> list[Trial]:
    return sorted(trials, key=lambda trial: trial.rank(search))
