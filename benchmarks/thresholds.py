"""Measure moving thresholds, a fitted deviation and the empirical measure against their targets.

Usage: python benchmarks/thresholds.py [--runs 2000] [--seed 1] [--workers N]
"""

import argparse
import functools
import sys
import warnings

from accuracy import attack, measure, noise, plant, print_head, print_row
from rounds import ratio, seconds_of, take_turns
from threadpoolctl import threadpool_limits

import cpssim

ROUNDS = 9
ADAPTIVE, FITTED = {"sensor.kind": "adaptive"}, {"estimator.noise.std": "fitted"}
SINE = {"sensor.threshold": {"kind": "sine", "amplitude": 3.0, "period": 50}}
PATTERN = {"controller": {"kind": "pattern", "values": [0.6, 0.2]}}
INVERTING, WORST = attack(0.8, 0.9), attack(0.3, 0.3)
UNATTACKED = {"attacker": None, "insertion": None}


def level(value):
    constant = {"plant.theta": [value], "controller": {"std": 0.0, "mean": 1.0}}
    return ADAPTIVE | constant | {"sensor.threshold": 0.0}


# Changes to Example 1, and the most that the error may be over its bound. None is no target.
TABLES = {
    "`adaptive`": {
        "Example 1, p = 0.2, q = 0.3": (ADAPTIVE, 1.3),
        "Example 1, p = 0.8, q = 0.9": (ADAPTIVE | INVERTING, 1.3),
        "order 1, signal 6, level 3, p = q = 0.7": (
            ADAPTIVE | plant(1, 6, 3) | attack(0.7, 0.7),
            1.3,
        ),
        "order 4, signal 0.5, level −3, p = 0, q = 0.6": (
            ADAPTIVE | plant(4, 0.5, -3) | attack(0, 0.6),
            1.3,
        ),
        "order 8, signal 6, level 3, p = q = 0.3": (ADAPTIVE | plant(8, 6, 3) | WORST, 1.3),
        "order 8, signal 30, level −3, p = q = 0.3": (ADAPTIVE | plant(8, 30, -3) | WORST, 1.3),
        "a constant level 10σ away, no attacker": (level(10.0) | UNATTACKED, 1.1),
        "a constant level 1,000σ away": (level(1000.0), None),
        "order 8, signal 1,000, level 0, p = q = 0.3": (ADAPTIVE | plant(8, 1000, 0) | WORST, None),
        'no probes, `rates = "fitted"`': (
            ADAPTIVE | {"insertion": None, "estimator.rates": "fitted"},
            None,
        ),
        "Laplace noise": (ADAPTIVE | noise("laplace"), None),
        "exponential noise": (ADAPTIVE | noise("expon"), None),
    },
    "Fitted deviation": {
        "Example 1, p = 0.2, q = 0.3": (FITTED, 1.3),
        "Example 1, p = 0.8, q = 0.9": (FITTED | INVERTING, 1.3),
        "a sine threshold": (FITTED | SINE, None),
        "`adaptive`": (FITTED | ADAPTIVE, None),
        "`adaptive` from 0, order 3, all × 1,000": (FITTED | ADAPTIVE | plant(3, 3, 0, 1e3), None),
        "exponential noise": (FITTED | noise("expon"), None),
    },
    "Under a pattern": {
        "`empirical`, known rates": (
            PATTERN | {"estimator": {"kind": "empirical", "rates": "known"}},
            1.1,
        ),
        "`empirical`, probes": (PATTERN | {"estimator": "empirical"}, None),
        "`joint`, probes": (PATTERN, None),
    },
}
FAR_REFERENCE = {
    "p = 0.2, q = 0.3": ({}, 1.5),
    "the same, with no `limit`": ({"controller.limit": None}, 1.5),
    "p = 0.8, q = 0.9": (INVERTING, 1.5),
    "no attacker": (UNATTACKED, 1.5),
    "θ = [1, 2], p = q = 0.3, no `limit`": (
        {"plant.theta": [1, 2], "controller.limit": None} | WORST,
        None,
    ),
    "the deviation fitted": (FITTED, None),
}


def accuracy(example, options):
    met = True
    for title, cases in TABLES.items():
        print_head(title, "Bound", "Error over it", "Intervals cover")
        for label, (changes, most) in cases.items():
            scenario = example.replace(changes)
            over, error, coverage = measure(scenario, **options)
            met &= not most or (over <= most and 0.93 <= coverage <= 0.97)
            bound = cpssim.cramer_rao_bound(scenario).mse_bound[0]
            print_row(label, f"{bound:.3g}", f"{over:.2f} ± {error:.2f}", f"{coverage:.1%}")
    return met


def tracking(options):
    met, far = (
        True,
        cpssim.load_scenario("tracking").replace(ADAPTIVE | {"controller.reference": 11}),
    )
    print_head("10σ from the first threshold", "Median J", "Worst J", "Diverged")
    for label, (changes, most) in FAR_REFERENCE.items():
        cell = cpssim.run(far.replace(changes), **options).summary.iloc[0]
        met &= not most or (cell.tracking_median <= most and not cell.diverged)
        print_row(label, f"{cell.tracking_median:.2f}", f"{cell.tracking_worst:.1f}", cell.diverged)
    return met


def speed(example):
    met = True
    print_head("Estimator", "Time of `adaptive` over `fixed`")
    for estimator in ("joint", "gradient", "newton"):
        turns = {}
        for kind in ("fixed", "adaptive"):
            scenario = example.replace({"sensor.kind": kind}, estimator=estimator)
            study = functools.partial(cpssim.run, scenario, runs=100, workers=1)
            study()  # compiles
            turns[kind] = functools.partial(seconds_of, study)
        with threadpool_limits(1):
            times = take_turns(turns, ROUNDS)
        met &= (slowing := ratio(times["adaptive"], times["fixed"])) <= 2
        print_row(f"`{estimator}`", f"{slowing:.2f}")
    return met


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for name, default in (("--runs", 2000), ("--seed", 1), ("--workers", None)):
        parser.add_argument(name, type=int, default=default)
    options = vars(parser.parse_args())
    warnings.simplefilter("ignore", cpssim.CpssimWarning)
    example = cpssim.load_scenario("example1").replace(estimator="joint")
    met = accuracy(example, options) & tracking(options) & speed(example)
    print("\nEvery target is met." if met else "\nA target is missed.")
    return int(not met)


if __name__ == "__main__":
    sys.exit(main())
