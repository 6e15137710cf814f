"""Each reading as the other signals predict it, by a model that saw no row near it in time."""

from dataclasses import dataclass

import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.isotonic import IsotonicRegression
from sklearn.linear_model import Ridge
from threadpoolctl import threadpool_limits

from cpssim.audit.features import Lags, Signals
from cpssim.audit.learning import batches
from cpssim.numerics.arrays import Flags, Floats, Integers

_FOLDS = 10
_MOST_ROWS, _LEAST_ROWS_FOR_TREES = 16_000, 400
_ROWS_A_WEIGHT = 20
_SHRINKING = 3e-3  # the ridge penalty, for each row


def predicted(signals: Signals, lags: int, readings: Floats, sound: Flags, seed: int) -> Floats:
    """From the `sound` rows. They are cut into tenths, and each row is predicted from the nine
    that it does not lie in: by ridge regression on lags, and boosted trees on what that leaves.
    """
    rng, count = np.random.default_rng(seed), int(sound.sum())
    tenths = np.maximum(np.cumsum(sound) - 1, 0) * _FOLDS // count
    sample = np.sort(rng.choice(np.flatnonzero(sound), min(count, _MOST_ROWS), replace=False))
    features = Lags(signals, min(lags, max(len(sample) // (_ROWS_A_WEIGHT * signals.width) - 1, 0)))
    wide, targets = features(sample).astype(float), readings[sample]
    low, high = np.quantile(targets, [0.002, 0.998])
    targets, result = targets.clip(low, high), np.empty(len(readings))
    with threadpool_limits(1, "openmp"):  # its threads wait by spinning
        for tenth in range(_FOLDS):
            taught = tenths[sample] != tenth
            ridge = Ridge(_SHRINKING * taught.sum()).fit(wide[taught], targets[taught])
            trees, first = None, ridge.predict(wide[taught]).clip(low, high)
            if taught.sum() >= _LEAST_ROWS_FOR_TREES:
                trees = HistGradientBoostingRegressor(
                    max_iter=25,
                    learning_rate=0.25,
                    max_leaf_nodes=16,
                    max_bins=63,
                    early_stopping=False,
                    random_state=0,
                )
                trees.fit(
                    np.column_stack([signals(sample[taught]), first]), targets[taught] - first
                )
            for rows in filter(len, batches(np.flatnonzero(tenths == tenth))):
                result[rows] = first = ridge.predict(features(rows)).clip(low, high)
                if trees:
                    result[rows] += trees.predict(np.column_stack([signals(rows), first]))
    return result


@dataclass(frozen=True, eq=False)
class Prediction:
    readings: Floats
    values: Floats
    sound: Integers
    """The rows that it was learnt from."""

    @property
    def skill(self) -> float:
        """The share of the sound readings' variance that it explains."""
        readings = self.readings[self.sound]
        return float(1 - np.mean((readings - self.values[self.sound]) ** 2) / (readings.var() or 1))

    def chance_above(self, level: float) -> Floats:
        """For each row: how often sound readings with a like prediction exceed `level`."""
        rows = self.sound[:: len(self.sound) // 100_000 + 1]
        curve = IsotonicRegression(out_of_bounds="clip")
        return np.asarray(
            curve.fit(self.values[rows], self.readings[rows] > level).predict(self.values)
        )


def resolution_of(readings: Floats) -> float:
    """The usual step between neighbouring values that occur."""
    levels = np.unique(readings[~np.isnan(readings)])
    return float(np.median(np.diff(levels))) if len(levels) > 1 else 0.0
