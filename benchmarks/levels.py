"""Measure sensors of several levels and event triggers, and the time of a step.

Usage: python benchmarks/levels.py [--runs 1000] [--seed 1] [--workers N] [--only WORD]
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
from state_plants import PLANTS, riccati_value, scalar

ROUNDS = 9
MAX = {2: 0.6366, 3: 0.8098, 4: 0.8825, 8: 0.9655}  # the efficiencies of Max (1960)
FIXED, ADAPTIVE = {"thresholds": [-3.0, 0.5, 2.0]}, {"levels": 4}
EXAMPLE = cpssim.load_scenario("quickstart")


@cpssim.compiled
class OnePlace(cpssim.Attacker):
    """Flips most bits in one place of the word, while the input is positive."""

    def __init__(self, place=0):
        self.place = place

    def tamper(self, message, rng):
        aimed = message.place == self.place and message.regressor[0] > 0
        return message.bit ^ (aimed and rng.random() < 0.8)


def print_row(name, row):
    bound = f"{row.mse / row.mse_bound:.3f} ± {row.mse_se / row.mse_bound:.3f} times the bound, "
    print(
        f"{name}: error {row.mse:.3g} ± {row.mse_se:.1g}, {bound * bool(row.mse_bound > 0)}"
        f"coverage {row.coverage:.1%}, {row.communication_rate:.4f} packets a step",
        flush=True,
    )


def efficiencies(study):
    steps = 5000
    level = cpssim.Scenario(
        plant={"theta": [3.0]}, controller={"kind": "excite", "mean": 1.0, "std": 0.0}, steps=steps
    )
    for levels, best in MAX.items():
        row = study(level.replace(sensor={"levels": levels})).summary.iloc[0]
        found = 1 / (steps * row.mse)
        print(
            f"{levels} levels: efficiency {found:.3f} ± {found * row.mse_se / row.mse:.3f}", end=""
        )
        print(f" (Max: {best}), coverage {row.coverage:.1%}", flush=True)


def flips(study):
    for name, sensor in (("fixed", FIXED), ("adaptive", ADAPTIVE)):
        for code in ("gray", "binary", "thermometer"):
            scenario = EXAMPLE.replace(sensor=sensor | {"code": code})
            print_row(f"joint, {name}, {code}", study(scenario).summary.iloc[0])


def one_place(study):
    for name, sensor in (("fixed", FIXED), ("adaptive", ADAPTIVE)):
        for place in (0, 1):
            for kind in ("joint", "robust"):
                tables = {"attacker": OnePlace(place), "insertion": "covert", "estimator": kind}
                row = study(EXAMPLE.replace(sensor=sensor, steps=10000, **tables)).summary.iloc[0]
                print_row(f"{kind}, {name}, place {place} attacked", row)


def triggers(study):
    clean = EXAMPLE.replace(attacker=None, insertion=None)
    always = study(clean).runs[["theta_1", "theta_2"]]
    for trigger in ("prediction", "difference"):
        result = study(clean.replace({"sensor.event_trigger": trigger}))
        same = result.runs[always.columns].equals(always)
        print_row(f"{trigger}, clean; the same estimates: {same}", result.summary.iloc[0])
    attack = [{"kind": "drop", "rate": 0.4}, {"kind": "inject", "rate": 0.05}]
    jammed = EXAMPLE.replace({"sensor.event_trigger": "prediction"}, attacker=attack)
    print_row("prediction, 40% lost and 5% injected", study(jammed).summary.iloc[0])


def filters(study):
    for name, plant in {"a = 0.9": scalar(0.9), **PLANTS}.items():
        row = study(cpssim.Scenario(plant=plant, sensor=ADAPTIVE, steps=5000)).summary.iloc[0]
        over = row.state_mse_median / riccati_value(plant, MAX[4])
        print(f"filter, {name}: {over:.3f} times the Riccati value, {row.diverged:g} diverge")


def speed(study):
    few = EXAMPLE.replace(runs=20)
    covert = few.replace(insertion="covert", estimator="robust")
    pendulum = cpssim.Scenario(plant=PLANTS["pendulum"], steps=few.steps, runs=20)
    pairs = {
        "joint, fixed": (few, FIXED),
        "joint, adaptive": (few.replace(sensor="adaptive"), ADAPTIVE),
        "gradient": (few.replace(estimator="gradient"), FIXED),
        "robust": (covert, FIXED),
        "filter": (pendulum, ADAPTIVE),
    }
    for name, (one, sensor) in pairs.items():
        both = one, one.replace(sensor=sensor)
        works = [functools.partial(cpssim.run, scenario, workers=1) for scenario in both]
        for work in works:
            work()
        timed = {i: functools.partial(seconds_of, work) for i, work in enumerate(works)}
        times = take_turns(timed, ROUNDS)
        each = 1e9 * np.median(times[0]) / (one.runs * one.steps)
        print(f"{name}: {ratio(times[1], times[0]):.2f} times one bit's {each:.0f} ns")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--workers", type=int)
    parser.add_argument("--only", default="", help="a part of the name of the groups to measure")
    options = parser.parse_args()
    warnings.simplefilter("ignore", cpssim.CpssimWarning)
    study = functools.partial(
        cpssim.run, runs=options.runs, seed=options.seed, workers=options.workers
    )
    for group in (efficiencies, flips, one_place, triggers, filters, speed):
        if options.only in group.__name__:
            group(study)


if __name__ == "__main__":
    main()
