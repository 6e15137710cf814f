import numpy as np
import pytest
from scipy import stats
from support import example, quietly

import cpssim

STEPS = 20_000


def trace_of(**keys):
    insertion = {"kind": "random", "period": 2, "zeros": 1, "ones": 1}
    scenario = example(attacker={"kind": "flexible", **keys}, insertion=insertion, steps=STEPS)
    trace = quietly(scenario, runs=1, trace=True).trace
    return trace.assign(
        flip=trace.bit_sent != trace.bit_received, half=trace.probe_sent != trace.probe_received
    )


def agree(flips, probabilities):
    probabilities = np.clip(np.broadcast_to(probabilities, len(flips)), 0, 1)
    return abs((flips - probabilities).sum()) <= 4 * np.sqrt(
        (probabilities * (1 - probabilities)).sum()
    )


def test_an_outsiders_chances_go_by_slot_value_and_phase():
    trace = trace_of(p=0.1, q=0.3, half_p=0.5, half_q=-1.0, trend=0.2)
    phase = 0.2 * (2 * trace.step / STEPS - 1)
    for flips, sent, terms in (("flip", "bit_sent", (0.3, 0.1)), ("half", "probe_sent", (-1, 0.5))):
        for (value, _), rows in trace.groupby([sent, trace.step > STEPS / 2]):
            assert agree(rows[flips], terms[int(value)] + phase[rows.index])


def test_an_insiders_go_by_the_regressor_and_spare_the_probes():
    trace = trace_of(aim=[0.0, 0.2], pull=[0.3, 0.0], near=0.4, side=0.2)
    size, gap = trace.phi_1.std(), 1 - 3 * trace.phi_1 + trace.phi_2
    probabilities = (0.2 * trace.phi_2 + 0.3 * trace.phi_1 * (2 * trace.bit_sent - 1)) / size
    probabilities += (0.4 + 0.2 * gap * np.exp(0.5)) * stats.norm.pdf(gap) / stats.norm.pdf(0)
    assert not trace.half.any()
    for _, rows in trace.groupby([gap > 0, gap.abs() > 1, trace.phi_2 > 0]):
        assert agree(rows.flip, probabilities[rows.index])


@pytest.mark.parametrize("wait", [0.0, 0.5, 1.0])
def test_a_paced_one_spends_its_budget_after_its_wait_on_the_highest_terms(wait):
    trace = trace_of(half_p=2.0, half_q=2.0, paced=True, budget=0.2, wait=wait)
    spent = (trace.flip.astype(int) + trace.half).cumsum()
    assert (spent <= 0.2 * 2 * trace.step).all() and spent.iloc[-1] > 0.195 * 2 * STEPS
    assert not spent[trace.step <= wait * 0.8 * STEPS].any()
    assert trace.flip.sum() == pytest.approx((wait == 1) * 0.2 * STEPS, abs=0.002 * STEPS)


def test_the_engines_agree(alike):
    attacker = {"kind": "flexible", "pull": [1.0, 0.0], "paced": True, "budget": 0.2, "wait": 0.3}
    assert alike(attacker=attacker, insertion="covert").runs.bits_flipped.min() > 100


@pytest.mark.parametrize(
    ("keys", "message"), [({"aim": [1.0]}, "θ has 2"), ({"paced": True}, "Give it a budget")]
)
def test_refusals(keys, message):
    with pytest.raises(cpssim.InputError, match=message):
        example(attacker={"kind": "flexible", **keys})
