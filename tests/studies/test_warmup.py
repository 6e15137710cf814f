"""A second process compiles for the check against Python, once for each kind of estimator."""

from contextlib import contextmanager

import pytest
from support import example, quietly

import cpssim
from cpssim.studies.running import executors, warmup


@cpssim.compiled
class Inverter(cpssim.Attacker):
    def tamper(self, message, rng):
        return 1 - message.bit


@pytest.fixture
def pools(monkeypatch, tmp_path):
    """The helper's pools so far. Their tasks run here, so that a fault in one is seen."""
    started = []

    @contextmanager
    def inline(workers):
        started.append(workers)
        yield executors.Pool(executors.InlineExecutor(), lambda: workers, remote=False)

    monkeypatch.setattr(warmup, "process_pool", inline)
    monkeypatch.setattr(warmup, "holds", lambda name: True)
    monkeypatch.setattr(warmup, "cache_folder", lambda: str(tmp_path))
    return started


@pytest.mark.parametrize("kind", ["gradient", "joint", "robust"])
def test_it_helps_once_and_changes_no_result(pools, kind):
    study = example(steps=50, runs=2, attacker=Inverter, insertion="covert", estimator=kind)
    alone = quietly(study).runs
    assert not pools
    for _ in range(2):
        assert quietly(study, workers=2).runs.equals(alone)
        assert len(pools) == 1


def test_built_in_parts_need_no_help(pools):
    quietly(example(steps=50, runs=2), workers=2)
    assert not pools


def test_it_helps_again_after_a_class_was_refused(pools):
    @cpssim.compiled
    class Unfit(cpssim.Attacker):
        def tamper(self, message, rng):
            return eval(message.bit)

    with pytest.raises(cpssim.InputError, match="Unfit"):
        quietly(example(steps=50, runs=2, attacker=Unfit), workers=2)
    quietly(example(steps=50, runs=2, attacker=Inverter), workers=2)
    assert len(pools) == 2
