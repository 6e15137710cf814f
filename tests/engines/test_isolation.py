"""No part can alter another through what it is shown."""

import copy

import numpy as np
import pandas as pd
import pytest
from support import example, quietly

import cpssim
from cpssim.estimators import Gradient


@cpssim.compiled
class Plain(cpssim.Controller):
    def control(self, step, regressor, estimator, rng):
        return rng.standard_normal()


@cpssim.compiled
class Clamping(Plain):
    def control(self, step, regressor, estimator, rng):
        theta = estimator.theta
        theta[0] = max(theta[0], 5)
        return rng.standard_normal()


@cpssim.compiled
class Prying(Plain):
    def control(self, step, regressor, estimator, rng):
        theta, covariance = estimator.theta, estimator.theta_covariance
        theta[0] = max(theta[0], 5) + estimator.flip_rates(0)[0]
        if covariance is not None:
            covariance[:] = 0
        return rng.standard_normal()


class Keeper(Gradient):
    def prepare(self, setup):
        super().prepare(setup)
        self.history, self.named, self.count = [], {"theta": (self.theta,)}, 0

    def update(self, reading):
        super().update(reading)
        self.history.append(self.theta)
        self.count += 1

    def own_array(self):
        return self.theta

    def flip_rates(self, sensor):
        return super().flip_rates(sensor)

    def __len__(self):
        return self.count

    def metrics(self):
        return {"count": self.count, "kept": len(self.history)}


def assert_same_estimates(one, other):
    pd.testing.assert_frame_equal(one.runs, other.runs[one.runs.columns])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["gradient", "joint"])
@pytest.mark.parametrize("controller", [Clamping, Prying])
def test_a_controller_changes_only_its_copy(alike, controller, kind):
    tables = {"estimator": {"kind": kind}}
    assert_same_estimates(alike(controller=Plain, **tables), alike(controller=controller, **tables))


def test_nothing_in_python_reaches_the_estimator():
    class Vandal(cpssim.Detector):
        def alarm(self, reading, estimator):
            assert isinstance(estimator, Keeper)
            assert type(copy.deepcopy(estimator)) is Keeper
            assert len(estimator) == len(estimator.history)
            assert estimator.flip_rates(0)[0] <= 1
            estimator.own_array()[:] = 9
            estimator.named["theta"][0][:] = 9
            for array in (*estimator.history[-1:], *estimator.history):
                array[:] = 9
            estimator.update(reading)
            estimator.tell_rates(0, 0.5, 0.5)
            estimator.theta, reading.regressor[:] = np.ones(2), 0
            return False

    plain, watched = (
        quietly(example(estimator=Keeper, detectors=one, steps=60)) for one in (None, Vandal)
    )
    assert_same_estimates(plain, watched)


@pytest.mark.slow
def test_compiled_code_that_would_change_the_estimator_is_refused():
    @cpssim.compiled
    class Tuning(Plain):
        def control(self, step, regressor, estimator, rng):
            estimator.beta = 1.0
            return 0.0

    @cpssim.compiled
    class Scribbling(Plain):
        def control(self, step, regressor, estimator, rng):
            estimator._region.lower[0] = 1.0
            return 0.0

    @cpssim.compiled
    class Telling(Plain):
        def control(self, step, regressor, estimator, rng):
            estimator.tell_rates(0, 0.5, 0.5)
            return 0.0

    for cls, words in (
        (Tuning, "it changes Gradient's beta"),
        (Scribbling, r"Change a \.copy"),
        (Telling, "tell_rates would change Gradient"),
    ):
        with pytest.raises(cpssim.InputError, match=rf"line \d+, `estimator\..*{words}"):
            quietly(example(controller=cls))


def test_an_update_long_after_the_trial_is_refused():
    @cpssim.compiled
    class Rehearsing(cpssim.Detector):
        def alarm(self, reading, estimator):
            if reading.step > 250:
                estimator.update(reading)
            return False

    with pytest.raises(cpssim.InputError, match="update would change Gradient"):
        quietly(example(detectors=Rehearsing))


@pytest.mark.slow
def test_records_are_shown_as_copies(alike):
    @cpssim.compiled
    class Forging(Plain):
        def control(self, step, regressor, estimator, rng):
            if step > 250:
                estimator._routes[0]["p"] = 0.45
            return rng.standard_normal()

    assert_same_estimates(alike(controller=Plain, steps=400), alike(controller=Forging, steps=400))


def test_the_setup_and_the_steps_are_a_parts_own():
    class Careful(Plain):
        def target(self, steps):
            return np.sin(steps - 1)

    class Careless(Plain):
        def prepare(self, setup):
            setup.regressor_scale[:], setup.theta_scale[:] = 1e6, 1e-6
            setup.sensing.sensors["threshold"] = 5

        def target(self, steps):
            steps -= 1
            return np.sin(steps)

    careful, careless = (quietly(example(controller=cls)) for cls in (Careful, Careless))
    assert_same_estimates(careful, careless)
    assert careless.curves.step.iloc[0] == 1


def test_an_estimate_that_is_kept_stays_as_it_was(alike):
    @cpssim.compiled
    class Moved(cpssim.Detector):
        def __init__(self):
            self.earlier = np.zeros(2)

        def alarm(self, reading, estimator):
            if reading.step == 300:
                self.earlier = estimator.theta
            return reading.step > 300 and self.earlier[0] != estimator.theta[0]

    assert alike(detectors=Moved).runs.alarm_step.notna().all()
