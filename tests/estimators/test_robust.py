import itertools

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import example, quietly

import cpssim
from cpssim.estimators.robust.equation import PAIR, terms_of
from cpssim.estimators.robust.forecast import forecast_and_learn
from cpssim.estimators.robust.intervals import anytime_quantiles
from cpssim.scenario.model import cells_of

terms = numba.njit(lambda routes, tables, pair, y: terms_of(routes, tables, pair, y, 1.0))

THETA = np.array([3.0, -1.0])
EVEN = {"p": 0.25, "q": 0.25}
LATE = {"p": 1.0, "q": 1.0, "start": 3501}
WHEN_POSITIVE = {"kind": "flexible", "aim": [2.0, 0.0]}
DEFENCE = {"insertion": "covert", "estimator": "robust", "controller": {"std": 2**0.5}}
LINKS = [
    {"from": "a", "to": "centre", "attacker": LATE, "delay": 2, "jitter": 3},
    {"from": "b", "to": "centre", "attacker": WHEN_POSITIVE, "loss": 0.2},
]
NETWORK = {"attacker": None, "network": {"sensors": ["a", "b"], "links": LINKS}}


def defended(changes=None, **tables):
    return example(**DEFENCE | {"steps": 5000, "runs": 150}).replace(changes, **tables)


def standardised(result):
    runs = result.runs
    return (runs[["theta_1", "theta_2"]] - THETA).to_numpy() / runs[["theta_1_se", "theta_2_se"]]


def prepared(**tables):
    system = cells_of(defended(**tables))[0].system
    estimator = system.estimator.fresh()
    estimator.prepare(system.setup)
    return estimator


@given(st.floats(-3, 5), st.floats(-0.99, 0.99), st.booleans(), st.booleans())
def test_the_equation_has_mean_zero_whichever_slots_are_flipped(output, forecast, first, second):
    equation, total = prepared()._equation, 0.0
    below = stats.norm.cdf(1 - output)
    for (bit, probability), slots in itertools.product(
        ((1, below), (-1, 1 - below)), ((first, second), (second, first))
    ):
        pair = np.array([(0, bit * (1 - 2 * slots[0]), 1 - 2 * slots[1], forecast, 1, 1)], PAIR)
        _, _, weight, error = terms(equation.routes, equation.tables, pair[0], output)
        total += probability / 2 * weight * error
    assert total == pytest.approx(0, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"attacker": EVEN},
        {"attacker": LATE},
        {"attacker": WHEN_POSITIVE},
        {"attacker": {"kind": "flexible", "p": 0.5, "q": 0.5, "half_p": 0.0, "half_q": 0.0}},
        {"attacker": {"kind": "steer", "target": [2.5, -1.0]}},
        {"attacker": WHEN_POSITIVE, "sensor.kind": "adaptive"},
        {
            "attacker": WHEN_POSITIVE,
            "sensor.kind": "adaptive",
            "estimator.noise": {"std": "fitted"},
        },
        {"attacker": WHEN_POSITIVE, "controller": {"kind": "track"}, "sensor.kind": "adaptive"},
        {"attacker": [WHEN_POSITIVE, {"kind": "drop", "rate": 0.3}]},
        {"attacker": LATE, "plant.noise": {"kind": "logistic"}},
        NETWORK,
    ],
)
def test_it_is_unbiased_and_its_intervals_cover(changes):
    result = quietly(defended(changes))
    scores, runs = standardised(result), len(result.runs)
    assert result.summary.coverage[0] >= 0.95 - 3.5 * np.sqrt(0.95 * 0.05 / runs)
    assert (np.abs(np.median(scores, axis=0)) < 3.5 * 1.25 / np.sqrt(runs)).all()
    assert (np.std(scores, axis=0) > 0.6).all()  # so they do not cover by being wide


@pytest.mark.parametrize("attacker", [LATE | {"start": 14_001}, WHEN_POSITIVE])
def test_the_same_attacks_ruin_joint(attacker):
    summary = quietly(defended(attacker=attacker, estimator="joint", runs=20, steps=20_000)).summary
    assert summary.coverage[0] < 0.2


def test_even_flips_cost_it_little_more_than_the_bound():
    row = quietly(defended(attacker=EVEN, steps=20_000, runs=100)).summary.iloc[0]
    assert row.mse - 3 * row.mse_se < 1.6 * row.mse_bound < 1.6 * (row.mse + 3 * row.mse_se)
    assert row.p_hat == pytest.approx(0.25, abs=4 * row.p_hat_se)


