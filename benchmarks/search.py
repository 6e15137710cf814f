"""Measure the searches: against the built-in attackers, against `robust`'s intervals, and a grid.

Usage: python benchmarks/search.py [harm] [coverage] [anytime] [grid] [--seed 1]
"""

import argparse
import warnings

import numpy as np
from accuracy import print_head, print_row
from robust import Dropping

import cpssim

BUDGETS = (0.1, 0.2, 0.3)
TARGETS = ([2.5, -1.0], [1.5, 0.5], [0.0, 0.0], [-3.0, 1.0], [6.0, -2.0], [-6.0, 6.0])


def rivals(steps):
    """The arena's attackers, at this length, and more late inversions and targets of `steer`."""
    arena = cpssim.load_scenario("arena")
    attackers = arena.to_dict()["sweep"]["attacker"]
    for attacker in attackers:
        if "start" in attacker:
            attacker["start"] = attacker["start"] * steps // arena.steps
    late = [{"p": 1.0, "q": 1.0, "start": round((1 - share) * steps)} for share in BUDGETS]
    return [*attackers, *late, *({"kind": "steer", "target": target} for target in TARGETS)]


def harm(seed):
    """The searched error, over that of the best built-in attacker that knows as much."""
    scenario = cpssim.load_scenario("worst_attack").replace(seed=seed)
    searched = cpssim.run(scenario).summary
    axes = scenario.to_dict()["sweep"]
    del axes["knowledge"]
    axes["defence"] = [
        {name: value for name, value in one.items() if not name.startswith(("attacker", "search"))}
        for one in axes["defence"]
    ]
    fixed = scenario.replace(search=None, sweep=axes | {"attacker": rivals(scenario.steps)})
    listed = cpssim.run(fixed, runs=20).summary
    print_head("Defence", "Attacker", *(f"Budget {budget:.0%}" for budget in BUDGETS))
    for (defence, knows), rows in searched.groupby(["defence", "knowledge"], sort=False):
        others = listed[listed["defence"] == defence]
        if knows == "outsider":
            others = others[~others["attacker"].str.startswith(("steer", "flexible"))]
        best = others.groupby("attacker.budget")["mse"].max().to_numpy()
        pairs = zip(rows["mse"], best, strict=True)
        print_row(defence, knows, *(f"{ours:.3g} ({theirs:.3g})" for ours, theirs in pairs))


def coverage(seed):
    """The least coverage that an insider's search finds under `robust`."""
    scenario = cpssim.load_scenario("worst_attack")
    tables = scenario.to_dict()
    ranges = tables["search"]["vary"] | tables["sweep"]["knowledge"][1]["search"]["vary"]
    ranges |= {"attacker.half_p": [-1.5, 1.5], "attacker.side": [-3.0, 3.0]}
    changes = {"estimator": "robust", "insertion": "covert", "steps": 20_000, "runs": 1000}
    changes["search"] = {"minimise": "coverage", "vary": ranges, "trials": 150, "runs": 40}
    changes["sweep"] = {"sensor.kind": ["fixed", "adaptive"], "attacker.budget": list(BUDGETS)}
    summary = cpssim.run(scenario.replace(changes), seed=seed).summary
    print_head("Sensor", *(f"Budget {budget:.0%}" for budget in BUDGETS))
    for kind, rows in summary.groupby("sensor.kind", sort=False):
        pairs = zip(rows["coverage"], rows["mse"], strict=True)
        print_row(kind, *(f"{share:.1%} (error {error:.2g})" for share, error in pairs))


def anytime(seed):
    """The least coverage of the anytime intervals, for a search that may drop, flip and cut."""
    ranges = {"reach": [0.0, 9.0], "chance": [0.0, 0.5], "score": [1.0, 5.0], "cut": [20, 20_000]}
    ranges = {f"attacker.{name}": ends for name, ends in ranges.items()}
    search = {"minimise": "coverage_anytime", "vary": ranges, "trials": 150, "runs": 40}
    scenario = cpssim.load_scenario("quickstart").replace(
        attacker=Dropping, estimator="robust", insertion="covert", search=search
    )
    sweep = {"sensor.kind": ["fixed", "adaptive"]}
    summary = cpssim.run(scenario.replace(sweep=sweep), seed=seed, runs=1000).summary
    print_head("Sensor", "Anytime", "Usual", *ranges)
    for _, row in summary.iterrows():
        shares = (f"{row[name]:.1%}" for name in ("coverage_anytime", "coverage"))
        print_row(row["sensor.kind"], *shares, *(f"{row[name]:.3g}" for name in ranges))


def grid(seed):
    """A search of the bound, over the best of a grid, for ten seeds."""
    example = cpssim.load_scenario("example1").replace(estimator="joint", runs=8)
    counts = example.replace(insertion={"kind": "random", "period": 80}, controller={"std": 0.4})
    counts = counts.replace({"sensor.threshold": 0.0, "attacker.p": 0.1})
    rates = np.linspace(0, 0.45, 31).round(3).tolist()
    cases = {
        "The worst (p, q), for 6,000 flips": (
            example,
            {"attacker.p": rates, "attacker.q": rates},
            ("maximise", "bits_flipped", 6000),
        ),
        "The best probe counts, for a quarter of the steps": (
            counts,
            {"insertion.zeros": list(range(1, 41)), "insertion.ones": list(range(1, 41))},
            ("minimise", "probes_per_measurement", 0.25),
        ),
    }
    print_head("Search", "Best of the grid", "Searched, over ten seeds")
    for label, (scenario, axes, (aim, column, limit)) in cases.items():
        table = cpssim.run(scenario.replace(sweep=axes), runs=2).summary
        best = table["mse_bound"][table[column] <= limit].agg(aim[:3])
        search = {aim: "mse_bound", "keep": {column: {"at_most": limit}}}
        search["vary"] = {name: [values[0], values[-1]] for name, values in axes.items()}
        seeds = {"seed": list(range(seed, seed + 10))}
        found = cpssim.run(scenario.replace(search=search, sweep=seeds)).summary["mse_bound"]
        print_row(label, f"{best:.5f}", f"{found.min():.5f} to {found.max():.5f}")


def main():
    measures = {one.__name__: one for one in (harm, coverage, anytime, grid)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("measures", nargs="*", default=[*measures])
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    warnings.simplefilter("ignore", cpssim.CpssimWarning)
    for name in options.measures:
        measures[name](options.seed)


if __name__ == "__main__":
    main()
