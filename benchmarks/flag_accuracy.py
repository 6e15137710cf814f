"""Balanced accuracy on the true flags of held-out rows, beside cleanlab.

Run: python benchmarks/flag_accuracy.py DATA [--draws 5] [--logs NAME ...] [--methods NAME ...]

DATA holds diesel_engine/ and uci_gas_turbine/ (see docs/audit-results.md). cleanlab comes with
the `benchmark` extra. It is given the features that `auto` chose.
"""

import argparse
import time
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingClassifier

from cpssim.audit.comparing import CompareOptions, Study, new_method, scores
from cpssim.audit.learning import Learner
from cpssim.audit.table import Roles, Table, table_of
from cpssim.logs import Log, read_log

RATES = (0.0, 0.3, 0.6, 0.8)
OURS = ("logistic", "gradient", "newton", "joint", "likelihood")
METHODS = (*OURS, "cleanlab", "transformer")
USUAL = ("logistic", "likelihood", "cleanlab")
LOGS = {
    "diesel_engine": (CompareOptions("nox_ppm", 700, RATES, holdout="end"), []),
    "uci_gas_turbine": (CompareOptions("NOX", 70, RATES, holdout="blocks"), ["CO"]),
}


def one_draw(table: Table, options: CompareOptions) -> Iterator[dict[str, Any]]:
    if "transformer" in options.methods:
        yield from transformer_results(table, options)
    if not set(options.methods) - {"transformer"}:
        return
    ours = [name for name in options.methods if name in OURS] or ["logistic"]
    study = Study(table, replace(options, methods=ours))
    results = study.run().results.query("chosen")
    yield from results.to_dict("records")
    if "cleanlab" in options.methods:
        for p, kind in results.groupby("p")["features"].first().items():
            yield from cleanlab_results(study, p, kind)


def cleanlab_results(study: Study, p: float, kind: str) -> Iterator[dict[str, Any]]:
    from cleanlab.classification import CleanLearning  # only this method needs the extra

    flags, truth = study.reported(p).astype(int), study.table.target > study.options.limit
    features = Learner(study.signals, flags, seed=study.options.seed).features(kind, study.training)
    rivals = {
        "cleanlab, logistic": (new_method("logistic", features.width), features),
        # A kernel map is of no use to trees.
        "cleanlab, boosted trees": (
            HistGradientBoostingClassifier(random_state=0),
            study.signals if kind == "kernel" else features,
        ),
    }
    for name, (model, rows) in rivals.items():
        began = time.process_time()
        cleaned = CleanLearning(model, seed=0, find_label_issues_kwargs={"n_jobs": 1})
        cleaned.fit(rows(study.training), flags[study.training])
        seconds = time.process_time() - began
        predicted = cleaned.predict(rows(study.scored)) == 1
        yield {"method": name, "p": p, "seconds": seconds, **scores(truth[study.scored], predicted)}


def transformer_results(table: Table, options: CompareOptions) -> Iterator[dict[str, Any]]:
    began = time.process_time()
    options = replace(options, methods=["likelihood"], features="transformer")
    results = Study(table, options).run().results.query("chosen")
    seconds = (time.process_time() - began) / len(RATES)
    yield from results.assign(method="likelihood, transformer", seconds=seconds).to_dict("records")


def show(name: str, results: pd.DataFrame) -> None:
    table = results.pivot_table("balanced_accuracy", "method", "p", sort=False)
    table["seconds"] = results.groupby("method")["seconds"].mean()
    print(f"\n{name}: mean balanced accuracy\n{table.round(3)}", flush=True)
    ours = results.dropna(subset="p_hat")
    if ours.empty:
        return
    detail = ours.assign(p_error=np.abs(ours["p_hat"] - ours["p"])).groupby(["method", "p"])
    print(
        detail.agg(
            worst_accuracy=("balanced_accuracy", "min"),
            mean_p=("p_hat", "mean"),
            worst_p_error=("p_error", "max"),
            features=("features", lambda kinds: " ".join(kinds.unique())),
        ).round(3),
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--draws", type=int, default=5)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=USUAL)
    parser.add_argument("--logs", nargs="+", choices=LOGS, default=list(LOGS))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in arguments.logs:
        options, ignore = LOGS[name]
        logs = [read_log(path) for path in sorted((arguments.data / name).glob("*.csv"))]
        table = table_of(logs, Roles(options.value, ignore=ignore), Log.numbers)
        draws = (
            replace(options, methods=arguments.methods, seed=s) for s in range(arguments.draws)
        )
        show(name, pd.DataFrame(result for draw in draws for result in one_draw(table, draw)))


if __name__ == "__main__":
    main()