def test_an_attacker_who_sees_the_present_output_does_bias_it():
    attacker = {"p": 0.5, "q": 0.5, "when": {"above": 2.0}}
    assert quietly(defended(attacker=attacker, runs=20)).summary.coverage[0] < 0.5


@pytest.mark.parametrize("attacker", [{"p": 0.5, "q": 0.5}, {"kind": "flexible", "near": 0.5}])
def test_a_blinded_link_widens_the_intervals(attacker):
    result = quietly(defended(attacker=attacker, steps=2000, runs=100))
    assert result.summary.coverage[0] >= 0.95 - 3.5 * np.sqrt(0.95 * 0.05 / 100)
    assert result.runs.theta_1_se.median() > 0.2 and result.runs.squared_error.max() < 1e4


@pytest.mark.slow
def test_it_goes_on_learning_once_its_memory_is_full():
    assert prepared(steps=10**8)._equation.bits.shape == prepared()._equation.bits.shape
    short, long = (
        quietly(defended(attacker=WHEN_POSITIVE, steps=steps, runs=20))
        for steps in (25_000, 100_000)
    )
    assert long.runs.theta_1_se.mean() == pytest.approx(short.runs.theta_1_se.mean() / 2, rel=0.15)
    assert np.abs(standardised(long)).max().max() < 4


@pytest.mark.slow
@pytest.mark.parametrize("sensor", ["fixed", "adaptive"])
def test_a_blinded_opening_longer_than_its_memory_does_no_lasting_harm(sensor):
    attacker = {"p": 0.5, "q": 0.5, "stop": 50_000}
    result = quietly(defended({"sensor.kind": sensor}, attacker=attacker, steps=80_000, runs=12))
    assert np.abs(standardised(result)).max().max() < 4 and result.summary.mse[0] < 0.05


@pytest.mark.parametrize(
    ("noise", "threshold"),
    [({"kind": "uniform", "loc": -1, "scale": 2}, 1.0), ({"kind": "expon"}, -1.0)],
)
def test_it_finds_the_root_when_the_first_estimate_lies_beyond_the_noises_edge(noise, threshold):
    changes = {"plant.noise": noise, "sensor.threshold": threshold}
    assert quietly(defended(changes, attacker=LATE, runs=10)).summary.mse[0] < 0.1


def test_it_is_not_called_blind_unless_it_is():
    half = quietly(defended(attacker=LATE | {"start": 2501}, runs=4)).manifest["warnings"]
    blind = quietly(defended(attacker={"p": 0.5, "q": 0.5, "start": 2}, runs=8)).manifest[
        "warnings"
    ]
    assert not half and "cannot be identified" in blind[0]


@pytest.mark.slow
def test_it_keeps_within_its_bounds():
    runs = quietly(defended({"estimator.bounds": [-2.0, 2.0]}, runs=3)).runs
    assert runs.theta_1.to_numpy() == pytest.approx(2.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes", [{"attacker": WHEN_POSITIVE, "sensor.kind": "adaptive"}, NETWORK]
)
def test_the_engines_agree(alike, changes):
    assert alike(DEFENCE | changes).runs.theta_1_se.notna().all()


@pytest.mark.slow
def test_a_trace_gives_the_runs_estimate_again(cli, tmp_path):
    (tmp_path / "s.toml").write_text(
        'plant.theta = [3.0, -1.0]\nsensor.threshold = 1.0\ninsertion.kind = "covert"\n'
        'estimator.kind = "robust"\nattacker = { p = 0.2, q = 0.2 }\n'
    )
    result = quietly(tmp_path / "s.toml", steps=1500, runs=1, trace=True)
    result.save(tmp_path / "out", report=False)
    cli("identify", "out/trace.csv", "--scenario", "s.toml", "--out", "again")
    again = np.genfromtxt(tmp_path / "again/estimate.csv", delimiter=",", names=True)
    for name in ("theta_1", "theta_2", "theta_1_se"):
        assert again[name] == pytest.approx(result.runs[name][0], rel=1e-6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"insertion": None}, "needs every sensor's probes to be covert"),
        ({"insertion": "random"}, 'Set insertion.kind = "covert"'),
        ({"estimator.rates": "known"}, 'must be "probes"'),
    ],
)
def test_it_is_refused_where_its_claim_does_not_hold(changes, message):
    with pytest.raises(cpssim.InputError, match=message):
        defended(changes)


