"""An audit from start to finish: the verdict, and the rows, vehicles and stretches to inspect."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from cpssim.audit import findings, stored
from cpssim.audit.flags import LEAST_FLAGS, LEAST_ROWS, audit_flags
from cpssim.audit.learning import check_features
from cpssim.audit.model import check_rates
from cpssim.audit.outcome import AuditOptions, Outcome, Progress
from cpssim.audit.readings.auditing import audit_readings
from cpssim.audit.scanning import mask_of
from cpssim.audit.table import Table
from cpssim.audit.tested_rows import Untested, high_rows
from cpssim.compat import audits as earlier_audits
from cpssim.errors import InputError, counted
from cpssim.files.writing import write_csv
from cpssim.logs.notes import quoted
from cpssim.numerics.arrays import Floats

_RULED_OUT = {"p": 0.2, "q": 0.3}  # an all-clear must exclude rates above these
_LEAST_SKILL, _DROP_SEEN = 0.5, 1.5  # of the readings' variance; their deviations


@dataclass(frozen=True, eq=False)
class Audit:
    summary: dict[str, Any]
    rows: pd.DataFrame
    groups: pd.DataFrame

    def save(self, folder: Path) -> None:
        stored.write_manifest(folder, "audit", self.summary)
        write_csv(folder / "rows.csv", self.rows)
        write_csv(folder / "groups.csv", self.groups)
        write_csv(folder / "findings.csv", findings.findings_table(self.summary["findings"]))

    @classmethod
    def load(cls, folder: Path) -> Self:
        summary = stored.read_summary(folder, "audit")
        rows = stored.read_table(folder, "rows.csv", "audit", ["over_limit_probability", "suspect"])
        return cls(
            summary, rows, stored.read_table(folder, "groups.csv", "audit", ["hidden_share"])
        )


def check_audit(table: Table, options: AuditOptions) -> None:
    """Raise the errors of bad input, before any work is done."""
    check_rates(options.p, options.q, "--")
    check_features(options.features, options.lags, len(table.names))
    training, title = table.trusted, "--trusted"
    if not training.any():
        training, title = ~training, table.title
    known = table.target if table.readings is None else table.readings
    kind, usable = "flag" if table.readings is None else "reading", table.has_signals()
    values = known[training & usable & ~np.isnan(known)]
    if len(values) < LEAST_ROWS:
        raise InputError(
            f"{title}: has {counted(len(values), 'row')} with both a {kind} and signals, and an "
            f"audit needs at least {LEAST_ROWS}. Give a longer log, or several together."
        )
    if np.isnan(known[~table.trusted & usable]).all():
        raise InputError(f"{table.title}: has no row with both a {kind} and signals. Check it.")
    if table.readings is not None:
        _check_readings(title, values, options)
        if options.flag and np.isnan(table.target[~table.trusted]).all():
            raise InputError(
                f"{table.title}: column {quoted(options.flag)} is empty. Leave out --flag."
            )
        return
    for value, meaning in ((1, "over the limit"), (0, "compliant")):
        if (count := int((values == value).sum())) < LEAST_FLAGS:
            raise InputError(
                f"{title}: column {quoted(str(options.flag))} reports {counted(count, 'row')} "
                f"as {meaning}, and an audit needs at least {LEAST_FLAGS} of each class to learn "
                "from. Check that --flag names the right column, or add logs that have both."
            )


def _check_readings(title: str, values: Floats, options: AuditOptions) -> None:
    if options.limit is None or not math.isfinite(options.limit):
        raise InputError("--limit: is needed with --value. Give the reading's limit, a number.")
    if values.min() == values.max():
        raise InputError(
            f"{title}: column {quoted(str(options.value))} is {values[0]:g} in every row, so "
            "nothing can be learnt from it. Check the sensor, or give an honest log as --trusted."
        )
    if (options.p, options.q, options.features) != (None, None, "auto"):
        raise InputError(
            "--p, --q and --features: are for flags alone. With --value the flags are checked "
            "against the readings, so leave them out."
        )


def audit(whole: Table, options: AuditOptions, progress: Progress = lambda *_: None) -> Audit:
    check_audit(whole, options)
    outcome = (audit_flags if whole.readings is None else audit_readings)(whole, options, progress)
    table, fields = whole.audited(), dict(outcome.fields)
    coverage, high = outcome.coverage, high_rows(outcome.over, outcome.scores)
    found = [
        *outcome.findings,
        *coverage.missing_where_high(high, "reading" if options.value else "flag"),
    ]
    found = findings.strongest_first(findings.that_matter(table, found, outcome.reported))
    in_findings = mask_of([one.rows for one in found], len(high))
    accounts = coverage.summary(outcome.over, high, outcome.reported, in_findings)
    outcome = _without_guesses(outcome)
    rows, groups = _rows(table, outcome, found), _groups(table, outcome, found)
    tampering = fields.pop("tampering", False) or any(one.evidence for one in found)
    summary = {
        "rows": len(rows),
        "verdict": "tampering" if tampering else "no evidence",
        "conclusive": True,
        "p_covers": "flags that contradict their readings"
        if options.value
        else "hiding at random only",
        "log": table.title,
        "trusted": list(whole.origin["file"][len(rows) :].unique()),
        "reported_over": int(np.nansum(outcome.reported)),
        "hidden_rows": round(float(np.nansum(outcome.hidden))),
        "suspect_rows": int(rows["suspect"].sum()),
        "groups": len(groups),
        "groups_with_evidence": int(groups["evidence"].sum()),
        "groups_unexplained": _unexplained(groups, fields),
        "grouped_by": "group" if "group" in rows else "file",
        "evidence": None,
        **fields,
        "unread_share": round(float(coverage.blank[: len(high)][high == high.max()].mean()), 4),
        "coverage": accounts,
        "findings": [findings.described(table, one) for one in found],
        "flag": options.flag,
        "signals": table.names,
        "seed": options.seed,
        "notes": table.notes + fields.get("notes", []),
    }
    summary["conclusive"] = not reasons_of(summary)
    progress(1.0, "")
    return Audit(summary, rows, groups)


def _without_guesses(outcome: Outcome) -> Outcome:
    """What the model makes of a row with no signals is only the effect of filling its gaps."""
    blank = outcome.coverage.reasons[: len(outcome.over)] == Untested.NO_SIGNALS
    columns = dict(outcome.columns)
    if "predicted" in columns:
        columns["predicted"] = np.where(blank, np.nan, columns["predicted"])
    return replace(outcome, over=np.where(blank, np.nan, outcome.over), columns=columns)


def _unexplained(groups: pd.DataFrame, fields: dict[str, Any]) -> int:
    """How many groups fall clearly shorter than the log as a whole, with no evidence of why."""
    if len(groups) < 2 or "evidence" not in fields:
        return 0
    short = groups["hidden_share_low"] > fields["p_estimate"] + fields["evidence"]["margin"]
    return int((short & ~groups["evidence"]).sum())


def _rows(table: Table, outcome: Outcome, found: list[findings.Finding]) -> pd.DataFrame:
    order = np.argsort(table.places)
    rows = table.origin.assign(
        flag=pd.array(outcome.reported[order], dtype="Int8"),
        over_limit_probability=outcome.over[order].round(6),
        hidden_probability=outcome.hidden[order].round(6),
        suspect=outcome.hidden[order] > 0.5,
        finding=pd.array(findings.finding_of_each_row(len(order), found)[order], dtype="Int32"),
        **{name: values[order] for name, values in outcome.columns.items()},
        tested=outcome.coverage.tested[order],
        untested_reason=pd.Categorical.from_codes(
            outcome.coverage.reasons[order] - 1, [reason.words for reason in Untested]
        ),
    )
    rows.insert(0, "row", np.arange(1, len(rows) + 1))
    return rows


def _groups(table: Table, outcome: Outcome, found: list[findings.Finding]) -> pd.DataFrame:
    count = len(table.group_names)

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(table.groups, np.nan_to_num(values), count)

    over = np.where(np.isnan(outcome.reported), np.nan, outcome.over)
    reported, expected, hidden = map(total, (outcome.reported, over, outcome.hidden))
    tested = total(outcome.coverage.tested[: len(over)]).astype(int)
    expected[total(~np.isnan(over)) == 0] = np.nan
    shares = outcome.shares or {
        "hidden_share": (hidden / np.maximum(hidden + reported, 1)).round(4),
        **dict.fromkeys(("hidden_share_low", "hidden_share_high"), np.full(count, np.nan)),
        "evidence": np.zeros(count, bool),
    }
    groups = pd.DataFrame(
        {
            "group": table.group_names,
            **shares,
            "rows": np.bincount(table.groups, minlength=count),
            "reported_over": reported.astype(int),
            "expected_over": expected.round(1),
            "suspect_rows": total(outcome.hidden > 0.5).astype(int),
            "tested_rows": tested,
        }
    )
    if outcome.shares:
        # Its flags may fall on other rows than those foreseen, but that is misfit and not hiding.
        ample = (reported >= expected.round(1)) & groups["hidden_share"].notna()
        groups.loc[ample, ["hidden_share", "hidden_share_low"]] = 0.0
        groups.loc[ample, "evidence"] = False
    for finding in (one for one in found if one.evidence):
        groups.loc[np.unique(table.groups[finding.rows]), "evidence"] = True
    unjudged = (tested == 0) & ~groups["evidence"]
    groups.loc[unjudged, ["hidden_share", "hidden_share_low", "hidden_share_high"]] = np.nan
    return groups.sort_values("hidden_share", ascending=False, kind="stable", ignore_index=True)


def reasons_of(summary: dict[str, Any]) -> list[str]:
    """Why an audit without evidence is inconclusive, with the weightiest reason first.

    They follow from the stored summary alone, so that a folder of any release can be judged.
    """
    if summary["verdict"] == "tampering":
        return []
    leads, gaps = summary.get("findings", ()), gaps_that_matter(summary)
    reasons = {"circular": summary.get("signals_that_tell_the_flag")}
    if gaps and gaps[0]["could_hide"] > max((one["hidden"] for one in leads), default=0):
        reasons["untested"] = gaps
    reasons |= {"leads": leads, "untested": gaps}
    if readings := summary.get("readings"):
        coarse = readings.get("least_drop", 0) > _DROP_SEEN * readings.get("deviation", 0)
        reasons["rough"] = readings["skill"] < _LEAST_SKILL or coarse
    elif evidence := summary["evidence"]:
        levels, reached = evidence.get("two_levels"), evidence["plateau_reached"]
        wide = any(summary[f"{rate}_interval"][1] > most for rate, most in _RULED_OUT.items())
        reasons |= {"levels": levels, "reach": not reached, "open": wide and reached and not levels}
    else:
        reasons["flags"] = True
    reasons["groups"] = summary["groups_unexplained"]
    if "coverage" not in summary:
        reasons |= earlier_audits.reasons(summary)
    return [name for name, holds in reasons.items() if holds]


def gaps_that_matter(summary: dict[str, Any]) -> list[dict[str, Any]]:
    return [gap for gap in summary.get("coverage", {}).get("gaps", ()) if gap["matters"]]
