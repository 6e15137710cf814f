"""Measure moving thresholds, a fitted deviation and the empirical measure.

Usage: python benchmarks/thresholds.py [--runs 2000] [--seed 1] [--workers N]
"""

import argparse
import functools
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


# Changes to Example 1.
TABLES = {
    "`adaptive`": {
        "Example 1, p = 0.2, q = 0.3": ADAPTIVE,
        "Example 1, p = 0.8, q = 0.9": ADAPTIVE | INVERTING,
        "order 1, signal 6, level 3, p = q = 0.7": ADAPTIVE | plant(1, 6, 3) | attack(0.7, 0.7),
        "order 4, signal 0.5, level −3, p = 0, q = 0.6": (
            ADAPTIVE | plant(4, 0.5, -3) | attack(0, 0.6)
        ),
        "order 8, signal 6, level 3, p = q = 0.3": ADAPTIVE | plant(8, 6, 3) | WORST,
        "order 8, signal 30, level −3, p = q = 0.3": ADAPTIVE | plant(8, 30, -3) | WORST,
        "a constant level 10σ away, no attacker": level(10.0) | UNATTACKED,
        "a constant level 1,000σ away": level(1000.0),
        "order 8, signal 1,000, level 0, p = q = 0.3": ADAPTIVE | plant(8, 1000, 0) | WORST,
        'no probes, `rates = "fitted"`': (
            ADAPTIVE | {"insertion": None, "estimator.rates": "fitted"}
        ),
        "Laplace noise": ADAPTIVE | noise("laplace"),
        "exponential noise": ADAPTIVE | noise("expon"),
    },
    "Fitted deviation": {
        "Example 1, p = 0.2, q = 0.3": FITTED,
        "Example 1, p = 0.8, q = 0.9": FITTED | INVERTING,
        "a sine threshold": FITTED | SINE,
        "`adaptive`": FITTED | ADAPTIVE,
        "`adaptive` from 0, order 3, all × 1,000": FITTED | ADAPTIVE | plant(3, 3, 0, 1e3),
        "exponential noise": FITTED | noise("expon"),
    },
    "Under a pattern": {
        "`empirical`, known rates": (
            PATTERN | {"estimator": {"kind": "empirical", "rates": "known"}}
        ),
        "`empirical`, probes": PATTERN | {"estimator": "empirical"},
        "`joint`, probes": PATTERN,
    },
}
FAR_REFERENCE = {
    "p = 0.2, q = 0.3": {},
    "the same, with no `limit`": {"controller.limit": None},
    "p = 0.8, q = 0.9": INVERTING,
    "no attacker": UNATTACKED,
    "θ = [1, 2], p = q = 0.3, no `limit`": (
        {"plant.theta": [1, 2], "controller.limit": None} | WORST
    ),
    "the deviation fitted": FITTED,
}


def accuracy(example, options):
    for title, cases in TABLES.items():
        print_head(title, "Bound", "Error over it", "Intervals cover")
        for label, changes in cases.items():
            scenario = example.replace(changes)
            over, error, coverage = measure(scenario, **options)
            bound = cpssim.cramer_rao_bound(scenario).mse_bound[0]
            print_row(label, f"{bound:.3g}", f"{over:.2f} ± {error:.2f}", f"{coverage:.1%}")


def tracking(options):
    far = cpssim.load_scenario("tracking").replace(ADAPTIVE | {"controller.reference": 11})
    print_head("10σ from the first threshold", "Median J", "Worst J", "Diverged")
    for label, changes in FAR_REFERENCE.items():
        cell = cpssim.run(far.replace(changes), **options).summary.iloc[0]
        print_row(label, f"{cell.tracking_median:.2f}", f"{cell.tracking_worst:.1f}", cell.diverged)


def speed(example):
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
        slowing = ratio(times["adaptive"], times["fixed"])
        print_row(f"`{estimator}`", f"{slowing:.2f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for name, default in (("--runs", 2000), ("--seed", 1), ("--workers", None)):
        parser.add_argument(name, type=int, default=default)
    options = vars(parser.parse_args())
    warnings.simplefilter("ignore", cpssim.CpssimWarning)
    example = cpssim.load_scenario("example1").replace(estimator="joint")
    accuracy(example, options)
    tracking(options)
    speed(example)


if __name__ == "__main__":
    main()
