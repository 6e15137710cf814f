"""Keeping a pool busy with batches, and handing back their results in order."""

import functools
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Future, wait
from typing import Any

from cpssim.errors import CpssimError, RunError
from cpssim.scenario.model import Cell
from cpssim.studies.results.manifest import Versions
from cpssim.studies.running import crashes
from cpssim.studies.running.batches import Batch, BatchResult, run_batch
from cpssim.studies.running.checkpoints import Checkpoints
from cpssim.studies.running.executors import InlineExecutor, Pool
from cpssim.studies.running.serialisation import pack, run_packed, stamp

_BATCHES_A_WORKER = 4  # in flight or awaiting their turn, which bounds the memory in use
_SECONDS_BETWEEN_REPORTS = 0.25


class Dispatcher:
    def __init__(
        self,
        cells: Sequence[Cell],
        pool: Pool,
        checkpoints: Checkpoints,
        on_progress: Callable[[int, bool], None],
        on_versions: Callable[[Versions], None] = lambda versions: None,
    ) -> None:
        """`on_progress` is told the steps done, and whether the pool has no workers, and
        `on_versions` what each remote batch was run with.
        """
        self.systems = {cell.index: cell.system for cell in cells}
        """By the number that batches give as their cell, which is never used for another."""
        self._pool, self._checkpoints, self._on_progress = pool, checkpoints, on_progress
        self._on_versions = on_versions
        self._inline = isinstance(pool.executor, InlineExecutor)
        self._packed = functools.lru_cache(maxsize=2)(lambda cell: pack(self.systems[cell]))
        self._stopping = threading.Event()
        self._running: dict[Future[Any], Batch] = {}
        self._started: dict[Batch, float] = {}
        self._finished: dict[Batch, BatchResult] = {}
        self._steps_finished = 0
        self._steps_under_way: dict[Batch, int] = {}

    def results(self, batches: Iterable[Batch]) -> Iterator[tuple[Batch, BatchResult]]:
        """Each batch with its result, in the order given. A result is stored as it comes."""
        waiting, queue = iter(batches), deque[Batch]()
        while True:
            room = 1 if self._inline else _BATCHES_A_WORKER * max(self._pool.workers(), 1)
            while len(queue) < room and (batch := next(waiting, None)):
                queue.append(batch)
                self._start(batch)
            if not queue:
                return
            self._collect(block=queue[0] not in self._finished)
            while queue and queue[0] in self._finished:
                yield queue[0], self._finished.pop(queue.popleft())
            self._report()

    def close(self) -> None:
        self._stopping.set()
        # Our own pools drop their work as they close, and loky fails on a cancelled future.
        for future in self._running if self._pool.borrowed else ():
            future.cancel()

    def _start(self, batch: Batch) -> None:
        if stored := self._checkpoints.load(batch):
            self._finish(batch, stored)
            return
        task: tuple[Any, ...]
        if self._pool.remote:
            task = self._packed_task(batch)
        else:
            self._steps_under_way[batch] = 0
            task = self._run_here, batch
        self._started[batch] = time.monotonic()
        try:
            self._running[self._pool.executor.submit(*task)] = batch
        except Exception as error:
            if self._inline:  # it is the task's own
                raise
            self._collect(block=False)  # what broke the pool may be among the earlier tasks
            raise self._failure(error, batch) from error

    def _packed_task(self, batch: Batch) -> tuple[Any, ...]:
        return run_packed, stamp(), self._packed(batch.cell), batch

    def _run_here(self, batch: Batch) -> BatchResult:
        return run_batch(self.systems[batch.cell], batch, functools.partial(self._on_block, batch))

    def _on_block(self, batch: Batch, steps: int) -> None:
        if self._stopping.is_set():
            raise CancelledError
        self._steps_under_way[batch] += steps
        if self._inline:
            self._report()

    def _collect(self, block: bool) -> None:
        timeout = _SECONDS_BETWEEN_REPORTS if block else 0
        done = wait(self._running, timeout, FIRST_COMPLETED).done
        # Successes first, so that they are stored before a failure ends the study.
        for future in sorted(done, key=lambda one: one.cancelled() or bool(one.exception())):
            batch = self._running.pop(future)
            try:
                result = future.result()
            except CpssimError:
                raise
            except Exception as error:
                if not self._pool.remote:
                    raise
                raise self._failure(error, batch) from error
            if self._pool.remote:
                result, versions = result
                self._on_versions(versions)
            self._checkpoints.save(batch, result)
            self._finish(batch, result)

    def _failure(self, error: Exception, batch: Batch) -> RunError:
        """What to tell of an error that the pool raised for a batch, or in its place."""
        if explained := self._pool.explain(error):
            return explained
        if crashes.kept_killing(error):
            wait(self._running, _SECONDS_BETWEEN_REPORTS)  # for those given up with it
            suspects = [batch] + [
                other
                for future, other in self._running.items()
                if future.done() and not future.cancelled()
                if crashes.kept_killing(future.exception())
            ]
            return self._crashing_run(suspects) or crashes.unproven(suspects)
        if self._pool.remote and isinstance(error, BrokenExecutor):
            # A pool starts its tasks in order, so only the earliest were under way.
            return self._crashing_run([*self._started][: self._pool.workers() + 1]) or _lost(error)
        return _lost(error)

    def _crashing_run(self, suspects: list[Batch]) -> RunError | None:
        seconds = time.monotonic() - self._started[suspects[0]]
        return crashes.find_crashing_run(suspects, self._packed_task, seconds)

    def _finish(self, batch: Batch, result: BatchResult) -> None:
        self._started.pop(batch, None)
        self._finished[batch] = result
        self._steps_under_way.pop(batch, None)
        self._steps_finished += batch.runs * self.systems[batch.cell].steps

    def _report(self) -> None:
        # The last step counts only with its result, so that 100% comes once, with the final error.
        under_way = max(sum(list(self._steps_under_way.values())) - 1, 0)
        self._on_progress(self._steps_finished + under_way, self._pool.workers() == 0)


def _lost(error: BaseException) -> RunError:
    if isinstance(error, CancelledError):
        return RunError("The study's work was cancelled. Keep the executor open until it ends.")
    reason = (str(error).strip() or "no reason given").splitlines()[0]
    return RunError(
        f"The workers failed ({type(error).__name__}: {reason}). Check that they are alive, have "
        "enough memory, and can import cpssim and what your classes import."
    )
