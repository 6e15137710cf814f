"""Running a scenario's cells, from the choice of engines to the stored result."""

import itertools
import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, closing, nullcontext
from dataclasses import dataclass, replace
from numbers import Integral
from pathlib import Path
from typing import Any

from cpssim import limits
from cpssim.engines.compiled.vetting import vet, why_not_compiled
from cpssim.errors import InputError
from cpssim.files.writing import MANIFEST, claim_folder, plain, remove_scraps, write_json
from cpssim.keys.settings import fold
from cpssim.scenario.groups import is_group
from cpssim.scenario.model import Cell, Scenario, cell_numbered, cells_of, refused_cells_of
from cpssim.scenario.search import Values
from cpssim.studies.results.manifest import described_cell, planned_manifest, study_fingerprint
from cpssim.studies.results.metric_columns import is_of_the_summary, renamings
from cpssim.studies.results.study import Study, read_study, write_study
from cpssim.studies.running import executors
from cpssim.studies.running.batches import ENGINES, Batch, batches_of
from cpssim.studies.running.checkpoints import Checkpoints
from cpssim.studies.running.collection import Collection
from cpssim.studies.running.dispatcher import Dispatcher
from cpssim.studies.running.folders import folder_to_resume, holds_finished
from cpssim.studies.running.provenance import Provenance
from cpssim.studies.running.warmup import compiling_the_engine, warm_up
from cpssim.studies.search.journal import Journal
from cpssim.studies.search.searching import Searching, work_of
from cpssim.studies.search.table import trials_table
from cpssim.studies.search.trying import Trying
from cpssim.studies.search.verdict import cautions, check_names, check_sizes
from cpssim.studies.statistics import diagnosis
from cpssim.studies.statistics.summary import runs_by_cell

Progress = Callable[[float, str], None]
Reporter = Callable[[int, bool], None]

# Below this many steps on the events engine, starting processes takes longer than they save.
_STEPS_WORTH_PROCESSES = 400_000


@dataclass(frozen=True)
class Options:
    engine: str = "auto"
    workers: int | None = None
    cluster: Any = None
    trace: bool = False
    only: tuple[int, int] | None = None
    """The one (cell, run) to make."""


class Plan:
    """A study with its engines chosen and its limits checked. Nothing has run or been written."""

    def __init__(self, scenario: Scenario, options: Options) -> None:
        self.options, self.name = options, scenario.name
        self.cells = _chosen_cells(scenario, options.only)
        self.engines = {cell.index: _engine_for(cell, fold(options.engine)) for cell in self.cells}
        _check_options(self.cells, options)
        for cell in self.cells:
            if self.engines[cell.index][0] == "compiled":
                vet(cell.system)
        self.source = str(scenario._source or "scenario")
        check_sizes(self.source, self.cells)
        for cell in self.cells:
            _check_axes(self.source, cell)
            check_names(self.source, cell)
        foreseen = [() if cell.search else cell.system.warnings for cell in self.cells]
        self.warnings = [] if options.only else diagnosis.about_skipped(refused_cells_of(scenario))
        self.warnings += diagnosis.merged(self.cells, foreseen)
        self.manifest = planned_manifest(scenario, self.cells, self.engines, options.only)
        self.cause: BaseException | None = None
        """What a user's class raised in the first run that failed."""

    def why_not_compiled(self) -> str | None:
        """What keeps cells on the events engine, unless that was asked for."""
        return why_not_compiled(*(one.system for one in self.cells if self.engines[one.index][1]))

    def adopt(self, winners: Mapping[int, Values]) -> None:
        """Give each searched cell the values that were found for it."""
        self.cells = [*self.cells]
        for place, cell in enumerate(self.cells):
            if search := cell.search:
                values = winners[cell.index]
                cell = replace(cell, system=search.system_at(values), found=search.named(values))
                self.cells[place] = cell
                self.manifest["cells"][place] = described_cell(cell, *self.engines[cell.index])

    def runs_of(self, cell: Cell) -> range:
        only = self.options.only
        return range(only[1], only[1] + 1) if only else range(cell.system.runs)

    def steps_on(self, engine: str) -> int:
        return sum(
            (len(self.runs_of(cell)) * cell.system.steps + work_of(cell)) * len(cell.system.sensors)
            for cell in self.cells
            if self.engines[cell.index][0] == engine
        )

    def batches(self) -> Iterator[Batch]:
        for cell in self.cells:
            engine, runs = self.engines[cell.index][0], self.runs_of(cell)
            yield from batches_of(
                cell.index, cell.system, runs, engine, self.options.trace, len(self.cells)
            )

    def pool(self) -> AbstractContextManager[executors.Pool]:
        """Threads for compiled work, relieved by processes if it is long; processes for events."""
        if self.options.cluster is not None:
            return executors.given_pool(self.options.cluster)
        workers, events = self.options.workers, self.steps_on("events")
        processes = events >= (1 if workers else _STEPS_WORTH_PROCESSES)
        if not processes and not self.steps_on("compiled"):
            workers = 1
        workers = workers or executors.all_cores()
        if not any(cell.search for cell in self.cells):
            workers = len(list(itertools.islice(self.batches(), workers)))
        return executors.local_pool(workers, processes)

    def folder(self, out: Path | None, resume: bool, overwrite: bool) -> Path:
        """Claim the result folder, and mark it as this study's."""
        if resume and overwrite:
            raise InputError("--resume keeps earlier work and --overwrite removes it. Choose one.")
        found = None
        if resume:
            narrow = study_fingerprint(self.manifest["cells"], self.cells, self.options.only, True)
            found = folder_to_resume(out, self.manifest, (self.manifest["fingerprint"], narrow))
        if found is None:
            found = claim_folder(out, self.name, overwrite)
            write_json(found / MANIFEST, self.manifest)
        remove_scraps(found)
        return found


