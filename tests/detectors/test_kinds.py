import math

import numpy as np
import pytest
from scipy import optimize, special, stats

import cpssim
from cpssim.detectors.blinding import blinding_log_ratio
from cpssim.detectors.change import change_log_ratio
from cpssim.detectors.fit import find_fit
from cpssim.sensors.noise import Noise
from cpssim.sensors.threshold import SensorModel, sensing_of

RATES = {"p": 0.2, "q": 0.3}
KINDS = ("change", "consistency", "blinding")
TRACK = {"kind": "track", "reference": {"kind": "sine", "amplitude": 4.0, "period": 2000}}
STEP_IN_P = {
    "kind": "schedule",
    "p": {"kind": "step", "before": 0.1, "after": 0.4, "start": 5000},
    "q": 0.3,
}


def plant(theta=(3.0, -1.0), **noise):
    return {"theta": list(theta), "noise": noise}


def marginal(counts):
    return special.betaln(*(np.asarray(counts) + 0.5)) - math.log(math.pi)


def tallies_of(now, split):
    tallies = np.zeros((3, 2, 2))
    tallies[0], tallies[2] = now, split
    return tallies


def test_the_statistic_of_change_is_its_evidence():
    before, after = np.array([100, 900]), np.array([40, 60])
    total = before + after
    evidence = marginal(before) + marginal(after) - special.xlogy(total, total / total.sum()).sum()
    tallies = tallies_of([[0, 0], total], [[0, 0], before])
    assert change_log_ratio(tallies) == pytest.approx(evidence, abs=1e-6)


@pytest.mark.parametrize("counts", [[[500, 500], [480, 520]], [[300, 100], [1400, 600]]])
def test_blinding_claims_no_more_evidence_than_the_exact_likelihood_ratio(counts):
    q = np.linspace(0, 1, 20_001)
    p = np.array([[0.8], [1.2]]) - q  # the two edges of the null hypothesis
    probabilities = np.array(np.broadcast_arrays(1 - q, q, p, 1 - p))
    best = np.nanmax(special.xlogy(np.reshape(counts, (4, 1, 1)), probabilities).sum(axis=0))
    exact = marginal(counts[0]) + marginal(counts[1]) - best
    tallies = tallies_of(counts, counts)
    assert 0.5 * exact - 1 <= blinding_log_ratio(tallies, 0.2) < exact + 1e-3


@pytest.mark.parametrize(("p", "q"), [(0.2, 0.3), (0.9, 0.8)])
def test_the_search_finds_the_maximum_that_scipy_finds_from_the_truth(p, q):
    rng = np.random.default_rng(3)
    regressors = rng.normal(size=(1500, 2))

    def probability(point):
        return (1 - point[2] - point[3]) * stats.norm.cdf(1 - regressors @ point[:2]) + point[3]

    truth = np.array([3.0, -1.0, p, q])
    bits = rng.random(1500) < probability(truth)
    peer = optimize.minimize(
        lambda point: (
            -np.log(np.where(bits, probability(point), 1 - probability(point)) + 1e-4).sum()
        ),
        truth,
        method="Nelder-Mead",
    )
    rows = np.column_stack([regressors, np.ones(1500), bits, np.ones(1500)])
    sensing = sensing_of([SensorModel(1.0, Noise())])

    def search(needed):
        return find_fit(sensing, 0, rows, np.zeros((3, 2)), np.zeros(2), needed, np.zeros(4))

    assert search(-peer.fun - 0.2)
    assert not search(-peer.fun + 0.2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "tables",
    [
        {},
        {"attacker": RATES},
        {"attacker": RATES, "insertion": "covert"},
        {"attacker": RATES, "insertion": "none"},
        {"attacker": {"p": 0.4, "q": 0.4}, "insertion": "random"},
        {"attacker": {"p": 0.8, "q": 0.9}, "estimator": {"kind": "gradient", "rates": "ignored"}},
        {"attacker": [{"p": 1.0, "q": 1.0}, "drop"], "estimator": {"kind": "newton"}},
        {"attacker": RATES, "controller": TRACK, "insertion": "covert"},
        {"attacker": RATES, "plant": plant(std=0.01), "sensor": {"threshold": 4.0}},
        {"plant": plant(kind="uniform", std=0.3)},
        {"attacker": RATES, "plant": plant(kind="expon", std=0.05), "sensor": {"threshold": -3.0}},
        {"attacker": RATES, "plant": plant([1, -2, 0.5, 1, 0, 2], kind="cauchy")},
    ],
)
def test_false_alarms_stay_within_the_level(play, tables):
    detectors = [{"kind": kind, "false_alarm": 0.05} for kind in KINDS]
    runs = play(4000, 60, detectors=detectors, **tables).runs
    alarms = runs[["alarm_step_1", "alarm_step_2", "alarm_step_3"]].count()
    assert alarms.max() <= stats.binom.isf(1e-3, 60, 0.05)


