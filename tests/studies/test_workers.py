"""The same bytes wherever a study runs, and users' classes wherever they were defined."""

import multiprocessing
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pytest
from support import example, quietly

import cpssim
from cpssim.studies.running import dispatcher


def stored_bytes(folder, scenario, **options):
    quietly(scenario, out=folder, overwrite=True, **options)
    return [(folder / name).read_bytes() for name in ("runs.csv", "curves.parquet")]


def local_attacker():
    class Local(cpssim.Attacker):
        def __init__(self):
            self.chance = lambda step: 0.3 / step**0.1

        def tamper(self, message, rng):
            return message.bit ^ (rng.random() < self.chance(message.step))

    return Local()


@pytest.mark.parametrize("attacker", [{"kind": "flip", "p": 0.2}, local_attacker()])
def test_one_worker_or_two(tmp_path, attacker):
    scenario = example(runs=21, attacker=attacker, sweep={"sensor.threshold": [0.0, 1.0]})
    assert stored_bytes(tmp_path, scenario) == stored_bytes(tmp_path, scenario, workers=2)


def test_the_callers_executor_is_used_and_left_open(tmp_path):
    scenario = example(runs=9, attacker=local_attacker())
    expected = stored_bytes(tmp_path, scenario)
    spawn = multiprocessing.get_context("spawn")
    for executor in (ThreadPoolExecutor(3), ProcessPoolExecutor(1, spawn)):
        with executor:
            assert stored_bytes(tmp_path, scenario, executor=executor) == expected
            assert executor.submit(abs, -1).result() == 1


def test_a_script_needs_no_main_guard(tmp_path):
    (tmp_path / "study.py").write_text(
        "import os, cpssim\n"
        "print('started')\n"
        "HOME = os.getpid()\n"
        "class Away(cpssim.Attacker):\n"
        "    def tamper(self, message, rng):\n"
        "        return None if os.getpid() != HOME and message.index == 0 else message.bit\n"
        "scenario = cpssim.Scenario(plant={'theta': [1.0]}, attacker=Away(), steps=50, runs=4)\n"
        "print(cpssim.run(scenario, workers=2).runs.bits_dropped.tolist())\n"
    )
    done = subprocess.run([sys.executable, "study.py"], cwd=tmp_path, capture_output=True)
    assert done.stdout.decode().splitlines() == ["started", "[1, 1, 1, 1]"], done.stderr


def test_what_cannot_travel_is_explained():
    lock = threading.Lock()

    class Locking(cpssim.Attacker):
        def tamper(self, message, rng):
            with lock:
                return message.bit

    with pytest.raises(cpssim.InputError, match=r"Locking: cannot be sent.*one worker"):
        cpssim.run(example(attacker=Locking), workers=2)


def test_a_failed_run_leaves_the_others():
    class Unlucky(cpssim.Attacker):
        def tamper(self, message, rng):
            assert message.index or rng.random() < 0.7
            return message.bit

    scenario = example(runs=30, attacker=Unlucky)
    with pytest.raises(cpssim.RunError) as caught:
        quietly(scenario)
    result = caught.value.result
    failed = [failure["run"] for failure in result.manifest["failures"]]
    assert 0 < len(failed) < 30
    assert sorted([*failed, *result.runs.run]) == list(range(30))
    with pytest.raises(cpssim.RunError, match=f"failed in run {failed[-1]},"):
        quietly(scenario, only=(0, failed[-1]))


def test_an_executor_that_was_shut_down_is_explained():
    with ThreadPoolExecutor(1) as executor:
        pass
    with pytest.raises(cpssim.RunError, match="after shutdown"):
        cpssim.run(example(), executor=executor)


def test_processes_relieve_the_threads_of_a_long_study(tmp_path, monkeypatch):
    relieved, real_attempt = [], dispatcher.Relief.attempt

    def attempt(relief, task):
        """Threads that are slow enough to wait for the process."""
        if relief._executor and not any(relieved) and relief._idle.acquire(timeout=30):
            relief._idle.release()
        relieved.append(result := real_attempt(relief, task))
        return result

    scenario = example(runs=16, sweep={"sensor.threshold": [0.0, 0.5, 1.0]})
    expected = stored_bytes(tmp_path, scenario)
    monkeypatch.setattr(dispatcher, "SECONDS_WORTH_PROCESSES", 0)
    monkeypatch.setattr(dispatcher, "_SECONDS_FOR_A_PACE", 0)
    monkeypatch.setattr(dispatcher.Relief, "attempt", attempt)
    assert stored_bytes(tmp_path, scenario, workers=2) == expected
    assert any(relieved) and not all(relieved)
