"""Using a second core for the very first compilation."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from cpssim.compiler.cache import holds
from cpssim.estimators.base import Estimator
from cpssim.part import Reading, Setup, compiled
from cpssim.scenario.system import System
from cpssim.studies.running.batches import Batch, run_batch
from cpssim.studies.running.executors import may_start_processes, process_pool
from cpssim.studies.statistics.bound import bound_of


@contextmanager
def compiling_the_loop(systems: Sequence[System]) -> Iterator[None]:
    """With an empty cache, have another process compile all of a study's first system but its
    estimator. That is compiled first here, and takes as long.
    """
    built_in = systems and all(part.built_in for part in systems[0].parts())
    if not built_in or holds("advance_") is not False or not may_start_processes():
        yield
        return
    with process_pool(1) as pool:
        pool.executor.submit(_compile_all_but_the_estimator, systems[0])
        yield


@compiled
class _Idle(Estimator):
    def prepare(self, setup: Setup) -> None:
        self.theta = np.zeros(setup.size)

    def update(self, reading: Reading) -> None:
        pass


def _compile_all_but_the_estimator(system: System) -> None:
    idle = replace(system.estimator, example=_Idle(), fresh=_Idle, options={})
    run_batch(replace(system, steps=1, estimator=idle), Batch(0, 0, 1, "compiled", 0))
    bound_of(system, np.ones(1, np.int64))
