from typing import ClassVar

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import cpssim
from cpssim.insertion.covert import Covert
from cpssim.insertion.random import Random
from cpssim.model.streams import Source, _words, stream

RATES = {"p": 0.2, "q": 0.3}
TRACK = {"kind": "track", "reference": {"kind": "sine", "amplitude": 2.0, "period": 300}}
cuts = st.lists(st.integers(1, 45), min_size=1, max_size=6)


def test_random_sends_its_counts_in_every_period_at_uniform_positions(traced):
    trace = traced(
        10_000, insertion={"kind": "random", "period": 10, "zeros": 2, "ones": [1, 4, 5]}
    )
    periods = trace.probe_sent.to_numpy().reshape(-1, 10)
    for value, count in ((0, 2), (1, 3)):
        assert ((periods == value).sum(axis=1) == count).all()
        assert stats.chisquare((periods == value).sum(axis=0)).pvalue > 1e-4


@given(cuts)
def test_keyed_draws_do_not_depend_on_the_blocks(sizes):
    def drawn(sizes):
        scheme, key, other_key = Random(), np.random.default_rng(0), np.random.default_rng(1)
        scheme.prepare(None)
        pieces = [
            (scheme.probes(np.arange(n), key), *Covert().disguise(n, other_key)) for n in sizes
        ]
        return [np.concatenate(arrays).tolist() for arrays in zip(*pieces, strict=True)]

    assert drawn(sizes) == drawn([sum(sizes)])


class Spy(cpssim.Attacker):
    heard: ClassVar[list] = []

    def tamper(self, message, rng):
        self.heard.append(message)
        return message.bit


def overheard(traced, steps, **tables):
    Spy.heard.clear()
    trace = traced(steps, attacker={"kind": Spy}, insertion="covert", **tables)
    return trace, pd.DataFrame(Spy.heard)


@pytest.mark.slow
def test_on_the_link_covert_bits_are_fair_coins_whatever_was_sent(traced):
    trace, heard = overheard(traced, 4000)
    pairs = heard.bit.to_numpy().reshape(-1, 2) @ [2, 1]
    table = pd.crosstab(pairs, (2 * trace.bit_sent + trace.probe_sent).to_numpy())
    assert stats.chi2_contingency(table).pvalue > 1e-4
    assert stats.chisquare(table.sum(axis=1)).pvalue > 1e-4


def test_a_covert_message_holds_only_facts_of_its_slot(traced):
    trace, heard = overheard(traced, 50)
    assert list(heard.columns) == ["bit", "step", "time", "index", "half_step", "regressor"]
    assert list(heard.time) == list(2 + np.arange(100) / 2)
    assert list(heard["index"]) == list(range(100))
    assert (heard.step == np.ceil(heard.time) - 1).all()
    assert (heard.half_step == (heard.time % 1 > 0)).all()
    regressors = trace[["phi_1", "phi_2"]].loc[heard.step[:-1]]
    np.testing.assert_array_equal(np.stack(heard.regressor[:-1]), regressors)


class SlotSpy(cpssim.RateAttacker):
    heard: ClassVar[list] = []

    def rates(self, slots, rng):
        self.heard.append({name: np.copy(value) for name, value in vars(slots).items()})
        return 0.0, 0.0


def test_covert_slots_are_the_same_under_every_key(play):
    play(50, runs=2, attacker={"kind": SlotSpy}, insertion="covert")
    np.testing.assert_equal(*SlotSpy.heard)


@pytest.mark.parametrize("source", [Source.ATTACKER, Source.OWN_ATTACKER])
def test_an_attackers_generator_shows_none_of_the_seed_words(source):
    rng = stream(7, 0, source)
    assert rng.bit_generator.seed_seq.spawn_key == ()
    for seeding in (one.bit_generator.seed_seq for one in (rng, *rng.spawn(1))):
        shown = {seeding.entropy >> shift & (2**64 - 1) for shift in range(0, 256, 64)}
        assert shown.isdisjoint([7, *_words(7, 0, ()).ravel().tolist()])


@pytest.mark.parametrize("knows", ["timing", "schedule"])
def test_under_covert_a_selective_attacker_is_one_symmetric_channel(traced, knows):
    attacker = {"kind": "probe-aware", "knows": knows, **RATES}
    trace = traced(20_000, insertion="covert", attacker=attacker)
    rate = 0.25 * {"timing": 1 / 2, "schedule": 2 / 3}[knows]
    for kind in ("bit", "probe"):
        for _, bits in trace.groupby(f"{kind}_sent"):
            flipped = bits[f"{kind}_sent"] != bits[f"{kind}_received"]
            assert abs(flipped.mean() - rate) < 4 * np.sqrt(rate * (1 - rate) / len(bits))


class FlipAt(cpssim.RateAttacker):
    def __init__(self, time):
        self.time = time

    def rates(self, slots, rng):
        return slots.time == self.time, slots.time == self.time


@pytest.mark.parametrize("engine", ["events", "compiled"])
@pytest.mark.parametrize("time", [201.0, 201.5])
def test_either_slot_of_a_covert_pair_first_moves_the_input_two_steps_on(play, engine, time):
    def inputs(attacker):
        tables = {"insertion": "covert", "controller": TRACK, "attacker": attacker}
        return play(210, engine=engine, trace=True, **tables).trace.set_index("step").u

    changed = inputs("none") != inputs(FlipAt(time))
    assert changed.idxmax() == 202


