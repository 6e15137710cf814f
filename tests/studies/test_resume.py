"""A study that is broken off finishes with the same runs as one that is not."""

import errno
import os
import platform
import signal

import numpy as np
import pytest
from support import EXAMPLE_FILE, example, quietly

import cpssim

# It notes every run that it starts, and signals the command in the 20th if asked to.
# Only one worker does, since a second signal would strike anywhere in the shutdown.
PLUG_IN = """
import contextlib, os, signal, cpssim

signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it

class Mine(cpssim.Attacker):
    def __init__(self):
        os.environ.setdefault("COMMAND", str(os.getpid()))

    def prepare(self, setup):
        with open("started", "a") as file:
            file.write(".")
        if "SIGNAL" in os.environ and os.path.getsize("started") >= 20:
            with contextlib.suppress(FileExistsError):
                os.mkdir("signalled")
                os.kill(int(os.environ["COMMAND"]), int(os.environ["SIGNAL"]))

    def tamper(self, message, rng):
        return message.bit ^ (rng.random() < 0.2)
"""


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="it sends POSIX signals")
@pytest.mark.parametrize(
    ("name", "status", "workers"), [("SIGINT", 130, 1), ("SIGINT", 130, 2), ("SIGKILL", -9, 1)]
)
def test_after_a_signal(cli, tmp_path, monkeypatch, name, status, workers):
    (tmp_path / "mine.py").write_text(PLUG_IN)
    (tmp_path / "s.toml").write_text(EXAMPLE_FILE)
    command = "run", "s.toml", "--set", "attacker=mine.py:Mine", "--runs", 64, "--no-report"
    with monkeypatch.context() as patch:
        patch.setenv("SIGNAL", str(getattr(signal, name).value))
        cli(*command, "--workers", workers, "--out", "broken", status=status)
    with pytest.raises(cpssim.InputError, match=r"not finished.*--resume"):
        cpssim.load_result(tmp_path / "broken")
    kept = 8 * len(list((tmp_path / "broken" / "parts").glob("*.npz")))
    assert kept == 16 or workers > 1

    (tmp_path / "started").unlink()
    cli(*command, "--out", "broken", "--resume")
    assert (tmp_path / "started").stat().st_size == 64 - kept
    cli(*command, "--out", "whole")
    broken, whole = (
        {path.name: path.read_bytes() for path in (tmp_path / out).iterdir()}
        for out in ("broken", "whole")
    )
    assert broken == whole


@pytest.mark.slow
@pytest.mark.parametrize("within", ["Finalised()", "ctypes.CFUNCTYPE(None)(press)()"])
def test_ctrl_c_is_not_lost_where_python_ignores_exceptions(cli, tmp_path, within):
    (tmp_path / "mine.py").write_text(
        "import ctypes, cpssim\n"
        "def press(*_):\n"
        "    raise KeyboardInterrupt\n"
        "class Finalised:\n"
        "    __del__ = press\n"
        "class Mine(cpssim.Attacker):\n"
        "    def tamper(self, message, rng):\n"
        f"        message.index == 5 and {within}\n"
        "        return message.bit\n"
    )
    (tmp_path / "s.toml").write_text(EXAMPLE_FILE)
    done = cli("run", "s.toml", "--set", "attacker=mine.py:Mine", "--workers", 1, status=130)
    assert "--resume" in done.stderr


def test_after_a_full_disk_and_a_damaged_part(tmp_path, monkeypatch):
    scenario, save, saved = example(runs=40), np.savez, []

    def until_full(file, **arrays):
        if len(saved) == 3:
            file.write(b"half")
            raise OSError(errno.ENOSPC, "No space left on device")
        saved.append(save(file, **arrays))

    with monkeypatch.context() as patch:
        patch.setattr(np, "savez", until_full)
        with pytest.raises(cpssim.RunError, match=r"No space left.*Free some space"):
            quietly(scenario, out=tmp_path)
    parts = list((tmp_path / "parts").iterdir())
    assert len(parts) == 3
    parts[0].write_bytes(parts[0].read_bytes()[:100])
    assert quietly(scenario, out=tmp_path, resume=True).runs.equals(quietly(scenario).runs)


def test_with_nothing_stored_it_starts_afresh(tmp_path):
    assert len(quietly(example(), out=tmp_path / "new", resume=True).runs) == 3


@pytest.mark.parametrize("change", [{"seed": 2}, {"attacker.p": 0.21}, {"runs": 4}])
def test_another_scenarios_folder_is_refused(tmp_path, change):
    quietly(example(), out=tmp_path)
    before = (tmp_path / "runs.csv").read_bytes()
    with pytest.raises(cpssim.InputError, match="another scenario"):
        quietly(example(change), out=tmp_path, resume=True)
    assert (tmp_path / "runs.csv").read_bytes() == before


