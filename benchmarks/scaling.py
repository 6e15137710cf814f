"""How a study scales with workers, steps and runs. Needs two idle cores, and Linux or macOS.

Usage: python benchmarks/scaling.py
"""

import functools
import json
import resource
import subprocess
import sys
import time

from rounds import ratio, take_turns

ROUNDS = 3
STEPS = 20_000
# The runs that take each engine ten to twenty seconds on one core.
RUNS = {"compiled": 6000, "events": 50}
USUAL_RUNS = {"compiled": 300, "events": 2}


def measure(engine, steps, runs, workers):
    """In a process of its own: warm up, wait for the word, run Example 1, and print the cost."""
    import cpssim

    cpssim.run("example1", steps=100, runs=2, engine=engine, workers=1)
    print(flush=True)
    input()
    began = time.perf_counter()
    cpssim.run("example1", steps=steps, runs=runs, engine=engine, workers=workers)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(json.dumps([time.perf_counter() - began, peak]))


def together(*studies):
    """The seconds and the peak memory of the slowest of some studies that start at one moment."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    commands = [[sys.executable, __file__, json.dumps(study)] for study in studies]
    processes = [subprocess.Popen(command, **pipes) for command in commands]
    for process in processes:
        process.stdout.readline()
    for process in processes:
        print(file=process.stdin, flush=True)
    return max(json.loads(process.communicate()[0]) for process in processes)


def ratios_to_first(*contenders):
    """For the seconds and then the memory, each later contender's ratio to the first."""
    turns = {i: functools.partial(together, *studies) for i, studies in enumerate(contenders)}
    first, *others = (
        list(zip(*costs, strict=True)) for costs in take_turns(turns, ROUNDS).values()
    )
    return [ratio(other[which], first[which]) for which in (0, 1) for other in others]


def main():
    print("| Engine | Two workers / two processes | Time, 10 × steps | Time, 10 × runs ", end="")
    print("| Memory, 10 × steps | Memory, 10 × runs |\n" + "|---" * 6 + "|")
    for engine, runs in RUNS.items():
        apart, shared = [(engine, STEPS, runs // 2, 1)] * 2, [(engine, STEPS, runs, 2)]
        usual = USUAL_RUNS[engine]
        sizes = (STEPS, usual), (10 * STEPS, usual), (STEPS, 10 * usual)
        ratios = ratios_to_first(apart, shared)[:1]
        ratios += ratios_to_first(*([(engine, *size, 1)] for size in sizes))
        print(f"| {engine} | " + " | ".join(f"{one:.2f}" for one in ratios) + " |", flush=True)


if __name__ == "__main__":
    measure(*json.loads(sys.argv[1])) if sys.argv[1:] else main()
