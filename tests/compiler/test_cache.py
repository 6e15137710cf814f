"""Compiled code is kept, and is never served stale or damaged."""

import os
import shutil
import subprocess
import sys
import time
import types
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from loky import ProcessPoolExecutor
from support import example, quietly

import cpssim
from cpssim.compiler import cache, jit
from cpssim.studies.running import runner

# A cache of its own for the engine would take long to fill, so these compile one small class.
SCRIPT = """
import numpy as np
from numba.core import event
from cpssim.compiler.program import run_entry
from cpssim.numerics.linalg import dot
import neighbour

class Sum:
    entries = ("total",)

    def __init__(self):
        self.values = np.arange(3.0)

    def total(self, count: int) -> float:
        return count * dot(self.values, self.values) + neighbour.extra()

with event.install_recorder("numba:run_pass") as passes:
    print(run_entry(Sum(), 2), len(passes.buffer) > 0)
"""


@pytest.fixture
def total(tmp_path):
    """Run the script in a new process, and return its sum and whether it compiled anything."""

    def run(extra=0):
        for name, text in (
            ("script.py", SCRIPT),
            ("neighbour.py", f"EXTRA = {extra}\ndef extra():\n    return EXTRA\n"),
        ):
            if not (tmp_path / name).exists() or (tmp_path / name).read_text() != text:
                (tmp_path / name).write_text(text)
        variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        (tmp_path / "__pycache__").touch()  # Python's own cache misses an edit within a second
        options = {"cwd": tmp_path, "env": variables, "capture_output": True, "text": True}
        done = subprocess.run([sys.executable, "script.py"], **options)
        assert (done.returncode, done.stderr) == (0, "")
        value, compiled = done.stdout.split()
        return float(value), compiled == "True"

    return run


@pytest.mark.slow
def test_the_cache_serves_all_but_what_was_edited_or_damaged(total, tmp_path):
    assert [total(), total(), total(extra=5)] == [(10, True), (10, False), (15, True)]
    for pattern, damage in (
        ("*.nbc", lambda content: content[:900] + bytes(2000) + content[2900:]),
        ("*.nbi", lambda content: content[:40]),
    ):
        for path in list(tmp_path.rglob(pattern)):
            path.write_bytes(damage(path.read_bytes()))
        assert total() == (10, True)
    assert total() == (10, False)


def test_a_file_that_was_cut_short_before_it_was_sealed_is_removed(tmp_path):
    (tmp_path / "kernels").mkdir()
    for name, content in (("whole", b"K\x01."), ("cut", b"K\x01"), ("empty", b"")):
        (tmp_path / "kernels" / f"{name}.nbi").write_bytes(b"K\x01.K\x02.")
        (tmp_path / "kernels" / f"{name}.1.nbc").write_bytes(content)
    cache._remove_damaged(tmp_path)
    assert {path.name.split(".")[0] for path in tmp_path.glob("*/*")} == {"whole"}


def test_old_folders_are_pruned(tmp_path):
    for days in (0, 1, 2, 3, 40):
        (folder := tmp_path / f"compiled-{days}").mkdir()
        os.utime(folder, (time.time() - days * 86_400,) * 2)
    (tmp_path / "theirs").mkdir()
    cache._prune(tmp_path / "compiled-3")
    kept = {path.name for path in tmp_path.iterdir()}
    assert kept == {"compiled-3", "compiled-0", "compiled-1", "theirs"}


def test_paths_are_short_and_a_folder_too_deep_for_them_is_passed_over(tmp_path, monkeypatch):
    quietly(example(sensor="adaptive", detectors=["consistency"], estimator="joint"))
    folder = Path(cache.cache_folder())
    names = [str(path.relative_to(folder)) for path in folder.glob("*/*.nbc")]
    assert max(map(len, names)) + len(".tmp.") + 16 <= cache.LONGEST_PATH

    def open_as_on_windows(path, *arguments, open=os.open):
        if len(str(path)) >= 260:
            raise FileNotFoundError(path)
        return open(path, *arguments)

    monkeypatch.setattr(os, "open", open_as_on_windows)
    parents = tmp_path / ("deep" * 30), tmp_path
    monkeypatch.setattr(cache, "_parents", lambda: parents)
    assert Path(cache.cache_folder.__wrapped__()).parent == tmp_path


def test_a_cache_that_fails_midway_only_costs_the_compiling(tmp_path, monkeypatch):
    def double(value):
        return 2 * value

    monkeypatch.setattr(jit, "cache_folder", lambda: str(tmp_path / "cache"))
    compiled = jit.kernel(double)
    shutil.rmtree(tmp_path / "cache")
    (tmp_path / "cache").touch()
    assert compiled(4) == 8


def test_no_code_is_kept_elsewhere_if_numba_cannot_write_to_our_folder(tmp_path, monkeypatch):
    def double(value):
        return 2 * value

    (tmp_path / "cache").touch()
    monkeypatch.setattr(jit, "cache_folder", lambda: str(tmp_path / "cache"))
    compiled = jit.cached(double)
    assert compiled(4) == 8 and compiled.stats.cache_path is None


@pytest.mark.slow
def test_a_numba_without_the_undocumented_option_gives_the_same(tmp_path):
    script = """
from numba.core import cpu
del cpu.CPUTargetOptions.__bases__[0]._nrt
import cpssim, cpssim.engines.compiled
from cpssim.compiler.jit import uncounted
cpssim.engines.compiled.run_events = None
print(uncounted(), cpssim.run("example1", steps=500, runs=2, workers=1).runs.theta_1.tolist())
"""
    variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-c", script]
    printed = subprocess.run(command, env=variables, capture_output=True, text=True)
    expected = cpssim.run("example1", steps=500, runs=2, workers=1).runs.theta_1.tolist()
    assert printed.stdout == f"{{}} {expected}\n", printed.stderr


CELL = """
import cpssim
EVERY = 2

@cpssim.compiled
class Mine(cpssim.Attacker):
    def tamper(self, message, rng):
        return message.bit ^ (message.step % EVERY == {rest})
"""


def test_edits_in_a_notebook_take_effect(alike):
    def flipped_steps():
        trace = alike(attacker=notebook.Mine, steps=6).trace
        return trace.step[trace.bit_sent != trace.bit_received].tolist()

    notebook = types.ModuleType("notebook")  # its code has no file
    exec(CELL.format(rest=0), vars(notebook))
    assert flipped_steps() == [2, 4, 6]
    notebook.EVERY = 3
    assert flipped_steps() == [3, 6]
    exec(CELL.format(rest=1), vars(notebook))
    assert flipped_steps() == [1, 3, 5]


@pytest.mark.slow
def test_a_decorated_class_runs_compiled_on_threads_and_in_processes(monkeypatch):
    monkeypatch.setattr(runner, "vet", lambda systems: [None] * len(systems))  # it would notice

    @cpssim.compiled
    class Telltale(cpssim.Attacker):
        """Late in the run, it drops one bit if its whole numbers have 64 bits."""

        def tamper(self, message, rng):
            return None if message.index == 400 and message.index << 55 < 0 else message.bit

    scenario = example(attacker=Telltale, steps=300, runs=4)
    for executor in (ThreadPoolExecutor(2), ProcessPoolExecutor(2)):
        with executor:
            assert quietly(scenario, executor=executor).runs.bits_dropped.tolist() == [1] * 4
