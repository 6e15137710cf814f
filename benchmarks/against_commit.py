"""Time this checkout beside an earlier commit, on one core and from the command line.

Usage: python benchmarks/against_commit.py [COMMIT] [--only WORD]
"""

import argparse
import functools
import io
import json
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from pathlib import Path

from rounds import ratio, seconds_of, take_turns

ROOT = Path(__file__).parents[1]
ROUNDS, WARM_ROUNDS, COLD_ROUNDS = 9, 7, 3
STEER = {"kind": "steer", "target": [2.3, -0.77]}
COVERT = {"insertion": "covert"}
# The scenario, its changes, the engine, and the runs.
STUDIES = {
    "gradient": ("example1", {}, "auto", 100),
    "gradient, 200 steps": ("example1", {"steps": 200}, "auto", 300),
    "gradient, covert": ("example1", COVERT, "auto", 80),
    "joint": ("quickstart", {}, "auto", 60),
    "joint at order 20": ("quickstart", {"plant.theta": [0.3] * 20}, "auto", 10),
    "robust": ("quickstart", COVERT | {"estimator": "robust"}, "auto", 25),
    "steer": ("example1", {"attacker": STEER}, "auto", 80),
    "tracking": ("tracking", {}, "auto", 40),
    "five_sensors": ("five_sensors", {}, "auto", 16),
    "gradient, on events": ("example1", {"steps": 5000}, "events", 2),
    "five_sensors, on events": ("five_sensors", {"steps": 1000}, "events", 2),
}


def serve():
    """In a process of its own: run each study that is asked for, and print its ns a step."""
    import cpssim

    warnings.simplefilter("ignore", cpssim.CpssimWarning)
    for line in sys.stdin:
        name, changes, engine, runs = json.loads(line)
        scenario = cpssim.load_scenario(name).replace(changes)
        work = functools.partial(cpssim.run, scenario, engine=engine, runs=runs, workers=1)
        print(seconds_of(work) / (runs * scenario.steps) * 1e9, flush=True)


def environment(checkout, **others):
    return os.environ | {"PYTHONPATH": str(checkout), "PYTHONDONTWRITEBYTECODE": ""} | others


def ask(server, *study):
    print(json.dumps(study), file=server.stdin, flush=True)
    return float(server.stdout.readline())


def studies(checkouts, only):
    options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    command = [sys.executable, __file__, "--serve"]
    now, then = (
        subprocess.Popen(command, env=environment(one, OMP_NUM_THREADS="1"), **options)
        for one in checkouts
    )
    with now, then:
        for name, study in STUDIES.items():
            if only in name:
                turns = {"now": functools.partial(ask, now, *study)}
                turns["then"] = functools.partial(ask, then, *study)
                take_turns(turns, 1)  # compiles
                yield f"{name}, ns a step", take_turns(turns, ROUNDS)


def seconds_for(checkout, folder, cache, *arguments):
    variables = environment(checkout, **({"NUMBA_CACHE_DIR": str(cache)} if cache else {}))
    command, began = [sys.executable, *arguments], time.perf_counter()
    subprocess.run(command, cwd=folder, env=variables, check=True, capture_output=True)
    return time.perf_counter() - began


def quickstart(checkout, cache=None):
    with tempfile.TemporaryDirectory() as folder:
        return seconds_for(checkout, folder, cache, "-m", "cpssim", "run", "quickstart")


def first_use(checkout):
    """The seconds of quickstart with an empty cache, and then of the README's example."""
    example = (ROOT / "README.md").read_text("utf-8").split("```python")[1].split("```")[0]
    with tempfile.TemporaryDirectory() as cache:
        return quickstart(checkout, cache), seconds_for(checkout, cache, cache, "-c", example)


def commands(checkouts, only):
    both = dict(zip(("now", "then"), checkouts, strict=True))
    if only in (name := "quickstart with a warm cache, seconds"):
        turns = {when: functools.partial(quickstart, one) for when, one in both.items()}
        take_turns(turns, 1)
        yield name, take_turns(turns, WARM_ROUNDS)
    names = "first use: quickstart, seconds", "first use: the README's example, seconds"
    if any(only in name for name in names):
        turns = {when: functools.partial(first_use, one) for when, one in both.items()}
        times = take_turns(turns, COLD_ROUNDS)
        for place, name in enumerate(names):
            yield name, {when: [pair[place] for pair in pairs] for when, pairs in times.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", nargs="?", default="a28be51", help="or a checkout's folder")
    parser.add_argument("--only", default="", help="a word in the names of the rows to measure")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        earlier = Path(given.commit).resolve()
        if not earlier.is_dir():
            archive = subprocess.check_output(["git", "archive", given.commit], cwd=ROOT)
            with tarfile.open(fileobj=io.BytesIO(archive)) as files:
                files.extractall(earlier := folder, filter="data")
        print("| Study | Now | Then | Ratio |\n" + "|---" * 4 + "|")
        for rows in (studies, commands):
            for name, times in rows((ROOT, earlier), given.only):
                now, then = (f"{statistics.median(rounds):,.1f}" for rounds in times.values())
                print(f"| {name} | {now} | {then} | {ratio(*times.values()):.2f} |", flush=True)


if __name__ == "__main__":
    serve() if sys.argv[1:] == ["--serve"] else main()
