"""Measure `track` on the paper's Example 3, and then on other problems.

Usage: python benchmarks/tracking.py [--runs 2000] [--seed 1] [--workers N]
"""

import argparse
import itertools
import warnings

from accuracy import print_head, print_row

import cpssim
from cpssim.errors import CpssimWarning

ATTACKS = ((0.2, 0.3), (0.8, 0.9))
ESTIMATORS = ("joint", "newton", "gradient")
FEWER_RUNS = 20  # the other problems get this many times fewer


def sine(amplitude=4.0, period=18000):
    return {"kind": "sine", "amplitude": amplitude, "period": period}


def scaled(outputs, gain):
    """The noise, threshold and reference times `outputs`, θ times `gain`, and no limit given."""
    return {
        "plant.theta": [3 * gain, -gain],
        "plant.noise.std": outputs,
        "sensor.threshold": outputs,
        "controller": {"kind": "track", "reference": sine(4 * outputs)},
    }


PROBLEMS = {
    "as bundled": {},
    "unstable inverse, θ = [1, 2]": {"plant.theta": [1, 2]},
    "zero on the unit circle, θ = [1, 1]": {"plant.theta": [1, 1]},
    "delay, θ = [0, 2, −0.5]": {"plant.theta": [0, 2, -0.5]},
    "order 8": {"plant.theta": [2, -1, 0.5, 0.3, -0.4, 0.2, 0.1, 0.3]},
    "exponential noise, of mean 1": {"plant.noise": {"kind": "expon"}},
    "sine of period 50": {"controller.reference": sine(period=50)},
    "step from 0 to 4": {"controller.reference": {"kind": "step", "after": 4, "start": 5000}},
    "constant, 1σ from the threshold": {"controller.reference": 2},
    "constant, 3σ from the threshold": {"controller.reference": 4},
    "constant, 10σ from the threshold": {"controller.reference": 11},
    "inputs and outputs × 1,000": scaled(1e3, 1),
    "inputs and outputs / 1,000": scaled(1e-3, 1),
    "θ and outputs × 1,000": scaled(1e3, 1e3),
    "θ and outputs / 1,000": scaled(1e-3, 1e-3),
}


def measure(name, changes, **options):
    """Each run's J in noise variances, and the number that diverged."""
    result = cpssim.run(cpssim.load_scenario(name).replace(changes), **options)
    costs = result.runs["tracking_cost"] / result.manifest["cells"][0]["noise_variance"]
    return costs, int(result.summary["diverged"].item())


def example_3(options):
    print_head("Estimator", "p, q", "`limit`", "Median J", "J ≤ 1.5", "Worst J", "Diverged")
    for estimator, (p, q), limit in itertools.product(ESTIMATORS[:2], ATTACKS, (10, None)):
        changes = {"estimator.kind": estimator, "attacker.p": p, "attacker.q": q}
        costs, diverged = measure("example3", changes | {"controller.limit": limit}, **options)
        setting = f"`{estimator}`", f"{p}, {q}", limit or "default"
        found = f"{costs.median():.3f}", f"{(costs <= 1.5).mean():.2%}", f"{costs.max():.2f}"
        print_row(*setting, *found, diverged)


def other_problems(options):
    print_head("Problem", *(f"`{estimator}`" for estimator in ESTIMATORS))
    for name, changes in PROBLEMS.items():
        cells = []
        for estimator in ESTIMATORS:
            costs, diverged = measure(
                "tracking", changes | {"estimator.kind": estimator}, **options
            )
            median = f"{costs.median():,.{2 if costs.median() < 100 else 0}f}"
            cells.append(f"{median} ({diverged / len(costs):.0%})" if diverged else median)
        print_row(name, *cells)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for name, default in (("--runs", 2000), ("--seed", 1), ("--workers", None)):
        parser.add_argument(name, type=int, default=default)
    options = vars(parser.parse_args())
    warnings.simplefilter("ignore", CpssimWarning)  # the tables count the diverged runs
    example_3(options)
    print("\nMedian J / σ², and in brackets the share of runs that diverged:")
    other_problems(options | {"runs": max(options["runs"] // FEWER_RUNS, 2)})


if __name__ == "__main__":
    main()
