"""Measure `robust` under attacks that know φ and θ, against its targets and beside `joint`.

Usage: python benchmarks/robust.py [--runs 1000] [--seed 1] [--workers N]
"""

import argparse
import functools
import sys
import warnings

import numpy as np
from accuracy import print_head, print_row
from rounds import ratio, seconds_of, take_turns
from threadpoolctl import threadpool_limits

import cpssim

THETA = np.array([3.0, -1.0])
ROUNDS = 9
ANY = -np.inf, np.inf


@cpssim.compiled
class Selective(cpssim.Attacker):
    """Flips where u_k and the gap C − φᵀθ lie in given ranges, in given slots and stretches."""

    def __init__(self, chance, inputs=ANY, gaps=ANY, slots=2, stretch=10**9):
        self.chance, self.slots, self.stretch, self.aimed = chance, slots, stretch, False
        self.inputs, self.gaps = np.array(inputs, float), np.array(gaps, float)

    def tamper(self, message, rng):
        if not message.half_step:  # a pair's second slot shows the next step's φ
            regressor = message.regressor
            gap = message.threshold - regressor[0] * THETA[0] - regressor[1] * THETA[1]
            self.aimed = self.inputs[0] < regressor[0] < self.inputs[1]
            self.aimed &= self.gaps[0] < gap < self.gaps[1]
            self.aimed &= message.step // self.stretch % 2 == 0
        chosen = self.aimed and (self.slots == 2 or not message.half_step)
        return message.bit ^ (chosen and rng.random() < self.chance)


def selective(chance, **keys):
    return {"kind": Selective, "chance": chance, **keys}


EVEN = {"p": 0.25, "q": 0.25}
TARGETED = {
    "None": None,
    "Each bit with chance 0.25": EVEN,
    "`steer` towards [2.5, −1]": {"kind": "steer", "target": [2.5, -1.0]},
    "Chance 0.5, in every other 500 steps": selective(0.5, stretch=500),
    "Chance 0.6 when u_k > 0": selective(0.6, inputs=(0, np.inf)),
    "Chance 0.5, in the first slot of each pair": selective(0.5, slots=1),
    "Chance 0.4 when 0 < C − φᵀθ < 2": selective(0.4, gaps=(0, 2)),
    "Every bit after step 14,000": {"p": 1.0, "q": 1.0, "start": 14_001},
}
HARDER = {
    "Chance 0.4 within 3σ of the threshold": selective(0.4, gaps=(-3, 3)),
    "Chance 0.5 within 1.5σ": selective(0.5, gaps=(-1.5, 1.5)),
    "Chance 0.5 within 3σ, up to 30% of the bits": selective(0.5, gaps=(-3, 3), budget=0.3),
    "Every bit, in every other 10 steps": selective(1.0, stretch=10),
    "Chance 0.5 until step 6,000": {"p": 0.5, "q": 0.5, "stop": 6000},
    "Not covered: chance 0.5 when y_k > 2": {"p": 0.5, "q": 0.5, "when": {"above": 2.0}},
}


def measure(scenario, **options):
    """The error, the coverage, the largest bias in standard errors, and the share flipped."""
    result = cpssim.run(scenario, **options)
    runs, cell = result.runs, result.summary.iloc[0]
    errors = runs[["theta_1", "theta_2"]].to_numpy() - THETA
    coverage = np.mean(np.abs(errors) <= 1.96 * runs[["theta_1_se", "theta_2_se"]].to_numpy())
    bias = np.abs(errors.mean(axis=0) / errors.std(axis=0).clip(1e-300)).max()
    return cell.mse, coverage, bias, cell.bits_flipped / (2 * scenario.steps)


def table(example, attacks, options):
    met = True
    print_head("Attack", "`joint`", "`robust`", "`robust`, `adaptive`", "Its bias over its spread")
    for label, attacker in attacks.items():
        scenario = example.replace(attacker=attacker)
        joint, fixed, adaptive = (
            measure(scenario.replace(changes), **options)
            for changes in ({"estimator": "joint"}, {}, {"sensor.kind": "adaptive"})
        )
        met &= fixed[0] <= (1.6 * joint[0] if attacker is EVEN else 0.05)
        met &= adaptive[0] <= 0.002 or adaptive[3] > 0.3
        met &= all(0.93 <= one[1] <= 0.98 for one in (fixed, adaptive))
        texts = (f"{one[0]:.2g} ({one[1]:.1%})" for one in (joint, fixed, adaptive))
        print_row(label, *texts, f"{fixed[2]:.2f}, {adaptive[2]:.2f}")
    return met


def speed(example):
    turns = {}
    for kind in ("joint", "robust"):
        scenario = example.replace(estimator=kind, attacker=EVEN)
        study = functools.partial(cpssim.run, scenario, runs=100, workers=1)
        study()  # compiles
        turns[kind] = functools.partial(seconds_of, study)
    with threadpool_limits(1):
        times = take_turns(turns, ROUNDS)
    print(
        f"\n`robust` takes {(slowing := ratio(times['robust'], times['joint'])):.2f} times as long."
    )
    return slowing <= 2


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for name, default in (("--runs", 1000), ("--seed", 1), ("--workers", None)):
        parser.add_argument(name, type=int, default=default)
    options = vars(parser.parse_args())
    warnings.simplefilter("ignore", cpssim.CpssimWarning)
    example = cpssim.load_scenario("example1").replace(estimator="robust", insertion="covert")
    met = table(example, TARGETED, options)
    table(example, HARDER, options)
    met &= speed(example)
    print("\nEvery target is met." if met else "\nA target is missed.")
    return int(not met)


if __name__ == "__main__":
    sys.exit(main())
