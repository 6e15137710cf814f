"""What an audit found, and where: the list that an inspector acts on."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cpssim.audit.table import Table, as_text
from cpssim.numerics.arrays import Floats, Integers

COLUMNS = (
    *("kind", "group", "first_row", "last_row", "hidden", "evidence", "rows", "detail"),
    *("file", "first_line", "last_line", "first_time", "last_time"),
)
LEAST_HIDDEN = 10.0
"""The exceedances that a lead must hide."""
_LEAST_PROVEN = 2.0  # the same for evidence
_LEAST_SHARE, _ENOUGH = 0.025, 1000.0  # of its vehicle's exceedances, and a count


@dataclass(frozen=True, eq=False)
class Finding:
    kind: str
    rows: Integers
    """Its places in the table, rising."""
    hidden: float
    """The exceedances that it is estimated to hide."""
    evidence: bool
    """Whether it carries a verdict. If not, it is a lead."""
    detail: str
    is_stretch: bool = True
    strength: float | None = None
    """What ranks it, if not `hidden`."""
    is_false: bool = False
    """Whether its values were plainly not measured there. If it hides none, it is still a lead."""


def that_matter(table: Table, findings: Sequence[Finding], reported: Floats) -> list[Finding]:
    """Those that hide enough, together with the others of their kind in the same vehicle."""
    series = table.series()
    totals, pooled = np.bincount(series, np.nan_to_num(reported)), defaultdict[Any, float](float)
    keys = [(one.kind, one.evidence, *series[one.rows[[0, -1]]]) for one in findings]
    for key, one in zip(keys, findings, strict=True):
        pooled[key] += one.hidden
    kept = []
    for key, one in zip(keys, findings, strict=True):
        hidden, (first, last) = pooled[key], series[one.rows[[0, -1]]]
        share = _LEAST_SHARE * (totals[first : last + 1].sum() + hidden)
        needed = _LEAST_PROVEN if one.evidence else np.clip(share, LEAST_HIDDEN, _ENOUGH)
        if hidden >= needed or one.kind == "contradiction":
            kept.append(one)
        elif one.is_false:
            kept.append(replace(one, evidence=False))
    return kept


def strongest_first(findings: Sequence[Finding]) -> list[Finding]:
    def rank(one: Finding) -> tuple[bool, float, int]:
        return one.evidence, one.hidden if one.strength is None else one.strength, len(one.rows)

    return sorted(findings, key=rank, reverse=True)


def group_of(table: Table, rows: Integers) -> str | None:
    """The vehicle or file of `rows`, if they have just one and the log tells them apart."""
    first, last = table.groups[rows[[0, -1]]]
    named = len(table.group_names) > 1 or "group" in table.origin
    return table.group_names[first] if named and first == last else None


def described(table: Table, finding: Finding) -> dict[str, Any]:
    """Its entry in the manifest. Rows are numbered as in rows.csv, so a vehicle's stretch may have
    other vehicles' rows within it.
    """
    places = table.places[finding.rows]
    entry: dict[str, Any] = dict.fromkeys(COLUMNS) | {
        "kind": finding.kind,
        "group": group_of(table, finding.rows),
        "hidden": round(finding.hidden),
        "evidence": bool(finding.evidence),
        "rows": len(places),
        "detail": finding.detail,
    }
    if finding.is_stretch:
        ends = {"first": int(places.min()), "last": int(places.max())}
        files = dict.fromkeys(str(table.origin["file"].iat[place]) for place in ends.values())
        entry["file"] = " to ".join(files)
        for (end, place), in_time in zip(ends.items(), places[[0, -1]], strict=True):
            entry[f"{end}_row"] = place + 1
            entry[f"{end}_line"] = int(table.origin["line"].iat[place])
            if "time" in table.origin:
                time = table.origin["time"].iat[in_time]
                entry[f"{end}_time"] = None if pd.isna(time) else as_text(time)
    return entry


def findings_table(entries: Sequence[dict[str, Any]]) -> pd.DataFrame:
    table = pd.DataFrame(list(entries), columns=list(COLUMNS))
    table.insert(0, "finding", np.arange(1, len(table) + 1))
    ends = [f"{end}_{unit}" for end in ("first", "last") for unit in ("row", "line")]
    return table.astype(dict.fromkeys(ends, "Int64"))


def finding_of_each_row(count: int, findings: Sequence[Finding]) -> np.ndarray:
    """The number, from 1, of the strongest finding that holds a row; NaN for none."""
    numbers = np.full(count, np.nan)
    for number in range(len(findings), 0, -1):
        numbers[findings[number - 1].rows] = number
    return numbers
