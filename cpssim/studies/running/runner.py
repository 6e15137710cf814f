"""Running a scenario's cells, from the choice of engines to the stored result."""

import itertools
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, closing
from dataclasses import dataclass, replace
from numbers import Integral
from pathlib import Path
from typing import Any

from cpssim import limits
from cpssim.compat.fingerprints import FIRST_VERSION, first_fingerprint
from cpssim.compiler.support import HINT, OBSTACLE
from cpssim.engines.compiled.vetting import vet, why_not_compiled
from cpssim.errors import InputError
from cpssim.files.writing import MANIFEST, claim_folder, plain, remove_scraps, write_json
from cpssim.keys.settings import fold
from cpssim.scenario.external import refuse_unplayed
from cpssim.scenario.fingerprints import fingerprint
from cpssim.scenario.model import Cell, Scenario, cell_numbered, cells_of, refused_cells_of
from cpssim.scenario.search import Values
from cpssim.scenario.sweep import is_group
from cpssim.scenario.system import System
from cpssim.studies.results.manifest import (
    Provenance,
    described_cell,
    planned_manifest,
    study_fingerprint,
)
from cpssim.studies.results.rows import is_of_the_summary, renamings
from cpssim.studies.results.study import Study, read_study, write_study
from cpssim.studies.running import executors
from cpssim.studies.running.batches import ENGINES, Batch, BatchResult, batches_of
from cpssim.studies.running.checkpoints import Checkpoints, folder_to_resume, holds_finished
from cpssim.studies.running.collection import Collection
from cpssim.studies.running.dispatcher import Dispatcher
from cpssim.studies.running.memory import runs_that_fit
from cpssim.studies.running.serialisation import can_be_packed
from cpssim.studies.running.warmup import compiling_for_python, compiling_the_loop
from cpssim.studies.search.evaluation import Evaluator
from cpssim.studies.search.searching import Searches, trials_table, work_of
from cpssim.studies.search.trial import Journal
from cpssim.studies.search.verdict import cautions, check_names, check_sizes
from cpssim.studies.statistics import diagnosis
from cpssim.studies.statistics.summary import runs_by_cell

Progress = Callable[[float, str], None]
Reporter = Callable[[int, bool], None]

# Below this many steps on the events engine, starting processes takes longer than they save.
_STEPS_WORTH_PROCESSES = 400_000
# Compiled runs wait for each other only while they are set up, which takes a millisecond each.
_RUNS_WORTH_PROCESSES = 6000
_INSTEAD = "It runs on the events engine instead, which is far slower."
_AFTER_TRIALS = (
    "The winner runs on the events engine, but the search's trials were compiled and may be wrong. "
    "Search again with the engine events."
)
_WITHOUT_NUMBA = f"The events engine is used, which is far slower, since {OBSTACLE}. {HINT}."


@dataclass(frozen=True)
class Options:
    engine: str = "auto"
    workers: int | None = None
    cluster: Any = None
    trace: bool = False
    only: tuple[int, int] | None = None
    """The one (cell, run) to make."""
    played: bool = False
    """Whether a program stands by to play the external parts."""


