"""Where batches run: here, on threads, in processes, on Dask, or on the caller's executor."""

import logging
import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Executor, Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import loky

from cpssim.errors import InputError, RunError, missing_extra
from cpssim.studies.results.manifest import package_versions

_WORKERS_ASSUMED = 64  # for an executor that does not say how many it has
_CONNECT_SECONDS = 4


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


def may_start_processes() -> bool:
    """Whether this process may have children. A multiprocessing.Pool's workers may not."""
    return not multiprocessing.current_process().daemon


def local_pool(workers: int, processes: bool) -> AbstractContextManager[Pool]:
    if processes and not may_start_processes():
        workers = 1  # threads would only take turns at Python code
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
    env = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    if "LOKY_MAX_MEMORY_LEAK_SIZE" not in os.environ:
        env["LOKY_MAX_MEMORY_LEAK_SIZE"] = "2e9"  # or a part that imports torch looks like a leak
    executor = loky.ProcessPoolExecutor(
        workers, initializer=_follow_parent, initargs=(os.getpid(),), env=env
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


@contextmanager
def connect(address: str) -> Iterator[Any]:
    try:
        import distributed
    except ImportError:
        raise missing_extra("cluster", "Running on a cluster") from None
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except Exception as error:
        raise InputError(
            f"--cluster {address}: no Dask scheduler answers there ({error}). Start one with "
            "`dask scheduler`, and give the address that it prints."
        ) from None

    def is_connected(record: logging.LogRecord) -> bool:
        """Dask logs tracebacks as it tries to reconnect. Our own error says what happened."""
        return bool(client.status == "running")

    logger = logging.getLogger("distributed.client")
    logger.addFilter(is_connected)
    try:
        with client:
            yield client
    finally:
        logger.removeFilter(is_connected)


def other_python(worker: str, theirs: str, ours: str) -> str | None:
    """Why a worker is refused, if its Python is another by more than a patch."""
    has, needs = (".".join(version.split(".")[:2]) for version in (theirs, ours))
    if has == needs:
        return None
    return (
        f"{worker} has Python {has}, and the study runs on Python {needs}. Code cannot travel "
        f"between the two: start every worker from an environment with Python {needs}."
    )


class Cluster:
    def __init__(self, client: Any) -> None:
        self._client = client
        self._address = getattr(client.scheduler, "address", "its address")
        self._asked, self._threads = -1e9, 0

    def check_workers(self) -> None:
        """Refuse another Python. Dask's own messages still arrive where a task may not."""
        try:
            workers = self._client.get_versions()["workers"]
        except Exception as error:
            raise self._lost() from error
        ours = package_versions()["python"]
        for address, versions in workers.items():
            if problem := other_python(f"The worker {address}", versions["host"]["python"], ours):
                raise InputError(problem)

    def threads(self) -> int:
        """The cluster's size, asked for at most once a second, since workers come and go."""
        if time.monotonic() - self._asked > 1:
            try:
                self._asked, self._threads = time.monotonic(), sum(self._client.nthreads().values())
            except Exception as error:
                raise self._lost() from error
        return self._threads

    def explain(self, error: BaseException) -> RunError | None:
        """The error to show, if this one comes from the scheduler and not from a worker."""
        if self._client.status != "running":
            return self._lost()
        if isinstance(error, CancelledError):
            return RunError(
                f"The Dask scheduler at {self._address} dropped the study's work: it was stopped "
                "or restarted, or the work was cancelled. Check its log, and start again."
            )
        return None

    def _lost(self) -> RunError:
        return RunError(
            f"The connection to the Dask scheduler at {self._address} was lost. Check the network "
            "and the scheduler's log, and start it again if it has stopped."
        )
