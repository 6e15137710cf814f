"""The paper's study on any log: falsify its flags on purpose, and score the methods on the truth.

The true flags reach the checks of the input and the scoring, and no method or feature.
"""

import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from loky import cpu_count
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC
from sklearn.tree import DecisionTreeClassifier
from threadpoolctl import threadpool_limits

from cpssim import limits
from cpssim.audit import stored
from cpssim.audit.classifier import TamperAwareClassifier
from cpssim.audit.features import AUTOMATIC, Features, signals_of
from cpssim.audit.holdout import held_out
from cpssim.audit.leakage import is_flag, leaking, separates
from cpssim.audit.learning import Learner, batches, check_features
from cpssim.audit.model import check_rates, falsify
from cpssim.audit.table import Table
from cpssim.errors import InputError, counted, suggest
from cpssim.files.writing import write_csv
from cpssim.logs.notes import listed, quoted
from cpssim.numerics.arrays import Flags

BASELINES = ("svm", "logistic", "tree")
OURS = ("gradient", "newton", "joint", "likelihood")
UNAWARE = "-unaware"
"""The suffix of a method of ours that is told that p = q = 0. Without it, it estimates them."""
METHODS = (*BASELINES, *(name + suffix for name in OURS for suffix in ("", UNAWARE)))

_TREE_FEATURES = 32  # tried at each split
_USUAL_RATES = tuple(tenths / 10 for tenths in range(10))
_SHOWN_RATE = 0.3
_MOST_TRAINING_ROWS = 50_000
_LEAST_ROWS, _LEAST_FLAGS = 100, 5
_MOST_THREADS = 4


def new_method(name: str, width: int) -> Any:
    if name == "svm":
        return make_pipeline(StandardScaler(), LinearSVC(C=0.1, dual=False, tol=1e-2))
    if name == "logistic":
        return make_pipeline(StandardScaler(), LogisticRegression(solver="newton-cholesky"))
    if name == "tree":
        tried = min(width, _TREE_FEATURES)
        return DecisionTreeClassifier(
            max_depth=10, min_samples_leaf=20, max_features=tried, random_state=0
        )
    rate = 0.0 if name.endswith(UNAWARE) else None
    return TamperAwareClassifier(name.removesuffix(UNAWARE), p=rate, q=rate)


@dataclass(frozen=True)
class CompareOptions:
    value: str
    limit: float
    p: Sequence[float] = ()
    q: float = 0.0
    features: str = "auto"
    lags: int | None = None
    methods: Sequence[str] = ()
    holdout: str | None = None
    block_rows: int | None = None
    seed: int = 0


@dataclass(frozen=True, eq=False)
class Comparison:
    summary: dict[str, Any]
    results: pd.DataFrame
    rows: pd.DataFrame

    def save(self, folder: Path) -> None:
        stored.write_manifest(folder, "compare", self.summary)
        write_csv(folder / "results.csv", self.results)
        write_csv(folder / "rows.csv", self.rows)

    @classmethod
    def load(cls, folder: Path) -> Self:
        summary = stored.read_summary(folder, "compare")
        results = stored.read_table(folder, "results.csv", "compare", ["method", "p", "accuracy"])
        return cls(summary, results, stored.read_table(folder, "rows.csv", "compare", ["value"]))