class Plan:
    """A study with its engines chosen and its limits checked. Nothing has run or been written."""

    def __init__(self, scenario: Scenario, options: Options) -> None:
        self.options, self.name = options, scenario.name
        self.cells = _chosen_cells(scenario, options.only)
        self.engines = {cell.index: _engine_for(cell, fold(options.engine)) for cell in self.cells}
        _check_options(self.cells, options)
        self.source = str(scenario._source or "scenario")
        check_sizes(self.source, self.cells)
        for cell in () if options.played else self.cells:
            refuse_unplayed(self.source, cell)
        self._runs_at_once = runs_that_fit(self.source, self.cells, self.engines, options)
        passed_over = [cell.system for cell in self.cells if self.engines[cell.index][1]]
        self._undecorated = [] if OBSTACLE else passed_over
        differences = [_WITHOUT_NUMBA] if OBSTACLE and passed_over else self._vet(self.cells)
        for cell in self.cells:
            _check_axes(self.source, cell)
            check_names(self.source, cell)
        foreseen = [() if cell.search else cell.system.warnings for cell in self.cells]
        self.warnings = [] if options.only else diagnosis.about_skipped(refused_cells_of(scenario))
        self.warnings += differences + diagnosis.merged(self.cells, foreseen)
        self.manifest = planned_manifest(scenario, self.cells, self.engines, options.only)
        self.cause: BaseException | None = None
        """What a user's class raised in the first run that failed."""

    def why_not_compiled(self) -> str | None:
        """The lack of a decorator that keeps cells on the events engine, unless that was asked."""
        return why_not_compiled(*self._undecorated)

    def _vet(self, cells: Sequence[Cell]) -> list[str]:
        """Give the events engine those cells whose compiled classes differ, and warn of them."""
        cells = [cell for cell in cells if self.engines[cell.index][0] == "compiled"]
        systems = [_systems_to_vet(cell) for cell in cells]
        every, workers = [one for group in systems for one in group], self.options.workers
        with compiling_for_python(every if (workers or executors.all_cores()) > 1 else []):
            verdicts, warnings = iter(vet(every)), {}
        for cell, group in zip(cells, systems, strict=True):
            difference = next(filter(None, [next(verdicts) for _ in group]), None)
            if difference and fold(self.options.engine) == "compiled":
                raise InputError(f"{difference}. Mend that, or use the engine auto or events.")
            if difference:
                self.engines[cell.index] = "events", difference
                outcome = _AFTER_TRIALS if cell.found else _INSTEAD
                warnings[cell.index] = [f"{difference}. {outcome}"]
        return diagnosis.merged(self.cells, [warnings.get(cell.index, []) for cell in self.cells])

    def use_winners(self, winners: Mapping[int, Values]) -> None:
        """Give each searched cell the values that were found for it."""
        self.cells = [*self.cells]
        for place, cell in enumerate(self.cells):
            if search := cell.search:
                values = winners[cell.index]
                cell = replace(cell, system=search.system_at(values), found=search.named(values))
                self.cells[place] = cell
                self.warnings += self._vet([cell])
                self.manifest["cells"][place] = described_cell(cell, *self.engines[cell.index])

    def runs_of(self, cell: Cell) -> range:
        only = self.options.only
        return range(only[1], only[1] + 1) if only else range(cell.system.runs)

    def cells_on(self, engine: str) -> list[Cell]:
        return [cell for cell in self.cells if self.engines[cell.index][0] == engine]

    def steps_on(self, engine: str) -> int:
        return sum(
            (len(self.runs_of(cell)) * cell.system.steps + work_of(cell)) * len(cell.system.sensors)
            for cell in self.cells_on(engine)
        )

    def batches(self) -> Iterator[Batch]:
        for cell in self.cells:
            engine, runs = self.engines[cell.index][0], self.runs_of(cell)
            yield from batches_of(
                cell.index, cell.system, runs, engine, self.options.trace, len(self.cells)
            )

    def pool(self) -> AbstractContextManager[executors.Pool]:
        """Threads, which start at once; or processes, for a study that spends long in Python."""
        if self.options.cluster is not None:
            return executors.given_pool(self.options.cluster)
        workers, events = self.options.workers, self.steps_on("events")
        processes = events >= (1 if workers else _STEPS_WORTH_PROCESSES)
        compiled = self.cells_on("compiled")
        runs = sum(len(self.runs_of(one)) + work_of(one) // one.system.steps for one in compiled)
        if runs >= _RUNS_WORTH_PROCESSES and not processes and executors.may_start_processes():
            processes = all(can_be_packed(cell.system) for cell in self.cells)
        if not processes and not compiled:
            workers = 1
        workers = min(workers or executors.all_cores(), self._runs_at_once)
        if not any(cell.search for cell in self.cells):
            workers = len(list(itertools.islice(self.batches(), workers)))
        return executors.local_pool(workers, processes)

    def folder(self, out: Path | None, resume: bool, overwrite: bool) -> Path:
        """Claim the result folder, and mark it as this study's."""
        if resume and overwrite:
            raise InputError("--resume keeps earlier work and --overwrite removes it. Choose one.")
        found = None
        if resume:
            cells = self.manifest["cells"]
            first = [
                study_fingerprint(cells, self.cells, self.options.only, of_part, FIRST_VERSION)
                for of_part in (fingerprint, first_fingerprint)
            ]
            found = folder_to_resume(out, self.manifest, (self.manifest["fingerprint"], *first))
        if found is None:
            found = claim_folder(out, self.name, overwrite)
            write_json(found / MANIFEST, self.manifest)
        remove_scraps(found)
        return found


def run_study(
    plan: Plan, pool: executors.Pool, folder: Path | None, progress: Progress | None = None
) -> Study:
    """Run a plan, storing its work in `folder` as it comes, and reusing what is there."""
    checkpoints = Checkpoints(folder)
    if folder and holds_finished(folder, plan.options.trace):
        checkpoints.discard()
        study = read_study(folder)
        if study.manifest["scenario"].get("labels") != plan.manifest["scenario"].get("labels"):
            study.manifest["scenario"] = plain(plan.manifest["scenario"])
            write_json(folder / MANIFEST, study.manifest)
        return study
    searches = Searches(plan.cells, Journal(folder), plan.source)
    provenance = Provenance(plan.manifest["versions"], folder, checkpoints.exist())
    on_threads = not pool.remote and pool.workers() > 1
    with compiling_the_loop([cell.system for cell in plan.cells_on("compiled") if on_threads]):
        if searches.cells:
            _search(plan, pool, searches, provenance, _reporter(plan, searches, None, progress))
            if not searches.replayed:  # stored batches would be those of another winner
                checkpoints.discard_batches()
        collection = Collection(plan.cells, plan.options.trace)
        reporter = _reporter(plan, searches, collection, progress)
        dispatcher = Dispatcher(plan.cells, pool, checkpoints, reporter, provenance.note)
        with closing(dispatcher):
            for batch, result in dispatcher.results(plan.batches()):
                collection.add(batch, result)
    study = _finished(plan, collection, provenance)
    if searches.cells:
        _add_trials(study, plan, searches)
    if folder:
        write_study(study, folder)
        if not collection.failures:
            checkpoints.discard()
    return study


def study_of(plan: Plan, batch: Batch, result: BatchResult) -> Study:
    """The study of a plan whose only batch was run elsewhere."""
    collection = Collection(plan.cells, plan.options.trace)
    collection.add(batch, result)
    return _finished(plan, collection, Provenance(plan.manifest["versions"], None, False))


def _search(
    plan: Plan, pool: executors.Pool, searches: Searches, provenance: Provenance, report: Reporter
) -> None:
    def on_progress(steps: int, no_workers: bool) -> None:
        report(0, no_workers)

    engines = {index: engine for index, (engine, _) in plan.engines.items()}
    with closing(Dispatcher((), pool, Checkpoints(None), on_progress, provenance.note)) as workers:
        searches.run(
            Evaluator(plan.cells, engines, workers, pool.workers), lambda: report(0, False)
        )
    plan.use_winners(searches.winners)


def _add_trials(study: Study, plan: Plan, searches: Searches) -> None:
    found = [
        list(cautions(cell, searches.trials[cell.index], row)) if cell.search else []
        for cell, row in zip(plan.cells, study.summary.to_dict("records"), strict=True)
    ]
    study.manifest["warnings"] += diagnosis.merged(plan.cells, found)
    study.trials = trials_table(searches)


def _reporter(
    plan: Plan, searches: Searches, collection: Collection | None, progress: Progress | None
) -> Reporter:
    """A function that reports progress. `collection` is None until the searches are done."""
    total = sum(len(plan.runs_of(cell)) * cell.system.steps + work_of(cell) for cell in plan.cells)
    reported = 0.0

    def report(steps: int, no_workers: bool) -> None:
        nonlocal reported
        steps += searches.work_done
        if progress is None or (steps < total and time.monotonic() - reported < 0.1):
            return
        reported, detail = time.monotonic(), collection.score_so_far if collection else "searching"
        progress(steps / total, "waiting for workers" if no_workers else detail)

    return report


def _finished(plan: Plan, collection: Collection, provenance: Provenance) -> Study:
    runs, curves, trace = collection.finish()
    plan.cause = collection.cause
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
    return Study(plain(manifest), runs, curves, trace, roc=collection.roc())


def _chosen_cells(scenario: Scenario, only: tuple[int, int] | None) -> list[Cell]:
    cells = cells_of(scenario)
    if offline := [c for c in cells if getattr(c.system.estimator.example, "offline", False)]:
        raise InputError(
            f'{scenario._source or "scenario"}: estimator.kind: "likelihood" fits a whole log at '
            'once, so only `cpssim identify` takes it. Use "joint" in a simulation.'
            + offline[0].where
        )
    if only is None:
        return cells
    is_pair = isinstance(only, Sequence) and len(only) == 2
    if not (is_pair and all(isinstance(one, Integral) for one in only)):
        raise InputError(f"only: must be a cell and a run, as in (0, 17), not {only!r:.60}.")
    if not 0 <= only[1] < limits.RUNS:
        raise InputError(f"--only {only[0]}:{only[1]}: there is no such run. They count from 0.")
    return [cell_numbered(scenario, only[0], f"--only {only[0]}:{only[1]}")]


def _systems_to_vet(cell: Cell) -> list[System]:
    """The systems to check against Python. The ends of a search's ranges stand for its trials."""
    return [cell.system, *(cell.search.at_the_ends if cell.search and not cell.found else ())]


def _check_axes(source: str, cell: Cell) -> None:
    for axis, value in cell.settings.items():
        if isinstance(value, Mapping) and is_of_the_summary(axis) and is_group(axis, [value]):
            raise InputError(f"{source}: sweep.{axis}: is the name of a column. Rename the axis.")


def _engine_for(cell: Cell, wanted: str) -> tuple[str, str | None]:
    """The engine, and why `auto` passed over the compiled one."""
    if wanted not in ("auto", *ENGINES):
        raise InputError(f"engine: {wanted!r} is not an engine. Choose auto, events or compiled.")
    obstacle = None if wanted == "events" else OBSTACLE or why_not_compiled(cell.system)
    if obstacle and wanted == "compiled":
        raise InputError(
            f"The compiled engine cannot run this scenario: {obstacle}. "
            f"{HINT if OBSTACLE else 'Add that'}, or use the engine auto or events."
        )
    return "events" if obstacle or wanted == "events" else "compiled", obstacle


def _check_options(cells: list[Cell], options: Options) -> None:
    workers = options.workers
    if hasattr(workers, "submit"):
        raise InputError("workers: is a count. Give a Dask client or an Executor as executor=….")
    if workers is not None and not (
        isinstance(workers, Integral) and 1 <= workers <= limits.WORKERS
    ):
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
