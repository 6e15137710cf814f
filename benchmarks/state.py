"""Measure the filters of a state, the watermark, and the time of a step.

Usage: python benchmarks/state.py [--runs 500] [--seed 1] [--workers N]
"""

import argparse
import functools
import sys
import warnings
from pathlib import Path

import numpy as np
from rounds import ratio, seconds_of, take_turns

import cpssim

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from state_plants import PENDULUM, PLANTS, TANKS, Bursts, riccati_value, scalar

STEPS, ROUNDS = 5000, 9
ATTACKS = {
    "None": None,
    "15% flipped": {"p": 0.15, "q": 0.15},
    "Bursts inverted": Bursts("invert"),
    "Bursts dropped": Bursts("drop"),
    "Bursts flipped by a coin": Bursts("garble"),
    "Bursts with one slot of each pair inverted": Bursts("blind"),
}
DEFENCES = {"`soi`": {"estimator": "soi"}, "`filter`": {"insertion": "covert"}}


def print_row(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def error_in_words(row, value):
    median = f"{row.state_mse_median / value:.3g}" if np.isfinite(row.state_mse_median) else ""
    return f"{median} {f'({row.divergence_rate:.1%})' if row.diverged else ''}".strip()


def errors(study):
    print("The median state_mse over the Riccati value, and the share of runs that diverge.\n")
    print_row("Attack", *(f"{plant}, {defence}" for plant in PLANTS for defence in DEFENCES))
    for name, attacker in ATTACKS.items():
        share = 2 / np.pi * (0.49 if isinstance(attacker, dict) else 1)
        cells = (
            error_in_words(
                study(plant=plant, attacker=attacker, **defence).summary.iloc[0],
                riccati_value(plant, share),
            )
            for plant in PLANTS.values()
            for defence in DEFENCES.values()
        )
        print_row(name, *cells)
    for kind in ("soi", "filter"):
        row = study(plant=scalar(1.25), estimator=kind).summary.iloc[0]
        print(f"\na = 1.25, no probes, {kind}: {error_in_words(row, riccati_value(scalar(1.25)))}")


def replays(study):
    for watermark in (0.5, 0.0):
        tables = {"plant": TANKS, "sensor": {"watermark": watermark}, "detectors": "residual"}
        delays = study(attacker={"kind": "replay", "start": 1001}, **tables).runs.alarm_step - 1001
        print(
            f"\nWatermark {watermark}: a replay is found within 300 steps in "
            f"{delays.between(0, 299).mean():.1%} of runs, after a median of {delays.median():g}. "
            f"With no attack, {study(**tables).summary.false_alarm_rate[0]:.1%} alarm."
        )


def speed():
    quickstart = cpssim.load_scenario("quickstart").replace(runs=50)
    pendulum = cpssim.Scenario(plant=PENDULUM, steps=quickstart.steps, runs=50)
    studies = {
        "quickstart": quickstart,
        "The linear pendulum": pendulum,
        "Under covert, with 15% flipped": pendulum.replace(
            insertion="covert", attacker=ATTACKS["15% flipped"]
        ),
        "Under covert, with inverted bursts": pendulum.replace(
            insertion="covert", attacker=Bursts()
        ),
    }
    works = {name: functools.partial(cpssim.run, one, workers=1) for name, one in studies.items()}
    for work in works.values():
        work()
    times = take_turns({n: functools.partial(seconds_of, w) for n, w in works.items()}, ROUNDS)
    for name in list(studies)[1:]:
        print(f"\n{name}: {ratio(times[name], times['quickstart']):.2f} times quickstart's time")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=500)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--workers", type=int)
    options = parser.parse_args()
    warnings.simplefilter("ignore", cpssim.CpssimWarning)

    def study(**tables):
        scenario = cpssim.Scenario(**tables, steps=STEPS, runs=options.runs, seed=options.seed)
        return cpssim.run(scenario, workers=options.workers)

    errors(study)
    replays(study)
    speed()


if __name__ == "__main__":
    main()
