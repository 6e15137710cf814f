"""Finding the run that killed a worker.

A dead worker cannot say what it was doing. So the runs that were under way are repeated one after
another, in processes that can be spared, until one of those dies too.
"""

import re
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, BrokenExecutor, Future, wait
from contextlib import ExitStack, suppress
from typing import Any

from loky.process_executor import TerminatedWorkerError

from cpssim.errors import RunError, WorkerKilled
from cpssim.studies.running.batches import Batch
from cpssim.studies.running.executors import all_cores, may_start_processes, process_pool

_SECONDS_TO_START = 60.0
_SUSPECTS_SHOWN = 4


def kept_killing(error: BaseException | None) -> bool:
    """Whether Dask gave up a task, as worker after worker died while running or holding it."""
    return type(error).__name__ == "KilledWorker"


def find_crashing_run(
    suspects: Sequence[Batch], task: Callable[[Batch], tuple[Any, ...]], seconds: float
) -> RunError | None:
    """The error that names the run, if it kills again. The worker had died within `seconds`."""
    if not may_start_processes():
        return None
    count = min(len(suspects), all_cores())
    lanes: list[dict[Future[Any], Batch]] = [{} for _ in range(count)]
    with ExitStack() as stack:
        for place, lane in enumerate(lanes):
            executor = stack.enter_context(process_pool(1)).executor
            with suppress(BrokenExecutor):
                for run in (run for batch in suspects[place::count] for run in _runs_of(batch)):
                    lane[executor.submit(*task(run))] = run
        patience = _SECONDS_TO_START + 2 * seconds
        wait([future for lane in lanes for future in lane], patience, FIRST_EXCEPTION)
        for lane in lanes:
            # A process takes its runs in order, so it died in the first that has no result.
            for future, run in lane.items():
                if not future.done():
                    break
                if isinstance(error := future.exception(), TerminatedWorkerError):
                    return _named(run, _manner(error))
    return None


def unproven(suspects: Sequence[Batch]) -> RunError:
    """The error for runs that Dask gave up, but that do no harm here."""
    held = ", or ".join(
        f"run {first} of cell {cell}"
        if runs == 1
        else f"runs {first} to {first + runs - 1} of cell {cell}"
        for cell, first, runs, *_ in suspects[:_SUSPECTS_SHOWN]
    )
    return RunError(
        f"Workers kept dying while they held {held}, though no such run fails on this machine. "
        "Read the workers' logs, and check their memory limit."
    )


def _named(run: Batch, manner: str) -> RunError:
    return WorkerKilled(
        run.cell,
        run.first_run,
        f"killed its worker{manner}. Look in your classes for a call that ends the process or a "
        "library that crashes, and check that there is enough memory.",
    )


def _runs_of(batch: Batch) -> list[Batch]:
    later = range(batch.first_run + 1, batch.first_run + batch.runs)
    alone = batch._replace(runs=1)
    return [alone, *(alone._replace(first_run=run, traced_steps=0) for run in later)]


def _manner(error: BaseException) -> str:
    """The signal or exit status, which loky gives only in its message."""
    found = re.search(r"\{(\w+)\((-?\d+)\)", str(error))
    if not found:
        return ""
    return f" ({found[1]})" if found[1].startswith("SIG") else f" (exit status {found[2]})"
