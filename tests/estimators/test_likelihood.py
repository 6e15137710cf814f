import warnings

import numpy as np
import pytest
import statsmodels.api as sm
from estimators.recorded import THETA, Log, draw, errors_of, fed, ready
from scipy import optimize, stats

from cpssim.errors import CpssimWarning
from cpssim.estimators import Joint, Likelihood
from cpssim.estimators.posterior import PartlyFittedRates
from cpssim.estimators.replay import replay
from cpssim.estimators.routes import AssumedRates
from cpssim.numerics.arrays import NO_BIT

pytestmark = pytest.mark.filterwarnings("error", "ignore:θ is held")

FREE, RATE = (None, None), (1e-6, 1 - 1e-6)


def maximum(log, start, bounds):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Values in x were outside")  # of SciPy 1.13's own steps
        found = optimize.minimize(
            lambda point: -log.log_likelihood(point), start, bounds=bounds, method="SLSQP", tol=1e-9
        )
    return found.x


@pytest.mark.parametrize(
    ("p", "q", "threshold", "noise"),
    [
        (0.2, 0.3, 1.0, "norm"),
        (0.8, 0.9, 1.0, "norm"),
        (0.1, 0.1, -2.0, "logistic"),
        (0.2, 0.3, 10.0, "norm"),
    ],
)
def test_the_fit_is_a_general_optimisers(p, q, threshold, noise):
    log = draw(1, 20_000, p=p, q=q, threshold=threshold, noise=getattr(stats, noise)())
    fit = fed(Likelihood(), log, {"kind": noise})
    expected = maximum(log, np.r_[THETA, p, q], [FREE, FREE, RATE, RATE])
    errors = np.sqrt(np.diag(np.linalg.inv(log.score_and_information(expected, 4)[1])))
    assert np.all(np.abs(np.r_[fit.theta, fit.flip_rates(0)] - expected) < 0.01 * errors)
    assert np.r_[errors_of(fit), fit.rate_errors(0)] == pytest.approx(errors, rel=0.01)


def test_a_bound_that_binds_gives_the_constrained_maximum():
    log = draw(2, 20_000)
    with pytest.warns(CpssimWarning, match="held by estimator.bounds"):
        fit = fed(Likelihood(rates=AssumedRates(0.2, 0.3), bounds=[-2.5, 2.5]), log)
    expected = maximum(log, [2, 0, 0.2, 0.3], [(-2.5, 2.5)] * 2 + [(0.2, 0.2), (0.3, 0.3)])
    assert fit.theta[0] == pytest.approx(2.5, abs=1e-9)
    assert fit.theta[1] == pytest.approx(expected[1], abs=0.01 * errors_of(fit)[1])


def test_a_log_in_two_parts_gives_the_same_fit():
    log, parts = draw(3, 4000), ready(Likelihood())
    for rows in (slice(1500), slice(1500, None)):
        replay(parts, log.recording(rows))
    assert parts.theta == pytest.approx(fed(Likelihood(), log).theta, abs=1e-3)


@pytest.mark.parametrize("kind", [Likelihood, Joint])
@pytest.mark.parametrize("rates", ["fitted", PartlyFittedRates(p="fitted", q=0.1)])
def test_rates_are_fitted_without_probes(kind, rates):
    log = draw(4, 20_000, p=0.3, q=0.1, probed=False)
    fit = fed(kind(rates=rates), log)
    q_range = RATE if rates == "fitted" else (0.1, 0.1)
    expected = maximum(log, np.r_[THETA, 0.3, 0.1], [FREE, FREE, RATE, q_range])
    errors = np.nan_to_num(np.r_[errors_of(fit), fit.rate_errors(0)], nan=1e-9)
    assert np.all(np.abs(np.r_[fit.theta, fit.flip_rates(0)] - expected) < 0.3 * errors)


def plain(regressors, bits, threshold=0.0):
    none = np.full(len(bits), NO_BIT)
    return Log(regressors, np.asarray(bits, np.int8), none, none, threshold, stats.norm())


def textbook():
    """Spector and Mazzeo's 32 students: a constant, three uncentred columns and a bit."""
    data = sm.datasets.spector.load()
    return sm.add_constant(data.exog.to_numpy()), data.endog.to_numpy()


def probit(regressors, bits, threshold=0.0):
    """A 1 has the probability Φ(C − φᵀθ)."""
    return sm.Probit(bits, -regressors, offset=np.full(len(bits), threshold)).fit(disp=0)


def separated(flipped=0):
    regressors = np.random.default_rng(0).normal(size=(200, 2))
    return plain(regressors, (regressors @ THETA <= 0) ^ (np.arange(200) < flipped))


@pytest.mark.parametrize("keys", [{}, {"bounds": [-9, 9]}, {"initial": [50.0, -9.0, 3.0, 0.0]}])
@pytest.mark.parametrize("threshold", [0.0, -4.0])
def test_a_short_uncentred_log_gives_statsmodels_probit(keys, threshold):
    fit = fed(Likelihood(**keys), plain(*textbook(), threshold))
    expected = probit(*textbook(), threshold)
    assert fit.theta == pytest.approx(expected.params, rel=1e-7)
    assert errors_of(fit) == pytest.approx(expected.bse, rel=1e-7)


