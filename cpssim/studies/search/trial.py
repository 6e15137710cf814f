"""One setting that a search has tried, how it ranks, and the journal of such trials on disk."""

import json
import math
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from cpssim.errors import RunError
from cpssim.files.hints import hint_for
from cpssim.scenario.search import Search, Values
from cpssim.studies.search.optimiser import WORST, Rank

SEARCH, PLAY_OFF = "search", "play-off"
"""The stages: the optimiser's trials, and then some of the best again, on other seeds."""
TIE_BREAKS = dict.fromkeys(("state_mse_median", "control_cost_median"), "unsafe_share")
TIE_BREAKS |= dict.fromkeys(
    ("unsafe_share", "unsafe_rate", "divergence_rate", "diverged"), "control_cost_median"
)
"""For a state's harms: the other harm, which still leads somewhere while this one is 0 or ∞."""


class Request(NamedTuple):
    cell: int
    stage: str
    values: Values


class Trial(NamedTuple):
    request: Request
    measured: dict[str, tuple[float, float]]
    """The value and the standard error of each column that the search names and the runs gave."""
    fault: str = ""
    """Why the setting is invalid or has no bound, or why a run of it failed."""
    failed: bool = False
    """Whether the fault is that a run failed."""

    def value(self, column: str) -> float:
        return self.measured.get(column, (math.nan,))[0]

    def excess(self, search: Search, errors: float = 0.0) -> float:
        """How far it is beyond the limits, with so many standard errors against it."""
        total = 0.0
        for column, limit in search.limits.items():
            value, error = self.measured.get(column, (math.nan, 0.0))
            total += limit.excess(value, errors * error if error > 0 else 0.0)
        return total

    def is_eligible(self, search: Search) -> bool:
        return not (self.fault or self.excess(search) or math.isnan(self.value(search.objective)))

    def rank(self, search: Search) -> Rank:
        """First those within the limits by a standard error, then the rest by their distance."""
        score = search.sign * self.value(search.objective)
        if self.fault or math.isnan(score):
            return WORST
        excess, harms = self.excess(search), {name: v for name, (v, _) in self.measured.items()}
        # Beyond a limit by an infinite amount, a later divergence is the way back.
        back = harms.get("unsafe_share", 0.0) if math.isinf(excess) else 0.0
        tie = search.sign * harms.get(TIE_BREAKS.get(search.objective, ""), 0.0)
        return 0, excess, back, self.excess(search, errors=1) > 0, score, tie


class Journal:
    """A line of JSON for each trial that has no fault. With no folder, nothing is kept.

    To resume a search, the optimiser is run again, and is answered from here as far as possible.
    """

    def __init__(self, folder: Path | None) -> None:
        self._path = folder / "parts" / "trials.jsonl" if folder else None
        self.stored: dict[Request, Trial] = {}
        for line in self._lines():
            with suppress(ValueError, TypeError, AttributeError):  # cut short, and so tried again
                (cell, stage, values), measured = json.loads(line)
                request = Request(cell, stage, tuple(values))
                pairs = {name: (float(mean), float(se)) for name, (mean, se) in measured.items()}
                self.stored[request] = Trial(request, pairs)

    def _lines(self) -> list[bytes]:
        with suppress(OSError):
            return self._path.read_bytes().splitlines() if self._path else []
        return []

    def add(self, trial: Trial) -> None:
        if self._path is None or trial.fault:
            return
        try:
            self._path.parent.mkdir(exist_ok=True)
            with self._path.open("a", encoding="ascii") as file:
                file.write("\n" + json.dumps(trial[:2]))
        except OSError as error:
            hint = hint_for(error, "Check the path and the disk.")
            raise RunError(f"{self._path}: cannot be written ({error.strerror}). {hint}") from error
