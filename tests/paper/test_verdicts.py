"""Measures against closed forms, and verdicts on made-up measurements."""

import math
from collections import defaultdict

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from cpssim.paper import cases, claims, measures
from cpssim.paper.measures import Measurement
from cpssim.studies.results.curves import curve_steps

STEPS = curve_steps(20_000).astype(float)
GOOD, BAD = Measurement(-2, 0.1, -2.2, -1.8), Measurement(1, 0.1, 0.8, 1.2)
VAGUE, UNDEFINED = Measurement(-2, 2, -6, 2), Measurement(*[math.nan] * 4)


@given(st.floats(-3, 3))
def test_a_power_law_gives_its_exponent_whatever_came_before(exponent):
    curve = np.where(STEPS < 2000, 7.0, STEPS**exponent)
    assert measures.slope(STEPS, np.outer([1, 2, 5], curve)).value == pytest.approx(exponent)


def test_the_jackknife_of_a_mean_is_students_interval():
    samples = np.random.default_rng(1).normal(size=(12, 1))
    found = measures.jackknife(lambda mean: mean.item(), samples)
    assert found.error == pytest.approx(stats.sem(samples[:, 0]))
    assert found[2:] == pytest.approx(stats.ttest_1samp(samples[:, 0], 0).confidence_interval())


def test_a_slopes_interval_covers_the_truth_as_often_as_it_says():
    rng, trials, covered = np.random.default_rng(2), 400, 0
    for _ in range(trials):
        # The squared error of a running mean, whose expectation is 1/k.
        sums = rng.normal(scale=np.diff(STEPS, prepend=0) ** 0.5, size=(200, len(STEPS))).cumsum(1)
        found = measures.slope(STEPS, (sums / STEPS) ** 2)
        covered += found.low <= -1 <= found.high
    assert covered / trials == pytest.approx(0.95, abs=3 * math.sqrt(0.95 * 0.05 / trials))


@pytest.mark.parametrize("hits", [0, 3, 20])
def test_a_share_has_the_exact_binomial_interval(hits):
    found = measures.share(np.arange(20) < hits)
    assert found[2:] == pytest.approx(stats.binomtest(hits, 20).proportion_ci(), abs=1e-9)


def test_each_claimed_order_scales_its_own_curve_flat():
    both = np.ones((2, 1))
    curves = {"squared_error": both * np.log(STEPS) / STEPS**0.75, "regret": both * np.log(STEPS)}
    curves |= {"p_hat": both * (0.1 + STEPS**-0.5), "q_hat": both * (0.2 - STEPS**-0.5)}
    found = measures.estimation_measures(STEPS, curves, (0.1, 0.2))
    assert found["scaled_error_slope"].value == pytest.approx(0, abs=1e-9)
    assert found["scaled_regret_slope"].value == pytest.approx(0, abs=1e-9)
    assert found["rate_error_slope"].value == pytest.approx(-1)
    late = STEPS[STEPS > 3]
    assert measures.scaled_excess(late, 4 - np.sqrt(np.log(np.log(late)) / late), 4) == (
        pytest.approx(1)
    )


def verdicts_given(published, changed, joint):
    """Each example's verdicts, if every measure of a method came out the same."""
    of_method = dict.fromkeys((cases.OUR_GAIN, cases.OUR_LAW), changed)
    of_method |= dict.fromkeys((cases.JOINT, cases.JOINT_OUR_LAW), joint)
    measured = {
        case: defaultdict(lambda case=case: of_method.get(case.method, published))
        for case in cases.all_cases()
    }
    return claims.judge(measured).groupby("example")["verdict"].agg(set).tolist()


@pytest.mark.parametrize(
    ("found", "gradient", "newton"),
    [
        ((GOOD, BAD, BAD), claims.HOLDS, claims.HOLDS),
        ((BAD, GOOD, BAD), claims.NOT_YET, claims.WITH_CHANGES),
        ((BAD, BAD, GOOD), claims.NOT_YET, claims.WITH_JOINT),
        ((BAD, BAD, BAD), claims.NOT_YET, claims.NOT_YET),
        ((VAGUE, GOOD, GOOD), claims.UNDECIDED, claims.UNDECIDED),
        ((BAD, VAGUE, GOOD), claims.NOT_YET, claims.UNDECIDED),
        ((UNDEFINED, GOOD, GOOD), claims.UNDECIDED, claims.UNDECIDED),
    ],
)
def test_every_verdict_follows_the_measurements(found, gradient, newton):
    assert verdicts_given(*found) == [{gradient}, {newton}, {newton}]
