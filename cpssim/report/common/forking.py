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
from typing import IO, Any, TypeVar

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
    """`function` of each item. What a fork fails to deliver is done here, where errors show."""
    # A fork inherits the locks that other threads hold, and macOS's libraries do not survive one.
    safe = sys.platform == "linux" and threading.active_count() == 1
    own, *others = shares(list(map(cost, items)), _processes.get() if safe else 1)

    def work(share: list[int]) -> dict[int, Result]:
        return {index: function(items[index]) for index in share}

    with ExitStack() as stack:
        forks = []
        with suppress(OSError):
            for share in others:
                forks.append(stack.enter_context(_fork(work, share)))
        results = work(own)
        for collect in forks:
            results |= collect()
    results |= work([index for index in range(len(items)) if index not in results])
    return [results[index] for index in range(len(items))]


def shares(costs: Sequence[int], most: int) -> list[list[int]]:
    """The indices of `costs`, in at least one and up to `most` groups of about equal cost."""
    groups: list[list[int]] = [[] for _ in range(max(1, min(most, len(costs))))]
    for index in sorted(range(len(costs)), key=lambda index: -costs[index]):
        min(groups, key=lambda group: sum(costs[member] for member in group)).append(index)
    return groups


@contextmanager
def _fork(work: Callable[[Any], dict], share: list[int]) -> Iterator[Callable[[], dict]]:
    """Start on a share, and yield a function that waits for its results."""

    def collect() -> dict:
        process.join()
        file.seek(0)
        return {} if process.exitcode else pickle.load(file)

    # Unlike a pipe, a file cannot block a fork whose parent was killed.
    with tempfile.TemporaryFile() as file:
        process = get_context("fork").Process(target=_deliver, args=(work, share, file))
        with warnings.catch_warnings():
            # Python also counts the idle pools of OpenBLAS and Arrow, which both handle forks.
            warnings.filterwarnings("ignore", ".*multi-threaded", DeprecationWarning)
            process.start()
        try:
            yield collect
        finally:
            process.kill()
            process.join()


def _deliver(work: Callable[[Any], dict], share: list[int], file: IO[bytes]) -> None:
    try:
        pickle.dump(work(share), file)
        file.flush()
    except BaseException:
        os._exit(1)
