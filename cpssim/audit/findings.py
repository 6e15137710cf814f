"""What an audit found, and where: the list that an inspector acts on."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cpssim.audit.table import Table, as_text
from cpssim.numerics.arrays import Integers

COLUMNS = (
    *("kind", "group", "first_row", "last_row", "hidden", "evidence", "rows", "detail"),
    *("file", "first_line", "last_line", "first_time", "last_time"),
)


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


def strongest_first(findings: Sequence[Finding]) -> list[Finding]:
    def rank(one: Finding) -> tuple[bool, float, int]:
        return one.evidence, one.hidden if one.strength is None else one.strength, len(one.rows)

    return sorted(findings, key=rank, reverse=True)


def described(table: Table, finding: Finding) -> dict[str, Any]:
    """Rows are numbered as in rows.csv, so a vehicle's stretch may have others' rows within it."""
    groups, places = table.groups[finding.rows], table.places[finding.rows]
    one_group = groups[0] == groups[-1] and (len(table.group_names) > 1 or "group" in table.origin)
    entry: dict[str, Any] = dict.fromkeys(COLUMNS) | {
        "kind": finding.kind,
        "group": table.group_names[groups[0]] if one_group else None,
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
