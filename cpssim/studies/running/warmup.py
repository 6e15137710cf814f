"""Compiling ahead, so that worker processes find the code cached and do not each compile it."""

from pathlib import Path

from cpssim.scenario.assembly import assemble
from cpssim.studies.running.batches import Batch, run_batch

_TRIAL = {"steps": 300, "plant": {"theta": [1.0]}}  # long enough to reach a refit of joint


def warm_up(engines: set[str]) -> None:
    system = assemble(_TRIAL, Path())
    for engine in engines:
        run_batch(system, Batch(0, 0, 1, engine, 0))
