"""A decorated class that differs from Python, or may, runs as Python and says so."""

import math
import time

import numpy as np
import pandas as pd
import pytest
from support import example, quietly

import cpssim
from cpssim.engines.compiled import vetting

TABLE = np.zeros(1)


class Shared:
    rate = 0.0


class SeldomSetsAClassVariable(cpssim.Attacker):
    def prepare(self, setup):
        if self.rng.random() < 1e-9:
            Shared.rate = 0.5

    def tamper(self, message, rng):
        return message.bit ^ (rng.random() < Shared.rate)


class FillsAGlobalArray(cpssim.Attacker):
    def prepare(self, setup):
        TABLE[:] = self.rng.random()

    def tamper(self, message, rng):
        return message.bit ^ (rng.random() < TABLE[0])


class SetsItsOwnClass(cpssim.Attacker):
    rate = 0.0

    def prepare(self, setup):
        type(self).rate = self.rng.random()

    def tamper(self, message, rng):
        return message.bit ^ (rng.random() < self.rate)


class AddsComparisons(cpssim.Attacker):
    count = 0

    def tamper(self, message, rng):
        self.count += (message.regressor[0] > 0) + (message.regressor[1] > 0)
        return message.bit


class HalvesInSomeRuns(cpssim.Attacker):
    def prepare(self, setup):
        self.period = 250 if self.rng.random() < 0.3 else 10**6

    def tamper(self, message, rng):
        return message.bit ^ (rng.random() < 0.4 * 2 ** -(message.step // self.period))


class Overflows(cpssim.Attacker):
    seed = 1

    def tamper(self, message, rng):
        self.seed = (self.seed * 6364136223846793005 + 1) % (2**61 - 1)
        return self.seed % 2


class CountsInAShort(cpssim.Attacker):
    count = np.int16(0)

    def tamper(self, message, rng):
        self.count += 1
        return message.bit ^ (self.count < 0)


class DrawsPoisson(cpssim.Attacker):
    def tamper(self, message, rng):
        return message.bit ^ (rng.poisson(10.0) > 12)


class Passes(cpssim.Attacker):
    def tamper(self, message, rng):
        return message.bit


class Inverts(Passes):
    def tamper(self, message, rng):
        return 1 - message.bit


class SeldomSkipsItsParent(Inverts):
    def tamper(self, message, rng):
        if rng.random() < 1e-9:
            return super(Inverts, self).tamper(message, rng)
        return super().tamper(message, rng)


def decorated(cls):
    return cpssim.compiled(type(cls.__name__, (cls,), {}))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cls", "cause"),
    [
        (SeldomSetsAClassVariable, "read Shared.rate, which lies outside the instance"),
        (FillsAGlobalArray, "read TABLE, which lies outside"),
        (SetsItsOwnClass, "read SetsItsOwnClass.rate, which lies outside"),
        (AddsComparisons, r"AddsComparisons.count ends as \d+, and in Python as \d+"),
        (HalvesInSomeRuns, r"differs from step 2\d\d on"),
        (Overflows, "run 0 differs from step"),
        (CountsInAShort, "count is a int16"),
        (DrawsPoisson, "rng.poisson"),
        (SeldomSkipsItsParent, r"super\(Inverts"),
    ],
)
def test_it_gives_pythons_numbers_with_a_warning(cls, cause):
    study = example(attacker=decorated(cls), steps=400, runs=16)
    with pytest.warns(cpssim.CpssimWarning, match=f"{cls.__name__} .*{cause}.*events engine"):
        result = cpssim.run(study)
    assert result.summary.engine[0] == "events"
    pd.testing.assert_frame_equal(result.runs, quietly(study.replace(attacker=cls)).runs)
    with pytest.raises(cpssim.InputError, match=f"{cause}.*use the engine auto or events"):
        quietly(study, engine="compiled")


def test_an_error_that_only_python_raises_fails_the_run():
    @cpssim.compiled
    class TakesLogOfZero(cpssim.Detector):
        def alarm(self, reading, estimator):
            return math.log(max(290 - reading.step, 0)) > 99

    with pytest.raises(cpssim.RunError, match="at step 290: it raised ValueError"):
        quietly(example(detectors=TakesLogOfZero, steps=300))


def test_an_attack_that_starts_beyond_the_checked_steps_is_tried_too(monkeypatch):
    monkeypatch.setattr(vetting, "CHECKED_STEPS", 100)
    study = example(attacker={"kind": decorated(Overflows), "start": 300}, steps=400)
    assert quietly(study).summary.engine[0] == "events"


def test_cells_that_set_one_variable_differently_all_run_as_python():
    @cpssim.compiled
    class Keyed(cpssim.Attacker):
        def __init__(self, rate=0.0):
            self.rate = rate

        def prepare(self, setup):
            TABLE[:] = self.rate

        def tamper(self, message, rng):
            return message.bit ^ (TABLE[0] > 0.5)

    study = example(attacker={"kind": Keyed}, insertion=None, estimator="joint")
    summary = quietly(study.replace(sweep={"attacker.rate": [0.0, 1.0]})).summary
    assert summary.engine.tolist() == ["events"] * 2 and summary.bits_flipped.tolist() == [0, 200]


@cpssim.compiled
class Chaotic(cpssim.Plant):
    """Its sum is rounded otherwise when it is compiled, and the logistic map doubles any error."""

    theta = (3.0, -1.0)

    def __init__(self):
        self.state, self.weights = 0.3, np.full(50, 0.02)

    def output(self, step, regressor):
        self.state = 3.99 * (self.weights * self.state).sum() * (1 - self.state)
        return self.state + 3 * regressor[0] - regressor[1]

    def metrics(self):
        return {"time": time.perf_counter()}


@pytest.mark.slow
def test_rounding_and_a_clock_are_allowed_for():
    study = example(plant=Chaotic, steps=400, runs=1)
    fast, plain = (quietly(study, trace=True, engine=one).trace for one in ("compiled", "events"))
    gaps = (fast.y - plain.y).abs()
    assert gaps[:10].max() < 1e-9 and gaps.max() > 0.1


class Halves(cpssim.Attacker):
    def tamper(self, message, rng):
        return message.bit ^ (rng.random() < 0.4 * 2 ** -(message.step // 250))


def test_one_classs_rounding_does_not_excuse_another():
    study = example(plant=Chaotic, attacker=decorated(Halves), steps=400, runs=1)
    assert quietly(study).summary.engine[0] == "events"


@pytest.mark.slow
def test_a_run_that_fails_is_not_taken_for_a_passed_check():
    @cpssim.compiled
    class FailsAtFirst(Halves):
        def prepare(self, setup):
            self.kept = np.zeros(2)

        def tamper(self, message, rng):
            if message.index == 0:
                self.kept[int(4 * rng.random())] = 1
            return super().tamper(message, rng)

    failed_first = 0
    for seed in range(6):
        with pytest.raises(cpssim.RunError) as failure:
            quietly(example(attacker=FailsAtFirst, steps=300, runs=12, seed=seed))
        failed_first += 0 not in failure.value.result.runs.run.tolist()
        assert failure.value.result.summary.engine[0] == "events"
    assert failed_first


def test_a_search_is_checked_at_the_ends_of_its_ranges():
    @cpssim.compiled
    class Power(cpssim.Attacker):
        def __init__(self, level: int = 0):
            self.level = level

        def tamper(self, message, rng):
            return message.bit ^ (rng.random() < 0.2 * 2**self.level)

    search = {"vary": {"attacker.level": [-1, 1]}, "maximise": "bits_flipped"}
    result = quietly(example(attacker={"kind": Power}, search=search))
    assert result.summary.engine[0] == "events" and result.trials.bits_flipped.min() > 0


def test_an_unset_array_and_a_name_like_a_draws_raise_no_doubt():
    @cpssim.compiled
    class Records(cpssim.Attacker):
        def prepare(self, setup):
            self.steps, self.wald = np.empty(1000), 0
            self.steps[-1] = time.perf_counter()  # stands for whatever the memory held

        def tamper(self, message, rng):
            self.steps[self.wald] = message.step
            self.wald += 1
            return message.bit

    assert quietly(example(attacker=Records)).summary.engine[0] == "compiled"


def test_a_passed_check_is_remembered_by_code_and_scenario(monkeypatch, tmp_path):
    repeated, run_events = [], vetting.run_events
    monkeypatch.setattr(vetting, "cache_folder", lambda: str(tmp_path))
    monkeypatch.setattr(vetting, "run_events", lambda *a: repeated.append(1) or run_events(*a))
    passes, inverts = decorated(Passes), decorated(Inverts)
    for count, changes in [
        (1, {}),
        (1, {"seed": 7, "runs": 5}),
        (2, {"steps": 300}),
        (3, {"attacker": inverts}),
    ]:
        assert quietly(example(attacker=passes).replace(**changes)).summary.engine[0] == "compiled"
        assert len(repeated) == count


@cpssim.compiled
class PassesKeywords(Inverts):
    @staticmethod
    def scaled(x, gain=1.0, shift=0.0):
        return x * gain + shift

    def tamper(self, message, rng):
        level = self.scaled(rng.random(), shift=-0.1) + self.scaled(gain=2.0, x=0.1)
        if level < self.scaled(0.6):
            return super(PassesKeywords, self).tamper(message, rng)  # noqa: UP008
        return message.bit


@cpssim.compiled
class StartsAsNone(cpssim.Sensor):
    def __init__(self):
        self.last = self.mean = None

    def listen(self, reading):
        self.last = reading.threshold + 0.1 * (1 - 2 * reading.bit)

    def next_threshold(self, step, regressor, estimator, rng):
        if self.last is None:
            return 0.0
        self.mean = self.last if self.mean is None else 0.9 * self.mean + 0.1 * self.last
        return self.mean * 0.5


@pytest.mark.slow
def test_valid_classes_compile(alike):
    trace = alike(attacker=PassesKeywords, sensor=StartsAsNone, estimator="joint").trace
    assert trace.threshold.nunique() > 100 and (trace.bit_sent != trace.bit_received).any()
