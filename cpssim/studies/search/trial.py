"""One setting that a search has tried, and how it ranks."""

import math
from typing import NamedTuple

from cpssim.scenario.search import Search, Values
from cpssim.studies.search.optimiser import WORST, Rank

SEARCH, PLAY_OFF = "search", "play-off"
"""The stages: the optimiser's trials, and then some of the best again, on other seeds."""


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
    """Whether it is the last of those."""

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
        return 0, self.excess(search), self.excess(search, errors=1) > 0, score
