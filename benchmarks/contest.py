"""Measure the contest of attackers and defences on Example 1 with `joint`.

Usage: python benchmarks/contest.py [SEED]
"""

import math
import sys
import warnings

import numpy as np

import cpssim

RUNS, QUIET_RUNS = 200, 1000
RATES = {"p": 0.2, "q": 0.3}
LEVEL = 0.01
DETECTORS = ("change", "consistency", "blinding")
JOINT = {"kind": "joint", "initial": [1.0, 1.0], "bounds": [-6.0, 6.0]}
SEED = int(sys.argv[1]) if len(sys.argv) > 1 else 1


def study(attacker, insertion, runs=RUNS, estimator=JOINT):
    scenario = cpssim.load_scenario("example1").replace(
        attacker=attacker,
        insertion={"kind": insertion},
        estimator=estimator,
        detectors=[{"kind": kind, "false_alarm": LEVEL} for kind in DETECTORS],
    )
    return cpssim.run(scenario, runs=runs, seed=SEED).summary.iloc[0]


def sparing(knows):
    return {"kind": "probe-aware", "knows": knows, **RATES}


def ratio(attacked, even):
    """The ratio of two mean squared errors with its standard error, as text."""
    value = attacked.mse / even.mse
    error = value * math.hypot(attacked.mse_se / attacked.mse, even.mse_se / even.mse)
    return f"{attacked.mse:.3g} / {even.mse:.3g} = {value:.3g} ± {error:.2g}"


def errors():
    for insertion in ("periodic", "random"):
        even = study(RATES, insertion)
        for knows in ("timing", "schedule", "traffic"):
            words = ratio(study(sparing(knows), insertion), even)
            yield f"error, by {knows} under {insertion}", words
    timing = study(sparing("timing"), "covert")
    even = study({name: rate / 2 for name, rate in RATES.items()}, "covert")
    words = ratio(timing, even)
    words += f", at {timing.bits_flipped:.0f} and {even.bits_flipped:.0f} flips"
    yield "error, by timing under covert", words


def catches():
    steer = {"kind": "steer", "target": [2.3, -0.77]}
    for name, attacker, insertion in (
        ("probe sparing under periodic", sparing("timing"), "periodic"),
        ("steer under covert", steer, "covert"),
        ("steer and flips under covert", [steer | {"target": [2.4, -0.8]}, RATES], "covert"),
    ):
        cell = study(attacker, insertion)
        moved = np.hypot(cell.theta_1 - 3, cell.theta_2 + 1)
        words = f"{cell.detection_rate_2:.1%}, median delay {cell.detection_delay_median_2:.0f}"
        words += f", θ̂ moved by {moved:.2f}"
        yield f"consistency, {name}", words


def false_alarms():
    for insertion in ("periodic", "random", "covert"):
        for name, attacker in (("no attacker", "none"), ("flip", RATES)):
            cell = study(attacker, insertion, QUIET_RUNS)
            shares = [cell[f"false_alarm_rate_{i + 1}"] for i in range(len(DETECTORS))]
            words = ", ".join(f"{kind} {x:.1%}" for kind, x in zip(DETECTORS, shares, strict=True))
            yield f"false alarms, {name} under {insertion}", words


def step_in_p():
    step = {"kind": "step", "before": 0.1, "after": 0.4, "start": 10_000}
    attacker, forgetful = {"kind": "schedule", "p": step, "q": 0.3}, JOINT | {"forgetting": 0.9995}
    cell = study(attacker, "periodic", estimator=forgetful)
    delay = cell.detection_delay_median_1
    words = f"{cell.detection_rate_1:.1%}, median delay {delay:.0f}"
    yield "change, step in p", words
    words = ratio(cell, study({"p": 0.4, "q": 0.3}, "periodic", estimator=forgetful))
    words += f", p̂ = {cell.p_hat:.3f}"
    yield "error with forgetting, against p = 0.4 throughout", words


def main():
    warnings.simplefilter("ignore", cpssim.CpssimWarning)
    for figures in (errors, catches, false_alarms, step_in_p):
        for name, words in figures():
            print(f"{name}: {words}", flush=True)


if __name__ == "__main__":
    main()
