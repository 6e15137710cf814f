"""The time and memory of a whole `cpssim audit`, from the CSV file to the report, at two sizes.

Run: python benchmarks/audit_scale.py [TRUCKS ...]     (each has 1,400 rows; default: 100 1000)
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

# In a process of its own, since a child's peak of memory starts from its parent's.
WRITE = """
import sys
from cpssim.audit import fleet
frame, _ = fleet.synthetic_fleet(trucks=int(sys.argv[1]))
frame.to_csv(sys.argv[2], index=False)
"""
COLUMNS = ["--flag", "over_limit", "--group", "truck", "--time", "time_s"]
WAYS = {"flags": ["--ignore", "nox_ppm"], "readings": ["--value", "nox_ppm", "--limit", "200"]}


def measure(trucks: str, folder: Path, way: str) -> float:
    log = folder / f"{trucks}.csv"
    if not log.exists():
        subprocess.run([sys.executable, "-c", WRITE, trucks, log], check=True)
    command = [sys.executable, "-m", "cpssim", "audit", log, *COLUMNS, *WAYS[way], "--json"]
    began = time.perf_counter()
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE) as child:
        found = json.load(child.stdout)
        usage = os.wait4(child.pid, 0)[2]
    seconds = usage.ru_utime + usage.ru_stime
    megabytes = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    print(
        f"{found['rows']:>9,} rows: {seconds:.1f} s of CPU, {time.perf_counter() - began:.1f} s "
        f"elapsed, {megabytes:,.0f} MB; {found['verdict']}, {found['groups_with_evidence']} trucks"
    )
    return seconds


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for way in WAYS:
            times = [measure(one, Path(scratch), way) for one in sys.argv[1:] or ["100", "1000"]]
            print(
                f"With {way}, the last took {times[-1] / times[0]:.1f} times as long as the first."
            )