class Invert(cpssim.Attacker):
    def tamper(self, message, rng):
        return 1 - message.bit


INVERT = {"p": 1.0, "q": 1.0}
each_way_to_invert = pytest.mark.parametrize(
    ("engine", "attacker"),
    [
        ("events", INVERT),
        ("compiled", INVERT),
        ("compiled", INVERT | {"budget": 0.99}),
        ("events", {"kind": Invert}),
    ],
)


def flips(play, engine, **tables):
    """For each of twelve steps, whether its measurement was flipped, and whether its probe was."""
    trace = play(12, engine=engine, trace=True, **tables).trace.set_index("step")
    probes = trace.probe_sent.notna() & (trace.probe_sent != trace.probe_received)
    return (trace.bit_sent != trace.bit_received).astype(int), probes.astype(int)


@each_way_to_invert
@pytest.mark.parametrize(
    "insertion",
    [
        {"kind": "periodic", "period": 2, "zeros": [1], "ones": [2]},
        {"kind": "random", "period": 2, "zeros": 1, "ones": 1},
    ],
)
def test_a_window_holds_whole_steps_of_open_probes(play, engine, attacker, insertion):
    window = attacker | {"start": 3, "stop": 6}
    for hit in flips(play, engine, attacker=window, insertion=insertion):
        assert list(hit.index[hit == 1]) == [3, 4, 5, 6]


@each_way_to_invert
def test_a_window_splits_the_covert_pair_at_each_end(play, engine, attacker):
    window, at_the_ends = attacker | {"start": 3, "stop": 6}, set()
    for seed in range(16):
        bits, probes = flips(play, engine, attacker=window, insertion="covert", seed=seed)
        assert list(bits + probes) == [0, 1, 2, 2, 2, 1, 0, 0, 0, 0, 0, 0]
        at_the_ends.add((bits[2], bits[6]))
    assert at_the_ends == {(0, 0), (0, 1), (1, 0), (1, 1)}  # as the keyed coins fell


@each_way_to_invert
@pytest.mark.parametrize(("window", "last"), [({}, 2), ({"stop": 12}, 1)])
def test_the_last_covert_slot_lies_beyond_the_last_step(play, engine, attacker, window, last):
    bits, probes = flips(
        play, engine, attacker=attacker | {"start": 3} | window, insertion="covert"
    )
    assert (bits + probes)[12] == last


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["events", "compiled"])
def test_a_window_goes_by_when_a_bit_was_sent(play, engine):
    links = [
        {"from": "a", "to": "hub", "delay": 4},
        {"from": "hub", "to": "centre", "attacker": INVERT | {"start": 3, "stop": 6}},
    ]
    network = {"sensors": ["a"], "relays": ["hub"], "links": links}
    bits, _ = flips(play, engine, network=network)
    assert list(bits.index[bits == 1]) == [3, 4, 5, 6]


@pytest.mark.parametrize(
    ("insertion", "knows", "fooled"),
    [
        ("periodic", "timing", True),
        ("random", "timing", True),
        ("covert", "timing", False),
        ("periodic", "schedule", True),
        ("random", "schedule", False),
    ],
)
def test_which_defence_stops_which_attacker(play, insertion, knows, fooled):
    attacker = {"kind": "probe-aware", "knows": knows, **RATES}
    attacked = play(20_000, 30, attacker=attacker, insertion=insertion).summary.iloc[0]
    bound = play(20_000, attacker=RATES, insertion=insertion).summary.iloc[0].mse_bound
    assert attacked.mse > 50 * bound if fooled else attacked.mse < 2 * bound


SINE = {"kind": "sine", "mean": 0.2, "amplitude": 0.2, "period": 500}


@pytest.mark.slow
@pytest.mark.parametrize("insertion", ["periodic", "random", "covert"])
@pytest.mark.parametrize(
    ("attacker", "rates"),
    [
        ({"kind": "schedule", "p": SINE, "q": 0.1}, "known"),
        ([{"kind": "burst", "p": 0.5, "q": 0.5}, {"kind": "drop", "stop": 900}], "probes"),
        ({"kind": "probe-aware", "knows": "schedule", "p": 0.4, "q": 0.4}, "probes"),
        ([{"kind": "probe-aware", **RATES}, {"kind": "stuck", "start": 400}], "probes"),
    ],
)
def test_both_engines_agree(play, insertion, attacker, rates):
    tables = {
        "insertion": insertion,
        "attacker": attacker,
        "estimator": {"kind": "joint", "rates": rates},
        "controller": TRACK | {"safe_input": 0.25},
        "detectors": ["change", "consistency", "blinding"],
    }
    events, compiled = (
        play(2500, engine=engine, trace=True, **tables) for engine in ("events", "compiled")
    )
    pd.testing.assert_frame_equal(events.trace, compiled.trace, rtol=0, atol=1e-9)
    pd.testing.assert_frame_equal(events.runs, compiled.runs, rtol=1e-9, atol=1e-9)
