"""Small scenarios whose numbers no release may change, under the paper's two estimators.

`project/format1/seeds/runs.csv` holds what commit 6c5c042 gave for them. It is never rewritten.
"""

import itertools

BASE = {"steps": 700, "runs": 2, "seed": 20, "sensor": {"threshold": 1.0}}
PLANT = {"theta": [3.0, -1.0]}
FLIP = {"kind": "flip", "p": 0.2, "q": 0.3}
STEER = {"kind": "steer", "target": [1.5, 0.5], "budget": 0.25}
SINE = {"kind": "sine", "amplitude": 0.1, "mean": 0.2, "period": 90}
TRACK = {"kind": "track", "reference": {"kind": "sine", "amplitude": 4.0, "period": 300}}
ESTIMATORS = {
    "gradient": {"kind": "gradient", "beta": 20.0, "bounds": [-6.0, 6.0]},
    "newton": {"kind": "newton", "bounds": {"radius": 6.0}},
}
INSERTIONS = ("none", "periodic", "random", "covert")
ATTACKERS = {
    "none": "none",
    "flip": FLIP,
    "window": FLIP | {"start": 101, "stop": 400},
    "schedule": {"kind": "schedule", "p": SINE, "q": {"kind": "step", "after": 0.3, "start": 200}},
    "burst": {"kind": "burst", "p": 0.4, "q": 0.3, "mean_on": 20, "mean_off": 30},
    **{
        knows: {"kind": "probe-aware", "knows": knows, "p": 0.2, "q": 0.3, "probe_p": 0.05}
        for knows in ("timing", "schedule", "traffic")
    },
    "steer": STEER,
    "late steer": STEER | {"start": 150, "budget": 1.0},
    "drop": {"kind": "drop", "rate": 0.3},
    "delay": {"kind": "delay", "steps": 3, "start": 50},
    "replay": {"kind": "replay", "steps": 40, "start": 300},
    "stuck": {"kind": "stuck", "value": 1, "start": 500},
    "several": [{"kind": "drop", "rate": 0.1}, STEER, FLIP, {"kind": "delay", "start": 600}],
}


def network(sensors, *links, **others):
    tables = [{"from": source, "to": target, **keys} for source, target, keys in links]
    relays = sorted({table["to"] for table in tables} - {"centre"})
    return {"sensors": sensors, "relays": relays, "links": tables, **others}


def chain(length):
    nodes = ["a", *(f"r{i}" for i in range(length - 1)), "centre"]
    return [(source, target, {}) for source, target in itertools.pairwise(nodes)]


MIXED = ["a", {"name": "b", "threshold": -1.0, "insertion": "covert"}, {"name": "c"}]
NETWORKS = {
    "lossy": network(["a"], ("a", "centre", {"loss": 0.2, "attacker": FLIP})),
    "late": network(["a"], ("a", "centre", {"delay": 2.5, "attacker": STEER})),
    "star": network(MIXED, *((name, "centre", {"attacker": FLIP}) for name in "abc")),
    "relayed": network(
        MIXED, ("a", "r", {}), ("b", "r", {}), ("r", "centre", {}), ("c", "centre", {})
    ),
    "ties": network(
        [*MIXED, "d"],
        ("a", "r", {"delay": 0.5}),
        ("b", "r", {"delay": 1}),
        ("r", "centre", {"delay": 0.5, "attacker": ATTACKERS["burst"]}),
        ("c", "centre", {}),
        ("d", "centre", {"delay": 1}),
    ),
    "fine jitter": network(
        MIXED, ("a", "centre", {"jitter": 0.002}), ("b", "centre", {}), ("c", "centre", {})
    ),
    "jitter": network(
        MIXED,
        ("a", "r", {"jitter": 5, "loss": 0.1}),
        ("b", "r", {"delay": 2, "jitter": 3}),
        ("r", "centre", {"jitter": 1, "attacker": [STEER, ATTACKERS["replay"]]}),
        ("c", "centre", {"delay": 900, "attacker": ATTACKERS["traffic"]}),
    ),
    "long": network(["a", "b"], *chain(35), ("b", "centre", {"attacker": FLIP})),
    "uplink": network(["a"], ("a", "centre", {"attacker": FLIP}), uplink={"delay": 3}),
}
OTHERS = {
    "track": {"controller": TRACK, "attacker": FLIP},
    "past inputs": {"controller": {"std": 2.0, "decay": 0.1, "mean": 0.3, "past_inputs": "random"}},
    "two inputs": {"plant": {"theta": [[1.0, 0.5], [-1.0, 0.2]], "offset": 0.5}, "attacker": FLIP},
    "drifting": {
        "plant": {"theta": [SINE, -1.0], "noise": {"kind": "logistic", "scale": SINE}},
        "attacker": STEER,
    },
    "linear": {"plant": {"numerator": [1.0, 0.0], "denominator": [1.0, -0.3], "offset": 0.5}},
    "known": {"attacker": ATTACKERS["schedule"], "estimator": {"rates": "known"}},
    "safe input": {
        "attacker": ATTACKERS["stuck"] | {"start": 300},
        "detectors": [{"kind": "change"}, {"kind": "blinding"}],
        "controller": {"safe_input": 0.2},
    },
}


def situations():
    for (name, attacker), insertion in itertools.product(ATTACKERS.items(), INSERTIONS):
        yield f"{name} under {insertion}", {"attacker": attacker, "insertion": insertion}
    for insertion in ("periodic", "covert"):
        for name, table in NETWORKS.items():
            yield f"{name} network under {insertion}", {"network": table, "insertion": insertion}
        for name in ("jitter", "uplink"):
            tables = {"network": NETWORKS[name], "insertion": insertion, "controller": TRACK}
            yield f"track on {name} network under {insertion}", tables
        for name, tables in OTHERS.items():
            yield f"{name} with {insertion}", tables | {"insertion": insertion}


CASES = {
    f"{kind}, {name}": {**BASE, "plant": PLANT, **tables}
    | {"estimator": estimator | tables.get("estimator", {})}
    for name, tables in situations()
    for kind, estimator in ESTIMATORS.items()
}
