"""The built-in estimators and detectors in users' hands: subclassed, held, and fed anything."""

import copy
from dataclasses import dataclass

import numpy as np
import pytest
from estimators.recorded import draw, fed

from cpssim import InputError
from cpssim.detectors import Blinding, Change, Consistency
from cpssim.estimators import Gradient, Joint, Newton
from cpssim.part import Reading, Setup
from cpssim.sensors.noise import read_noise
from cpssim.sensors.threshold import SensorModel

KINDS = [Gradient, Newton, Joint]
MEASUREMENT = Reading(1, None, 1, np.ones(2), 0, 1.0)


def setup_of(order=2, probed=True, std=1.0, steps=1000):
    sensor = SensorModel(1.0, read_noise({"std": std}), probed)
    return Setup(steps, order, 1, False, (sensor,), np.ones(order))


def prepared(part, setup=None):
    part.prepare(setup or setup_of())
    return part


@pytest.mark.parametrize("kind", [Gradient, Newton])
@pytest.mark.parametrize("bounds", [[-6, 6], {"radius": 6}, np.array([[-6, 6], [-1, 2]]), (-6, 6)])
def test_keys_may_be_written_as_in_a_table_or_in_numpy(kind, bounds):
    keys = {"bounds": bounds, "initial": np.array([1, 2]), "rates": {"p": np.float32(0.25), "q": 0}}
    estimator = prepared(kind(**keys))
    assert estimator.theta.tolist() == [1, 2] and estimator.flip_rates(0) == (0.25, 0)
    estimator.update(MEASUREMENT)
    assert estimator.theta[0] < 1


@pytest.mark.parametrize(
    ("part", "words"),
    [
        (Gradient(beta=-1), "beta: must be a number above 0"),
        (Newton(gain="publish"), "gain: must be"),
        (Joint(rates={"p": 2}), "rates.p: must be"),
        (Joint(initial=np.zeros(3)), "initial: has 3 values"),
        (Gradient(bounds=[1, 0]), "bounds: must have each low below"),
    ],
)
def test_bad_keys_are_refused_as_in_a_scenario(part, words):
    with pytest.raises(InputError, match=words):
        prepared(part)


@pytest.mark.parametrize("kind", KINDS)
def test_defaults_follow_the_latest_setup(kind):
    later = setup_of(order=3, probed=False, std=5.0)
    assert prepared(prepared(kind()), later) == prepared(kind(), later)


@pytest.mark.parametrize("kind", KINDS)
def test_a_key_that_is_set_after_settling_counts(kind):
    setup = setup_of()
    estimator = prepared(kind(), setup)
    estimator.initial = (1, 2)
    assert prepared(estimator, setup).theta.tolist() == [1, 2]


@pytest.mark.parametrize("kind", KINDS)
def test_runs_share_no_state(kind):
    setup, example = setup_of(), kind()
    example.settle(setup)

    def run():
        estimator = prepared(copy.copy(example), setup)
        for step in range(1, 300):
            estimator.update(Reading(step % 2, step % 2, step, np.ones(2), 0, 1.0))
            estimator.update(Reading(int(step % 3 > 0), None, step, np.sin([step, 1]), 0, 1.0))
        return [*estimator.theta, *estimator.flip_rates(0), *estimator.rate_errors(0)]

    assert run() == run()


def test_a_subclass_may_be_a_dataclass_or_have_its_own_constructor():
    @dataclass
    class Fields(Gradient):
        beta: float = 20
        label: str = "mine"

    class Constructed(Gradient):
        def __init__(self, half=10):
            super().__init__(beta=2 * half)

    thetas = [
        fed(kind, draw(1, 200)).theta for kind in (Gradient(beta=20), Fields(), Constructed())
    ]
    assert thetas[1] == pytest.approx(thetas[0]) and thetas[2] == pytest.approx(thetas[0])


@pytest.mark.parametrize("kind", KINDS)
def test_told_rates_act_as_given_ones(kind):
    told, given = prepared(kind(rates="known")), prepared(kind(rates={"p": 0.1, "q": 0.3}))
    told.tell_rates(0, 0.1, 0.3)
    for estimator in (told, given):
        estimator.update(MEASUREMENT)
    assert told.theta.tolist() == given.theta.tolist() != [0, 0]
    with pytest.raises(IndexError, match="sensor"):
        told.tell_rates(1, 0.1, 0.3)


@pytest.mark.parametrize("kind", [*KINDS, Change, Blinding, Consistency])
@pytest.mark.parametrize(
    ("fault", "error"),
    [
        ({"regressor": np.ones(3)}, ValueError),
        ({"sensor": 1}, IndexError),
        ({"sensor": -1}, IndexError),
        ({"bit": 2}, ValueError),
        ({"probe": -1}, ValueError),
    ],
)
def test_a_bad_reading_is_refused(kind, fault, error):
    part, reading = prepared(kind()), MEASUREMENT._replace(**{"probe": 1} | fault)
    with pytest.raises(error, match=f"reading.{next(iter(fault))}"):
        part.update(reading) if kind in KINDS else part.alarm(reading, prepared(Gradient()))


@pytest.mark.parametrize("kind", [Change, Blinding, Consistency])
def test_a_detector_may_be_asked_past_its_alarm_and_past_the_last_step(kind):
    detector, estimator = prepared(kind(), setup_of(steps=20)), prepared(Gradient())
    alarms = [
        detector.alarm(Reading(int(step > 2000), probe, step, np.ones(2), 0, 1.0), estimator)
        for step in range(1, 4000)
        for probe in (step % 2, None)
    ]
    assert len(alarms) == 7998 and (any(alarms) or kind is Consistency)
