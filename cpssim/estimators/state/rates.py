"""Following a route's flip rates through its probes, with a hidden Markov model.

A rate keeps one of the values RATES, and now and then jumps to one drawn from PRIOR. There is a
*chain* for q (from the 0-probes) and one for p, or under a mask a single one for both.

A measurement is weighed by the probes of all steps but its own. An attacker who flips just one bit
of a disguised pair would otherwise make the filter trust exactly the wrong measurements.
"""

import numpy as np

from cpssim.compiler.jit import kernel, natural
from cpssim.numerics.arrays import NO_BIT, Floats, Records

RATES = np.array([1e-4, 0.03, 0.08, 0.14, 0.2, 0.28, 0.37, 0.5, 0.68, 0.85, 1 - 1e-4])
PRIOR = np.array([8.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 6.0, 1.0, 1.0, 3.0])
"""A clean, a blinded and an inverted link are the likeliest."""
PRIOR /= PRIOR.sum()
HAZARD = 1e-3
"""The probability of a jump in a step."""

LINK = np.dtype(
    [
        ("chains", "i8"),  # 0 if its rates are not learnt
        ("step", "i8"),  # the latest that the chains have reached
        ("p", "f8"),
        ("q", "f8"),
        ("revised_p", "f8"),  # the rates when the past was last revised
        ("revised_q", "f8"),
    ]
)
_SURPRISE, _NEGLIGIBLE, _CALM_STEPS = 0.04, 0.02, 6  # the first two are changes in a rate


@kernel
def open_slot(links: Records, chains: Floats, slots: Records, lane: int, step: int) -> None:
    """At the first bit of a step, move the chains on to it, and give the step their rates.

    `chains` is by step, lane, chain and rate. After its ring of steps come the present
    distributions, and room to work in.
    """
    link, now, row = links[lane], len(slots), natural(step & (len(slots) - 1))
    slot = slots[row, lane]
    if slot["opened"]:
        return
    jump = min(HAZARD * max(step - link["step"], 0), 1.0)
    link["step"], slot["opened"] = max(link["step"], step), 1
    for chain in range(link["chains"]):
        mean = 0.0
        for i in range(len(RATES)):
            share = (1 - jump) * chains[now, lane, chain, i] + jump * PRIOR[i]
            chains[now, lane, chain, i] = chains[row, lane, chain, i] = share
            mean += share * RATES[i]
        _set_rate(link, link["chains"], chain, mean)
    slot["p"], slot["q"] = link["p"], link["q"]


@kernel
def _set_rate(record: np.void, chains: int, chain: int, rate: float) -> None:
    if chain == 0:
        record["q"] = rate
    if chain == chains - 1:
        record["p"] = rate


@kernel
def take_probe(
    links: Records, chains: Floats, slots: Records, lane: int, step: int, sent: int, bit: int
) -> bool:
    """Bayes's rule for one probe. Returns whether the rates moved enough to revise the past."""
    link, slot = links[lane], slots[natural(step & (len(slots) - 1)), lane]
    slot["probe"], slot["flipped"] = sent, sent != bit
    chain = natural(min(sent, link["chains"] - 1))
    mean = _weigh(chains[len(slots), lane, chain], slot["flipped"])
    _set_rate(link, link["chains"], chain, mean)
    if abs(link["p"] - link["revised_p"]) + abs(link["q"] - link["revised_q"]) < 2 * _SURPRISE:
        return False
    link["revised_p"], link["revised_q"] = link["p"], link["q"]
    return True


@kernel
def _weigh(shares: Floats, flipped: int) -> float:
    """Multiply by each rate's probability of that outcome, normalise, and return the mean rate."""
    total, mean = 0.0, 0.0
    for i in range(len(RATES)):
        shares[i] *= 1 - flipped + (2 * flipped - 1) * RATES[i]
        total, mean = total + shares[i], mean + shares[i] * RATES[i]
    scale = 1 / total
    for i in range(len(RATES)):
        shares[i] *= scale
    return mean * scale


@kernel
def revise(links: Records, chains: Floats, slots: Records, lane: int, oldest: int) -> int:
    """Smooth the rates of recent steps by the backward recursion, as far back as that changes them.

    Returns the earliest step whose measurement is now weighed otherwise, or one beyond the latest.
    """
    link, later = links[lane], chains[len(slots) + 1, lane]
    count, earliest, calm = link["chains"], link["step"] + 1, 0
    for chain in range(count):
        for i in range(len(RATES)):
            later[chain, i] = 1.0
    for step in range(link["step"], oldest - 1, -1):
        row = natural(step & (len(slots) - 1))
        slot = slots[row, lane]
        p, q = slot["p"], slot["q"]
        for chain in range(count):
            if slot["opened"]:
                total, mean = 0.0, 0.0
                for i in range(len(RATES)):
                    share = chains[row, lane, chain, i] * later[chain, i]
                    total, mean = total + share, mean + share * RATES[i]
                _set_rate(slot, count, chain, mean / total)
            if slot["probe"] != NO_BIT and min(slot["probe"], count - 1) == chain:
                _weigh(later[chain], slot["flipped"])
            after_a_jump = 0.0
            for i in range(len(RATES)):
                after_a_jump += PRIOR[i] * later[chain, i]
            for i in range(len(RATES)):
                later[chain, i] += HAZARD * (after_a_jump - later[chain, i])
        if slot["bit"] != NO_BIT:
            earliest = step
            calm = calm + 1 if abs(slot["p"] - p) + abs(slot["q"] - q) < 2 * _NEGLIGIBLE else 0
            if calm == _CALM_STEPS:
                break
    return earliest
