import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import cpssim
from cpssim.attackers.burst import Burst
from cpssim.attackers.probe_aware import find_probes
from cpssim.attackers.steer import steering_rates

RATES = {"p": 0.2, "q": 0.3}
INVERT = {"kind": "flip", "p": 1.0, "q": 1.0}
probabilities = st.floats(0, 1)


def assert_rates(trace, kind, p, q):
    sent, received = trace[f"{kind}_sent"], trace[f"{kind}_received"]
    for value, rate in ((1, p), (0, q)):
        flipped = received[sent == value] != value
        assert abs(flipped.mean() - rate) <= 4 * np.sqrt(rate * (1 - rate) / len(flipped))


class Invert(cpssim.Attacker):
    def tamper(self, message, rng):
        return 1 - message.bit


@pytest.mark.parametrize("attacker", [INVERT, {"kind": Invert}])
def test_a_window_includes_both_ends(traced, attacker):
    trace = traced(40, attacker=attacker | {"start": 5, "stop": 23})
    assert list(trace.index[trace.bit_sent != trace.bit_received]) == list(range(5, 24))
    probes = trace.dropna(subset="probe_sent")
    hit = probes.index[probes.probe_sent != probes.probe_received]
    assert list(hit) == [*range(5, 11), 21, 22, 23]


def test_attackers_in_a_row_compose(traced):
    trace = traced(20_000, attacker=[RATES, {"p": 0.1, "q": 0.4}])
    assert_rates(trace, "bit", 0.2 * 0.6 + 0.8 * 0.1, 0.3 * 0.9 + 0.7 * 0.4)


def test_attackers_act_in_the_order_given(traced):
    stuck = {"kind": "stuck", "value": 1}
    assert (traced(50, attacker=[stuck, {"kind": Invert}]).bit_received == 0).all()
    assert (traced(50, attacker=[{"kind": Invert}, stuck]).bit_received == 1).all()


def test_schedule_follows_its_signals(traced):
    step = {"kind": "step", "before": 0.1, "after": 0.4, "start": 10_001}
    ramp = {"kind": "ramp", "before": 0.0, "after": 0.6, "stop": 20_000}
    trace = traced(20_000, attacker={"kind": "schedule", "p": step, "q": ramp})
    assert_rates(trace.loc[:10_000], "bit", 0.1, 0.15)
    assert_rates(trace.loc[10_001:], "bit", 0.4, 0.45)


def test_bursts_and_rests_have_their_mean_lengths(traced):
    burst = INVERT | {"kind": "burst", "mean_on": 10, "mean_off": 30}
    trace = traced(40_000, attacker=burst)
    on = (trace.bit_sent != trace.bit_received).to_numpy()
    edges = np.flatnonzero(np.diff(on))
    for state, mean in ((True, 10), (False, 30)):
        lengths = np.diff(edges)[on[edges[1:]] == state]
        assert abs(lengths.mean() - mean) < 4 * mean / np.sqrt(len(lengths))


def test_bursts_do_not_depend_on_how_the_slots_are_cut():
    def rates(stretch):
        burst, rng = Burst(p=1.0, mean_on=2.0, mean_off=3.0), np.random.default_rng(1)
        burst.prepare(None)
        pieces = [cpssim.Slots(3 + at, 0, np.ones(stretch, bool)) for at in range(0, 4200, stretch)]
        return np.concatenate([burst.rates(slots, rng)[0] for slots in pieces])

    np.testing.assert_array_equal(rates(4200), rates(7))


@pytest.mark.parametrize("knows", ["timing", "schedule", "traffic"])
def test_probe_aware_tells_periodic_probes_from_measurements(traced, knows):
    attacker = {"kind": "probe-aware", "knows": knows, "probe_q": 1.0, **RATES}
    insertion = {"kind": "periodic", "period": 7, "zeros": [2], "ones": [3, 7]}
    trace = traced(5000, attacker=attacker, insertion=insertion).loc[1500:]
    assert_rates(trace, "bit", 0.2, 0.3)
    assert_rates(trace, "probe", 0.0, 1.0)


def test_probe_aware_counts_against_the_sets_that_it_is_given(traced):
    wrong_sets = {"knows": "schedule", "period": 4, "zeros": [1], "ones": [2]}
    trace = traced(200, insertion="none", attacker=INVERT | {"kind": "probe-aware"} | wrong_sets)
    spared = trace.index[trace.bit_sent == trace.bit_received]
    assert list(spared) == [step for step in trace.index if step % 6 in (1, 3)]


def test_probes_are_found_in_a_noisy_stream_with_gaps_and_not_in_a_plain_one():
    rng = np.random.default_rng(2)
    ones = np.full(37, 0.6)
    ones[[0, 11]], ones[[5, 30]] = 0.15, 0.95
    places = np.flatnonzero(rng.random(10_000) < 0.8)
    bits = (rng.random(len(places)) < ones[places % 37]).astype(int)
    assert list(np.flatnonzero(find_probes(places, bits))) == [0, 5, 11, 30]
    assert not find_probes(places, rng.permutation(bits)).any()


@given(probabilities, probabilities)
def test_steering_rates_reach_the_wanted_chance(true, wanted):
    p, q = steering_rates(true, wanted, masked=False)
    assert 0 <= p <= 1 and 0 <= q <= 1 and p * q == 0
    assert true * (1 - p) + (1 - true) * q == pytest.approx(wanted)
    rate, same = steering_rates(true, wanted, masked=True)
    nearest = np.clip(wanted, min(true, 1 - true), max(true, 1 - true))
    assert rate == same and true + rate * (1 - 2 * true) == pytest.approx(nearest)


