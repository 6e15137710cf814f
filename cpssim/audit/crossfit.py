"""Scores for every row, each from a model that was fitted without that row's flag."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cpssim.audit.learning import FOLDS, Learner, folds_of, scores_of
from cpssim.audit.likelihood import fit_likelihood
from cpssim.numerics.arrays import Flags, Floats, Integers

_CALIBRATION_ROWS = 50_000


@dataclass(frozen=True, eq=False)
class _Fold:
    held: Integers
    training: Integers
    training_scores: Floats


@dataclass(frozen=True, eq=False)
class CrossFit:
    scores: Floats
    over: Floats
    folds: list[_Fold]

    def calibrated(self, flags: Floats, p: Floats, q: float) -> Floats:
        """P(over the limit) under other rates, with a p for each row. Each fold's curve is
        fitted again, to the rows that it was trained on."""
        over = np.empty(len(self.scores))
        p = np.minimum(p, 0.999 * (1 - q))
        for fold in self.folds:
            rows, scores = fold.training, fold.training_scores[:, None]
            curve = fit_likelihood(scores, flags[rows], p[rows], q, penalty=1e-3)
            over[fold.held] = curve.chance_over(curve.scores(self.scores[fold.held, None]))
        return over


def cross_fit(
    learner: Learner, kind: str, usable: Flags, progress: Callable[[float], None]
) -> CrossFit:
    """Rows that are not `usable` are scored with the block before them, and never trained on."""
    fold_of = folds_of(int(usable.sum()))[np.maximum(np.cumsum(usable) - 1, 0)]
    scores, over, folds = np.empty(len(usable)), np.empty(len(usable)), []
    for fold in range(FOLDS):

        def within(share: float, fold: int = fold) -> None:
            progress((fold + share) / FOLDS)

        within(0.0)
        held, training = np.flatnonzero(fold_of == fold), np.flatnonzero(usable & (fold_of != fold))
        features = learner.features(kind, training, within)
        model = learner.fit(features, training)
        scores[held] = scores_of(model, features, held)
        over[held] = model.chance_over(scores[held])
        training = learner.sample(training, _CALIBRATION_ROWS)
        folds.append(_Fold(held, training, scores_of(model, features, training)))
    return CrossFit(scores, over, folds)
