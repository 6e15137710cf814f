"""The audit's verdict on many logs and limits, with honest flags and at p = 0.3.

Run: python benchmarks/audit_verdicts.py [DATA] [--seed N]

Without DATA (see docs/audit-results.md), the logs are the synthetic ones of the tests.
"""

import argparse
import runpy
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from cpssim.audit.auditing import AuditOptions, audit
from cpssim.audit.model import falsify
from cpssim.audit.table import Roles, Table, table_of
from cpssim.logs import Log, read_log

REFERENCES = ["CO(GT)", "NMHC(GT)", "C6H6(GT)", "NOx(GT)", "NO2(GT)"]
# The files, the column that makes the flag, and the other emissions, which are no signals.
PUBLIC = [
    ("diesel_engine/*", "nox_ppm", []),
    ("uci_gas_turbine/*", "NOX", ["CO"]),
    ("uci_gas_turbine/*", "CO", ["NOX"]),
    ("uci_air_quality/*", "NOx(GT)", REFERENCES),
    ("obd_kit/*", "Air Flow Rate from Mass Flow Sensor", []),
]
SHARES_OVER = (0.1, 0.5)


def public_logs(data: Path, cases=PUBLIC) -> Iterator[tuple[str, Table]]:
    for files, value, ignore in cases:
        logs = [read_log(path, missing=["-200"]) for path in sorted(data.glob(f"{files}.csv"))]
        table = table_of(logs, Roles(value, ignore=ignore), Log.numbers)
        yield f"{files.removesuffix('/*')} {value}", table


def synthetic_logs(seed: int) -> Iterator[tuple[str, Table]]:
    logs = runpy.run_path(str(Path(__file__).parent.parent / "tests" / "synthetic_logs.py"))
    for kind in (*logs["UNPREDICTABLE"], *logs["PREDICTABLE"]):
        yield kind.__name__, logs["value_table"](logs["frame_of"](kind, 6000, seed=seed))


def verdict(table: Table, share: float, p: float, rng: np.random.Generator) -> dict[str, object]:
    flags = falsify(table.target > np.nanquantile(table.target, 1 - share), p, 0.0, rng)
    reported = replace(table, target=np.where(np.isnan(table.target), np.nan, flags))
    found = audit(reported, AuditOptions("flag")).summary
    low, high = found["p_interval"]
    return {
        "p": p,
        "tampering": found["verdict"] == "tampering",
        "p_error": round(abs(found["p"] - p), 3),
        "covered": low <= p <= high,
        "strength": max(found["evidence"]["hiding"], found["evidence"]["raising"]),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, nargs="?")
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    rng, results = np.random.default_rng([arguments.seed, 1]), []
    for name, table in (
        public_logs(arguments.data) if arguments.data else synthetic_logs(arguments.seed)
    ):
        for share in SHARES_OVER:
            for p in (0.0, 0.3):
                results.append(verdict(table, share, p, rng))
                print(f"{name}, {share:.0%} over: {results[-1]}", flush=True)
    totals = {"tampering": ["count", "sum"], "covered": "sum", "p_error": ["median", "max"]}
    print(pd.DataFrame(results).groupby("p").agg(totals))


if __name__ == "__main__":
    main()
