"""Learning from some rows of a table, so as to score the others. Only reported flags are seen."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from cpssim.audit.features import KINDS, Features, Kernel, Lags, Signals, default_lags
from cpssim.audit.likelihood import fit_likelihood
from cpssim.audit.model import FlagModel, log_likelihoods, probability_raised
from cpssim.errors import InputError, missing_extra, suggest
from cpssim.numerics.arrays import Flags, Floats, Integers

FOLDS = 5

_BLOCKS, _LONGEST_BLOCK = 50, 500
_MOST_CELLS = 60_000_000  # of features held for one fit, which bounds its memory and time
_MOST_ROWS = 400_000
_MOST_FEATURES = 2_000
_TRIAL_ROWS = 30_000
_SCORED_AT_ONCE = 16_384
_CALIBRATION_ROWS = 50_000


def folds_of(count: int) -> Integers:
    """Blocks of consecutive rows dealt to the folds in turn. Single rows would not do: a row's
    neighbours are nearly copies of it."""
    return np.arange(count) // int(np.clip(count // _BLOCKS, 1, _LONGEST_BLOCK)) % FOLDS


def check_features(kind: str, lags: int | None, signal_count: int) -> None:
    if kind not in KINDS:
        raise InputError(f"--features: '{kind}' is no kind of features. {suggest(kind, KINDS)}")
    if lags is not None and kind in ("raw", "kernel"):
        raise InputError(f"--lags: has no effect with --features {kind}. Leave out one of them.")
    most = 128 if kind == "transformer" else max(_MOST_FEATURES // signal_count - 1, 1)
    if lags is not None and not 1 <= lags <= most:
        raise InputError(
            f"--lags: {lags} is out of range. With these signals, give a number from 1 to {most}, "
            "or use --features raw for none."
        )
    if kind == "transformer":
        try:
            import torch  # noqa: F401
        except ImportError:
            raise missing_extra("transformer", "--features transformer") from None


@dataclass(frozen=True, eq=False)
class Learner:
    signals: Signals
    flags: Floats
    lags: int | None = None
    p: float | None = None
    q: float | None = None
    seed: int = 0

    @property
    def reach(self) -> int:
        return self.lags or default_lags(self.signals.width)

    def features(
        self, kind: str, training: Integers, progress: Callable[[float], None] = lambda _: None
    ) -> Features:
        if kind == "lags":
            return Lags(self.signals, self.reach)
        if kind == "kernel":
            return Kernel(self.signals, training, self.seed)
        if kind == "transformer":
            from cpssim.audit.transformer import Transformer

            pilot = self.fit(Lags(self.signals, self.reach), self.sample(training, _TRIAL_ROWS))
            encoder = Transformer(self.signals, self.reach, self.seed)
            return encoder.train(self.flags, training, pilot, (self.p, self.q), progress)
        return self.signals

    def sample(self, rows: Integers, most: int) -> Integers:
        """At most `most` of `rows`, drawn at random and kept in order."""
        if len(rows) <= most:
            return rows
        return np.sort(np.random.default_rng(self.seed).choice(rows, most, replace=False))

    def fit(self, features: Features, training: Integers) -> FlagModel:
        rows = self.sample(training, min(_MOST_CELLS // features.width, _MOST_ROWS))
        return fit_likelihood(features(rows), self.flags[rows], self.p, self.q)

    def trial(
        self, kinds: Sequence[str], rows: Integers, progress: Callable[[float], None]
    ) -> dict[str, float]:
        """Each kind's mean log-likelihood of the reported flags, on blocks held out of `rows`."""
        folds = folds_of(len(rows))
        # A short log is tried on more folds, since it is cheap and one fold is noisy.
        tried = range(int(np.clip(_TRIAL_ROWS // len(rows), 1, FOLDS)))
        terms: dict[str, list[Floats]] = {kind: [] for kind in kinds}
        for done, kind in enumerate(kinds):
            for fold in tried:
                progress((done + fold / len(tried)) / len(kinds))
                training = self.sample(rows[folds != fold], _TRIAL_ROWS)
                held = self.sample(rows[folds == fold], _TRIAL_ROWS)
                features = self.features(kind, training)
                model = self.fit(features, training)
                over = model.probability_over(scores_of(model, features, held))
                raised = np.clip(probability_raised(over, model.p, model.q), 1e-4, 1 - 1e-4)
                terms[kind].append(log_likelihoods(self.flags[held], raised))
        return {kind: float(np.concatenate(parts).mean()) for kind, parts in terms.items()}


def batches(rows: Integers) -> list[Integers]:
    return np.array_split(rows, len(rows) // _SCORED_AT_ONCE + 1)


def scores_of(model: FlagModel, features: Features, rows: Integers) -> Floats:
    return np.concatenate([model.scores(features(batch)) for batch in batches(rows)])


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
            over[fold.held] = curve.probability_over(curve.scores(self.scores[fold.held, None]))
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
        over[held] = model.probability_over(scores[held])
        training = learner.sample(training, _CALIBRATION_ROWS)
        folds.append(_Fold(held, training, scores_of(model, features, training)))
    return CrossFit(scores, over, folds)
