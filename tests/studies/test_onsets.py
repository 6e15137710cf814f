"""A user's detector is scored from the attack's first change."""

import numpy as np
import pytest
from support import example, quietly

import cpssim

BACKGROUND = {"kind": "flip", "p": 0.05, "q": 0.05}
JUMP = {"kind": "step", "before": 0.1, "after": 0.4, "start": 150}


class At(cpssim.Detector):
    def __init__(self, step=100):
        self.step = step

    def alarm(self, reading, estimator):
        return reading.step >= self.step


class Cusum(cpssim.Detector):
    total = 0.0

    def alarm(self, reading, estimator):
        if reading.probe is not None:
            self.total = max(0, self.total + (reading.bit != reading.probe) - 0.3)
        return self.total > 6


class Later(cpssim.RateAttacker):
    def rates(self, slots, rng):
        return np.where(slots.step >= 120, rng.random(), 0.1), 0.1 * slots.half_step


class Whenever(cpssim.RateAttacker):
    def prepare(self, setup):
        self.begins = self.rng.integers(2, 200)

    def rates(self, slots, rng):
        return 0.5 * (slots.step >= self.begins), 0.0


def onset_of(attacker, detector=At, **tables):
    result = quietly(example(attacker=attacker, detectors=detector, runs=1, **tables))
    return result.manifest["cells"][0]["detectors"][0]["onset"]


def test_the_delay_is_the_one_worked_out_by_hand():
    attackers = [BACKGROUND, {"kind": "flip", "p": 0.6, "q": 0.6, "start": 1000}]
    result = quietly(example(attacker=attackers, detectors=Cusum, steps=1300))
    assert result.summary.detection_delay[0] == pytest.approx(result.runs.alarm_step.mean() - 1000)
    assert result.summary.false_alarm_rate[0] == 0


def test_an_alarm_before_a_schedule_steps_is_false():
    summary = quietly(example(attacker={"kind": "schedule", "p": JUMP}, detectors=At)).summary
    assert (summary.detection_rate[0], summary.false_alarm_rate[0]) == (0, 1)


@pytest.mark.parametrize("insertion", ["periodic", "covert"])
@pytest.mark.parametrize(
    ("attacker", "onset"),
    [
        (BACKGROUND, 1),
        ("none", None),
        ({"kind": "flip"}, None),
        (BACKGROUND | {"start": 2}, 2),
        (BACKGROUND | {"start": 201}, None),
        (BACKGROUND | {"stop": 80}, 81),
        (BACKGROUND | {"stop": 200}, 1),
        ([BACKGROUND, {"kind": "replay", "start": 90}], 90),
        ([{"kind": "burst", "p": 0.5, "mean_on": 2, "mean_off": 2}, BACKGROUND], 1),
        ({"kind": "schedule", "p": JUMP | {"before": 0.0}, "start": 50}, 150),
        ({"kind": "schedule", "p": JUMP | {"start": 900}}, 1),
        ({"kind": "schedule", "q": JUMP | {"kind": "ramp", "stop": 180}}, 151),
        (Later, 120),
        (Whenever, 1),
    ],
)
def test_the_onset(attacker, onset, insertion):
    assert onset_of(attacker, insertion=insertion) == onset


def test_a_change_on_any_route_counts():
    links = [
        {"from": "a", "to": "centre", "attacker": BACKGROUND},
        {"from": "b", "to": "centre", "attacker": BACKGROUND | {"start": 70}},
    ]
    assert onset_of(None, network={"sensors": ["a", "b"], "links": links}) == 70


def test_the_key_overrides_it():
    class Open(At):
        def __init__(self, **keys):
            super().__init__(keys["onset"])

    for kind in (At, At(), "change", Open):
        assert onset_of(BACKGROUND, {"kind": kind, "onset": 40}) == 40
    summary = quietly(example(detectors={"kind": At, "onset": 40})).summary
    assert summary.detection_delay[0] == 60
