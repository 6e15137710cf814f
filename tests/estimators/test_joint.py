import numpy as np
import pytest
from estimators.recorded import INPUT_STD, THETA, draw, errors_of, fed, ready
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import example, quietly

from cpssim.estimators import Gradient, Joint, Likelihood, Newton
from cpssim.estimators.region import Ball, region_of
from cpssim.estimators.replay import recording_of, replay
from cpssim.estimators.routes import AssumedRates
from cpssim.numerics.arrays import NO_BIT

STEPS = np.arange(1, 20_001)
ORDER_8 = np.array([2.5, -2, 1.5, 1, -1.5, 1, 0.5, -1])
WAVE = 1 + 0.7 * np.sin(STEPS / 300)


@pytest.mark.slow
@pytest.mark.parametrize("rates", ["probes", "known"])
def test_a_study_meets_the_bound_and_its_intervals_cover(rates):
    runs = 300
    estimator = {"kind": "joint", "rates": rates}
    result = quietly(example(estimator=estimator), steps=20_000, runs=runs)
    cell = result.summary.iloc[0]
    assert abs(cell["mse"] - cell["mse_bound"]) < 3 * cell["mse_se"]
    truths = {"theta_1": 3, "theta_2": -1}
    truths |= {"p_hat": 0.2, "q_hat": 0.3} if rates == "probes" else {}
    for name, truth in truths.items():
        covered = (result.runs[name] - truth).abs() < 1.96 * result.runs[f"{name}_se"]
        assert covered.mean() == pytest.approx(0.95, abs=3 * np.sqrt(0.95 * 0.05 / runs))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("drawn", "told", "keys"),
    [
        ({"p": 0.8, "q": 0.9}, {}, {}),
        ({"threshold": 10.0}, {}, {}),
        ({"theta": ORDER_8, "threshold": -9.0, "p": 0.7, "q": 0.7}, {}, {}),
        ({"theta": ORDER_8, "threshold": 0.0}, {}, {"initial": [1e3] * 8}),
        ({"noise": stats.laplace()}, {"noise": {"kind": "laplace"}}, {}),
        ({"noise": stats.gumbel_r()}, {"noise": {"kind": "gumbel_r"}}, {}),
        ({"noise": stats.norm(scale=WAVE)}, {"scales": WAVE}, {}),
    ],
)
def test_it_stays_near_the_ideal_estimate(drawn, told, keys):
    """The ideal error I⁻¹·score, taken at the truth, has the bound as its variance. So an estimate
    whose mean squared distance from it is a share x of the bound has about 1 + x times the bound.
    """
    theta = drawn.get("theta", THETA)
    point, size, shares = np.r_[theta, drawn.get("p", 0.2), drawn.get("q", 0.3)], len(theta), []
    for seed in range(16):
        log = draw(seed, 20_000, **drawn)
        score, information = log.score_and_information(point, len(point))
        inverse = np.linalg.inv(information)[:size]
        gap = fed(Joint(**keys), log, **told).theta - theta - inverse @ score
        shares.append(gap @ gap / np.trace(inverse))
    assert np.mean(shares) < 0.5


@pytest.mark.parametrize("rate", [0.0, 1.0])
def test_rates_at_their_limits_cost_nothing(rate):
    log = draw(1, 20_000, p=rate, q=rate)
    learnt, told = fed(Joint(), log), fed(Likelihood(rates=AssumedRates(rate, rate)), log)
    assert np.all(np.abs(learnt.theta - told.theta) < 0.5 * errors_of(told))
    assert errors_of(learnt) == pytest.approx(errors_of(told), rel=0.1)
    assert learnt.flip_rates(0) == pytest.approx((rate, rate), abs=1e-3)


@pytest.mark.slow
@given(power=st.integers(-20, 20), seed=st.integers(0, 999), bounded=st.booleans())
def test_the_units_do_not_matter(power, seed, bounded):
    def estimate(scale):
        log = draw(seed, 1500, THETA * scale, threshold=scale, noise=stats.norm(scale=scale))
        bounds = [-6 * scale, 6 * scale] if bounded else None
        found = fed(Joint(bounds=bounds), log, {"std": scale}, scale)
        return np.r_[found.theta / scale, errors_of(found) / scale, found.flip_rates(0)]

    assert estimate(2.0**power) == pytest.approx(estimate(1.0), rel=1e-6)


@pytest.mark.slow
@given(
    kind=st.sampled_from([Joint, Gradient, Newton, Likelihood]),
    bounds=st.sampled_from([Ball(1.5), [-1.0, 2.0], [[4.0, 5.0], [0.5, 9.0]]]),
    p=st.floats(0, 1),
    q=st.floats(0, 1),
    seed=st.integers(0, 999),
)
@pytest.mark.filterwarnings("ignore::cpssim.errors.CpssimWarning")
def test_the_estimate_stays_in_its_bounds(kind, bounds, p, q, seed):
    log, estimator = draw(seed, 600, p=p, q=q), ready(kind(bounds=bounds))
    for first in range(0, 600, 8):
        replay(estimator, log.recording(slice(first, first + 8)))
        assert region_of(bounds, 2).holds(estimator.theta)


