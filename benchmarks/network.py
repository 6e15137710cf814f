"""Measure the accuracy and the cost of networks, and of linear and recorded plants.

Usage: python benchmarks/network.py [DATA_FOLDER]

DATA_FOLDER holds diesel_engine/bench_502.csv (doi:10.5281/zenodo.16902579). Without it, the
figures for that log are left out.
"""

import functools
import sys
import warnings
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
from rounds import seconds_of, take_turns
from scipy import signal
from threadpoolctl import threadpool_limits

import cpssim
from cpssim.studies.statistics.summary import step_agreement

BASE = {"plant": {"theta": [3.0, -1.0]}, "sensor": {"threshold": 1.0}, "insertion": "periodic"}
FLIP = {"p": 0.2, "q": 0.3}
SENSORS = (25, 50, 100, 200)
SENSORS_A_RELAY = 5
ROUNDS = 5


def run(**tables):
    return cpssim.run(cpssim.Scenario(**BASE | tables), workers=1, trace=tables["runs"] == 1)


def chain(*links):
    nodes = ["sensor", *range(len(links) - 1), "centre"]
    return nx.DiGraph(zip(nodes, nodes[1:], links, strict=False))


def composition():
    first, second = {"p": 0.1, "q": 0.35}, {"p": 0.3, "q": 0.05}
    runs = run(network=chain({"attacker": first}, {"attacker": second}), runs=20).runs
    for rate, other in ("pq", "qp"):
        expected = first[rate] * (1 - second[other]) + (1 - first[rate]) * second[rate]
        mean, error = runs[f"{rate}_hat"].mean(), runs[f"{rate}_hat"].sem()
        measured = f"{mean:.4f} ± {error:.4f}, and {expected:.4f} in theory"
        yield f"Two attacked links: {rate}", measured


def delay():
    prompt, late = (
        run(network=chain({"attacker": FLIP, "delay": steps}), runs=4).runs.filter(like="theta")
        for steps in (0, 50)
    )
    change = (late - prompt).abs().max(axis=None)
    yield "A delay of 50 steps: change in θ̂", f"{change:.1g}"


def fusion(runs=300, steps=4_000):
    graph = nx.DiGraph([(name, "centre") for name in "abcd"])
    bound = run(network=graph, steps=steps, runs=2).summary["mse_bound"][0]
    graph.add_edge("e", "centre", attacker={"p": 0.5, "q": 0.5})
    five = run(network=graph, steps=steps, runs=runs).summary.iloc[0]
    ratio, right = five["mse"] / bound, five["links_right"]
    measured = f"{ratio:.2f} ± {five['mse_se'] / bound:.2f}"
    yield "One of five blinded: error over the bound of four", measured
    yield "One of five blinded: right link named", f"{right:.1%}"


def linear():
    system = signal.lti([1, 3], [1, 2, 5]).to_ss().to_discrete(0.1)
    trace = run(
        plant={"system": system, "noise": {"std": 1e-20}}, runs=1, estimator="gradient"
    ).trace
    error = np.abs(trace["y"] - signal.dlsim(system, trace["u"].to_numpy(float))[1][:, 0]).max()
    yield "linear: largest difference from dlsim", f"{error:.1g}"


def diesel(folder):
    file = Path(folder) / "diesel_engine" / "bench_502.csv"
    *inputs, output = pd.read_csv(file, nrows=0).columns
    plant = {"file": file, "inputs": inputs, "output": output}
    result = run(plant=plant, sensor=None, attacker=FLIP, estimator={"order": 20}, runs=10)
    cell = result.manifest["cells"][0]
    cosines, ratios = step_agreement(cell, result.runs)
    measured = f"{cosines.mean():.3f}, at worst {cosines.min():.3f}"
    yield "Diesel: cosine of the step responses", measured
    yield "Diesel: their size over that of least squares", f"{ratios.mean():.1f}"
    terms = [f"theta_{number + 1}" for number in range(np.size(cell["response"]))]
    errors = result.runs[[f"{term}_se" for term in terms]].to_numpy()
    ratio = np.median(errors) / np.median(result.runs[terms].abs())
    yield "Diesel: median standard error over median term", f"{ratio:.2f}"
    ratio = np.median(errors / result.runs[terms].std().to_numpy())
    yield "Diesel: standard error over the spread between runs", f"{ratio:.2f}"


def tree(sensors):
    graph = nx.DiGraph()
    for sensor in range(sensors):
        relay = f"relay {sensor // SENSORS_A_RELAY}"
        graph.add_edge(f"sensor {sensor}", relay, loss=0.01)
        graph.add_edge(relay, "centre", delay=1, jitter=1)
    graph.edges["relay 0", "centre"]["attacker"] = FLIP
    return graph


def scaling(steps=5_000, runs=4):
    """CPU time from reading the graph to the table of links. Small networks are repeated, so that
    all turns are about as long.
    """

    def seconds_for(graph, repeats):
        def study():
            scenario = cpssim.Scenario(**BASE, network=graph, steps=steps, runs=runs)
            assert len(cpssim.run(scenario, workers=1).links) == len(graph.edges)

        return np.mean([seconds_of(study) for _ in range(repeats)])

    graphs = {sensors: tree(sensors) for sensors in SENSORS}
    turns = {n: functools.partial(seconds_for, graphs[n], SENSORS[-1] // n) for n in SENSORS}
    turns[SENSORS[-1]]()  # compiles
    seconds = np.array([*take_turns(turns, ROUNDS).values()])
    links = [len(graph.edges) for graph in graphs.values()]
    for sensors, count, rounds in zip(SENSORS, links, seconds, strict=True):
        each = f"{np.median(rounds) / (count * steps * runs) * 1e6:.2f} µs a link and step"
        yield f"{sensors} sensors, {count} links", each
    power = np.median(np.polyfit(np.log(links), np.log(seconds), 1)[0])
    yield "Time grows as links to the power", f"{power:.2f}"


def main(folder=None):
    measures = [composition(), delay(), fusion(), linear(), scaling()]
    measures += [diesel(folder)] if folder else []
    print("| What | Measured |\n|---|---|")
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        for what, measured in (row for rows in measures for row in rows):
            print(f"| {what} | {measured} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