@pytest.mark.parametrize("start", [1, 9000])
def test_consistency_catches_an_attacker_who_spares_the_probes(play, start):
    attacker = {"kind": "probe-aware", "start": start, **RATES}
    cell = play(start + 3000, 40, attacker=attacker, detectors=["consistency"]).summary.iloc[0]
    assert cell.detection_rate >= 0.95


@pytest.mark.slow
def test_consistency_catches_steer_under_covert_and_cannot_without(play):
    tables = {"attacker": {"kind": "steer", "target": [2.3, -1.0]}, "detectors": ["consistency"]}
    assert play(2000, 5, insertion="covert", **tables).summary.detection_rate[0] == 1
    assert play(2000, 5, insertion="periodic", **tables).summary.detection_rate[0] == 0


def test_consistency_catches_a_faint_steer_behind_a_noisy_link(play):
    chain = [{"kind": "steer", "target": [2.4, -0.8]}, RATES]
    result = play(12_000, 2, insertion="covert", attacker=chain, detectors=["consistency"])
    assert result.summary.detection_rate[0] == 1


@pytest.mark.slow
def test_change_alarms_soon_after_a_step_and_forgetting_recovers(play):
    estimator = {"kind": "joint", "forgetting": 0.9995}
    result = play(15_000, 30, attacker=STEP_IN_P, estimator=estimator, detectors=["change"])
    cell = result.summary.iloc[0]
    assert cell.detection_rate >= 0.95 and cell.detection_delay_median <= 500
    assert abs(cell.p_hat - 0.4) < 4 * cell.p_hat_se + 0.3 * 0.9995**10_000


@pytest.mark.parametrize("insertion", ["periodic", "covert"])
@pytest.mark.parametrize("attacker", [{"p": 0.4, "q": 0.6}, {"kind": "stuck", "start": 4000}])
def test_blinding_is_caught_from_the_start_and_later(play, insertion, attacker):
    result = play(10_000, 30, attacker=attacker, insertion=insertion, detectors=["blinding"])
    assert result.summary.detection_rate[0] >= 0.95


@pytest.mark.parametrize("engine", ["events", "compiled"])
@pytest.mark.parametrize(("insertion", "lag"), [("periodic", 1), ("covert", 2)])
def test_the_safe_input_holds_from_the_first_step_that_can_know(play, engine, insertion, lag):
    result = play(
        600,
        engine=engine,
        trace=True,
        insertion=insertion,
        attacker={"kind": "stuck", "start": 400},
        controller=TRACK | {"safe_input": 0.25},
        detectors=["change"],
    )
    safe = result.trace.step[result.trace.u == 0.25]
    assert list(safe) == list(range(int(result.runs.alarm_step[0]) + lag, 601))


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"insertion": "none", "detectors": ["change"]}, "No alarm can be raised"),
        (
            {"plant": plant([{"kind": "sine"}]), "detectors": ["consistency"]},
            "may alarm with no attack: θ changes",
        ),
    ],
)
def test_a_detector_out_of_its_element_is_pointed_out(tables, words):
    with pytest.warns(cpssim.CpssimWarning, match=words):
        cpssim.run(cpssim.Scenario(**{"plant": plant()} | tables), steps=50, runs=2, workers=1)


def test_no_split_that_is_passed_over_could_have_been_the_best():
    rng = np.random.default_rng(0)
    for _ in range(300):
        tallies = np.zeros((8, 2, 2))
        stretches = rng.poisson(10 ** rng.uniform(-1, 3, (7, 1, 1)) * rng.random((2, 2)) ** 2)
        tallies[[*range(2, 8), 0]] = stretches.cumsum(axis=0)
        of_change, of_blinding = [-math.inf], [-math.inf]
        for split in tallies[1:]:
            late = tallies[0] - split
            for early, rest in zip(split, late, strict=True):
                if early.any() and rest.any():
                    of_change.append(marginal(early) + marginal(rest) - most(early + rest))
            if (sizes := late.sum(axis=1)).all():
                gap = max(0.2 - abs(1 - late[0, 1] / sizes[0] - late[1, 0] / sizes[1]), 0)
                penalty = sum(most(counts) - marginal(counts) for counts in late)
                of_blinding.append(2 * gap**2 * sizes.prod() / sizes.sum() - penalty)
        assert change_log_ratio(tallies) == pytest.approx(max(of_change), abs=1e-8)
        assert blinding_log_ratio(tallies, 0.2) == pytest.approx(max(of_blinding), abs=1e-8)


def most(counts):
    return special.xlogy(counts, counts / counts.sum()).sum()
