"""The audit against cheats that last a stretch of a public log, and on those logs as they are.

Run: python benchmarks/audit_cheats.py DATA [MEASURE ...] [--draws 20] [--seed 1]

DATA is described in docs/audit-results.md. The measures are honest, honest_flags, readings, elusive
and flags. A draw takes a stretch of 10% to 20% of the rows in a random place, and
a limit that puts 10% to 50% of the rows over.
"""

import argparse
from collections import Counter, defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from accuracy import print_head, print_row
from audit_verdicts import PUBLIC, public_logs
from threadpoolctl import threadpool_limits

from cpssim.audit.auditing import AuditOptions, audit

CHEATED = ("diesel_engine nox_ppm", "uci_gas_turbine NOX")
FURTHER = [
    ("bosch_engine/run_06", "nox", []),
    ("bosch_engine/run_21", "nox", []),
    ("obd_carobd/*", "ENGINE_LOAD", []),
    *((f"uci_gas_turbine/gt_{year}", "NOX", ["CO"]) for year in range(2011, 2016)),
]
SHORT = ("uci_air_quality", "obd_kit", "bosch_engine/run_21", "uci_gas_turbine/gt_2011", "diesel")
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


def honest(logs, draws, rng, audited=of_readings):
    print_head("Honest log", "50% over", "25% over", "10% over")
    words = []
    for name, table in logs.items():
        limits = np.nanquantile(table.target, [0.5, 0.75, 0.9])
        words += [word(audited(table, table.target, limit)) for limit in limits]
        print_row(name, *words[-3:])
    print(dict(Counter(words)))


def honest_flags(logs, draws, rng):
    honest(logs, draws, rng, lambda table, values, limit: of_flags(table, values > limit))


def elusive_cheats(table, rows, limit, rng):
    """Each cheat's name, signals and readings. The load is the signal most like the reading."""
    signals, values, row = table.values, table.target, np.arange(len(table.target))
    zero = min(np.nanmin(values), 0)
    lowered, inside = zero + 0.7 * (values - zero), np.isin(row, rows)
    likeness = pd.DataFrame(signals).corrwith(pd.Series(values))
    load = signals[:, likeness.abs().idxmax()] * np.sign(likeness[likeness.abs().idxmax()])
    in_stretch, period = np.where(inside, lowered, values), rng.integers(60, 300)
    yield "low", signals, in_stretch
    mass = (in_stretch - zero) * (0.3 + pd.Series(load).rank(pct=True))
    yield "low, with a mass flow", np.column_stack([signals, mass]), in_stretch
    yield "low, with blank signals", np.where(inside[:, None], np.nan, signals), in_stretch
    yield "low in spells", signals, np.where(row % period < period / 5, lowered, values)
    high = load > np.nanquantile(load, rng.uniform(0.75, 0.9))
    yield "low at high load", signals, np.where(high, lowered, values)
    compliant = np.flatnonzero((values <= limit) & (values >= np.nanquantile(values, 0.2)))
    held = np.where(inside, rng.choice(compliant), row)
    yield "logger frozen", signals[held], values[held]
    yield "frozen, on every tenth row", signals, np.where(row % 10, np.nan, values[held])
    copied = np.where(inside, replayed(row, rows, limit, rng)[(row - rows[0]) % len(rows)], row)
    yield "whole rows replayed", signals[copied], values[copied]
    sums = pd.Series(values).rolling(30, 20).mean()
    short, (to, source) = values.copy(), (sums[rows].idxmax(), sums[30 : rows[0]].idxmin())
    short[to - 29 : to + 1] = values[source - 29 : source + 1]
    yield "30 readings replayed", signals, short
    yield "logger at zero", np.where(inside[:, None], 0, signals), np.where(inside, 0, values)
    trimmed = np.where(values > limit, zero + 0.8 * (values - zero), values)
    yield "exceedances × 0.8", signals, trimmed
    yield "exceedances × 0.8, in a stretch", signals, np.where(inside, trimmed, values)
    both = np.column_stack([signals, values])
    noise = 0.05 * np.nanstd(both, axis=0) * rng.normal(size=both.shape)
    noisy = both[copied] + inside[:, None] * noise
    yield "readings replayed with noise", signals, noisy[:, -1]
    yield "whole rows replayed with noise", noisy[:, :-1], noisy[:, -1]


def elusive(logs, draws, rng):
    """A tenth of the draws, in the first 8,000 rows of each of five logs."""
    words = defaultdict(Counter)
    for name in (name for name in logs if name.startswith(SHORT)):
        table = replace(logs[name], trusted=np.arange(len(logs[name].target)) >= 8000).audited()
        for _ in range(max(draws // 10, 1)):
            rows, limit = draw(table.target, rng, first=0.1)
            for cheat, signals, values in elusive_cheats(table, rows, limit, rng):
                names = [*table.names, "added"][: signals.shape[1]]
                summary = of_readings(replace(table, names=names, values=signals), values, limit)
                words[cheat][word(summary)] += 1
    print_head("Cheat", "`tampering`", "Inconclusive", "All-clear")
    for cheat, counts in words.items():
        print_row(
            cheat, *(str(counts[one]) for one in ("tampering", "inconclusive", "no evidence"))
        )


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
    measures = {one.__name__: one for one in (honest, honest_flags, readings, elusive, flags)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("measures", nargs="*", default=[*measures])
    parser.add_argument("--draws", type=int, default=20)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    logs = dict(public_logs(options.data, PUBLIC + FURTHER))
    with threadpool_limits(1):
        for name in options.measures:
            measures[name](logs, options.draws, np.random.default_rng(options.seed))


if __name__ == "__main__":
    main()
