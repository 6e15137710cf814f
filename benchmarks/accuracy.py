"""Measure the estimators' errors against the Cramér–Rao bound, and the coverage of `joint`.

Usage: python benchmarks/accuracy.py [--runs 2000] [--seed 1] [--workers N]
"""

import argparse
import math
import warnings

import numpy as np

import cpssim
from cpssim.errors import CpssimWarning

FEWER_RUNS = 4  # all but the paper's examples get this many times fewer
SHAPE = np.array([5, -4, 3, 2, -3, 2, 1, -2])


def attack(p, q):
    return {"attacker.p": p, "attacker.q": q}


def plant(order, signal, level, scale=1.0, noise="gaussian"):
    """The noiseless output's deviation is `signal` times the noise's, and the threshold is
    `level` output deviations from the mean.
    """
    theta = SHAPE[:order] * (scale * signal / np.linalg.norm(SHAPE[:order]))
    return {
        "plant": {"theta": theta.tolist(), "noise": {"kind": noise, "std": scale}},
        "sensor.threshold": scale * level * math.hypot(signal, 1),
        "controller.std": 1.0,
    }


def noise(kind, std=1.0, **shapes):
    return {"plant.noise": {"kind": kind, "std": std, **shapes}}


KNOWN, WORST = {"estimator.rates": "known"}, attack(0.3, 0.3)
EXAMPLES = {
    "1, p = 0.2, q = 0.3, known": ("example1", KNOWN),
    "1, p = 0.2, q = 0.3, probed": ("example1", {}),
    "1, p = 0.8, q = 0.9, known": ("example1", attack(0.8, 0.9) | KNOWN),
    "1, p = 0.8, q = 0.9, probed": ("example1", attack(0.8, 0.9)),
    "2, p = 0.1, q = 0.2, probed": ("example2", {}),
}
IN_RANGE = {
    "order 1, signal 6, level 0, p = q = 0.3": plant(1, 6, 0) | WORST,
    "order 4, signal 0.5, level 1.5, p = q = 0.3": plant(4, 0.5, 1.5) | WORST,
    "order 8, signal 6, level 0, p = q = 0.3": plant(8, 6, 0) | WORST,
    "order 8, signal 6, level −1.5, p = q = 0.7": plant(8, 6, -1.5) | attack(0.7, 0.7),
    "order 8, signal 6, level 1.5, p = 0.6, q = 0": plant(8, 6, 1.5) | attack(0.6, 0),
    "order 4, signal 6, level 1.5, logistic noise": plant(4, 6, 1.5, noise="logistic"),
    "order 3, signal 3, level 1, all × 1,000": plant(3, 3, 1, scale=1e3),
    "the same, all / 1,000, with bounds": plant(3, 3, 1, scale=1e-3)
    | {"estimator.bounds": [-6e-3, 6e-3]},
    "no attacker, with probes": {"attacker": None},
    "no attacker, no probes": {"attacker": None, "insertion": None},
}
BEYOND = {
    "Laplace noise": noise("laplace"),
    "Student's t noise, 3 degrees": noise("t", df=3),
    "Gumbel (skewed) noise": noise("gumbel_r"),
    "uniform noise": noise("uniform"),
    "exponential noise": noise("expon"),
    "noise deviation swinging from 0.3 to 1.7": noise(
        "gaussian", {"kind": "sine", "mean": 1.0, "amplitude": 0.7, "period": 2000}
    ),
    'no probes, `rates = "fitted"`': {"insertion": None, "estimator.rates": "fitted"},
    "1 − p − q = 0.25": attack(0.35, 0.4),
    "1 − p − q = 0.1": attack(0.45, 0.45),
    "order 2, signal 30, level 0.5": plant(2, 30, 0.5),
    "order 2, signal 30, level 0": plant(2, 30, 0),
    "C = 10 (level 2.2)": {"sensor.threshold": 10.0},
    "C = 12 (level 2.6)": {"sensor.threshold": 12.0},
    "C = 14 (level 3.1)": {"sensor.threshold": 14.0},
}


def measure(scenario, **options):
    """The mean squared error over the bound, its standard error, and the intervals' coverage."""
    result = cpssim.run(scenario, **options)
    cell, theta = result.summary.iloc[0], result.manifest["scenario"]["plant"]["theta"]
    runs, names = result.runs, [f"theta_{i + 1}" for i in range(len(theta))]
    errors = runs.reindex(columns=[f"{name}_se" for name in names]).to_numpy()
    coverage = np.mean(np.abs(runs[names].to_numpy() - theta) <= 1.96 * errors)
    return cell["mse"] / cell["mse_bound"], cell["mse_se"] / cell["mse_bound"], coverage


def print_row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_head(*names):
    print()
    print_row(*names)
    print("|---" * len(names) + "|")


def examples(options, fewer):
    print_head("Example", "`gradient`", "`newton`", "`joint`", "Its intervals cover")
    for label, (name, changes) in EXAMPLES.items():
        scenario = cpssim.load_scenario(name).replace(changes)
        papers = [
            measure(scenario.replace({"estimator.kind": kind}), **fewer)[0]
            for kind in ("gradient", "newton")
        ]
        ratio, error, coverage = measure(scenario.replace({"estimator.kind": "joint"}), **options)
        ours = f"{ratio:.2f} ± {error:.2f}", f"{coverage:.1%}"
        print_row(label, *(f"{value:.3g}" for value in papers), *ours)


def variations(title, cases, options):
    """Print the table for these changes to Example 1."""
    print_head(title, "`joint`", "Its intervals cover")
    example = cpssim.load_scenario("example1").replace(estimator={"kind": "joint"})
    for label, changes in cases.items():
        ratio, error, coverage = measure(example.replace(changes), **options)
        print_row(label, f"{ratio:.2f} ± {error:.2f}", f"{coverage:.1%}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for name, default in (("--runs", 2000), ("--seed", 1), ("--workers", None)):
        parser.add_argument(name, type=int, default=default)
    options = vars(parser.parse_args())
    fewer = options | {"runs": max(options["runs"] // FEWER_RUNS, 2)}
    warnings.simplefilter("ignore", CpssimWarning)  # the hard cases are hard on purpose
    examples(options, fewer)
    variations("Within the range", IN_RANGE, fewer)
    variations("Beyond it", BEYOND, fewer)


if __name__ == "__main__":
    main()