@cpssim.compiled
class DropsNear(cpssim.Attacker):
    """Drops both slots of each step whose output is expected near the threshold."""

    def __init__(self, reach=6.0, flips=0.0):
        self.reach, self.flips, self.near = reach, flips, False

    def tamper(self, message, rng):
        if not message.half_step:
            self.near = abs(message.threshold - message.regressor @ THETA) < self.reach
        return None if self.near else message.bit ^ (rng.random() < self.flips)


@cpssim.compiled
class CutsWhenStrayed(cpssim.Attacker):
    """Reads θ̂₁ off the adaptive threshold, and cuts the link once it is far out."""

    def __init__(self):
        self.moment, self.power, self.cut = 0.0, 1e-9, False

    def tamper(self, message, rng):
        if not (message.half_step or self.cut):
            u, step = message.regressor, message.step
            kept = 1 - 1 / (5 + step / 40)
            self.moment = kept * self.moment + (message.threshold - u @ THETA) * u[0]
            self.power = kept * self.power + u[0] ** 2
            self.cut = step > 1000 and abs(self.moment / self.power) > 2.3 * (1.57 / step) ** 0.5
        return None if self.cut else message.bit


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["robust", "joint"])
@pytest.mark.parametrize(("reach", "flips"), [(6.0, 0.0), (4.5, 0.0), (6.0, 0.2), (8.0, 0.3)])
def test_bits_far_from_the_threshold_do_not_pass_for_knowledge(estimator, reach, flips):
    result = quietly(defended(attacker=DropsNear(reach, flips), estimator=estimator, runs=40))
    row = result.summary.iloc[0]
    assert min(row.theta_1_coverage, row.theta_2_coverage) >= 0.9
    assert any("no longer determine θ" in text for text in result.manifest["warnings"])
    assert estimator == "joint" or row.coverage_anytime >= 0.95


@pytest.mark.slow
def test_anytime_intervals_survive_a_well_timed_cut():
    changes = {"sensor.kind": "adaptive", "controller.std": 1.0, "steps": 20000}
    row = quietly(defended(changes, attacker=CutsWhenStrayed, runs=200)).summary.iloc[0]
    assert row.theta_1_coverage < 0.9 and row.coverage_anytime >= 0.95


class DropsByTheClock(cpssim.RateAttacker):
    def __init__(self, phases):
        self.phases = np.array(phases, float)

    def rates(self, slots, rng):
        return 0.0, 0.0

    def drop_rate(self, slots):
        return self.phases[(slots.step - 1) % len(self.phases)] * ~slots.half_step


def test_a_clock_that_drops_under_a_periodic_input_is_no_better():
    levels = [3.0, 2.5, 1.0, 0.2, -2.0, -3.0, 0.3, 1.0]
    margins = abs(1 - 3 * np.array(levels) + np.roll(levels, 1))
    study = defended(controller={"kind": "pattern", "values": levels}, runs=40)
    result = quietly(study.replace(attacker=DropsByTheClock(margins < 4)))
    row = result.summary.iloc[0]
    assert min(row.theta_1_coverage, row.theta_2_coverage, row.coverage_anytime) >= 0.95
    assert any("no longer determine θ" in text for text in result.manifest["warnings"])


@pytest.mark.slow
def test_a_search_that_may_drop_and_stop_leaves_the_anytime_intervals_true():
    ranges = {"0.reach": [0.0, 9.0], "0.flips": [0.0, 0.4], "1.start": [20, 3000]}
    ranges = {f"attacker.{name}": ends for name, ends in ranges.items()}
    search = {"minimise": "coverage_anytime", "vary": ranges, "trials": 30, "runs": 10}
    attackers = [{"kind": DropsNear}, {"kind": "drop", "rate": 1.0}]
    study = defended({"steps": 3000}, attacker=attackers, search=search)
    assert quietly(study).summary.coverage_anytime[0] >= 0.95


def test_anytime_intervals_are_about_twice_as_wide_and_raise_no_false_warning():
    study = cpssim.load_scenario("quickstart").replace(insertion="covert", estimator="robust")
    result = quietly(study.replace(attacker=EVEN), runs=30)
    runs = result.runs
    for name in ("theta_1", "theta_2"):
        ratios = (runs[f"{name}_high"] - runs[f"{name}_low"]) / (3.92 * runs[f"{name}_se"])
        assert ratios.min() > 1.5 and ratios.mean() < 2.2
    assert result.manifest["warnings"] == []


