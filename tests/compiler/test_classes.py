"""A decorated class gives what it gives in Python."""

import dataclasses
import enum
import math
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from support import example, quietly

import cpssim
from cpssim import attackers, estimators
from cpssim.engines.compiled import CompiledEngine
from cpssim.scenario.model import cells_of

WEIGHTS = np.array([0.5, 0.25])


class Phase(enum.Enum):
    QUIET = 0
    LOUD = 1


class Gains(NamedTuple):
    low: float
    high: float


def squashed(value, scale=2.0):
    return math.tanh(value / scale)


@dataclasses.dataclass(slots=True)
class Average:
    value: float = 0

    def add(self, number):
        self.value += 0.25 * (number - self.value)


@cpssim.compiled
class Busy(cpssim.Attacker):
    """It uses all that the manual allows."""

    SHARE = 0.3

    def __init__(self, pattern=(1, 0, 1)):
        self.pattern, self.gains, self.phase = list(pattern), Gains(0.1, 0.4), Phase.LOUD
        self.unused, self.name = {"a": object()}, "busy"
        self.averages = (Average(), Average())
        self.last, self.__count, self.recent = None, 0, np.zeros(4)

    @property
    def level(self):
        return sum([average.value for average in self.averages]) / 2

    @staticmethod
    def clipped(value):
        return min(max(value, 0.0), 1.0)

    def chance(self, message, extra=0.0):
        gain = self.gains.high if self.phase == Phase.LOUD else self.gains.low
        return self.clipped(gain * squashed(message.regressor @ WEIGHTS) + extra + self.level / 9)

    def listen(self, message):
        self.averages[message.index % 2].add(message.bit)

    def tamper(self, message, rng):
        bit, step, _, index, _, _ = message
        self.listen(message)
        self.recent[index % 4] = rng.normal(0.0, 1.0)
        self.__count += self.pattern[step % len(self.pattern)]
        if self.recent.mean() > 1 and self.name == "busy":
            return None
        if self.last is not None and self.__count % 7 == 0:
            return self.last
        self.last = bit ^ (rng.random() < self.chance(message, extra=Busy.SHARE * self.SHARE))
        return self.last


@cpssim.compiled
class Momentum(cpssim.Estimator):
    """It rebinds its arrays, and keeps the regressor that it is shown."""

    def prepare(self, setup):
        self.setup, self.theta = setup, np.zeros(setup.size)
        self.earlier, self.counts, self.updates = np.zeros(setup.size), np.ones((2, 2)), 0

    def flip_rates(self, sensor):
        return self.counts[1, 0] / self.counts[1].sum(), self.counts[0, 1] / self.counts[0].sum()

    def update(self, reading):
        if reading.probe is not None:
            self.counts[reading.probe, reading.bit] += 1
            return
        self.updates += 1
        before, threshold = self.theta, self.setup.sensors[reading.sensor].threshold
        miss = int(reading.regressor @ before <= threshold) - reading.bit
        self.theta = before + miss / self.updates**0.7 * (reading.regressor + 0.1 * self.earlier)
        self.earlier = reading.regressor
        self.theta_covariance = np.eye(self.setup.size) * (0.1 + np.abs(self.theta - before).sum())


@cpssim.compiled
class Cusum(cpssim.Detector):
    def __init__(self):
        self.total = 0

    def alarm(self, reading, estimator):
        if reading.probe is not None:
            self.total = max(0, self.total + (reading.bit != reading.probe) - 0.125)
        return self.total > 6 + abs(estimator.theta[0])


@cpssim.compiled
class Inquisitive(cpssim.Controller):
    """It reads more of the estimator than the estimate."""

    def control(self, step, regressor, estimator, rng):
        p, q = estimator.flip_rates(0)
        return rng.standard_normal() + p - q + 1 / (1 + estimator.updates) + 0.1 * regressor[1]


@cpssim.compiled
class Saturating(cpssim.Plant):
    theta = (3, -1.0)

    def __init__(self):
        self.state = 0

    def output(self, step, regressor):
        self.state = 0.5 * self.state + self.theta[0] * regressor[0] + self.theta[1] * regressor[1]
        return 4 * squashed(self.state, scale=4.0)


@pytest.mark.slow
def test_an_attacker(alike):
    runs = alike(attacker={"kind": Busy, "start": 20}, insertion="covert").runs
    assert (runs.bits_flipped > 20).all() and (runs.bits_dropped > 0).all()


@pytest.mark.slow
def test_all_roles_together(alike):
    roles = {"estimator": Momentum, "controller": Inquisitive, "plant": Saturating}
    runs = alike(attacker=Busy, detectors=[Cusum, "change"], **roles).runs
    assert runs.alarm_step_1.notna().any() and runs.theta_1_se.notna().all()


@pytest.mark.slow
def test_built_in_parts_read_a_users_estimator(alike):
    alike(estimator=Momentum, controller={"kind": "track", "reference": 2.0})


@pytest.mark.slow
def test_state_lasts_from_block_to_block():
    system = cells_of(example(attacker=Busy, estimator=Momentum, detectors=Cusum))[0].system
    whole, cut = (
        CompiledEngine(system, block).attempt(0, np.arange(1, 201), lambda _: None)()
        for block in (200, 7)
    )
    np.testing.assert_array_equal(whole.record.estimate, cut.record.estimate)
    assert whole.alarms == cut.alarms and whole.estimator.updates == cut.estimator.updates > 100