def run_study(
    plan: Plan, pool: executors.Pool, folder: Path | None, progress: Progress | None = None
) -> Study:
    """Run a plan, storing its work in `folder` as it comes, and reusing what is there."""
    if folder and holds_finished(folder, plan.options.trace):
        Checkpoints(folder).discard()
        return read_study(folder)
    if pool.remote and plan.options.cluster is None:
        warm_up({engine for engine, _ in plan.engines.values()})
    checkpoints = Checkpoints(folder)
    searching = Searching(plan.cells, Journal(folder), plan.source)
    provenance = Provenance(plan.manifest["versions"], folder, checkpoints.exist())
    on_threads = not pool.remote and pool.workers() > 1
    with compiling_the_engine() if on_threads else nullcontext():
        if searching.cells:
            _search(plan, pool, searching, provenance, _reporter(plan, searching, None, progress))
            if not searching.replayed:  # stored batches would be those of another winner
                checkpoints.discard_batches()
        collection = Collection(plan.cells, plan.options.trace)
        reporter = _reporter(plan, searching, collection, progress)
        dispatcher = Dispatcher(plan.cells, pool, checkpoints, reporter, provenance.note)
        with closing(dispatcher):
            for batch, result in dispatcher.results(plan.batches()):
                collection.add(batch, result)
    study = _finished(plan, collection, provenance)
    if searching.cells:
        _add_trials(study, plan, searching)
    plan.cause = collection.cause
    if folder:
        write_study(study, folder)
        if not collection.failures:
            checkpoints.discard()
    return study


def _search(
    plan: Plan, pool: executors.Pool, searching: Searching, provenance: Provenance, report: Reporter
) -> None:
    def on_progress(steps: int, no_workers: bool) -> None:
        report(0, no_workers)

    engines = {index: engine for index, (engine, _) in plan.engines.items()}
    with closing(Dispatcher((), pool, Checkpoints(None), on_progress, provenance.note)) as workers:
        workers.steps_in_all = sum(map(work_of, plan.cells))
        searching.run(Trying(plan.cells, engines, workers, pool.workers), lambda: report(0, False))
    plan.adopt(searching.winners)


def _add_trials(study: Study, plan: Plan, searching: Searching) -> None:
    found = [
        list(cautions(cell, searching.trials[cell.index], row)) if cell.search else []
        for cell, row in zip(plan.cells, study.summary.to_dict("records"), strict=True)
    ]
    study.manifest["warnings"] += diagnosis.merged(plan.cells, found)
    study.trials = trials_table(searching)


