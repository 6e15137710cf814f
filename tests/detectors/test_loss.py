"""The `loss` detector."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import example, quietly

import cpssim
from cpssim.detectors.loss import _take_slot

DROPS = {"kind": "drop", "rate": 0.1, "start": 500}


def lossy(attacker=None, loss=0.2, **tables):
    links = [
        {"from": "a", "to": "relay", "loss": loss, "delay": 1, "jitter": 3},
        {"from": "b", "to": "relay"},
        {"from": "relay", "to": "centre", "loss": loss / 2, "attacker": attacker},
    ]
    network = {"sensors": ["a", "b"], "relays": ["relay"], "links": links}
    return {"attacker": None, "network": network, "detectors": "loss"} | tables


@given(st.floats(0.01, 0.95))
def test_the_statistics_mean_under_natural_loss_is_the_weight_spent(loss):
    mean = 0.0
    for slots in itertools.product((False, True), repeat=5):
        ratios = np.zeros(8)
        last = [_take_slot(ratios, missing, loss, 0.01) for missing in slots][-1]
        mean += last * math.prod(loss if missing else 1 - loss for missing in slots)
    assert mean == pytest.approx(5 * 8 * 0.01)


@pytest.mark.slow
@pytest.mark.parametrize("insertion", ["covert", "periodic", None])
def test_natural_loss_and_flips_keep_within_its_level(insertion):
    detector = {"kind": "loss", "false_alarm": 0.1}
    tables = lossy({"p": 0.3}, detectors=detector, insertion=insertion)
    result = quietly(example(**tables, estimator="joint", steps=2000, runs=200))
    assert result.manifest["cells"][0]["detectors"][0]["onset"] is None
    assert result.summary.false_alarm_rate[0] < 0.1 + 3 * math.sqrt(0.1 * 0.9 / 200)


def test_it_finds_drops_among_natural_loss():
    row = quietly(example(**lossy(DROPS, insertion="covert"), steps=2500, runs=40)).summary.iloc[0]
    assert row.detection_rate > 0.9 and 50 < row.detection_delay < 1000


def test_it_alarms_at_once_when_a_sound_link_is_cut():
    study = example(attacker=DROPS | {"rate": 1.0}, detectors="loss", steps=600)
    assert (quietly(study).runs.alarm_step == 500).all()


def test_the_engines_agree_and_other_detectors_see_only_what_came(alike):
    tables = lossy(DROPS | {"rate": 0.5, "start": 100}, insertion="covert")
    both = alike(**tables | {"detectors": ["change", "loss"]}).runs
    alone = alike(**tables | {"detectors": "change"}).runs
    assert both.alarm_step_2.notna().all() and both.alarm_step_1.equals(alone.alarm_step)


class OnlyFlips(cpssim.RateAttacker):
    def rates(self, slots, rng):
        return 0.1, 0.1


def test_its_onset_is_the_start_of_any_attacker_that_may_drop():
    attackers = [{"kind": "delay", "steps": 5, "start": 100}, {"kind": OnlyFlips, "start": 100}]
    summary = quietly(example(detectors="loss", sweep={"attacker": attackers})).summary
    assert summary.detection_rate[0] == 1 and np.isnan(summary.detection_rate[1])
    assert summary.false_alarm_rate.tolist() == [0, 0]