def test_no_part_can_change_the_regressor(alike):
    @cpssim.compiled
    class Vandal(cpssim.Attacker):
        def tamper(self, message, rng):
            message.regressor[:] = 0
            return message.bit

    honest = quietly(example(attacker=None, steps=400, runs=2)).runs
    pd.testing.assert_frame_equal(alike(attacker=Vandal).runs, honest)


@cpssim.compiled
class Sceptic(estimators.Gradient):
    def update(self, reading):
        if reading.step % 5:
            super().update(reading)


@cpssim.compiled
class Holder(cpssim.Estimator):
    def __init__(self):
        self.inner = estimators.Gradient(bounds=[-6, 6])

    def prepare(self, setup):
        self.inner.prepare(setup)
        self.theta = self.inner.theta

    def update(self, reading):
        if reading.step % 5:
            self.inner.update(reading)


@pytest.mark.slow
def test_a_built_in_estimator_can_be_subclassed_or_held(alike):
    derived, held = alike(estimator=Sceptic(bounds=[-6, 6])).runs, alike(estimator=Holder).runs
    assert derived.theta_1.tolist() == held.theta_1.tolist()
    assert derived.theta_1.tolist() != alike().runs.theta_1.tolist()


@cpssim.compiled
class Gang(cpssim.Attacker):
    """Each built-in attacker in turn."""

    def __init__(self):
        self.flip, self.burst = attackers.Flip(p=0.3), attackers.Burst(0.5, 0.5, 10, 10)
        self.steer, self.delay = attackers.Steer(target=np.array([1, 1])), attackers.Delay()
        self.schedule = attackers.Schedule(p={"kind": "ramp", "after": 0.9, "start": 9, "stop": 99})
        self.aware = attackers.ProbeAware(p=0.4, knows="schedule")

    def prepare(self, setup):
        for member in vars(self).values():
            member.prepare(setup)

    def tamper(self, message, rng):
        turn = message.step // 10 % 6
        if turn < 2:
            return self.flip.tamper(message, rng) if turn else self.burst.tamper(message, rng)
        if turn < 4:
            return self.steer.tamper(message, rng) if turn == 2 else self.delay.tamper(message, rng)
        return self.schedule.tamper(message, rng) if turn == 4 else self.aware.tamper(message, rng)


@pytest.mark.slow
def test_built_in_attackers_can_be_held(alike):
    trace = alike(attacker=Gang, steps=900).trace
    assert (trace.bit_sent != trace.bit_received).groupby(trace.step // 10 % 6).any().all()


def test_a_subclass_of_a_steady_attacker_is_not_taken_for_steady():
    class Late(attackers.Flip):
        def rates(self, slots, rng):
            return np.where(slots.step > 100, self.p, 0.0), 0.0

    scenario = example(attacker={"kind": Late, "p": 1.0})
    result = quietly(scenario, trace=True)
    ones = result.trace[result.trace.bit_sent == 1]
    assert (ones.bit_received == (ones.step <= 100)).all()
    assert "does not treat all bits alike" in cpssim.cramer_rao_bound(scenario).no_bound_because[0]


def test_a_burst_taken_bit_by_bit_has_its_stated_spells():
    burst, rng = attackers.Burst(p=1, mean_on=5, mean_off=15), np.random.default_rng(3)
    burst.prepare(cells_of(example())[0].system.setup)
    messages = (cpssim.Message(1, k, k + 1.0, k, False, np.zeros(2)) for k in range(1, 40_001))
    edges = np.flatnonzero(np.diff([1, *(burst.tamper(one, rng) for one in messages), 1]))
    for spells, mean in ((np.diff(edges)[::2], 5), (np.diff(edges)[1::2], 15)):
        assert abs(spells.mean() - mean) < 4 * spells.std() / math.sqrt(len(spells))


@pytest.mark.parametrize(
    ("role", "part", "words"),
    [
        ("attacker", attackers.Flip(p=2), "attacker.p: must be a number from 0 to 1"),
        ("estimator", {"kind": Sceptic, "beta": -1}, "estimator.beta: must be a number above 0"),
    ],
)
def test_a_built_in_class_checks_its_keys(role, part, words):
    with pytest.raises(cpssim.InputError, match=words):
        example(**{role: part})


def test_a_subclass_is_python_until_it_is_decorated():
    class Noting(estimators.Gradient):
        def update(self, reading):
            self.__dict__.setdefault("notes", {})[reading.step] = reading.bit
            super().update(reading)

    result = quietly(example(estimator=Noting(bounds=[-6, 6])))
    assert result.summary.engine[0] == "events"
    pd.testing.assert_frame_equal(result.runs, quietly(example()).runs, rtol=1e-9)


@pytest.mark.slow
def test_an_array_updated_in_place_stays_the_array_that_others_hold(alike):
    @cpssim.compiled
    class Twice(cpssim.Estimator):
        def prepare(self, setup):
            self.total = np.zeros(setup.size)
            self.theta = self.total[:]

        def update(self, reading):
            self.total += (0.5 - reading.bit) * reading.regressor
            self.total *= 0.99

    assert alike(estimator=Twice).runs.theta_1[0] > 1
