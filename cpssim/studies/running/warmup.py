"""Using a second core for the first compilations."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from cpssim.compiler.cache import cache_folder, holds
from cpssim.engines.compiled.vetting import users_classes
from cpssim.estimators.base import Estimator
from cpssim.model.preparation import final_intervals
from cpssim.part import Reading, Setup, compiled
from cpssim.scenario.parts import Part
from cpssim.scenario.system import System
from cpssim.studies.running.batches import Batch, run_batch
from cpssim.studies.running.executors import may_start_processes, process_pool
from cpssim.studies.statistics.bound import bound_of

_STEPS_TO_REFIT = 300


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


@contextmanager
def compiling_for_python(systems: Sequence[System]) -> Iterator[None]:
    """The check of users' classes calls a built-in estimator both from the loop and from Python,
    and each way is compiled apart. The first time, have another process compile the second.
    """
    folder = cache_folder() if may_start_processes() else None
    checked = [one for one in systems if folder and one.estimator.built_in and users_classes(one)]
    marks = {Path(f"{folder}/{one.estimator.kind}.checked"): one for one in checked}
    new = {mark: system for mark, system in marks.items() if not mark.exists()}
    if not new:
        yield
        return
    with process_pool(1) as pool:
        for system in new.values():
            pool.executor.submit(_update_from_python, system.estimator, system.setup)
        yield
    with suppress(OSError):
        for mark in new:
            mark.touch()


def _update_from_python(part: Part, setup: Setup) -> None:
    """Feed it made-up bits, so that no user's code runs here. A fault only costs the gain."""
    estimator, rng = part.fresh(), np.random.default_rng(0)
    estimator.prepare(replace(setup, steps=_STEPS_TO_REFIT))
    for step in range(1, _STEPS_TO_REFIT + 1):
        regressor = setup.regressor_scale * rng.standard_normal(setup.size)
        for bit, probe in ((step & 1, step & 1), (int(rng.integers(2)), None)):
            estimator.update(Reading(bit, probe, step, regressor, 0, 1.0, 0.0))
    final_intervals(estimator)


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
