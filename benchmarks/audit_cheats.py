"""The audit against cheats that last a stretch of a public log, and on those logs as they are.

Run: python benchmarks/audit_cheats.py DATA [honest] [readings] [flags] [--draws 20] [--seed 1]

DATA is described in docs/audit-results.md. A draw takes a stretch of 10% to 20% of the rows in a
random place, and a limit that puts 10% to 50% of the rows over.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
from accuracy import print_head, print_row
from audit_verdicts import public_logs
from threadpoolctl import threadpool_limits

from cpssim.audit.auditing import AuditOptions, audit

CHEATED = ("diesel_engine nox_ppm", "uci_gas_turbine NOX")
OVERLAP = 0.7


def frozen(values, rows, limit, rng):
    return np.full(len(rows), rng.choice([values[rows[0] - 1], 0.8 * limit]))


def clipped(values, rows, limit, rng):
    return np.minimum(values[rows], limit * rng.choice([1.0, 0.97]))


def replayed(values, rows, limit, rng):
    """From earlier rows; in a loop, if there are too few of them."""
    length = min(len(rows), rows[0])
    return np.resize(values[rng.integers(rows[0] - length + 1) :][:length], len(rows))


def low(values, rows, limit, rng):
    return 0.7 * values[rows]


def draw(values, rng, first=0.02):
    length = int(rng.uniform(0.1, 0.2) * len(values))
    start = rng.integers(int(first * len(values)), len(values) - length)
    return np.arange(start, start + length), np.nanquantile(values, rng.uniform(0.5, 0.9))


def overlap(finding, rows):
    """The rows that both have, over those that either has."""
    if finding["first_row"] is None:
        return 0.0
    ends = np.array([[finding["first_row"], finding["last_row"]], rows[[0, -1]] + 1])
    return max(ends[:, 1].min() - ends[:, 0].max(), 0) / np.ptp(ends)


def of_readings(table, values, limit):
    table = replace(table, readings=values, target=np.full(len(values), np.nan))
    return audit(table, AuditOptions(None, value="value", limit=limit)).summary


def of_flags(table, flags, trusted=0):
    """The last `trusted` rows are given as honest."""
    known = np.arange(len(flags)) >= len(flags) - trusted
    flags = np.where(np.isnan(table.target), np.nan, flags)
    return audit(replace(table, target=flags, trusted=known), AuditOptions("flag")).summary


def word(summary):
    return summary["verdict"] if summary["conclusive"] else "inconclusive"


def honest(logs, draws, rng):
    print_head("Honest log", "With `--value`, at three limits", "Flags alone")
    for name, table in logs.items():
        limits = np.nanquantile(table.target, [0.5, 0.75, 0.9])
        with_values = [word(of_readings(table, table.target, limit)) for limit in limits]
        alone = [word(of_flags(table, table.target > limit)) for limit in limits]
        print_row(name, ", ".join(with_values), ", ".join(alone))


def readings(logs, draws, rng):
    print_head("Log", "Cheat", "Found", "`tampering`", "All-clear", "Hidden: estimate over truth")
    for name in CHEATED:
        table = logs[name]
        for cheat in (frozen, clipped, replayed, low):
            found, words, ratios = 0, [], []
            for _ in range(draws):
                (rows, limit), values = draw(table.target, rng), table.target.copy()
                values[rows] = cheat(values, rows, limit, rng)
                summary = of_readings(table, values, limit)
                words.append(word(summary))
                hidden = np.sum((table.target > limit) & (values <= limit))
                for one in summary["findings"]:
                    if one["kind"] == cheat.__name__ and overlap(one, rows) >= OVERLAP:
                        found += 1
                        ratios += [one["hidden"] / hidden] if hidden >= 50 else []
                        break
            spread = "{:.2f} to {:.2f}".format(*np.quantile(ratios or [np.nan], [0.1, 0.9]))
            counts = found, words.count("tampering"), words.count("no evidence")
            print_row(name, cheat.__name__, *(f"{count} of {draws}" for count in counts), spread)


def flags(logs, draws, rng):
    table, counts = logs[CHEATED[0]], np.zeros(4, int)
    trusted = len(table.target) * 2 // 5
    for _ in range(draws):
        rows, limit = draw(table.target, rng)
        over = table.target > limit
        alone = of_flags(table, over & ~np.isin(np.arange(len(over)), rows))
        first = bool(alone["findings"]) and overlap(alone["findings"][0], rows) >= OVERLAP
        rows = draw(table.target[:-trusted], rng)[0]
        judged = of_flags(table, over & ~np.isin(np.arange(len(over)), rows), trusted)
        counts += (
            first,
            word(alone) == "no evidence",
            judged["verdict"] == "tampering",
            of_flags(table, over, trusted)["verdict"] == "tampering",
        )
    print_head("The first lead", "All-clear", "`tampering` with `--trusted`", "That, if honest")
    print_row(*(f"{count} of {draws}" for count in counts))


def main():
    measures = {one.__name__: one for one in (honest, readings, flags)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("measures", nargs="*", default=[*measures])
    parser.add_argument("--draws", type=int, default=20)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    logs = dict(public_logs(options.data))
    with threadpool_limits(1):
        for name in options.measures:
            measures[name](logs, options.draws, np.random.default_rng(options.seed))


if __name__ == "__main__":
    main()