@given(st.floats(1e-6, 0.25), st.integers(1, 8))
def test_the_anytime_boundary_is_where_the_normal_mixture_reaches_its_level(variance, size):
    information = 1 / variance
    score = anytime_quantiles(np.full(size, variance))[0] * np.sqrt(information)
    alternative = stats.norm.logpdf(score, scale=np.sqrt(information + information**2 / 4))
    null = stats.norm.logpdf(score, scale=np.sqrt(information))
    assert alternative - null == pytest.approx(np.log(size / 0.05))


@pytest.mark.slow
def test_endless_intervals_are_stored_shown_and_identified_again(cli, tmp_path):
    (tmp_path / "s.toml").write_text(
        'plant.theta = [3.0, -1.0]\nsensor.threshold = 1.0\ninsertion.kind = "covert"\n'
        'estimator.kind = "robust"\nsteps = 3000\n'
    )
    study = cpssim.load_scenario(tmp_path / "s.toml").replace(attacker=DropsNear)
    result = quietly(study, runs=3, trace=True)
    result.save(tmp_path / "out")
    stored = cpssim.load_result(tmp_path / "out")
    assert np.isposinf(stored.runs.theta_1_high).all() and stored.summary.coverage_anytime[0] == 1
    assert "coverage of anytime intervals" in (tmp_path / "out/report.html").read_text("utf-8")
    done = cli("identify", "out/trace.csv", "--scenario", "s.toml")
    assert "± ∞" in done.stdout and "-inf to inf" in done.stdout and done.stderr


@cpssim.compiled
class Drawn(cpssim.Plant):
    theta = THETA

    def prepare(self, setup):
        self.theta = THETA + self.rng.uniform(-0.5, 0.5, 2)

    def output(self, step, regressor):
        return regressor @ self.theta


@pytest.mark.slow
def test_coverage_is_of_each_runs_own_truth():
    result = quietly(defended(plant=Drawn, attacker=None, runs=60))
    runs, row = result.runs, result.summary.iloc[0]
    held = (runs.theta_2 - runs.theta_2_true).abs() <= 1.96 * runs.theta_2_se
    assert runs.theta_2_true.std() > 0.2 and row.theta_2_coverage == held.mean() > 0.85
    assert row.coverage == pytest.approx((row.theta_1_coverage + row.theta_2_coverage) / 2)


class Hidden(cpssim.DisguisedInsertion):
    def __init__(self, probe=1, slots=2, mask=1):
        self.probe, self.slots, self.mask = probe, slots, mask

    def probes(self, steps, rng):
        return np.full(len(steps), self.probe)

    def disguise(self, count, rng):
        coins = rng.random((count, 1 + self.slots)) < 0.5
        return coins[:, 0], coins[:, 1:] * self.mask


def test_a_users_disguise_defends_as_ours_does():
    row = quietly(defended(insertion=Hidden, attacker=LATE, runs=60)).summary.iloc[0]
    assert row.coverage > 0.88 and row.mse < 0.03


@pytest.mark.parametrize("keys", [{"probe": -1}, {"slots": 1}, {"mask": 2}])
def test_a_bad_disguise_is_named(keys):
    with pytest.raises(cpssim.InputError, match=r"Hidden failed .* disguise"):
        cpssim.check_part(Hidden(**keys))


@pytest.mark.slow
def test_a_fitted_deviation_keeps_its_errors_under_even_flips_and_loses_them_under_drops():
    fitted = defended({"estimator.noise.std": "fitted"}, runs=20)
    assert np.isfinite(quietly(fitted.replace(attacker=EVEN)).runs.theta_1_se).mean() > 0.8
    assert np.isinf(quietly(fitted.replace(attacker=DropsNear)).runs.theta_1_se).all()


def test_a_wrong_forecast_does_not_amplify_an_error_in_the_weights_sum():
    robust = prepared()
    cells, weights, places = robust._cells[0], robust._weights[0], robust._places[0]
    for _ in range(50):
        forecast_and_learn(cells, weights, places, 1)
    weights *= 1.001
    assert forecast_and_learn(cells, weights, places, -1) > 0.9
    assert weights.sum(axis=1).min() == pytest.approx(1, abs=1e-12)
