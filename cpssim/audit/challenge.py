"""A second opinion before any accusation: boosted trees try to break the ceiling.

Features that miss a whole mechanism, such as a switch or an interaction, can level off just as
hiding does. Trees fit other shapes, and no ranking at all can break a ceiling that is real.
"""

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata
from sklearn.ensemble import HistGradientBoostingClassifier
from threadpoolctl import threadpool_limits

from cpssim.audit.crossfit import CrossFit
from cpssim.audit.evidence import Evidence
from cpssim.audit.features import Signals
from cpssim.audit.plateau import NEEDED
from cpssim.numerics.arrays import Flags, Floats

_SHARE_OF_RATE = 2 / 3  # of the claimed rate, which the trees' surest rows must fall short of
_BREAKS = 3.0  # standard errors


def tree_scores(signals: Signals, flags: Floats, fitted: CrossFit) -> tuple[Floats, Floats]:
    """Each row's normal score of rank and its chance of a raised flag, by trees that saw the
    signals and the first model's score, but not the row's fold."""
    chances = np.empty(len(flags))
    # OpenMP's threads wait by spinning, which is very slow on a busy machine.
    with threadpool_limits(1, "openmp"):
        for fold in fitted.folds:
            trees = HistGradientBoostingClassifier(
                max_iter=60, learning_rate=0.15, max_bins=63, early_stopping=False, random_state=0
            )
            taught = np.column_stack([signals(fold.training), fold.training_scores])
            held = np.column_stack([signals(fold.held), fitted.scores[fold.held]])
            chances[fold.held] = trees.fit(taught, flags[fold.training]).predict_proba(held)[:, -1]
    return ndtri(rankdata(chances) / (len(chances) + 1)), chances


def refutes(scores: Floats, flags: Flags, evidence: Evidence) -> bool:
    """Whether `scores` pick out rows that the claimed tampering has clearly spared."""
    rows = evidence.shown
    if evidence.hiding >= NEEDED and _spared(scores[rows], ~flags[rows], evidence.rates[rows]):
        return True
    floor = np.full(len(flags), evidence.q.value)
    return evidence.raising >= NEEDED and _spared(-scores, flags, floor)


def _spared(scores: Floats, misses: Flags, rates: Floats) -> bool:
    """Whether Σ(r − miss)/√Σr(1 − r) is large over the first rows of the ranking, however many."""
    order = np.argsort(-scores, kind="stable")
    least = _SHARE_OF_RATE * rates[order]
    shortfall, variance = np.cumsum(least - misses[order]), np.cumsum(least * (1 - least))
    return bool((shortfall > _BREAKS * np.sqrt(variance)).any())
