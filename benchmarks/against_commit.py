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

from rounds import print_row, ratio, seconds_of, take_turns

ROOT = Path(__file__).parents[1]
ROUNDS, WARM_ROUNDS, COLD_ROUNDS = 9, 7, 3
STEER = {"kind": "steer", "target": [2.3, -0.77]}
ORDER_3 = {"plant.theta": [3.0, -1.0, 0.5], "estimator.initial": [1.0, 1.0, 1.0]}
# The scenario, its changes, the engine, the runs now and then, and the target for now / then.
STUDIES = {
    "steer": ("example1", {"attacker": STEER}, "auto", 100, 4, 1 / 30),
    "five_sensors": ("five_sensors", {}, "auto", 20, 20, 1 / 15),
    "gradient at order 3": ("example1", ORDER_3, "auto", 200, 200, 1.4),
    "joint": ("example1", {"estimator.kind": "joint"}, "auto", 120, 120, 1.4),
    "tracking": ("tracking", {}, "auto", 80, 80, 1.4),
    "gradient, on events": ("example1", {}, "events", 2, 2, 1.5),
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
        for name, (*study, runs_now, runs_then, most) in STUDIES.items():
            if only in name:
                turns = {"now": functools.partial(ask, now, *study, runs_now)}
                turns["then"] = functools.partial(ask, then, *study, runs_then)
                take_turns(turns, 1)  # compiles
                yield f"{name}, ns a step", take_turns(turns, ROUNDS), most


def quickstart(checkout, cold):
    with tempfile.TemporaryDirectory() as folder:
        variables = environment(checkout, **({"NUMBA_CACHE_DIR": folder} if cold else {}))
        command = [sys.executable, "-m", "cpssim", "run", "quickstart"]
        began = time.perf_counter()
        subprocess.run(command, cwd=folder, env=variables, check=True, capture_output=True)
        return time.perf_counter() - began


def commands(checkouts, only):
    for cache, rounds, most in (("a warm", WARM_ROUNDS, 0.7), ("an empty", COLD_ROUNDS, 0.6)):
        if only in (name := f"quickstart with {cache} cache, seconds"):
            for checkout in checkouts:
                quickstart(checkout, cold=False)
            turns = {
                when: functools.partial(quickstart, checkout, cache == "an empty")
                for when, checkout in zip(("now", "then"), checkouts, strict=True)
            }
            yield name, take_turns(turns, rounds), most


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", nargs="?", default="6c5c042", help="or a checkout's folder")
    parser.add_argument("--only", default="", help="a word in the names of the rows to measure")
    given, missed = parser.parse_args(), False
    with tempfile.TemporaryDirectory() as folder:
        earlier = Path(given.commit).resolve()
        if not earlier.is_dir():
            archive = subprocess.check_output(["git", "archive", given.commit], cwd=ROOT)
            with tarfile.open(fileobj=io.BytesIO(archive)) as files:
                files.extractall(earlier := folder, filter="data")
        print("| Study | Now | Then | Measured | Target | Met |\n" + "|---" * 6 + "|")
        for rows in (studies, commands):
            for name, times, most in rows((ROOT, earlier), given.only):
                shown = [f"{statistics.median(rounds):,.1f}" for rounds in times.values()]
                missed |= print_row(name, *shown, value=ratio(*times.values()), most=most)
    return int(missed)


if __name__ == "__main__":
    sys.exit(serve() if sys.argv[1:] == ["--serve"] else main())