def test_the_regressors_units_and_means_do_not_matter():
    (regressors, bits), units = textbook(), np.array([1, 1e6, 1, 1e-6])
    fit = fed(Likelihood(), plain(regressors * units + [0, 0, 1.7e9, 0], bits))
    expected = probit(regressors, bits)
    assert (fit.theta * units)[1:] == pytest.approx(expected.params[1:], rel=1e-5)
    assert (errors_of(fit) * units)[1:] == pytest.approx(expected.bse[1:], rel=1e-5)


def test_a_bit_far_out_in_the_tail_counts_in_full():
    """Here statsmodels clips the bit's probability, so a general optimiser is the reference."""
    log = draw(5, 3000, p=0, q=0, probed=False)
    log.regressors[0], log.bits[0] = [5, 0], 1
    signs = 2.0 * log.bits - 1
    expected = optimize.minimize(
        lambda theta: -stats.norm.logcdf(signs * (1 - log.regressors @ theta)).sum(), THETA
    )
    assert fed(Likelihood(), log).theta == pytest.approx(expected.x, rel=1e-5)


@pytest.mark.parametrize("bounds", [None, {"radius": 0.7}])
@pytest.mark.parametrize("rates", ["probes", "fitted", AssumedRates(0.1, 0.05)])
def test_a_short_log_with_flips_is_at_its_maximum(rates, bounds):
    log = draw(6, 300, np.array([1.0, -0.5]), 0.1, 0.05, probed=rates == "probes")
    fit = fed(Likelihood(rates=rates, bounds=bounds), log)
    ranges = [(0.1, 0.1), (0.05, 0.05)] if isinstance(rates, AssumedRates) else [RATE, RATE]
    within = [{"type": "ineq", "fun": lambda x: 0.7 - np.hypot(*x[:2])}] if bounds else []
    expected = optimize.minimize(
        lambda point: -log.log_likelihood(point),
        [0.5, -0.2, 0.1, 0.05],
        bounds=[FREE, FREE, *ranges],
        constraints=within,
        method="SLSQP",
        tol=1e-11,
    )
    assert np.r_[fit.theta, fit.flip_rates(0)] == pytest.approx(expected.x, abs=1e-4)


def test_rates_never_seen_to_flip_are_zero_but_not_certain():
    log = draw(7, 200, p=0, q=0)
    fit, expected = fed(Likelihood(), log), probit(log.regressors, log.bits, 1.0)
    assert fit.flip_rates(0) == (0, 0)
    assert fit.theta == pytest.approx(expected.params, rel=1e-6)
    assert min(fit.rate_errors(0)) > 0.5 / 250  # half a flip in all the bits


@pytest.mark.parametrize(
    ("keys", "noise", "flipped"),
    [
        ({}, "norm", 0),
        ({}, "logistic", 0),
        ({"bounds": [-5, 5]}, "norm", 0),
        ({"rates": "fitted"}, "norm", 0),
        ({"rates": AssumedRates(0.05, 0.05)}, "norm", 10),
    ],
)
def test_separated_bits_give_a_direction_and_no_standard_errors(keys, noise, flipped):
    with pytest.warns(CpssimWarning) as said:
        fit = fed(Likelihood(**keys), separated(flipped), {"kind": noise})
    assert "direction is known" in str(said[0].message)
    assert fit.theta[1] / fit.theta[0] == pytest.approx(THETA[1] / THETA[0], abs=0.05)
    assert np.isnan(errors_of(fit)).all()


def test_a_column_that_separates_some_bits_leaves_the_others_fit():
    regressors, bits = textbook()
    marked = (np.arange(32) < 5) & (bits == 0)
    with pytest.warns(CpssimWarning, match="bear on theta_5 are perfectly separated"):
        fit = fed(Likelihood(), plain(np.c_[regressors, marked], bits))
    expected = probit(regressors[~marked], bits[~marked])
    assert fit.theta[:4] == pytest.approx(expected.params, rel=1e-6)
    assert errors_of(fit) == pytest.approx([*expected.bse, np.nan], rel=1e-6, nan_ok=True)


def test_collinear_columns_lose_their_standard_errors_and_the_rest_keep_theirs():
    regressors, bits = textbook()
    with pytest.warns(CpssimWarning, match="leaves theta_2, theta_5 arbitrary"):
        fit = fed(Likelihood(), plain(np.c_[regressors, 2 * regressors[:, 1]], bits))
    expected = probit(regressors, bits)
    assert fit.theta[:4] + np.array([0, 2 * fit.theta[4], 0, 0]) == pytest.approx(expected.params)
    errors = np.r_[expected.bse[0], np.nan, expected.bse[2:], np.nan]
    assert errors_of(fit) == pytest.approx(errors, nan_ok=True)


@pytest.mark.parametrize(
    ("edge", "reason"),
    [
        ({"threshold": 100.0}, "may never be crossed"),
        ({"threshold": 100.0, "p": 0, "q": 0}, "alike"),
        ({"p": 0.5, "q": 0.5}, "cannot be told from 1"),
    ],
)
def test_bits_that_say_nothing_give_no_standard_errors(edge, reason):
    log = draw(1, 2000, **edge)
    log.regressors = np.c_[log.regressors, np.ones(2000)]
    with pytest.warns(CpssimWarning, match=reason):
        fit = fed(Likelihood(), log)
    assert np.isfinite(fit.theta).all()
    assert np.isnan(errors_of(fit)).all()
