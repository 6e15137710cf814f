import itertools

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import example, quietly

import cpssim
from cpssim.estimators.equation import PAIR, terms_of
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
    for (bit, chance), slots in itertools.product(
        ((1, below), (-1, 1 - below)), ((first, second), (second, first))
    ):
        pair = np.array([(0, bit * (1 - 2 * slots[0]), 1 - 2 * slots[1], forecast, 1, 1)], PAIR)
        _, _, weight, error = terms(equation.routes, equation.tables, pair[0], output)
        total += chance / 2 * weight * error
    assert total == pytest.approx(0, abs=1e-6)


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


def test_it_goes_on_learning_once_its_memory_is_full():
    assert prepared(steps=10**8)._equation.bits.shape == prepared()._equation.bits.shape
    short, long = (
        quietly(defended(attacker=WHEN_POSITIVE, steps=steps, runs=20))
        for steps in (25_000, 100_000)
    )
    assert long.runs.theta_1_se.mean() == pytest.approx(short.runs.theta_1_se.mean() / 2, rel=0.15)
    assert np.abs(standardised(long)).max().max() < 4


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


def test_it_keeps_within_its_bounds():
    runs = quietly(defended({"estimator.bounds": [-2.0, 2.0]}, runs=3)).runs
    assert runs.theta_1.to_numpy() == pytest.approx(2.0)


@pytest.mark.parametrize(
    "changes", [{"attacker": WHEN_POSITIVE, "sensor.kind": "adaptive"}, NETWORK]
)
def test_the_engines_agree(alike, changes):
    assert alike(DEFENCE | changes).runs.theta_1_se.notna().all()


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
