"""Each reading as the other signals predict it, by a model that saw no row near it in time."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.isotonic import IsotonicRegression
from sklearn.linear_model import Ridge
from threadpoolctl import threadpool_limits

from cpssim.audit.features import Lags, Signals
from cpssim.audit.learning import batches
from cpssim.numerics.arrays import Flags, Floats, Integers

_FOLDS = 10
MOST_ROWS, _LEAST_ROWS_FOR_TREES = 16_000, 400
_ROWS_A_WEIGHT = 20
_UNDER_THE_FLOOR = 0.3  # deviations of the readings
RIDGE_PENALTY = 3e-3  # for each row


def affordable_lags(signals: Signals, lags: int, rows: int) -> Lags:
    """As many of `lags` as so many rows can teach."""
    most = min(rows, MOST_ROWS) // (_ROWS_A_WEIGHT * signals.width) - 1
    return Lags(signals, min(lags, max(most, 0)))


def predicted(
    signals: Signals, lags: int, readings: Floats, clean: Flags, seed: int
) -> tuple[Floats, Floats]:
    """From the `clean` rows. They are cut into tenths, and each row is predicted from the nine
    that it does not lie in: by ridge regression on lags, and boosted trees on what that leaves.
    The second result is that of the ridge regression alone.
    """
    rng, count = np.random.default_rng(seed), int(clean.sum())
    folds = np.maximum(np.cumsum(clean) - 1, 0) * _FOLDS // count
    sample = np.sort(rng.choice(np.flatnonzero(clean), min(count, MOST_ROWS), replace=False))
    features = affordable_lags(signals, lags, count)
    wide, targets = features(sample).astype(float), readings[sample]
    low, high = np.quantile(targets, [0.002, 0.998])
    targets, (result, linear) = targets.clip(low, high), np.empty((2, len(readings)))
    with threadpool_limits(1, "openmp"):  # its threads wait by spinning
        for fold in range(_FOLDS):
            training = folds[sample] != fold
            ridge = Ridge(RIDGE_PENALTY * training.sum()).fit(wide[training], targets[training])
            trees, first = None, ridge.predict(wide[training]).clip(low, high)
            if training.sum() >= _LEAST_ROWS_FOR_TREES:
                trees = HistGradientBoostingRegressor(
                    max_iter=25,
                    learning_rate=0.25,
                    max_leaf_nodes=16,
                    max_bins=63,
                    early_stopping=False,
                    random_state=0,
                )
                trees.fit(
                    np.column_stack([signals(sample[training]), first]), targets[training] - first
                )
            for rows in filter(len, batches(np.flatnonzero(folds == fold))):
                linear[rows] = ridge.predict(features(rows))
                result[rows] = first = linear[rows].clip(low, high)
                if trees:
                    result[rows] += trees.predict(np.column_stack([signals(rows), first]))
    return result, linear


@dataclass(frozen=True, eq=False)
class Prediction:
    readings: Floats
    values: Floats
    linear: Floats
    clean: Integers
    """The rows that no check suspects, from which it was learnt."""
    even: bool = False
    """Whether all rows have one size, so that depths measure drops in the reading's own unit."""

    @cached_property
    def spread(self) -> float:
        """The deviation of the clean readings, without their wildest."""
        readings = self.readings[self.clean]
        return float(readings.clip(*np.quantile(readings, [0.005, 0.995])).std() or readings.std())

    @cached_property
    def sizes(self) -> Floats:
        """Each prediction's height above a base that lies just under the clean readings. Depths
        are shares of it: unlike the scale's zero, that base moves with the readings.
        """
        if self.even:
            return np.full(len(self.values), self.spread + 1e-300)
        floor = np.quantile(self.readings[self.clean], 0.01)
        return np.maximum(self.values - floor, 0) + _UNDER_THE_FLOOR * self.spread + 1e-300

    @cached_property
    def errors(self) -> Floats:
        """Prediction − reading, which is positive where the reading is too low."""
        return self.values - self.readings

    @property
    def skill(self) -> float:
        """The share of the clean readings' variance that it explains."""
        readings = self.readings[self.clean]
        return float(1 - np.mean((readings - self.values[self.clean]) ** 2) / (readings.var() or 1))

    def probability_above(self, level: float) -> Floats:
        """For each row: how often clean readings with a like prediction exceed `level`."""
        rows = self.clean[:: len(self.clean) // 100_000 + 1]
        curve = IsotonicRegression(out_of_bounds="clip")
        return np.asarray(
            curve.fit(self.values[rows], self.readings[rows] > level).predict(self.values)
        )


def resolution_of(readings: Floats) -> float:
    """The usual step between neighbouring values that occur."""
    levels = np.unique(readings[~np.isnan(readings)])
    return float(np.median(np.diff(levels))) if len(levels) > 1 else 0.0
