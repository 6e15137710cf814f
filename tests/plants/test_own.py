"""A plant class is scored as the same plant is when it is written as `fir`."""

import numpy as np
import pandas as pd
import pytest
from support import example, quietly

import cpssim

JUMP = {"kind": "step", "before": 3.0, "after": 2.0, "start": 150}
JOINT = {"kind": "joint"}


@cpssim.compiled
class Jumping(cpssim.Plant):
    theta = np.array([3.0, -1.0])

    def output(self, step, regressor):
        if step == 150:
            self.theta[0] -= 1
        return regressor @ self.theta


@cpssim.compiled
class Drifting(cpssim.Plant):
    def __init__(self):
        self.theta, self.offset = [[1, 2], [-1.0, 0.5]], 3

    def output(self, step, regressor):
        self.offset = 3 if step < 150 else 2.0
        return regressor @ np.array([1, 2, -1, 0.5]) + self.offset


@cpssim.compiled
class Rows(cpssim.Plant):
    theta = np.array([[1, 2], [-1.0, 0.5]])

    def output(self, step, regressor):
        return regressor @ self.theta.ravel()


class Flat(cpssim.Plant):
    theta, inputs, offset = (1, 2, -1, 0.5, 3), 2, True

    def output(self, step, regressor):
        return regressor @ self.theta


def assert_as_fir(own, fir, **tables):
    tables = {"steps": 400, "runs": 2, "estimator": JOINT} | tables
    ours, theirs = (quietly(example(plant=plant, **tables)) for plant in (fir, own))
    truths = theirs.runs.filter(regex=r"theta_\d+_true")
    assert truths.iloc[0].tolist() == pytest.approx(ours.manifest["cells"][0]["theta"])
    pd.testing.assert_frame_equal(theirs.runs.drop(columns=truths.columns), ours.runs, rtol=1e-6)
    pd.testing.assert_frame_equal(*(r.curves.drop(columns="mse_bound") for r in (theirs, ours)))
    assert theirs.manifest["cells"][0]["theta"] == pytest.approx(ours.manifest["cells"][0]["theta"])


def test_a_theta_that_changes(alike):
    alike(plant=Jumping)
    assert_as_fir(Jumping, {"theta": [JUMP, -1.0]})
    assert Jumping.theta.tolist() == [3, -1]


def test_an_insider_knows_the_present_theta(alike):
    attacker = {"kind": "steer", "target": [1.0, 0.0]}
    alike(plant=Jumping, attacker=attacker)
    assert_as_fir(Jumping, {"theta": [JUMP, -1.0]}, attacker=attacker)


@pytest.mark.slow
@pytest.mark.parametrize("order", [2, 3])
@pytest.mark.parametrize(("own", "offset"), [(Drifting, JUMP), (Rows, None), (Flat, 3.0)])
def test_two_inputs_and_an_offset(alike, own, offset, order):
    estimator = JOINT | {"order": order}
    if own is not Flat:
        alike(plant=own, estimator=estimator)
    assert_as_fir(own, {"theta": [[1, 2], [-1, 0.5]], "offset": offset}, estimator=estimator)


@pytest.mark.slow
def test_an_offset_that_starts_at_zero_counts_if_the_class_changes_it(alike):
    class Unbiased(cpssim.Plant):
        def __init__(self):
            self.theta, self.offset = np.array([3.0, -1.0]), 0

        def output(self, step, regressor):
            return regressor @ self.theta + self.offset

    @cpssim.compiled
    class Biased(Unbiased):
        def output(self, step, regressor):
            if step == 150:
                self.offset = 2.0
            return super().output(step, regressor)

    alike(plant=Biased, estimator=JOINT)
    assert_as_fir(Biased, {"theta": [3.0, -1.0], "offset": JUMP | {"before": 0.0}})
    assert_as_fir(Unbiased, {"theta": [3.0, -1.0]})


def test_each_run_is_scored_against_its_own_theta(tmp_path):
    class Drawn(Jumping):
        def prepare(self, setup):
            self.theta = self.rng.normal(size=2)

        def metrics(self):
            return {"a": self.theta[0], "b": self.theta[1]}

    quietly(example(plant=Drawn), out=tmp_path)
    result = cpssim.load_result(tmp_path)
    runs = result.runs
    errors = (runs.theta_1 - runs.a) ** 2 + (runs.theta_2 - runs.b) ** 2
    assert runs.squared_error.tolist() == pytest.approx(errors.tolist())
    assert result.manifest["cells"][0]["theta"] == pytest.approx([runs.a.mean(), runs.b.mean()])


@pytest.mark.parametrize("engine", ["auto", "events"])
def test_a_theta_that_stops_being_finite_fails_the_run(engine):
    @cpssim.compiled
    class Broken(Jumping):
        def output(self, step, regressor):
            self.theta[1] = np.nan if step == 7 else 0.0
            return 0.0

    with pytest.raises(cpssim.RunError, match="at step 7: its theta must be finite"):
        quietly(example(plant=Broken), engine=engine)


@pytest.mark.parametrize(
    ("members", "words"),
    [
        ({"theta": [[1.0], [1.0, 2.0]]}, "different lengths"),
        ({"theta": [1.0, 2.0, 3.0], "inputs": 2}, "2 inputs cannot share"),
        ({"theta": None}, "Set self.theta in __init__"),
        ({"offset": np.nan}, "plant.offset"),
    ],
)
def test_a_shape_that_makes_no_sense_is_refused(members, words):
    with pytest.raises(cpssim.InputError, match=words):
        example(plant=type("Odd", (Jumping,), members))
