"""Sharing work among forks of this process, which start with its imports and its figures."""

import os
import pickle
import sys
import tempfile
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from multiprocessing import get_context
from typing import IO, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_processes = ContextVar("processes", default=1)


@contextmanager
def allowed(processes: int) -> Iterator[None]:
    """Let `shared_map` use this many processes. Only the owner of the process may say so."""
    token = _processes.set(processes)
    try:
        yield
    finally:
        _processes.reset(token)


def shared_map(
    function: Callable[[Item], Result], items: Sequence[Item], cost: Callable[[Item], int]
) -> list[Result]:
    """`function` of each item. What forks fail to deliver is done here, where errors show."""
    # A fork inherits the locks that other threads hold, and macOS's libraries do not survive one.
    safe = sys.platform == "linux" and threading.active_count() == 1
    forks = min(_processes.get(), len(items)) - 1 if safe else 0
    order = sorted(range(len(items)), key=lambda index: -cost(items[index]))
    results: dict[int, Result] = {}

    def work() -> dict[int, Result]:
        return {index: function(items[index]) for index in queue}

    if forks > 0:
        with suppress(OSError), _shared_queue(order) as queue, ExitStack() as stack:
            collectors = [stack.enter_context(_fork(work)) for _ in range(forks)]
            for collect in (work, *collectors):
                results |= collect()
    return [results[i] if i in results else function(item) for i, item in enumerate(items)]


@contextmanager
def _shared_queue(numbers: Sequence[int]) -> Iterator[Iterator[int]]:
    """Each number goes to the process that asks first, since forks share a file's position."""
    with tempfile.TemporaryFile(buffering=0) as file:
        file.write(b"".join(number.to_bytes(4) for number in numbers))
        file.seek(0)
        yield map(int.from_bytes, iter(lambda: os.read(file.fileno(), 4), b""))


@contextmanager
def _fork(work: Callable[[], dict]) -> Iterator[Callable[[], dict]]:
    """Start `work` in a fork, and yield a function that waits for its results."""

    def collect() -> dict:
        process.join()
        file.seek(0)
        return {} if process.exitcode else pickle.load(file)

    # Unlike a pipe, a file cannot block a fork whose parent was killed.
    with tempfile.TemporaryFile() as file:
        process = get_context("fork").Process(target=_deliver, args=(work, file))
        with warnings.catch_warnings():
            # Python also counts the idle pools of OpenBLAS and Arrow, which both handle forks.
            warnings.filterwarnings("ignore", ".*multi-threaded", DeprecationWarning)
            process.start()
        try:
            yield collect
        finally:
            process.kill()
            process.join()


def _deliver(work: Callable[[], dict], file: IO[bytes]) -> None:
    try:
        pickle.dump(work(), file)
        file.flush()
    except BaseException:
        os._exit(1)