class Study:
    """A comparison whose input has been checked, ready to `run`."""

    def __init__(self, table: Table, options: CompareOptions) -> None:
        self.table, self.options = table, options
        self.rates = sorted(set(options.p)) or [p for p in _USUAL_RATES if p + options.q < 0.999]
        for p in self.rates or [0.0]:
            check_rates(p, options.q, "--")
        check_features(options.features, options.lags, len(table.names))
        self.methods = list(dict.fromkeys(options.methods or METHODS))
        for name in self.methods:
            if name not in METHODS:
                raise InputError(f"--methods: '{name}' is no method. {suggest(name, METHODS)}")
        by_vehicle = "group" in table.origin and len(table.group_names) > 1
        how = options.holdout or ("groups" if by_vehicle and not options.block_rows else "blocks")
        usable = table.usable()
        if (count := int(usable.sum())) < _LEAST_ROWS:
            raise InputError(
                f"{table.title}: has {counted(count, 'row')} with both a value and signals, "
                f"and a comparison needs at least {_LEAST_ROWS}. Give a longer log, or several."
            )
        held, self.holdout = held_out(table, how, options.block_rows, options.seed)
        self.training, self.scored = np.flatnonzero(usable & ~held), np.flatnonzero(usable & held)
        self._truth = table.target > options.limit
        self._check_classes()
        self.signals = signals_of(table.values, table.starts, self.training)
        self.shown_rate = min(self.rates, key=lambda p: abs(p - _SHOWN_RATE))
        self.cautions = self._cautions()
        self._notes: list[str] = []
        self._predictions: dict[float, dict[str, Flags]] = {p: {} for p in self.rates}

    def _cautions(self) -> list[str]:
        names = leaking(self.table, self._truth, separates, is_flag)
        text = (
            f"True flags can be read off {listed(names)}, which flatters every method. If that was "
            f"computed from {quoted(self.options.value)}, leave it out with --ignore."
        )
        return [text] if names else []

    def _check_classes(self) -> None:
        for rows, part in ((self.training, "training"), (self.scored, "held-out")):
            over = int(self._truth[rows].sum())
            if min(over, len(rows) - over) < _LEAST_FLAGS:
                low, middle, high = np.nanquantile(self.table.target, [0.1, 0.5, 0.9])
                raise InputError(
                    f"{self.table.title}: {quoted(self.options.value)} is over "
                    f"{self.options.limit:g} in {over:,} of the {len(rows):,} {part} rows, and "
                    f"each class needs at least {_LEAST_FLAGS}. Most values lie from {low:g} to "
                    f"{high:g}: give a --limit such as {middle:g}, or another --holdout."
                )

    def reported(self, p: float) -> Flags:
        """The flags as falsified. All rates share their draws, which keeps the curves smooth."""
        return falsify(
            self._truth, p, self.options.q, np.random.default_rng([self.options.seed, 1])
        )

    def run(self, progress: Callable[[float, str], None] = lambda *_: None) -> Comparison:
        shares = dict.fromkeys(self.rates, 0.0)
        stopped = False

        def results_at(p: float) -> list[dict[str, Any]]:
            def advance(share: float) -> None:
                if stopped:
                    raise KeyboardInterrupt
                shares[p] = 0.999 * share
                progress(sum(shares.values()) / len(shares), f"p = {p:g}")

            return list(self._results(p, advance))

        # torch seeds one generator for all threads.
        threads = 1 if self.options.features == "transformer" else min(cpu_count(), _MOST_THREADS)
        progress(0.0, "starting")
        self._compile()
        with threadpool_limits(1), warnings.catch_warnings(), ThreadPoolExecutor(threads) as pool:
            warnings.simplefilter("ignore", ConvergenceWarning)
            try:
                results = [one for some in pool.map(results_at, self.rates) for one in some]
            finally:
                stopped = True
        progress(1.0, "")
        if not results:
            raise InputError(f"{self.table.title}: {self._notes[0]} Give a smaller --p.")
        self.shown_rate = min({r["p"] for r in results}, key=lambda p: abs(p - _SHOWN_RATE))
        return Comparison(self._summary(), pd.DataFrame(results), self._rows())

    def _compile(self) -> None:
        """Load the recursive methods' compiled code now, so that no fit is timed with it."""
        ramp = np.linspace(-1, 1, 12_000)[
            :, None
        ]  # enough for `joint` to refit and compress its history
        for name in self.methods:
            if name not in BASELINES:
                new_method(name, 1).fit(ramp, ramp[:, 0] > 0)

    def _results(self, p: float, progress: Callable[[float], None]) -> Iterator[dict[str, Any]]:
        options = self.options
        flags = np.full(len(self._truth), np.nan)
        flags[self.training] = self.reported(p)[self.training]
        learner = Learner(self.signals, flags, options.lags, seed=options.seed)
        rows = learner.sample(self.training, _MOST_TRAINING_ROWS)
        if min(flags[rows].sum(), (1 - flags[rows]).sum()) < _LEAST_FLAGS:
            self._notes.append(f"At p = {p:g} too few raised flags are left to learn from.")
            return
        progress(0.0)
        chosen = derived = options.features
        if chosen == "auto":
            trial = learner.trial(AUTOMATIC, self.training, lambda share: progress(0.2 * share))
            chosen, derived = (max(k, key=trial.__getitem__) for k in (AUTOMATIC, AUTOMATIC[1:]))
        for kind in dict.fromkeys(("raw", derived)):
            features = learner.features(kind, self.training, lambda share: progress(0.2 * share))
            matrix = features(rows)
            fits = {}
            for done, name in enumerate(self.methods, start=1):
                if fit := self._fit(name, matrix, flags[rows].astype(int)):
                    fits[name] = fit
                if kind == derived:
                    progress(0.2 + 0.8 * done / len(self.methods))
            labels = {"features": kind, "chosen": kind == chosen, "p": p, "q": options.q}
            yield from self._scored(fits, features, labels)

    def _fit(self, name: str, matrix: np.ndarray, flags: np.ndarray) -> tuple[Any, float] | None:
        method = new_method(name, matrix.shape[1])
        if hasattr(method, "partial_fit") and matrix.shape[1] >= limits.PARAMETERS:
            self._notes.append(f"Recursive methods were left out on {matrix.shape[1]} features.")
            return None
        began = time.thread_time()
        return method.fit(matrix, flags), time.thread_time() - began

    def _scored(
        self, fits: dict[str, Any], features: Features, labels: dict[str, Any]
    ) -> Iterator[dict[str, Any]]:
        parts: dict[str, list[Flags]] = {name: [] for name in fits}
        for matrix in map(features, batches(self.scored)):
            for name, (method, _) in fits.items():
                parts[name].append(method.predict(matrix) == 1)
        for name, (method, seconds) in fits.items():
            predicted = np.concatenate(parts[name])
            aware = name not in BASELINES and not name.endswith(UNAWARE)
            self._predictions[labels["p"]][prediction_column(name, labels["features"])] = predicted
            yield (
                {"method": name, **labels, **scores(self._truth[self.scored], predicted)}
                | {"seconds": round(seconds, 4), "aware": aware}
                | {f"{r}_hat": round(getattr(method, f"{r}_"), 4) if aware else None for r in "pq"}
            )

    def _summary(self) -> dict[str, Any]:
        options = self.options
        return {
            "log": self.table.title,
            "rows": len(self._truth),
            "rows_trained": min(len(self.training), _MOST_TRAINING_ROWS),
            "rows_scored": len(self.scored),
            "holdout": self.holdout,
            "value": options.value,
            "limit": options.limit,
            "share_over": round(float(self._truth[self.table.usable()].mean()), 4),
            "q": options.q,
            "shown_p": self.shown_rate,
            "signals": self.table.names,
            "seed": options.seed,
            "cautions": self.cautions,
            "notes": self.table.notes + sorted(set(self._notes)),
        }

    def _rows(self) -> pd.DataFrame:
        places = self.table.places[self.scored]
        flags = {"true_flag": self._truth, "reported_flag": self.reported(self.shown_rate)}
        columns = {name: values[self.scored] for name, values in flags.items()}
        columns |= self._predictions[self.shown_rate]
        rows = self.table.origin.iloc[places].assign(
            value=self.table.target[self.scored],
            **{name: values.astype(np.int8) for name, values in columns.items()},
        )
        rows.insert(0, "row", places + 1)
        return rows.sort_values("row", ignore_index=True)