@pytest.mark.parametrize("forgetting", [1.0, 0.999, 0.9])
@pytest.mark.parametrize(
    "edge",
    [
        {"gate": 0.0},
        {"threshold": 100.0},
        {"threshold": 100.0, "p": 0.0, "q": 0.0, "probed": False},
        {"p": 0.5, "q": 0.5},
        {"p": 1.0, "q": 0.0},
        {"steps": 1},
    ],
)
def test_bits_that_say_nothing_leave_wide_and_finite_errors(edge, forgetting):
    found = fed(Joint(forgetting=forgetting), draw(1, **{"steps": 20_000} | edge))
    assert np.isfinite(np.r_[found.theta, errors_of(found), found.flip_rates(0)]).all()
    assert np.all(errors_of(found) > 2)


def test_with_every_bit_lost_the_estimate_is_where_it_started():
    scenario = example(
        attacker={"kind": "drop", "rate": 1.0}, estimator={"kind": "joint", "initial": [1.0, 2.0]}
    )
    runs = quietly(scenario).runs
    assert runs[["theta_1", "theta_2"]].to_numpy().tolist() == [[1, 2]] * len(runs)
    assert (runs["theta_1_se"] > 2).all()


LATE = STEPS > 10_000


@pytest.mark.parametrize(
    ("change", "name", "truth"),
    [
        ({"p": np.where(LATE, 0.4, 0.1)}, "p", 0.4),
        ({"theta": np.where(LATE[:, None], [1.0, 2.0], THETA)}, "theta_2", 2.0),
        ({"theta": np.where(LATE[:, None], -THETA, THETA)}, "theta_2", 1.0),
    ],
)
def test_forgetting_recovers_from_a_change(change, name, truth):
    def misses(forgetting):
        found = [fed(Joint(forgetting=forgetting), draw(s, 20_000, **change)) for s in range(10)]
        if name == "p":
            return np.array([(e.flip_rates(0)[0] - truth) / e.rate_errors(0)[0] for e in found])
        assert all(errors_of(e)[1] < 1 for e in found)
        return np.array([(e.theta[1] - truth) / errors_of(e)[1] for e in found])

    assert np.abs(misses(0.999)).max() < 3.5
    assert np.abs(misses(1.0)).min() > 3.5


def test_forgetting_survives_a_long_silence():
    steps = np.arange(200_000)
    log = draw(1, len(steps), gate=(steps < 3000) | (steps >= 196_000))
    estimator = ready(Joint(forgetting=0.999))
    widest = errors_of(estimator)
    replay(estimator, log.recording(slice(196_000)))
    assert np.all(errors_of(estimator) < 2 * widest)
    replay(estimator, log.recording(slice(196_000, None)))
    assert np.all(np.abs(estimator.theta - THETA) < 3.5 * errors_of(estimator))
    assert np.all(errors_of(estimator) < widest / 3)


def fused(kind, routes, steps=6000):
    """Sensors on one output, each with its own noise, threshold, p and q."""
    rng = np.random.default_rng(1)
    regressors, place = INPUT_STD * rng.standard_normal((steps, 2)), np.arange(steps)
    sent, bits, echoes = np.where(place % 20 < 10, place % 2, NO_BIT), [], []
    for threshold, p, q in routes:
        below = regressors @ THETA + rng.standard_normal(steps) <= threshold
        bits.append(rng.random(steps) < np.where(below, 1 - p, q))
        echoes.append(rng.random(steps) < np.where(sent == 1, 1 - p, q))
    count = len(routes)
    recording = recording_of(
        np.tile(regressors, (count, 1)),
        np.concatenate(bits).astype(np.int8),
        steps=np.tile(place + 1, count),
        probes_sent=np.tile(sent, count),
        probes_received=np.concatenate(echoes),
        sensors=np.repeat(np.arange(count), steps),
    )
    estimator = ready(kind(), thresholds=[route[0] for route in routes])
    replay(estimator, recording)
    return estimator


ROUTES = [(1.0, 0.2, 0.3), (-3.0, 0.9, 0.8), (4.0, 0.05, 0.1)]


def test_sensors_are_fused_with_rates_for_each_route():
    found, reference = fused(Joint, ROUTES), fused(Likelihood, ROUTES)
    assert np.all(np.abs(found.theta - THETA) < 3.5 * errors_of(found))
    assert np.all(np.abs(found.theta - reference.theta) < 0.3 * errors_of(reference))
    assert np.all(errors_of(found) < errors_of(fused(Joint, ROUTES[:1])) / 2)
    for sensor, (_, *rates) in enumerate(ROUTES):
        misses = np.subtract(found.flip_rates(sensor), rates) / found.rate_errors(sensor)
        assert np.all(np.abs(misses) < 3.5)


def test_a_blinded_route_gets_no_weight():
    alone, beside = fused(Joint, ROUTES), fused(Joint, [*ROUTES, (0.0, 0.6, 0.4)])
    assert np.all(np.abs(beside.theta - alone.theta) < 0.3 * errors_of(alone))
    assert errors_of(beside) == pytest.approx(errors_of(alone), rel=0.03)
