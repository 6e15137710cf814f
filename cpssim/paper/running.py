"""Running every case, and measuring each as its runs come in."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from typing import Any

import numpy as np
import pandas as pd

from cpssim.errors import RunError
from cpssim.files.writing import FORMAT, plain
from cpssim.paper import measures
from cpssim.paper.cases import Case, all_cases, cell_of
from cpssim.paper.claims import judge
from cpssim.paper.storage import Reproduction
from cpssim.scenario.model import Cell
from cpssim.studies.results.curves import QUANTILES, QUANTITIES, curve_steps
from cpssim.studies.results.manifest import package_versions
from cpssim.studies.running import executors
from cpssim.studies.running.batches import Batch, BatchResult, batches_of
from cpssim.studies.running.checkpoints import Checkpoints
from cpssim.studies.running.collection import Collection
from cpssim.studies.running.dispatcher import Dispatcher


class Plan:
    """The cases of a reproduction, at a given size. Nothing has run or been written."""

    def __init__(self, steps: int, runs: int, seed: int) -> None:
        self.steps, self.runs = steps, runs
        sizes = {"steps": steps, "runs": runs, "seed": seed}
        self.cases = list(all_cases())
        self.cells = [cell_of(case, index, sizes) for index, case in enumerate(self.cases)]
        self.manifest: dict[str, Any] = {
            "format": FORMAT,
            "kind": "reproduce",
            "name": "reproduce",
            "complete": False,
            **sizes,
            "versions": package_versions(),
            "cells": list(map(_described, self.cases, self.cells)),
        }

    def batches(self) -> Iterator[Batch]:
        for cell in self.cells:
            yield from batches_of(cell.index, cell.system, range(self.runs), "compiled", False)


def _described(case: Case, cell: Cell) -> dict[str, Any]:
    facts = {"noise_variance": cell.system.noise_variance, "scenario": cell.system.to_table()}
    return {"cell": cell.index, "label": case.label, **case._asdict(), **facts}


def reproduce(
    plan: Plan, workers: int | None = None, progress: Callable[[float, str], None] | None = None
) -> Reproduction:
    """Run a plan and judge the claims. `progress` is told the share done, and the example."""
    collection, extras = Collection(plan.cells, keep_trace=False), []
    measured: dict[Case, dict[str, measures.Measurement]] = {}
    reported = 0

    def report(done: int, _: bool) -> None:
        nonlocal reported
        if progress and done > reported:
            reported = done
            case = plan.cases[min(len(measured), len(plan.cases) - 1)]
            progress(done / (plan.steps * plan.runs * len(plan.cells)), f"Example {case.example}")

    with executors.local_pool(workers or executors.all_cores(), processes=False) as pool:
        dispatcher = Dispatcher(plan.cells, pool, Checkpoints(None), report)
        with closing(dispatcher):
            stream = dispatcher.results(plan.batches())
            for index, group in itertools.groupby(stream, key=lambda pair: pair[0].cell):
                case, results = plan.cases[index], []
                for batch, result in group:
                    if result.failures:
                        reason = result.failures[0][1]
                        raise RunError(f"{case.label}: {reason} No verdict can rest on the rest.")
                    collection.add(batch, result)
                    results.append(result)
                measured[case], extra = _measured(case, plan.cells[index], results)
                extras.append(extra)
    rows, curves, _ = collection.finish()
    rows = rows.drop(columns="communication_rate")  # the paper's sensor always sends
    curves = pd.concat([curves, pd.concat(extras, ignore_index=True)], axis="columns")
    return Reproduction(plain(plan.manifest | {"complete": True}), judge(measured), rows, curves)


def _measured(
    case: Case, cell: Cell, results: Sequence[BatchResult]
) -> tuple[dict[str, measures.Measurement], pd.DataFrame]:
    """A case's measures, and the curves that the paper's figures need beyond a study's."""
    steps, variance = curve_steps(cell.system.steps).astype(float), cell.system.noise_variance
    samples = np.concatenate([r.curve_samples for r in results if r.curve_samples.size])
    curves = dict(zip(QUANTITIES, samples.swapaxes(0, 1), strict=False))
    found = measures.estimation_measures(steps, curves, case.attack)
    extra = {"y_first_run": curves["y"][0].copy()}
    last_costs = np.concatenate([result.rows["tracking_cost"] for result in results])
    if not np.isnan(last_costs).all():
        excess = measures.scaled_excess(steps, curves["tracking_cost"], variance)
        found |= measures.tracking_measures(steps, excess, last_costs, variance)
        extra["scaled_excess_mean"] = excess.mean(axis=0)
        for percent in QUANTILES:
            extra[f"scaled_excess_q{percent:02}"] = np.percentile(excess, percent, axis=0)
    return found, pd.DataFrame(extra)
