"""Users' own classes: where they may come from, and what happens when they misbehave."""

import random
import threading

import numpy as np
import pandas as pd
import pytest
from support import EXAMPLE_FILE, example, quietly

import cpssim

SOURCE = """
import cpssim

class Inverter(cpssim.Attacker):
    def __init__(self, every: int = 1):
        self.every = every

    def tamper(self, message, rng):
        return 1 - message.bit if message.step % self.every == 0 else message.bit
"""


class Answering(cpssim.Attacker):
    def __init__(self, answer=None):
        self.answer = answer

    def tamper(self, message, rng):
        return self.answer if message.step == 7 else message.bit


class Raising(cpssim.Attacker):
    def __init__(self, error):
        self.error = error

    def tamper(self, message, rng):
        if message.step == 7:
            raise self.error
        return message.bit


class Picky(Exception):
    """SimPy rebuilds an exception from its args, which this one does not survive."""

    def __init__(self, *, code=3):
        super().__init__(f"code {code}")

    def __reduce__(self):
        return Picky, ()


class Rates(cpssim.RateAttacker):
    def __init__(self, p=0.2):
        self.p = p

    def rates(self, slots, rng):
        return np.full(len(slots), self.p), 0.3


@pytest.mark.parametrize("kind", ["mine.py:Inverter", "sub folder/mine.py:Inverter", "named"])
def test_a_class_from_a_file_or_an_entry_point(tmp_path, monkeypatch, kind):
    (tmp_path / "sub folder").mkdir()
    for name in ("mine.py", "sub folder/mine.py", "installed_attacks.py"):
        (tmp_path / name).write_text(SOURCE)
    package = tmp_path / "installed_attacks-1.0.dist-info"
    package.mkdir()
    (package / "METADATA").write_text("Name: installed-attacks\nVersion: 1.0\n")
    (package / "entry_points.txt").write_text(
        "[cpssim.attackers]\nnamed = installed_attacks:Inverter\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "study.toml").write_text(EXAMPLE_FILE)
    scenario = cpssim.load_scenario(tmp_path / "study.toml")
    for name in (kind, "installed_attacks:Inverter"):
        trace = quietly(scenario.replace(attacker={"kind": name, "every": 2}), trace=True).trace
        assert ((trace.bit_sent != trace.bit_received) == (trace.step % 2 == 0)).all()


def test_every_run_gets_a_fresh_instance():
    class FirstTen(cpssim.Attacker):
        def __init__(self):
            self.flipped = []

        def tamper(self, message, rng):
            self.flipped.append(message)
            return message.bit ^ (len(self.flipped) <= 10)

    attacker = FirstTen()
    assert quietly(example(attacker=attacker)).runs.bits_flipped.tolist() == [10] * 3
    assert attacker.flipped == []


def test_an_attacker_cannot_change_the_regressor():
    class Vandal(cpssim.Attacker):
        def tamper(self, message, rng):
            message.regressor[:] = 0
            return message.bit

    honest, vandalised = (quietly(example(attacker=one)).runs for one in (None, Vandal))
    pd.testing.assert_frame_equal(honest, vandalised)


def test_a_rate_attacker_runs_compiled_and_equals_flip():
    mine, flip = quietly(example(attacker=Rates)), quietly(example())
    assert mine.summary.engine[0] == "compiled"
    pd.testing.assert_frame_equal(mine.runs, flip.runs)


def test_the_compiled_engine_says_what_it_cannot_run():
    with pytest.raises(cpssim.InputError, match="Answering is not decorated"):
        cpssim.run(example(attacker=Answering), engine="compiled")


@pytest.mark.parametrize("answer", [2, -1, 0.5, 1.0, "1", [1], np.array([0, 1]), float("nan")])
def test_a_bad_answer_names_the_class_the_run_and_the_step(answer):
    with pytest.raises(cpssim.RunError, match=r"Answering failed in run 0, at step 7.*0, 1, or"):
        quietly(example(attacker=Answering(answer)))


@pytest.mark.parametrize("answer", [True, np.int8(1), np.True_])
def test_numpy_bits_are_bits(answer):
    assert quietly(example(attacker=Answering(answer)), trace=True).trace.bit_received[6] == 1


@pytest.mark.parametrize("error", [KeyError("x"), StopIteration(), SystemExit(3), Picky()])
def test_an_exception_names_the_class_the_run_and_the_step(error):
    with pytest.raises(cpssim.RunError, match="Raising failed in run 0, at step 7") as caught:
        quietly(example(attacker=Raising(error)))
    assert type(caught.value.__cause__) is type(error)


@pytest.mark.parametrize("p", [1.5, -0.1, float("nan")])
def test_bad_rates_are_refused(p):
    with pytest.raises(cpssim.RunError, match=r"Rates failed in run 0, in steps 1 to 200: p must"):
        quietly(example(attacker=Rates(p)))


def test_every_role_plugs_in():
    class Doubler(cpssim.Plant):
        theta = (2.0,)

        def output(self, step, regressor):
            return 2 * regressor[0]

    class Ramp(cpssim.Controller):
        def control(self, step, regressor, estimator, rng):
            return step

    class Ones(cpssim.Insertion):
        def probes(self, steps, rng):
            return np.where(steps % 4 == 0, 1, -1)

    class Counter(cpssim.Estimator):
        def prepare(self, setup):
            self.theta = np.zeros(setup.size)

        def update(self, reading):
            self.theta += 1

    class AtNine(cpssim.Detector):
        def alarm(self, reading, estimator):
            return reading.step >= 9

    plant = {"kind": Doubler, "noise": {"std": 1e-9}}
    roles = {"controller": Ramp, "insertion": Ones, "estimator": Counter, "detectors": [AtNine]}
    result = quietly(cpssim.Scenario(steps=20, runs=1, plant=plant, **roles), trace=True)
    np.testing.assert_allclose(result.trace.y, 2 * np.arange(1, 21))
    assert result.runs[["theta_1", "probes", "alarm_step"]].iloc[0].tolist() == [25, 5, 9]


class GlobalChance(cpssim.Attacker):
    def tamper(self, message, rng):
        return random.getrandbits(1)


class SharedCount(cpssim.Attacker):
    count = 0

    def tamper(self, message, rng):
        SharedCount.count += 1
        return int(SharedCount.count % 7 == 0)


class ByStretch(cpssim.RateAttacker):
    def rates(self, slots, rng):
        return np.linspace(0, 1, len(slots)), 0


class Locked(Answering):
    def __init__(self):
        self.lock = threading.Lock()


@pytest.mark.parametrize(
    ("attacker", "complaint"),
    [
        (Answering(2), "must return 0, 1"),
        (Raising(KeyError()), "raised KeyError"),
        (Raising, "error: is missing"),
        (GlobalChance, "from self.rng or the rng"),
        (SharedCount, "not on the class"),
        (ByStretch, "cut into stretches"),
        (Locked(), "cannot be copied"),
        (cpssim.Attacker, "no tamper method"),
        (dict, "not a subclass"),
    ],
)
def test_the_checker_finds_faults(attacker, complaint):
    with pytest.raises(cpssim.InputError, match=complaint):
        cpssim.check_attacker(attacker)


@pytest.mark.parametrize("attacker", [Answering, Answering(0), Rates])
def test_the_checker_passes_sound_attackers(attacker):
    assert cpssim.check_attacker(attacker) is None
