"""The same bytes wherever a study runs, and users' classes wherever they were defined."""

import multiprocessing
import os
import platform
import re
import subprocess
import sys
import threading
import tomllib
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import loky
import pytest
from support import example, quietly

import cpssim
from cpssim.studies.running import runner


def stored_bytes(folder, scenario, **options):
    quietly(scenario, out=folder, overwrite=True, **options)
    return [(folder / name).read_bytes() for name in ("runs.csv", "curves.parquet")]


def local_attacker():
    class Local(cpssim.Attacker):
        def __init__(self):
            self.probability = lambda step: 0.3 / step**0.1

        def tamper(self, message, rng):
            return message.bit ^ (rng.random() < self.probability(message.step))

    return Local()


@pytest.mark.slow
@pytest.mark.parametrize("attacker", [{"kind": "flip", "p": 0.2}, local_attacker()])
def test_one_worker_or_two(tmp_path, attacker):
    scenario = example(runs=21, attacker=attacker, sweep={"sensor.threshold": [0.0, 1.0]})
    assert stored_bytes(tmp_path, scenario) == stored_bytes(tmp_path, scenario, workers=2)


@pytest.mark.slow
def test_the_callers_executor_is_used_and_left_open(tmp_path):
    scenario = example(runs=9, attacker=local_attacker())
    expected = stored_bytes(tmp_path, scenario)
    spawn = multiprocessing.get_context("spawn")
    for executor in (ThreadPoolExecutor(3), ProcessPoolExecutor(1, spawn)):
        with executor:
            assert stored_bytes(tmp_path, scenario, executor=executor) == expected
            assert executor.submit(abs, -1).result() == 1


@pytest.mark.slow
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


@pytest.mark.slow
def test_many_compiled_runs_go_to_processes_if_their_classes_can(tmp_path, monkeypatch):
    lock = threading.Lock()

    @cpssim.compiled
    class Rooted(cpssim.Attacker):
        def prepare(self, setup):
            assert not lock.locked()

        def tamper(self, message, rng):
            return message.bit

    def is_remote(scenario):
        with runner.Plan(scenario, runner.Options(workers=2)).pool() as pool:
            return pool.remote

    scenario = example(runs=16, sweep={"sensor.threshold": [0.0, 0.5, 1.0]})
    expected = stored_bytes(tmp_path, scenario)
    assert not is_remote(scenario)
    monkeypatch.setattr(runner, "_RUNS_WORTH_PROCESSES", 48)
    assert is_remote(scenario) and not is_remote(scenario.replace(attacker=Rooted))
    assert stored_bytes(tmp_path, scenario, workers=2) == expected


@pytest.mark.slow
def test_processes_end_with_only_the_declared_packages_and_no_programs(tmp_path):
    project = tomllib.loads((Path(cpssim.__file__).parents[1] / "pyproject.toml").read_text())
    if not any(name.startswith("psutil") for name in project["project"]["dependencies"]):
        (tmp_path / "psutil.py").write_text("raise ImportError")
    command = [sys.executable, "-m", "cpssim", "run", "quickstart", "--engine", "events"]
    command += ["--steps", "50", "--runs", "4", "--workers", "2", "--no-report"]
    slim = os.environ | {"PATH": str(tmp_path)}
    done = subprocess.run(command, cwd=tmp_path, env=slim, capture_output=True, timeout=120)
    assert (done.returncode, b"Traceback" in done.stderr) == (0, False)


def fatal(end):
    """An attacker that calls `end` in about one run of ten, the same ones everywhere."""

    class Fatal(cpssim.Attacker):
        def tamper(self, message, rng):
            if message.index == 0 and rng.random() < 0.1:
                end()
            return message.bit

    return Fatal


@pytest.mark.slow
@pytest.mark.parametrize("own_executor", [False, True])
def test_a_run_that_kills_its_worker_is_named(own_executor):
    with pytest.raises(cpssim.RunError) as raised:
        quietly(example(runs=40, attacker=fatal(lambda: 1 / 0)))
    guilty = [failure["run"] for failure in raised.value.result.manifest["failures"]]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        where = {"executor": executor} if own_executor else {"workers": 2}
        with pytest.raises(cpssim.RunError, match=r"killed its worker \(exit status 7") as raised:
            quietly(example(runs=40, attacker=fatal(lambda: os._exit(7))), **where)
    named = re.fullmatch(r"Run (\d+) of cell 0 .* --only 0:\1, .*", str(raised.value))
    assert int(named[1]) in guilty


@pytest.mark.slow
def test_no_run_is_blamed_for_a_death_that_does_not_repeat(tmp_path):
    def once():
        if not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(7)

    with pytest.raises(cpssim.RunError, match=r"^The workers failed .* enough memory"):
        quietly(example(runs=40, attacker=fatal(once)), workers=2)


def claiming_python(version):
    """An executor whose process says that it is this version of Python."""
    claim = lambda: setattr(platform, "python_version", lambda: version)  # noqa: E731
    return loky.ProcessPoolExecutor(1, initializer=claim)


def test_a_worker_with_another_python_is_refused():
    refusal = pytest.raises(cpssim.RunError, match=r"has Python 3\.99, .* with Python 3\.1")
    with claiming_python("3.99.0") as executor, refusal:
        quietly(example(), executor=executor)


@pytest.mark.slow
def test_a_workers_other_versions_are_recorded():
    patched = platform.python_version() + "9"
    with claiming_python(patched) as executor:
        manifest = quietly(example(), executor=executor).manifest
    assert manifest["other_versions"] == [manifest["versions"] | {"python": patched}]