def _reporter(
    plan: Plan, searching: Searching, collection: Collection | None, progress: Progress | None
) -> Reporter:
    """There is no `collection` until the searches are done."""
    total = sum(len(plan.runs_of(cell)) * cell.system.steps + work_of(cell) for cell in plan.cells)
    reported = 0.0

    def report(steps: int, no_workers: bool) -> None:
        nonlocal reported
        steps += searching.work_done
        if progress is None or (steps < total and time.monotonic() - reported < 0.1):
            return
        reported, detail = time.monotonic(), "searching"
        if collection:
            error = collection.current_error
            detail = "" if math.isnan(error) else f"mean squared error {error:.3g}"
        progress(steps / total, "waiting for workers" if no_workers else detail)

    return report


def _finished(plan: Plan, collection: Collection, provenance: Provenance) -> Study:
    runs, curves, trace = collection.finish()
    metrics = collection.metrics
    cells = [cell | collection.facts[cell["cell"]] for cell in plan.manifest["cells"]]
    found = [
        [*(cell.system.warnings if cell.search else ()), *diagnosis.after_running(cell.system, own)]
        for cell, own in zip(plan.cells, runs_by_cell(runs, cells), strict=True)
    ]
    warnings = plan.warnings + diagnosis.merged(plan.cells, found)
    warnings += renamings(metrics) + diagnosis.about_redone(collection.redone)
    manifest = plan.manifest | {
        "complete": True,
        "rows": len(runs),
        "cells": cells,
        "warnings": warnings + provenance.warnings(),
        "metrics": list(metrics.values()),
        "failures": collection.failures,
        **provenance.fields(),
    }
    return Study(plain(manifest), runs, curves, trace)


def _chosen_cells(scenario: Scenario, only: tuple[int, int] | None) -> list[Cell]:
    cells = cells_of(scenario)
    if offline := [c for c in cells if getattr(c.system.estimator.example, "offline", False)]:
        raise InputError(
            f'{scenario._source or "scenario"}: estimator.kind: "likelihood" fits a whole log at '
            'once, so only `cpssim identify` takes it. Use "joint" in a simulation.'
            + offline[0].aside
        )
    if only is None:
        return cells
    if not (isinstance(only, Sequence) and len(only) == 2 and all(map(_is_whole, only))):
        raise InputError(f"only: must be a cell and a run, as in (0, 17), not {only!r:.60}.")
    if not 0 <= only[1] < limits.RUNS:
        raise InputError(f"--only {only[0]}:{only[1]}: there is no such run. They count from 0.")
    return [cell_numbered(scenario, only[0], f"--only {only[0]}:{only[1]}")]


def _check_axes(source: str, cell: Cell) -> None:
    for axis, value in cell.settings.items():
        if isinstance(value, Mapping) and is_of_the_summary(axis) and is_group(axis, [value]):
            raise InputError(f"{source}: sweep.{axis}: is the name of a column. Rename the axis.")


def _is_whole(value: Any) -> bool:
    return isinstance(value, Integral)


def _engine_for(cell: Cell, wanted: str) -> tuple[str, str | None]:
    """The engine, and why `auto` passed over the compiled one."""
    if wanted not in ("auto", *ENGINES):
        raise InputError(f"engine: {wanted!r} is not an engine. Choose auto, events or compiled.")
    obstacle = None if wanted == "events" else why_not_compiled(cell.system)
    if obstacle and wanted == "compiled":
        raise InputError(
            f"The compiled engine cannot run this scenario: {obstacle}. Add that, or use the "
            "engine auto or events."
        )
    return "events" if obstacle or wanted == "events" else "compiled", obstacle


def _check_options(cells: list[Cell], options: Options) -> None:
    workers = options.workers
    if hasattr(workers, "submit"):
        raise InputError("workers: is a count. Give a Dask client or an Executor as executor=….")
    if workers is not None and not (_is_whole(workers) and 1 <= workers <= limits.WORKERS):
        raise InputError(
            f"workers: must be a whole number from 1 to {limits.WORKERS}, not {workers!r:.60}. "
            "Leave it out to use all cores."
        )
    values = sum(
        cell.system.steps * len(cell.system.sensors) * (2 * cell.system.setup.size + 10)
        for cell in cells
    )
    if options.trace and values > limits.TRACE_VALUES:
        raise InputError(
            f"The trace would hold {values:,} values, and the limit is {limits.TRACE_VALUES:,}. "
            "Trace fewer steps or cells."
        )