def test_an_edited_plug_in_makes_another_scenario(tmp_path):
    source = "import cpssim\nclass A(cpssim.Attacker):\n    def tamper(self, m, rng): return {}\n"
    plug_in, out = tmp_path / "mine.py", tmp_path / "out"
    plug_in.write_text(source.format("m.bit"))
    quietly(example(attacker=f"{plug_in}:A"), out=out)
    plug_in.write_text(source.format("1 - m.bit"))
    with pytest.raises(cpssim.InputError, match="a file that it names has changed"):
        quietly(example(attacker=f"{plug_in}:A"), out=out, resume=True)


class Private(cpssim.Attacker):
    __slots__ = ("_setting",)

    def __init__(self, setting):
        self._setting = setting

    def tamper(self, message, rng):
        return message.bit


def closing_over(rate):
    class Mine(cpssim.Attacker):
        def __init__(self):
            self.rate = rate

        def tamper(self, message, rng):
            return message.bit ^ (rng.random() < self.rate)

    return Mine


def from_a_notebook(rate=0.1, share=1, answer="m.bit"):
    cell = f"""
import cpssim
RATE, calls, log = {rate}, 0, []
def helper(m):
    return {answer}
class Mine(cpssim.Attacker):
    share, runs = {share}, 0
    def prepare(self, setup):
        global calls
        calls += 1
        Mine.runs += 1
        log.append(setup)
    def tamper(self, m, rng):
        return helper(m) ^ (rng.random() < RATE * self.share)
"""
    exec(cell, names := {"__name__": "__main__"})
    return names["Mine"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "before", "after"),
    [
        (Private, 1, 2),
        (Private, {"a", "b"}, {"a", "c"}),
        (Private, np.zeros(3), np.ones(3)),
        (Private, lambda step: 0.1, lambda step: 0.2),
        (closing_over, 0.1, 0.2),
        (from_a_notebook, 0.1, 0.2),
        (lambda share: from_a_notebook(share=share), 1, 2),
        (lambda answer: from_a_notebook(answer=answer), "m.bit", "1 - m.bit"),
    ],
)
def test_a_changed_class_or_instance_makes_another_scenario(tmp_path, make, before, after):
    attacker = make(before)
    quietly(example(attacker=attacker), out=tmp_path)
    for same in (attacker, make(before)):
        quietly(example(attacker=same), out=tmp_path, resume=True)
    with pytest.raises(cpssim.InputError, match="a class or a file that it names has changed"):
        quietly(example(attacker=make(after)), out=tmp_path, resume=True)


def test_an_edited_neighbour_of_a_plug_in_makes_another_scenario(tmp_path, monkeypatch):
    (tmp_path / "mine.py").write_text(
        "import cpssim, rates_beside\n"
        "class A(cpssim.Attacker):\n"
        "    def tamper(self, m, rng): return m.bit ^ (rng.random() < rates_beside.RATE)\n"
    )
    (tmp_path / "rates_beside.py").write_text("RATE = 0.1")
    attacker, out = f"{tmp_path / 'mine.py'}:A", tmp_path / "out"
    quietly(example(attacker=attacker), out=out)
    monkeypatch.setattr("rates_beside.RATE", 0.2)
    with pytest.raises(cpssim.InputError, match="has changed"):
        quietly(example(attacker=attacker), out=out, resume=True)


def test_another_versions_folder_is_refused(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(cpssim, "__version__", "0.0.1")
        quietly(example(), out=tmp_path)
    with pytest.raises(cpssim.InputError, match=r"run by cpssim 0\.0\.1"):
        quietly(example(), out=tmp_path, resume=True)


def test_every_version_that_made_some_runs_is_recorded(tmp_path, monkeypatch):
    def break_off(python, batches):
        save, saved = np.savez, []

        def until_stopped(file, **arrays):
            if len(saved) == batches:
                raise KeyboardInterrupt
            saved.append(save(file, **arrays))

        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(platform, "python_version", lambda: python)
            patch.setattr(np, "savez", until_stopped)
            quietly(example(runs=40), out=tmp_path, resume=True)

    for python, batches in (("3.0.0", 0), ("3.1.0", 2), ("3.2.0", 2)):
        break_off(python, batches)
    with pytest.warns(cpssim.CpssimWarning, match=r"made with python 3\.[12]\.0 \(now"):
        cpssim.run(example(runs=40), out=tmp_path, resume=True)
    manifest = cpssim.load_result(tmp_path).manifest
    assert [one["python"] for one in manifest["other_versions"]] == ["3.1.0", "3.2.0"]
    assert manifest["versions"]["python"] == platform.python_version()