def test_steer_imitates_its_target_and_spares_the_probes(play):
    result = play(8000, trace=True, attacker={"kind": "steer", "target": [1.5, 0.5]})
    run = result.runs.iloc[0]
    assert abs(run.theta_1 - 1.5) < 4 * run.theta_1_se
    assert abs(run.theta_2 - 0.5) < 4 * run.theta_2_se
    assert_rates(result.trace, "probe", 0.0, 0.0)


def test_steer_under_a_mask_aims_both_slots_by_their_own_step(traced):
    trace = traced(5000, insertion="covert", attacker={"kind": "steer", "target": [1.5, 0.5]})
    true, wanted = (norm.cdf(1 - trace[["phi_1", "phi_2"]] @ t) for t in ([3, -1], [1.5, 0.5]))
    rate = np.clip((wanted - true) / (1 - 2 * true), 0, 1)
    for kind in ("bit", "probe"):
        flipped = trace[f"{kind}_sent"] != trace[f"{kind}_received"]
        assert not flipped[rate == 0].any()
        assert abs((flipped - rate).sum()) < 4 * np.sqrt((rate * (1 - rate)).sum())


def test_steer_never_exceeds_its_budget(traced):
    trace = traced(2000, attacker={"kind": "steer", "target": [-3, 1], "budget": 0.05})
    flips = (trace.bit_sent != trace.bit_received).cumsum()
    bits = (1 + trace.probe_sent.notna()).cumsum()
    assert (flips <= 0.05 * bits).all() and flips.iloc[-1] > 0.045 * bits.iloc[-1]


@pytest.mark.parametrize("engine", ["events", "compiled"])
@pytest.mark.parametrize("insertion", ["periodic", "covert"])
def test_a_lost_bit_is_never_read_as_zero(play, engine, insertion):
    chain = [{"kind": "drop", "rate": 0.6}, {"kind": "stuck", "value": 1, "start": 3001}]
    result = play(3000, engine=engine, trace=True, attacker=chain, insertion=insertion)
    trace, run = result.trace, result.runs.iloc[0]
    lost = trace.bit_received.isna()
    assert abs(lost.mean() - 0.6) < 4 * np.sqrt(0.24 / 3000)
    assert (trace.bit_received == trace.bit_sent)[~lost].all()
    assert run.p_hat < 0.02 and abs(run.theta_1 - 3) < 4 * run.theta_1_se


def test_delay_shifts_the_stream(traced):
    trace = traced(100, attacker={"kind": "delay", "steps": 3, "start": 11})
    assert trace.bit_received.loc[:10].equals(trace.bit_sent.loc[:10].astype(float))
    assert trace.bit_received.loc[11:13].isna().all()
    np.testing.assert_array_equal(trace.bit_received.loc[14:], trace.bit_sent.loc[11:97])
    np.testing.assert_array_equal(trace.probe_received.loc[21:30], trace.probe_sent.loc[18:27])


@pytest.mark.parametrize(("start", "first"), [(1, 1), (41, 21)])
def test_replay_loops_its_recording(traced, start, first):
    trace = traced(100, attacker={"kind": "replay", "steps": 20, "start": start})
    played = trace.bit_received.loc[first:]
    np.testing.assert_array_equal(played, np.resize(trace.bit_sent.loc[first:][:20], len(played)))


@pytest.mark.parametrize("insertion", ["random", "covert"])
def test_what_each_side_spent_matches_the_trace(play, insertion):
    chain = [RATES, {"kind": "drop", "rate": 0.2}]
    result = play(1000, trace=True, attacker=chain, insertion=insertion)
    sent = result.trace[["bit_sent", "probe_sent"]].to_numpy(float)
    received = result.trace[["bit_received", "probe_received"]].to_numpy(float)
    cell = result.summary.iloc[0]
    assert cell.bits_flipped == (sent == 1 - received).sum()
    assert cell.bits_dropped == (np.isnan(received) & ~np.isnan(sent)).sum()
    assert cell.probes_per_measurement == {"random": 0.5, "covert": 1.0}[insertion]


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"attacker": {"kind": "steer", "target": [1.0]}}, "attacker.target: has 1 values"),
        ({"attacker": {"kind": "stuck", "value": 2}}, "attacker.value: must be 0 or 1"),
        ({"attacker": {"kind": "probe-aware", "knows": "all"}}, '"timing", "schedule" or'),
        ({"attacker": {"kind": "probe-aware", "zeros": [40]}}, "attacker.zeros: holds position"),
        ({"attacker": {"kind": "schedule", "p": {"kind": "sine"}}}, "attacker.p: must stay"),
        ({"attacker": "replay", "estimator": {"rates": "known"}}, "no rates to know"),
        ({"insertion": {"kind": "random", "zeros": 18}}, "insertion.period: is 20, too short"),
        ({"detectors": [{"false_alarm": 0}]}, "false_alarm: must be a number above 0"),
    ],
)
def test_bad_keys_are_named(play, tables, words):
    with pytest.raises(cpssim.InputError, match=words):
        play(10, **tables)


@pytest.mark.parametrize(
    ("attacker", "words"),
    [
        ({"kind": "probe-aware", "period": 8, **RATES}, 'Set knows = "schedule"'),
        ({"kind": "replay", "steps": 50}, "never plays anything back"),
    ],
)
def test_settings_that_would_do_nothing_draw_a_warning(attacker, words):
    scenario = cpssim.Scenario(plant={"theta": [3.0, -1.0]}, attacker=attacker)
    with pytest.warns(cpssim.CpssimWarning, match=words):
        cpssim.run(scenario, steps=50, runs=2, workers=1)
