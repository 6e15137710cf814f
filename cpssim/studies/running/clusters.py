"""What a study needs to know of a Dask cluster: its size, its Python, and why it failed."""

import logging
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any

from cpssim.errors import InputError, RunError, missing_extra
from cpssim.studies.results.manifest import package_versions

_CONNECT_SECONDS = 4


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
