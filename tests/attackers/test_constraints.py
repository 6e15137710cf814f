"""A budget and a trigger hold any attacker back."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import example, quietly

import cpssim
from cpssim.attackers import Flip
from cpssim.attackers.constraints import CONSTRAINT, constraint_of, may_act, within_budget
from cpssim.scenario.model import cells_of

INVERT = {"p": 1.0, "q": 1.0}


@given(st.floats(0, 1), st.lists(st.sampled_from([0, 1, -1]), max_size=60))
def test_a_budget_is_never_exceeded_nor_withheld(budget, wishes):
    constraint, spent = np.array([constraint_of(budget, None, 1, 99)], CONSTRAINT)[0], 0
    for seen, wanted in enumerate(wishes, 1):
        assert may_act(constraint, 1, math.nan)
        granted = wanted != 0 and spent + 1 <= budget * seen
        assert within_budget(constraint, 0, wanted) == (wanted if granted else 0)
        spent += granted


@cpssim.compiled
class Greedy(cpssim.Attacker):
    def __init__(self):
        self.total, self.idle = 0.0, 0

    def tamper(self, message, rng):
        self.listen(message)
        self.idle -= 1
        return None if rng.random() < 0.5 else 1 - message.bit

    def listen(self, message):
        self.idle += 1
        if not message.half_step:
            self.total += message.step * message.output

    def metrics(self):
        return {"total": self.total, "idle": self.idle}


@pytest.mark.parametrize("attacker", [INVERT, {"kind": Greedy}, {"kind": "drop", "rate": 1.0}])
def test_any_attacker_spends_its_budget(alike, attacker):
    runs = alike(attacker=attacker | {"budget": 0.25}).runs
    assert (runs.bits_flipped + runs.bits_dropped == 0.25 * 600).all()


def test_a_late_attacker_has_saved_up(alike):
    trace = alike(attacker=INVERT | {"budget": 0.3, "start": 281}, insertion=None).trace
    assert ((trace.bit_sent != trace.bit_received) == (trace.step >= 281)).all()


def test_a_trigger_follows_the_latest_output(alike):
    result = alike(attacker=INVERT | {"when": {"above": 2.0, "below": 5.0}, "start": 50})
    trace = result.trace
    within = (trace.y > 2) & (trace.y < 5)
    assert ((trace.bit_sent != trace.bit_received) == (within & (trace.step >= 50))).all()
    hit = trace.probe_sent.notna() & (trace.probe_sent != trace.probe_received)
    earlier = within.shift(fill_value=False) & (trace.step >= 50)
    assert (hit == (earlier & trace.probe_sent.notna())).all()
    assert (
        result.runs.trigger_step[0]
        == trace.step[hit | (trace.bit_sent != trace.bit_received)].min()
    )


@pytest.mark.slow
@pytest.mark.parametrize("insertion", ["periodic", "covert"])
def test_the_output_travels_with_a_late_bit(alike, insertion):
    attacker = {"kind": Greedy, "when": {"below": 0.0}, "budget": 0.4}
    links = [
        {"from": "a", "to": "hub", "delay": 7, "jitter": 9},
        {"from": "hub", "to": "centre", "attacker": attacker},
    ]
    network = {"sensors": ["a"], "relays": ["hub"], "links": links}
    result = alike(attacker=None, insertion=insertion, network=network, steps=33_000, runs=1)
    trace = result.trace
    assert result.runs.total[0] == pytest.approx((trace.step * trace.y).sum())
    bits = result.runs.measurements[0] + result.runs.probes[0]
    assert result.runs.idle[0] / bits == pytest.approx(0.5, abs=4 * 0.5 / math.sqrt(33_000))


class Prompt(cpssim.Detector):
    def alarm(self, reading, estimator):
        return reading.probe is not None and reading.bit != reading.probe


def test_delays_count_from_each_runs_trigger():
    attacker = INVERT | {"when": {"above": 8.0}}
    scenario = example(
        attacker=attacker, insertion="covert", detectors=[Prompt, {"kind": Prompt, "onset": 1}]
    )
    result = quietly(scenario, runs=30, steps=150)
    runs, cell = result.runs, result.summary.iloc[0]
    assert 5 < runs.trigger_step.nunique() <= runs.trigger_step.count() < 30
    assert (cell.detection_rate_1, cell.detection_delay_1, cell.false_alarm_rate_1) == (1, 0, 0)
    assert cell.detection_delay_2 == pytest.approx(runs.trigger_step.mean() - 1)
    assert cell.detection_rate_2 == pytest.approx(runs.trigger_step.count() / 30)
    assert "never met" in " ".join(result.manifest["warnings"])


class Thrifty(Greedy):
    def __init__(self, budget=0.0):
        super().__init__()
        self.budget = budget


class Loose(Greedy):
    def __init__(self, **keys):
        super().__init__()
        self.share = keys["budget"]


class Passing(Flip):
    def __init__(self, **keys):
        super().__init__(**keys)


def test_a_class_keeps_its_own_budget():
    for kind in (Thrifty, Loose):
        runs = quietly(example(attacker={"kind": kind, "budget": 0.1})).runs
        assert (runs.bits_flipped + runs.bits_dropped == 300).all()
    runs = quietly(example(attacker={"kind": Passing, "budget": 0.1} | INVERT)).runs
    assert (runs.bits_flipped == 30).all()
    steer = cells_of(example(attacker={"kind": "steer", "budget": 0.1}))[0].system
    assert steer.to_table()["attacker"]["budget"] == 0.1
    assert not steer.sensors[0].attackers[0].shared.constrained


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"attacker.budget": 2}, "attacker.budget.*from 0 to 1"),
        ({"attacker.when": {}}, "attacker.when.*empty"),
        ({"attacker.when": {"over": 1}}, "attacker.when.over"),
        ({"attacker.when": {"above": 1, "below": -1}}, "two attackers"),
        ({"attacker.budget": 0.1, "estimator.rates": "known"}, "held back"),
    ],
)
def test_refusals(changes, words):
    with pytest.raises(cpssim.InputError, match=words):
        example(changes)
