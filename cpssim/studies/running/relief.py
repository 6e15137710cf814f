"""Processes that take over from the threads of a long study.

Threads start at once, but wait for each other whenever a run needs the interpreter. Processes do
not, but take seconds to start. So all threads but one hand their work to a process once it is up.
"""

import threading
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, Future
from contextlib import ExitStack, suppress
from typing import Any

from cpssim.errors import CpssimError
from cpssim.studies.running.batches import BatchResult
from cpssim.studies.running.executors import process_pool

SECONDS_WORTH_PROCESSES = 3.0

Task = Callable[[], tuple[Any, ...]]
"""Makes a function and its arguments that can be sent to another process."""


class Relief:
    def __init__(self, processes: int) -> None:
        self._processes, self._stack = processes, ExitStack()
        self._executor: Executor | None = None
        self._idle = threading.Semaphore(0)

    def start(self, rehearsal: Task) -> None:
        """Start the processes, once. Each is used when it has finished the rehearsal."""
        if self._executor is None:
            self._executor = self._stack.enter_context(process_pool(self._processes)).executor
            with suppress(CpssimError):  # a class that cannot travel stays on the threads
                for _ in range(self._processes):
                    self._executor.submit(*rehearsal()).add_done_callback(self._note_idle)

    def attempt(self, task: Task) -> BatchResult | None:
        """The result from an idle process; None if there is none, or if it failed but lives."""
        if self._executor is None or not self._idle.acquire(blocking=False):
            return None
        try:
            future = self._executor.submit(*task())
            result: BatchResult = future.result()[0]
        except BrokenExecutor:
            raise
        except Exception:
            return None
        self._idle.release()
        return result

    def close(self) -> None:
        self._stack.close()

    def _note_idle(self, future: Future[Any]) -> None:
        if not future.cancelled() and future.exception() is None:
            self._idle.release()
