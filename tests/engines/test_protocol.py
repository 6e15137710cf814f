"""Both engines against a plain reference, with parts that notice every field and every order."""

import math

import numpy as np
import pytest
import seeded
from hypothesis import given
from hypothesis import strategies as st
from protocol import Reference

import cpssim
from cpssim.engines.compiled import CompiledEngine
from cpssim.engines.events import run_events
from cpssim.scenario.model import cells_of

THETA = np.array([1.5, -1.0])


def stirred(state, number):
    """A checksum, which depends on the order of the numbers and not on their rounding."""
    return (31 * state + (0 if math.isnan(number) else round(1000 * number))) % 1009


@cpssim.compiled
class Checksum(cpssim.Estimator):
    def prepare(self, setup):
        self.theta, self.state = np.zeros(setup.size), 0

    def update(self, reading):
        label = 2 * reading.step + 5 * reading.sensor + (reading.probe is None)
        for number in (1.0 * label, 1.0 * reading.bit, reading.regressor[1], reading.threshold):
            self.state = stirred(self.state, number)
        self.theta[0] = self.state


@cpssim.compiled
class Feedback(cpssim.Controller):
    def control(self, step, regressor, estimator, rng):
        return (estimator.theta[0] + step) % 7 / 2 - 1.5 + (regressor[1] > 0) / 4


@cpssim.compiled
class Wandering(cpssim.Sensor):
    def prepare(self, setup):
        self.ones = 0

    def next_threshold(self, step, regressor, estimator, rng):
        return (self.ones + estimator.theta[0]) % 3 - regressor[0]

    def listen(self, reading):
        self.ones += reading.bit


@cpssim.compiled
class Fussy(cpssim.Attacker):
    def prepare(self, setup):
        self.state = 0

    def listen(self, message):
        label = message.time + 3 * message.index + 7 * message.step + message.half_step
        inside = message.regressor[0] + 2 * message.regressor[1] + message.threshold
        for number in (label, 1.0 * message.bit, inside, message.output):
            self.state = stirred(self.state, number)

    def tamper(self, message, rng):
        self.listen(message)
        return None if self.state % 7 == 0 else message.bit ^ (self.state % 3 == 0)


@cpssim.compiled
class Jumpy(cpssim.Detector):
    def alarm(self, reading, estimator):
        return reading.step > 9 and (estimator.theta[0] + reading.bit) % 11 == 0


class Counting(cpssim.Insertion):
    def probes(self, steps, rng):
        return steps % 3 - 1


class Scrambled(cpssim.DisguisedInsertion):
    def prepare(self, setup):
        self.done = 0

    def probes(self, steps, rng):
        return steps % 2

    def key_of(self, steps):
        return steps % 3 == 0, np.column_stack([steps % 5 % 2, steps // 2 % 2])

    def disguise(self, count, rng):
        self.done += count
        return self.key_of(np.arange(self.done - count, self.done) + 1)


RULE = {"kind": Wandering}
DELAYS = st.sampled_from([0, 0, 0, 0.5, 0.5, 1, 2.3, 50])
LIMITS = [{}, {"start": 5, "stop": 20}, {"budget": 0.2}, {"when": {"above": 0.0}, "budget": 0.3}]
LINKS = st.fixed_dictionaries(
    {
        "delay": DELAYS,
        "jitter": st.sampled_from([0, 0, 0, 0.001, 3]),
        "loss": st.sampled_from([0, 0.2]),
        "attacker": st.lists(st.sampled_from([{"kind": Fussy} | x for x in LIMITS]), max_size=2),
    }
)


@st.composite
def systems(draw):
    schemes, rules = (st.sampled_from(one) for one in (["none", Counting, Scrambled], [{}, RULE]))
    sensors = [{"name": name, "insertion": draw(schemes), **draw(rules)} for name in "abc"]
    ends = ("a", "r"), ("b", "centre"), ("r", "centre"), ("c", "r")
    network = seeded.network(sensors, *((*pair, draw(LINKS)) for pair in ends))
    scenario = cpssim.Scenario(
        steps=draw(st.sampled_from([1, 2, 40, 40])),
        seed=draw(st.integers(0, 99)),
        plant={"theta": THETA.tolist()},
        network=network | {"uplink": {"delay": draw(st.sampled_from([0, 0, 1, 3, 60]))}},
        estimator=Checksum,
        controller={"kind": Feedback, "safe_input": draw(st.sampled_from([None, 0.25]))},
        detectors=Jumpy,
    )
    return cells_of(scenario)[0].system


def run_compiled(system, run, marks, on_block, block):
    return CompiledEngine(system, block).attempt(run, marks, on_block)()


def assert_as_the_reference(engine, system, block):
    expected, steps = Reference(system, THETA).run(), np.arange(1, system.steps + 1)
    record, estimator, alarms, *_ = engine(system, 0, steps, lambda _: None, block)
    assert estimator.state == expected.estimator.state
    assert [step or None for step in alarms] == expected.alarms
    assert record.regressor.tolist() == [expected.regressors[step].tolist() for step in steps]
    carried = record.carried.sum(axis=0)
    assert carried[0, 1] + carried[1, 0] == expected.counts["bits_flipped"]
    assert carried[:, 2].sum() == expected.counts["bits_dropped"]
    assert record.delivered[:, 0, :, :2].sum() == expected.counts["measurements_received"]


@pytest.mark.slow
@pytest.mark.parametrize("engine", [run_events, run_compiled])
@given(systems(), st.sampled_from([1, 7, 100]))
def test_an_engine_keeps_the_protocol_on_any_network(engine, system, block):
    assert_as_the_reference(engine, system, block)


@pytest.mark.parametrize("engine", [run_events, run_compiled])
@pytest.mark.parametrize("insertion", ["none", Counting, Scrambled])
def test_an_engine_keeps_the_protocol_on_one_link(engine, insertion):
    roles = {"estimator": Checksum, "controller": Feedback, "attacker": Fussy}
    scenario = cpssim.Scenario(
        steps=60, plant={"theta": THETA.tolist()}, insertion=insertion, **roles
    )
    assert_as_the_reference(engine, cells_of(scenario)[0].system, 25)
