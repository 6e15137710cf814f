"""Which values a search tries next: a spread over the ranges, and then CMA-ES from the best.

Only the order of the trials counts, so the objective's scale and its outliers do not matter.
"""

import itertools
import math
from collections.abc import Generator, Iterable

import numpy as np

from cpssim.scenario.search import Search, Values

Rank = tuple[float, ...]
"""The lesser is the better."""
Proposals = Generator[list[Values], list[Rank], None]

WORST: Rank = (math.inf,)
_OPENING = 0.3  # of the trials
_RIM = 0.1  # the cube reaches this far past each end of a range, so that the ends get tried
_WIDEST_STEP, _FINEST_STEP = 0.3, 0.002  # as shares of a range
_FEW_KEYS = 3
_MOST_STARTS, _STALE_GENERATIONS = 50, 3


class Optimiser:
    def __init__(self, search: Search) -> None:
        self._search = search
        self._low, self._high = np.array([*search.ranges.values()], float).T
        self._ranks: dict[Values, Rank] = {}

    def proposals(self, seed: int) -> Proposals:
        """Yield settings that can be tried side by side, and be sent their ranks."""
        from scipy.stats import qmc  # slow to import, as is cmaes

        search, rng = self._search, np.random.default_rng(seed)
        yield from self._try([search.start])
        if all(search.whole) and (self._high - self._low + 1).prod() <= search.trials:
            grid = itertools.product(*map(np.arange, self._low, self._high + 1))
            yield from self._try(search.rounded(map(float, point)) for point in grid)
            return
        count, size = math.ceil(_OPENING * search.trials), len(search.ranges)
        spread = qmc.Sobol(size, seed=rng).random_base2(math.ceil(math.log2(count)))[:count]
        spread = spread * (1 + 2 * _RIM) - _RIM
        if size > _FEW_KEYS:  # every other point leaves half of its keys as the scenario has them
            left = (rng.random(spread.shape) < 0.5) & (np.arange(count) % 2 == 1)[:, None]
            spread = np.where(left, search.point_of(search.start), spread)
        yield from self._try(map(search.values_at, spread))
        step = min(count ** (-1 / size), _WIDEST_STEP)
        for _ in range(_MOST_STARTS):
            yield from self._descend(step, int(rng.integers(2**32)))
            step = min(1.5 * step, _WIDEST_STEP)

    def _descend(self, step: float, seed: int) -> Proposals:
        """Until the trials are spent, or the steps find nothing new."""
        from cmaes import CMA

        centre = self._search.point_of(min(self._ranks, key=self._ranks.__getitem__))
        cube = np.tile([-_RIM, 1 + _RIM], (len(centre), 1))
        strategy, stale = CMA(centre, step, cube, seed=seed), 0
        while len(self._ranks) < self._search.trials and stale < _STALE_GENERATIONS:
            points = [strategy.ask() for _ in range(strategy.population_size)]
            settings, before = list(map(self._search.values_at, points)), len(self._ranks)
            yield from self._try(settings)
            ranks = [self._ranks.get(values, WORST) for values in settings]
            order = sorted(range(len(points)), key=ranks.__getitem__)
            strategy.tell([(points[index], place) for place, index in enumerate(order)])
            moving = np.ptp(np.clip(points, 0, 1), axis=0).max() > _FINEST_STEP
            stale = 0 if moving and len(self._ranks) > before else stale + 1

    def _try(self, settings: Iterable[Values]) -> Proposals:
        new = [values for values in dict.fromkeys(settings) if values not in self._ranks]
        if new := new[: self._search.trials - len(self._ranks)]:
            self._ranks.update(zip(new, (yield new), strict=True))
