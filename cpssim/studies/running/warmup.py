"""Compiling ahead, so that no two processes wait for the same code."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from cpssim.compiler.cache import holds
from cpssim.estimators.base import Estimator
from cpssim.part import Reading, Setup, compiled
from cpssim.scenario.assembly import assemble
from cpssim.scenario.model import Scenario
from cpssim.studies.running.batches import Batch, run_batch
from cpssim.studies.running.executors import process_pool
from cpssim.studies.statistics.bound import cramer_rao_bound

_TRIAL = {"steps": 300, "plant": {"theta": [1.0]}}  # long enough to reach a refit of joint


def warm_up(engines: set[str]) -> None:
    """Fill the cache for worker processes."""
    system = assemble(_TRIAL, Path())
    for engine in engines:
        run_batch(system, Batch(0, 0, 1, engine, 0))


@contextmanager
def compiling_the_engine() -> Iterator[None]:
    """On the first use of all, have another process compile the loop. The estimator, which is
    compiled first, takes as long again.
    """
    if holds("advance_Loop") is not False:
        yield
        return
    with process_pool(1) as pool:
        pool.executor.submit(_compile_all_but_an_estimator)
        yield


@compiled
class _Idle(Estimator):
    def prepare(self, setup: Setup) -> None:
        self.theta = np.zeros(setup.size)

    def update(self, reading: Reading) -> None:
        pass


def _compile_all_but_an_estimator() -> None:
    run_batch(assemble(_TRIAL | {"estimator": _Idle}, Path()), Batch(0, 0, 1, "compiled", 0))
    cramer_rao_bound(Scenario(**_TRIAL))
