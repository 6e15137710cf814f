"""Checks before any accusation: is there an honest reason for the flags' ceiling?

Features that miss a whole mechanism, such as a switch or an interaction, can level off just as
hiding does. Boosted trees fit other shapes, and no ranking at all can break a ceiling that is real.
"""

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata
from sklearn.ensemble import HistGradientBoostingClassifier
from threadpoolctl import threadpool_limits

from cpssim.audit.evidence import Evidence
from cpssim.audit.features import Signals
from cpssim.audit.learning import CrossFit
from cpssim.audit.plateau import NEEDED
from cpssim.numerics.arrays import Flags, Floats

_SHARE_OF_RATE = 2 / 3  # of the claimed rate, which the trees' surest rows must fall short of
_BREAKS = 3.0  # standard errors
_VALLEY = 0.2  # of the upper level's density
_MOST_FLAGS = 0.7  # the share that the upper level must hold
_FLAT = 0.6  # its lowest quarter's share of raised flags, over that of its highest


def tree_scores(signals: Signals, flags: Floats, fitted: CrossFit) -> tuple[Floats, Floats]:
    """Each row's normal score of rank and its probability of a raised flag, by trees that saw the
    signals and the first model's score, but not the row's fold."""
    probabilities = np.empty(len(flags))
    # OpenMP's threads wait by spinning, which is very slow on a busy machine.
    with threadpool_limits(1, "openmp"):
        for fold in fitted.folds:
            trees = HistGradientBoostingClassifier(
                max_iter=60, learning_rate=0.15, max_bins=63, early_stopping=False, random_state=0
            )
            training = np.column_stack([signals(fold.training), fold.training_scores])
            held = np.column_stack([signals(fold.held), fitted.scores[fold.held]])
            trees.fit(training, flags[fold.training])
            probabilities[fold.held] = trees.predict_proba(held)[:, -1]
    return ndtri(rankdata(probabilities) / (len(probabilities) + 1)), probabilities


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


def has_two_levels(linear: Floats, ranking: Floats, flags: Flags) -> bool:
    """Whether the signals jump from "never flagged" to a single upper level.

    That level may simply lie near the limit, where noise and hiding look exactly alike. `linear`
    is a score that is linear in the signals, so that it makes no gap of its own.
    """
    low, high = np.median(linear[~flags]), np.median(linear[flags])
    if not low < high:
        return False
    width = (high - low) / 8
    centres = np.linspace(low, high + 4 * width, 49)
    ordered = np.sort(linear)
    counts = ordered.searchsorted(centres + width / 2) - ordered.searchsorted(centres - width / 2)
    valley = int(counts[:33].argmin())
    upper = linear > centres[valley]
    if counts[valley] > _VALLEY * counts[valley:].max() or upper[flags].mean() < _MOST_FLAGS:
        return False
    quarters = np.array_split(flags[upper][np.argsort(ranking[upper], kind="stable")], 4)
    return bool(len(quarters[-1]) and quarters[0].mean() > _FLAT * quarters[-1].mean())
