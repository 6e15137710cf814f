"""A batch of consecutive runs of one cell: the unit that is sent to a worker, and stored."""

import functools
import math
import threading
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import numpy as np

from cpssim.engines.compiled import CompiledEngine
from cpssim.engines.events import run_events
from cpssim.errors import RunError
from cpssim.model.recorder import Outcome
from cpssim.numerics.arrays import Floats, Integers
from cpssim.scenario.system import System
from cpssim.studies.results.curves import SAMPLED_RUNS, curve_steps, curves_of, drift_of
from cpssim.studies.results.rows import cap_overflow, row_of
from cpssim.studies.results.trace import trace_columns

T = TypeVar("T")

ENGINES = ("compiled", "events")
STRIP_STEPS = 40
"""The first steps of a cell's first run are always kept, for the report's strip of bits."""
OPENING_STEPS = 200
"""So many are kept where a threshold moves, to show how it finds the output."""

# Large enough to dwarf the cost of sending and storing a batch, small enough to lose little.
_STEPS_IN_A_BATCH = {"compiled": 1_000_000, "events": 40_000}
_MOST_RUNS_IN_A_BATCH = 500
_PARAMETERS_IN_A_GROUP = 32  # over its runs, which are in memory together
_FEWEST_BATCHES = 8  # of a cell, so that workers can share it
_BATCHES_ENOUGH = 256  # of a study
_in_python = threading.RLock()


class Batch(NamedTuple):
    cell: int
    first_run: int
    runs: int
    engine: str
    traced_steps: int
    """How much of its first run to keep step by step."""


@dataclass
class BatchResult:
    rows: dict[str, Floats] = field(default_factory=dict)
    """The columns of runs.csv, for the runs that finished."""
    curve_sum: Floats = field(default_factory=lambda: np.zeros(0))
    curve_samples: Floats = field(default_factory=lambda: np.zeros(0))
    """By run, quantity and step."""
    trace: dict[str, Floats] = field(default_factory=dict)
    drift_sum: Floats = field(default_factory=lambda: np.zeros(()))
    """The sum of `drift_of` over the runs."""
    peaks: Floats = field(default_factory=lambda: np.zeros(0))
    """By run, its `Outcome.peaks`."""
    failures: list[tuple[int, str]] = field(default_factory=list)
    cause: BaseException | None = None
    """What a user's class raised in the first failure, while still in the same process."""

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"cause": None}


def batches_of(
    cell: int, system: System, runs: range, engine: str, trace: bool, cells: int = 1
) -> Iterator[Batch]:
    """A cell's batches. They do not depend on the workers, so sums are added in one order."""
    fewest = min(_FEWEST_BATCHES, math.ceil(_BATCHES_ENOUGH / cells))
    traced = traced_steps(system, trace)
    for some in split_runs(system, runs, engine, fewest):
        yield Batch(cell, some.start, len(some), engine, traced if some.start == runs.start else 0)


def traced_steps(system: System, trace: bool) -> int:
    shown = OPENING_STEPS if system.rules else STRIP_STEPS
    return system.steps if trace else min(system.steps, shown)


def batch_size(system: System, runs: int, engine: str, fewest: int) -> int:
    work = system.steps * len(system.sensors)
    size = min(_STEPS_IN_A_BATCH[engine] // work, math.ceil(runs / max(fewest, 1)))
    return max(1, min(size, _MOST_RUNS_IN_A_BATCH))


def split_runs(system: System, runs: range, engine: str, fewest: int) -> Iterator[range]:
    size = batch_size(system, len(runs), engine, fewest)
    return (runs[first : first + size] for first in range(0, len(runs), size))


def recorded_steps(system: System, traced: int) -> Integers:
    """The steps that a run records: those of its curves, and its first `traced`."""
    steps = curve_steps(system.steps)
    return np.union1d(steps, np.arange(1, traced + 1)) if traced else steps


def run_batch(
    system: System, batch: Batch, on_block: Callable[[int], None] = lambda steps: None
) -> BatchResult:
    """Run a batch. A run that fails is noted, and the others go on."""
    engine = CompiledEngine(system) if batch.engine == "compiled" else None

    def set_up(run: int) -> Callable[[], Outcome]:
        recorded = recorded_steps(system, batch.traced_steps if run == batch.first_run else 0)
        if engine is None:
            return functools.partial(_run_alone, system, run, recorded, on_block)
        return engine.set_up(run, recorded, on_block)

    return summarised(system, batch, set_up)


def summarised(
    system: System, batch: Batch, set_up: Callable[[int], Callable[[], Outcome]]
) -> BatchResult:
    """A batch's rows and curves. `set_up` makes a run ready, and returns what finishes it."""
    steps = curve_steps(system.steps)
    result, rows, curves = BatchResult(), [], []
    errors: dict[int, RunError] = {}
    peaks = []

    def write_down(run: int, outcome: Outcome) -> None:
        cap_overflow(outcome.record)
        rows.append(row_of(system, run, outcome))
        curves.append(curves_of(system, outcome, steps))
        peaks.append(outcome.peaks)
        if system.placement:
            result.drift_sum = result.drift_sum + drift_of(system, outcome, steps)
        if batch.traced_steps and run == batch.first_run:
            result.trace = trace_columns(system, outcome.record, batch.traced_steps)

    # A run's arrays push Python out of the processor's cache, so each stage is done for a group.
    size = (
        max(1, _PARAMETERS_IN_A_GROUP // len(system.estimands)) if batch.engine == "compiled" else 1
    )
    runs = range(batch.first_run, batch.first_run + batch.runs)
    for first in range(0, len(runs), size):
        group = {run: functools.partial(set_up, run) for run in runs[first : first + size]}
        outcomes = _attempt(_attempt(group, errors), errors).items()
        _attempt({run: functools.partial(write_down, run, one) for run, one in outcomes}, errors)
    result.failures = [(run, str(errors[run])) for run in sorted(errors)]
    result.cause = _root_cause(errors[min(errors)]) if errors else None
    if rows:
        names = dict.fromkeys(name for row in rows for name in row)  # a run may omit a metric
        values = np.array([[row.get(name, math.nan) for name in names] for row in rows], float)
        result.rows = dict(zip(names, values.T, strict=True))
        result.peaks = np.array(peaks)
        stacked = np.array(curves)
        sampled = (result.rows["run"] < SAMPLED_RUNS) | (result.rows["run"] == batch.first_run)
        keep = batch.first_run < SAMPLED_RUNS or batch.traced_steps > 0
        result.curve_sum = stacked.sum(axis=0)
        result.curve_samples = stacked if keep and sampled.all() else stacked[sampled & keep]
    return result


def _run_alone(*arguments: Any) -> Outcome:
    """Run on the events engine, one thread at a time: users' classes may share a global."""
    with _in_python:
        return run_events(*arguments)


def _attempt(tasks: Mapping[int, Callable[[], T]], errors: dict[int, RunError]) -> dict[int, T]:
    """By run, what each task returned. Those that failed go into `errors` instead."""
    done = {}
    for run, task in tasks.items():
        try:
            done[run] = task()
        except RunError as error:
            errors[run] = error
    return done


def _root_cause(error: BaseException) -> BaseException | None:
    cause: BaseException | None = error
    while isinstance(cause, RunError):
        cause = cause.__cause__
    return cause
