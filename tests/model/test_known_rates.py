"""What a user's class is given, and what it may answer."""

import math

import numpy as np
import pandas as pd
import pytest
from numpy.typing import NDArray
from scipy import stats
from support import example, quietly

import cpssim
from cpssim.estimators import Gradient
from cpssim.scenario.model import cells_of

JUMP = {"kind": "step", "before": 0.1, "after": 0.4, "start": 150}


def answering(answer):
    class Answering(cpssim.Detector):
        def alarm(self, reading, estimator):
            return answer

    return cpssim.compiled(Answering)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["auto", "events"])
@pytest.mark.parametrize("answer", [0.01, math.nan, "no"])
def test_an_alarm_must_be_true_or_false(answer, engine):
    with pytest.raises(cpssim.RunError, match=r"at step 1: it returned .* True or False"):
        quietly(example(detectors=answering(answer)), engine=engine)


@pytest.mark.slow
@pytest.mark.parametrize("answer", [None, 0, 1.0, np.array([True])])
def test_what_plainly_means_one_of_them_is_taken(alike, answer):
    assert alike(detectors=answering(answer)).runs.alarm_step.notna()[0] == bool(answer)


def test_flip_rates_must_be_a_pair():
    single = type("Single", (Gradient,), {"flip_rates": lambda self, sensor: 0.2})
    with pytest.raises(cpssim.RunError, match="must return the pair"):
        quietly(example(estimator=single))


class Doubling(cpssim.Estimator):
    def __init__(self, theta0):
        self.theta = 2 * theta0

    def update(self, reading):
        pass


def test_an_array_arrives_as_an_array():
    start = np.array([1.0, 2.0])
    scenario = example(estimator={"kind": Doubling, "theta0": start})
    start[:] = 0
    assert quietly(scenario).summary.theta_2[0] == 4
    assert quietly(scenario.replace({"estimator.theta0.1": 0.5})).summary.theta_2[0] == 1
    swept = scenario.replace(sweep={"estimator.theta0": np.eye(2)})
    assert quietly(swept, steps=20).summary.theta_2.tolist() == [0, 2]


def test_a_list_stays_a_list_unless_the_class_asks_for_an_array():
    class Asking(Doubling):
        def __init__(self, plain, noted: np.ndarray, quoted: "np.ndarray | None", usual=np.ones(1)):  # noqa: B008
            self.types = [type(value) for value in (plain, noted, quoted, usual)]

    keys = dict.fromkeys(("plain", "noted", "quoted", "usual"), [1.0])  # noqa: RUF024
    (cell,) = cells_of(example(estimator={"kind": Asking, **keys}))
    assert cell.system.estimator.example.types == [list, *[np.ndarray] * 3]


def test_whole_numbers_become_floats_where_the_class_says_so():
    class Asking(Doubling):
        def __init__(self, places: np.ndarray, noted: NDArray[np.float64], usual=np.ones(1)):  # noqa: B008
            self.kinds = "".join(value.dtype.kind for value in (places, noted, usual))

    keys = {name: [0, 1] for name in ("places", "noted", "usual")}
    (cell,) = cells_of(example(estimator={"kind": Asking, **keys}))
    assert cell.system.estimator.example.kinds == "iff"


@cpssim.compiled
class Published(cpssim.Estimator):
    """The recursion of `gradient`, from what the manual says that an estimator is told."""

    def prepare(self, setup):
        self.theta, self.sensor = np.zeros(setup.size), setup.sensors[0]

    def update(self, reading):
        if reading.probe is None:
            p, q = self.flip_rates(reading.sensor)
            gap = self.sensor.threshold - reading.regressor @ self.theta
            error = (1 - p - q) * self.sensor.noise.cdf(gap, reading.noise_scale) + q - reading.bit
            self.theta += 5 / reading.step * (1 - p - q) * error * reading.regressor


@pytest.mark.slow
@pytest.mark.parametrize("noise", [{"std": 2.0, "loc": 0.3}, {"kind": "t", "df": 4, "scale": JUMP}])
@pytest.mark.parametrize("p", [0.2, JUMP])
def test_known_rates_and_the_noise_give_the_published_estimator(alike, noise, p):
    attacker = {"kind": "schedule" if p is JUMP else "flip", "p": p, "q": 0.1}
    changes = {"plant.noise": noise, "attacker": attacker}
    own = alike(changes, estimator={"kind": Published, "rates": "known"})
    ours = alike(changes, estimator={"kind": Gradient(beta=5, bounds=[-99, 99], rates="known")})
    pd.testing.assert_frame_equal(own.runs, ours.runs, rtol=1e-7)


def test_the_noise_is_that_of_scipy():
    (cell,) = cells_of(example({"plant.noise": {"kind": "t", "df": 4, "scale": 2.0, "loc": 1.0}}))
    noise, true = cell.system.setup.sensors[0].noise, stats.t(4, 1.0, 2.0)
    for at in (-7, 0.5, 3.0):
        assert (noise.cdf(at), noise.pdf(at)) == pytest.approx((true.cdf(at), true.pdf(at)), 1e-5)
    assert noise.distribution().ppf(0.9) == true.ppf(0.9)


def test_rates_that_cannot_be_told_are_refused():
    class Holder(cpssim.Estimator):
        def prepare(self, setup):
            self.inner = Gradient(rates="known")
            self.inner.prepare(setup)
            self.theta = self.inner.theta

        def update(self, reading):
            self.inner.update(reading)

    class Forwarder(Holder):
        def tell_rates(self, sensor, p, q):
            self.inner.tell_rates(sensor, p, q)

    varying = example(attacker={"kind": "schedule", "p": JUMP}, estimator={"kind": "gradient"})
    with pytest.raises(cpssim.RunError, match="pass tell_rates"):
        quietly(varying.replace(estimator=Holder))
    sweep = {"estimator.kind": ["gradient", Forwarder]}
    errors = quietly(varying.replace({"estimator.rates": "known"}, sweep=sweep)).summary.mse
    assert errors[1] == pytest.approx(errors[0])
    with pytest.raises(cpssim.InputError, match="has no rates to know"):
        example(attacker="replay", estimator={"kind": Published, "rates": "known"})
    with pytest.raises(cpssim.InputError, match='"known" for a class of your own'):
        example(estimator={"kind": Published, "rates": "probes"})