def prediction_column(method: str, features: str) -> str:
    return f"{method} on {features}"


def scores(truth: Flags, predicted: Flags) -> dict[str, float]:
    """Accuracy, balanced accuracy ½(TP/(TP + FN) + TN/(TN + FP)), and the four counts."""
    tn, fp, fn, tp = np.bincount(2 * truth + predicted, minlength=4).tolist()
    return {
        "accuracy": round((tp + tn) / len(truth), 5),
        "balanced_accuracy": round((tp / (tp + fn) + tn / (tn + fp)) / 2, 5),
        "true_positives": tp,
        "false_positives": fp,
        "true_negatives": tn,
        "false_negatives": fn,
    }


def by_features(results: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """The results on raw and on derived features. `auto` may choose the latter anew at each p."""
    parts = (part for _, part in results.groupby(results["features"] != "raw"))
    return {" or ".join(part["features"].unique()): part for part in parts}


def score_table(results: pd.DataFrame, score: str) -> pd.DataFrame:
    """A row for each method and kind of features, and a column for each p."""
    rows = [
        {"method": method, "features": features}
        | {f"p = {p:g}": f"{value:.3f}" for p, value in zip(one["p"], one[score], strict=True)}
        for features, part in by_features(results).items()
        for method, one in part.groupby("method", sort=False)
    ]
    return pd.DataFrame(rows).fillna("")
