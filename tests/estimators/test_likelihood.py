import numpy as np
import pytest
from estimators.recorded import THETA, draw, errors_of, fed, ready
from scipy import optimize, stats

from cpssim.estimators import Joint, Likelihood
from cpssim.estimators.posterior import PartlyFittedRates
from cpssim.estimators.replay import replay
from cpssim.estimators.routes import AssumedRates

FREE, RATE = (None, None), (1e-6, 1 - 1e-6)


def maximum(log, start, bounds):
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
    """The weak prior may move it by a small part of a standard error."""
    log = draw(1, 20_000, p=p, q=q, threshold=threshold, noise=getattr(stats, noise)())
    fit = fed(Likelihood(), log, {"kind": noise})
    expected = maximum(log, np.r_[THETA, p, q], [FREE, FREE, RATE, RATE])
    errors = np.sqrt(np.diag(np.linalg.inv(log.score_and_information(expected, 4)[1])))
    assert np.all(np.abs(np.r_[fit.theta, fit.flip_rates(0)] - expected) < 0.1 * errors)
    assert np.r_[errors_of(fit), fit.rate_errors(0)] == pytest.approx(errors, rel=0.01)


def test_a_bound_that_binds_gives_the_constrained_maximum():
    log = draw(2, 20_000)
    fit = fed(Likelihood(rates=AssumedRates(0.2, 0.3), bounds=[-2.5, 2.5]), log)
    expected = maximum(log, [2, 0, 0.2, 0.3], [(-2.5, 2.5)] * 2 + [(0.2, 0.2), (0.3, 0.3)])
    assert fit.theta[0] == 2.5
    assert fit.theta[1] == pytest.approx(expected[1], abs=0.1 * errors_of(fit)[1])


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
