"""Sensors of several levels: the protocol, the one formula, the bound and the estimators."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats
from state_plants import riccati_value, scalar
from support import example, quietly

import cpssim
from cpssim.scenario.model import cells_of
from cpssim.sensors import words
from cpssim.sensors.adaptive import best_offsets
from cpssim.sensors.distribution import GAUSSIAN

THRESHOLDS = [-3.0, 0.5, 2.0]
FOUR = {"thresholds": THRESHOLDS}
CODES = {"gray": [0, 1, 3, 2], "binary": [0, 1, 2, 3], "thermometer": [0, 1, 3, 7]}
LEVEL = {"plant": {"theta": [0.3]}, "controller": {"kind": "excite", "mean": 1.0, "std": 0.0}}


def traced(steps=300, **tables):
    scenario = example(**{"sensor": FOUR, "steps": steps, "runs": 1} | tables)
    return quietly(scenario, trace=True, engine="events")


def word_probabilities(code, thresholds, output, p, q, drop=0.0):
    """Of each way in which a word can arrive, by summing over the levels. None is a lost bit."""
    width, below = max(code).bit_length(), stats.norm.cdf(np.sort(thresholds)[::-1] - output)
    levels, found = -np.diff([1, *below, 0]), {}
    for bits in itertools.product((0, 1, None) if drop else (0, 1), repeat=width):
        found[bits] = 0.0
        for word, chance in zip(code, levels, strict=True):
            for sent, bit in zip(map(int, f"{word:0{width}b}"), bits, strict=True):
                flip = p if sent else q
                chance *= drop if bit is None else (1 - drop) * (flip if bit != sent else 1 - flip)
            found[bits] += chance
    return found


@pytest.mark.parametrize("code", CODES)
def test_the_level_counts_the_thresholds_and_is_sent_in_its_code(code):
    result = traced(sensor=FOUR | {"code": code}, attacker=None)
    trace = result.trace
    levels = (trace.y.to_numpy()[:, None] <= THRESHOLDS).sum(axis=1)
    assert set(levels) == {0, 1, 2, 3}
    assert trace.level_sent.tolist() == trace.level_received.tolist() == levels.tolist()
    assert trace.word_received.tolist() == [CODES[code][level] for level in levels]
    assert trace.bit_received_1.tolist() == [CODES[code][m] >> 1 + (code[0] == "t") for m in levels]
    width = 3 if code == "thermometer" else 2
    assert result.runs[["measurements", "probes"]].iloc[0].tolist() == [300 * width, 150 * width]


def test_words_share_one_noise_with_the_single_bit():
    one, four = traced(sensor={"threshold": 0.5}).trace, traced().trace
    assert four.y.equals(one.y)
    assert (four.level_sent >= 2).tolist() == (one.bit_sent == 1).tolist()


def test_an_attacker_sees_each_bit_of_the_word_and_its_place():
    seen = []

    class Leading(cpssim.Attacker):
        def tamper(self, message, rng):
            seen.append((message.time, message.index, message.word, message.place, message.bit))
            return message.bit ^ (message.place == 0)

    trace = traced(attacker=Leading).trace
    times, indices, sent, places, bits = np.array(seen).T
    assert indices.tolist() == list(range(900)) and places.tolist() == [0, 1] * 450
    assert (times[::2] == times[1::2]).all() and (sent[1::2] == 2 * bits[::2] + bits[1::2]).all()
    assert (trace.word_received == trace.word_sent ^ 2).all()
    assert (trace.probe_received_1 + trace.probe_received_2).dropna().eq(1).all()


def test_a_budget_counts_single_bits():
    runs = traced(attacker={"p": 1.0, "q": 1.0, "budget": 0.1}).runs
    assert runs.bits_flipped[0] == pytest.approx(0.1 * 900, abs=1)


def test_covert_hides_each_place_and_loses_nothing():
    seen = []

    class Listener(cpssim.Attacker):
        def tamper(self, message, rng):
            seen.append(message.word)
            return message.bit

    trace = traced(1000, attacker=Listener, insertion="covert", **LEVEL).trace
    assert trace.word_received.equals(trace.word_sent)
    assert (trace.probe_received_2 == trace.probe_sent).all()
    assert stats.chisquare(np.bincount(seen[::2])).pvalue > 1e-3 > trace.word_sent.eq(2).mean() / 5


@given(
    st.sampled_from([*CODES]),
    st.floats(-4, 4),
    st.floats(0.01, 0.99),
    st.floats(0.01, 0.99),
    st.lists(st.sampled_from([0, 1, None]), min_size=3, max_size=3),
)
def test_the_bits_in_turn_give_the_words_probability_and_its_gradient(code, output, p, q, bits):
    sensor = cells_of(example(sensor=FOUR | {"code": code}))[0].system.setup.sensors[0]
    record, bits = words.codes_of((sensor,))[0], tuple(bits[: sensor.width])
    words.begin_word(record, np.zeros((1, 1)), GAUSSIAN, sensor.threshold - output, 1.0, -1.0)
    height, score = 0.0, np.zeros(3)
    for place, bit in enumerate(bits):
        if bit is not None:
            one, gradient = words.next_bit(record, place, -1, p, q)
            height += np.log(one if bit else 1 - one)
            score += np.array(gradient) * (bit - one) / (one * (1 - one))
            words.take_place(record, place, -1, bit, p, q)

    def exact(point):
        return np.log(
            word_probabilities(CODES[code], THRESHOLDS, *point, 0.5)[bits] * 2 ** len(bits)
        )

    point, steps = np.array([output, p, q]), 1e-6 * np.eye(3)
    assert height == pytest.approx(exact(point), abs=1e-6)
    slopes = [(exact(point + step) - exact(point - step)) / 2e-6 for step in steps]
    assert score == pytest.approx(slopes, rel=1e-4, abs=1e-4)


@pytest.mark.parametrize(
    ("levels", "highest", "efficiency"),
    [(3, 0.612, 0.8098), (4, 0.9816, 0.8825), (8, 1.7479, 0.9655)],
)
def test_adaptive_levels_are_those_of_max(levels, highest, efficiency):
    assert best_offsets(None, levels)[-1] == pytest.approx(highest, abs=0.02)
    scenario = cpssim.Scenario(**LEVEL, sensor={"levels": levels}, steps=1000)
    assert 1 / (1000 * cpssim.cramer_rao_bound(scenario).mse_bound[0]) == pytest.approx(
        efficiency, 2e-4
    )


@pytest.mark.parametrize(("code", "drop"), [("gray", 0), ("binary", 0.3), ("thermometer", 0)])
def test_the_bound_is_that_of_a_direct_sum_over_words(code, drop):
    def information(u):
        point, total = np.array([0.8 * u, 0.2, 0.3]), np.zeros((3, 3))
        moved = [point + sign * step for step in 1e-5 * np.eye(3) for sign in (1, -1)]
        at, *near = (
            np.array([*word_probabilities(CODES[code], THRESHOLDS, *one, drop).values()])
            for one in (point, *moved)
        )
        gradient = (np.array(near[::2]) - near[1::2]) / 2e-5 * np.array([[u], [1], [1]])
        return (total + gradient / at @ gradient.T) * stats.norm.pdf(u, scale=2)

    grid = np.linspace(-12, 12, 81)
    total = 1000 * integrate.trapezoid([information(u) for u in grid], grid, axis=0)
    probes = 250 * max(CODES[code]).bit_length() * (1 - drop)
    total += np.diag([0, probes / 0.16, probes / 0.21])
    scenario = example(
        plant={"theta": [0.8]},
        sensor=FOUR | {"code": code},
        attacker=[{"p": 0.2, "q": 0.3}, {"kind": "drop", "rate": drop}],
        controller={"std": 2.0},
        estimator="joint",
        steps=1000,
    )
    bound = cpssim.cramer_rao_bound(scenario).mse_bound[0]
    assert bound == pytest.approx(np.linalg.inv(total)[0, 0], 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("sensor", [FOUR, {"levels": 4}])
def test_joint_meets_its_bound_and_covers(play, sensor):
    attack = [{"p": 0.2, "q": 0.3}, {"kind": "drop", "rate": 0.2}]
    row = play(4000, 200, sensor=sensor, attacker=attack).summary.iloc[0]
    assert abs(row.mse - 1.05 * row.mse_bound) < 3 * row.mse_se
    assert abs(row.coverage - 0.95) < 3 * (0.95 * 0.05 / 200) ** 0.5


class OnePlace(cpssim.RateAttacker):
    def rates(self, slots, rng):
        rate = 1.0 * (slots.place == 1) * (slots.step > 1000)
        return rate, rate


@pytest.mark.slow
def test_robust_covers_when_one_place_is_attacked(play):
    tables = {"sensor": FOUR, "attacker": OnePlace, "insertion": "covert"}
    joint, robust = (
        play(3000, 150, estimator=kind, **tables).summary.iloc[0] for kind in ("joint", "robust")
    )
    assert joint.coverage < 0.8 and robust.mse < joint.mse
    assert abs(robust.coverage - 0.95) < 3 * (0.95 * 0.05 / 150) ** 0.5


@pytest.mark.slow
def test_gradient_gains_from_the_whole_word():
    scenario = example(steps=3000, runs=100)
    one, four = (
        quietly(scenario.replace(sensor=sensor)).summary.iloc[0]
        for sensor in ({"threshold": 0.5}, FOUR)
    )
    assert four.mse + 3 * four.mse_se < one.mse - 3 * one.mse_se


@pytest.mark.slow
def test_the_filter_meets_its_riccati_value():
    scenario = cpssim.Scenario(plant=scalar(0.9), sensor={"levels": 4}, steps=3000, runs=100)
    assert riccati_value(scalar(0.9), 0.8825) == pytest.approx(1.5902, 1e-4)
    row = quietly(scenario).summary.iloc[0]
    assert abs(row.state_mse - 1.5902) < 3 * row.state_mse_se + 0.01 * 1.5902


MIXED = {
    "sensors": [
        {"name": "a", "levels": 3},
        {"name": "b", "threshold": 1.0, "event_trigger": "prediction", "insertion": "random"},
        {"name": "c", "thresholds": THRESHOLDS, "code": "thermometer", "insertion": "covert"},
        {"name": "d", "threshold": 0.0, "event_trigger": "difference", "insertion": "none"},
    ],
    "relays": ["relay"],
    "links": [
        *({"from": name, "to": "relay", "delay": 1.5, "jitter": 2.0} for name in "abcd"),
        {"from": "relay", "to": "centre", "loss": 0.1, "attacker": [{"p": 0.1}, "inject"]},
    ],
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "tables",
    [
        {"sensor": FOUR},
        {"sensor": FOUR, "estimator": "robust", "insertion": "covert", "attacker": OnePlace},
        {"estimator": "joint", "network": MIXED, "attacker": None, "detectors": ["change", "loss"]},
        {"plant": scalar(0.9), "sensor": {"levels": 4}, "estimator": None, "insertion": "covert"},
    ],
)
def test_the_engines_agree(alike, tables):
    alike(**tables)


@pytest.mark.parametrize("kind", sorted(cpssim.attackers.KINDS.keys() - {"inject", "external"}))
def test_every_attacker_acts_on_words(kind):
    keys = {"delay": {"steps": 3}, "replay": {"steps": 20, "start": 50}, "bias": {"shift": 1.0}}
    keys |= {name: {"p": 0.3} for name in ("flip", "schedule", "probe-aware", "flexible")}
    keys |= {"burst": {"p": 1.0, "mean_off": 20}}
    runs = traced(attacker={"kind": kind, **keys.get(kind, {})}).runs
    assert runs.bits_flipped[0] + runs.bits_dropped[0] > 0


def test_bias_sends_the_shifted_outputs_word():
    trace = traced(attacker={"kind": "bias", "shift": 1.5}).trace
    assert trace.level_received.tolist() == [sum(y + 1.5 <= c for c in THRESHOLDS) for y in trace.y]


class OneBit(cpssim.Estimator):
    def prepare(self, setup):
        self.theta = np.zeros(setup.size)

    def update(self, reading):
        self.theta += 1e-3 * reading.bit


class Levels(OneBit):
    def update(self, reading):
        self.theta += 1e-3 * reading.level


class Counting(Levels):
    def update(self, reading):
        self.last = reading.bit
        super().update(reading)


class OneBitAgain(Levels):
    def prepare(self, setup):
        super().prepare(setup)

    def update(self, reading):
        self.theta += self.gains.level * reading.bit


@pytest.mark.parametrize("estimator", [Levels, Counting])
def test_a_subclass_is_judged_by_the_methods_that_it_runs(estimator):
    result = traced(steps=20, estimator=estimator, insertion=None)
    assert result.runs.theta_1[0] == pytest.approx(1e-3 * result.trace.level_received.sum())


@pytest.mark.parametrize(
    ("tables", "said"),
    [
        ({"sensor": {"thresholds": [1.0, 0.0]}}, "sensor.thresholds.*must rise"),
        ({"sensor": {"thresholds": [1.0, 1.0]}}, "none repeated"),
        ({"sensor": {"thresholds": [*range(64)]}}, "65 levels, and the limit is 64"),
        ({"sensor": {"levels": 10**9}}, "sensor.levels.*2 to 64"),
        ({"sensor": {"levels": 20, "code": "thermometer"}}, "needs 19 bits"),
        ({"sensor": {"kind": "fixed", "levels": 4}}, "does not place"),
        ({"sensor": FOUR | {"kind": "adaptive"}}, "places its own"),
        ({"sensor": FOUR | {"event_trigger": "prediction"}}, "is for one threshold"),
        ({"sensor": FOUR, "estimator": "newton"}, '"newton" knows only single bits'),
        ({"sensor": FOUR, "estimator": OneBit}, "OneBit knows only single bits"),
        ({"sensor": FOUR, "estimator": OneBitAgain}, "OneBitAgain knows only single bits"),
        ({"sensor": FOUR, "detectors": "consistency"}, "knows only single bits"),
        ({"sensor": FOUR, "estimator": {"noise": {"std": "fitted"}}}, "one threshold"),
        ({"sensor": FOUR, "attacker": "inject"}, "fills silent slots"),
        ({"sensor": {"event_trigger": "difference"}, "insertion": "covert"}, "gives the bit away"),
    ],
)
def test_what_makes_no_sense_is_refused(tables, said):
    with pytest.raises(cpssim.InputError, match=said):
        example(**tables)
