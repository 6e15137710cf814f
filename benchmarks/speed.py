"""Time Example 1 on one core beside the baselines, and print the ratios.

Usage: python benchmarks/speed.py
"""

import functools
import statistics

import baselines
import numpy as np
from accuracy import print_head, print_row
from own_parts import DECORATED, ROLES
from rounds import ratio, seconds_of, take_turns
from threadpoolctl import threadpool_limits

import cpssim

STEPS = 20_000
ROUNDS = 9
FLOOR = "random numbers only"


def study(changes, engine, steps, runs):
    scenario = cpssim.load_scenario("example1").replace(changes)
    return cpssim.run(scenario, steps=steps, runs=runs, engine=engine, workers=1)


def compiled(changes):
    return functools.partial(study, changes, "compiled")


CONTENDERS = {
    "Python loop": (baselines.python_loop, 1),
    "NumPy across runs": (baselines.vectorised, 1000),
    "gradient": (compiled({}), 400),
    "joint": (compiled({"estimator.kind": "joint"}), 200),
    FLOOR: (baselines.random_numbers, 1000),
    "a user's attacker": (compiled({"attacker": DECORATED["attacker"]}), 200),
    "a user's four parts": (compiled(DECORATED), 100),
    "gradient, on events": (functools.partial(study, {}, "events"), 2),
    "plain SimPy": (baselines.plain_simpy, 1),
}
# Ours, and what it is compared with.
PAIRS = (
    ("gradient", "Python loop"),
    ("gradient", "NumPy across runs"),
    ("gradient", FLOOR),
    ("joint", FLOOR),
    ("a user's attacker", FLOOR),
    ("a user's four parts", FLOOR),
    ("gradient, on events", "plain SimPy"),
)


def nanoseconds_a_step(contender, runs):
    return seconds_of(lambda: contender(STEPS, runs)) / (STEPS * runs) * 1e9


def in_words(share):
    return f"{1 / share:.3g} times as fast" if share < 0.5 else f"{share:.3g} times the time"


def main():
    for roles in (["attacker"], list(ROLES)):
        plain, fast = (
            study({role: classes[role] for role in roles}, "auto", STEPS, 2).runs.astype(float)
            for classes in (ROLES, DECORATED)
        )
        np.testing.assert_allclose(fast, plain, rtol=1e-9)
    with threadpool_limits(1):
        for contender, _ in CONTENDERS.values():
            contender(300, 2)  # compiles
        turns = {name: functools.partial(nanoseconds_a_step, *c) for name, c in CONTENDERS.items()}
        times = take_turns(turns, ROUNDS)
    print_head("Ours", "ns a step", "Against", "ns a step", "Measured")
    for ours, theirs in PAIRS:
        shown = [f"{name} | {statistics.median(times[name]):,.0f}" for name in (ours, theirs)]
        print_row(*shown, in_words(ratio(times[ours], times[theirs])))


if __name__ == "__main__":
    main()
