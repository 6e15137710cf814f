"""Where batches run: here, on threads, in processes, on Dask, or on the caller's executor."""

import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import loky

from cpssim.errors import InputError, RunError
from cpssim.studies.running.clusters import Cluster, connect

_WORKERS_ASSUMED = 64  # for an executor that does not say how many it has


@dataclass
class Pool:
    executor: Executor
    workers: Callable[[], int]
    remote: bool
    """Whether work leaves this process, and so must be pickled."""
    borrowed: bool = False
    """Whether it outlives the study, which must then cancel its own work."""
    explain: Callable[[BaseException], RunError | None] = lambda error: None
    """The error to show, if one that a task ended in is the pool's own."""


class InlineExecutor(Executor):
    """Runs each task at once in the caller's thread, where a debugger can follow it."""

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        future: Future[Any] = Future()
        future.set_result(fn(*args, **kwargs))
        return future


def all_cores() -> int:
    return int(loky.cpu_count())


def local_pool(workers: int, processes: bool) -> AbstractContextManager[Pool]:
    return process_pool(workers) if processes and workers > 1 else _threads(workers)


@contextmanager
def _threads(workers: int) -> Iterator[Pool]:
    executor = ThreadPoolExecutor(workers) if workers > 1 else InlineExecutor()
    try:
        yield Pool(executor, lambda: workers, remote=False)
    finally:
        executor.shutdown(cancel_futures=True)


@contextmanager
def process_pool(workers: int) -> Iterator[Pool]:
    # loky does not import the main script again, so a script needs no main guard.
    single_threaded = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    executor = loky.ProcessPoolExecutor(
        workers, initializer=_follow_parent, initargs=(os.getpid(),), env=single_threaded
    )
    try:
        yield Pool(executor, lambda: workers, remote=True)
    finally:
        executor.shutdown(kill_workers=True)


def _follow_parent(parent: int) -> None:
    """Leave Ctrl-C to the parent, and end when it ends, even if it is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.dup2(2, 1)  # a plug-in's prints must not get into the JSON on standard output

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()


@contextmanager
def given_pool(where: Any) -> Iterator[Pool]:
    """The pool for a Dask scheduler's address, a Dask client, or any Executor."""
    if isinstance(where, str):
        with connect(where) as client, given_pool(client) as pool:
            yield pool
    elif hasattr(where, "get_executor") and hasattr(where, "nthreads"):
        cluster, executor = Cluster(where), where.get_executor(pure=False)
        cluster.check_workers()
        try:
            yield Pool(executor, cluster.threads, True, borrowed=True, explain=cluster.explain)
        finally:
            with suppress(Exception):  # a scheduler that is gone has no work to cancel
                executor.shutdown(wait=False)
    elif isinstance(where, Executor):
        workers = getattr(where, "_max_workers", _WORKERS_ASSUMED)
        remote = not isinstance(where, ThreadPoolExecutor)
        yield Pool(where, lambda: workers, remote, borrowed=True)
    else:
        raise InputError(
            f"cluster: {where!r:.60} is not a Dask scheduler's address, a Dask client, or a "
            "concurrent.futures.Executor. Give one of those."
        )
