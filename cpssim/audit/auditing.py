"""An audit from start to finish: scores, the verdict, and the rows and vehicles to inspect."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from cpssim.audit import stored
from cpssim.audit.challenge import refutes, tree_scores
from cpssim.audit.crossfit import CrossFit, cross_fit
from cpssim.audit.evidence import Estimate, Evidence, weigh
from cpssim.audit.features import AUTOMATIC, Signals, signals_of
from cpssim.audit.learning import Learner, check_features
from cpssim.audit.model import chance_hidden, check_rates
from cpssim.audit.plateau import NEEDED, clues_of
from cpssim.audit.table import Table
from cpssim.audit.telltales import separating
from cpssim.errors import InputError
from cpssim.files.writing import write_csv
from cpssim.logs.notes import counted, quoted
from cpssim.numerics.arrays import Flags, Floats

Progress = Callable[[float, str], None]

_LEAST_ROWS, _LEAST_FLAGS = 100, 10
_CURVE_POINTS = 25


@dataclass(frozen=True)
class AuditOptions:
    flag: str
    features: str = "auto"
    lags: int | None = None
    p: float | None = None
    q: float | None = None
    seed: int = 0


@dataclass(frozen=True, eq=False)
class Audit:
    summary: dict[str, Any]
    rows: pd.DataFrame
    groups: pd.DataFrame

    def save(self, folder: Path) -> None:
        stored.write_manifest(folder, "audit", self.summary)
        write_csv(folder / "rows.csv", self.rows)
        write_csv(folder / "groups.csv", self.groups)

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
    flags = table.target[table.usable()]
    if len(flags) < _LEAST_ROWS:
        raise InputError(
            f"{table.title}: has {counted(len(flags), 'row')} with both a flag and signals, and an "
            f"audit needs at least {_LEAST_ROWS}. Give a longer log, or several together."
        )
    for value, meaning in ((1, "over the limit"), (0, "compliant")):
        if (count := int((flags == value).sum())) < _LEAST_FLAGS:
            raise InputError(
                f"{table.title}: column {quoted(options.flag)} reports {counted(count, 'row')} "
                f"as {meaning}, and an audit needs at least {_LEAST_FLAGS} of each class to learn "
                "from. Check that --flag names the right column, or add logs that have both."
            )


def audit(table: Table, options: AuditOptions, progress: Progress = lambda *_: None) -> Audit:
    check_audit(table, options)
    usable, flags = table.usable(), table.target
    training = np.flatnonzero(usable)
    signals = signals_of(table.values, table.starts, training)
    learner = Learner(signals, flags, options.lags, options.p, options.q, options.seed)
    kind, trial = options.features, {}
    if kind == "auto":
        trial = learner.trial(AUTOMATIC, training, lambda s: progress(0.2 * s, "choosing features"))
        kind = max(trial, key=trial.__getitem__)
    fitted = cross_fit(learner, kind, usable, lambda s: progress(0.2 + 0.5 * s, "fitting"))

    tested = _testable(table, usable)
    evidence, by_trees = _judged(table, tested, signals, fitted, progress)
    # A row that was not tested takes the rate of the last one that was.
    rates = evidence.rates[np.maximum(np.cumsum(tested) - 1, 0)]
    if options.p is not None:
        rates = np.full(len(flags), options.p)
    q = min(evidence.q.value, 0.9 * (1 - (options.p or 0))) if options.q is None else options.q
    over = fitted.calibrated(flags, rates, q)
    hidden = np.where(flags == 0, chance_hidden(over, np.minimum(rates, 1 - q), q), np.nan)
    rows = _rows(table, over, hidden)
    groups = _groups(table, tested, over, hidden, evidence)
    summary = {
        "rows": len(flags),
        **_rate_fields("p", evidence.p, options.p),
        **_rate_fields("q", evidence.q, options.q),
        "verdict": "tampering" if evidence.tampering else "no evidence",
        "log": table.title,
        "rows_fitted": len(training),
        "reported_over": int(np.nansum(flags)),
        "hidden_rows": round(float(np.nansum(hidden))),
        "suspect_rows": int(rows["suspect"].sum()),
        "groups": len(groups),
        "groups_with_evidence": int(groups["evidence"].sum()),
        "groups_unexplained": _unexplained(groups, evidence),
        "grouped_by": "group" if "group" in rows else "file",
        "evidence": _evidence_fields(evidence, flags[tested] == 1) | {"by_trees": by_trees},
        "features": kind,
        "lags": learner.reach if kind in ("lags", "transformer") else None,
        "held_out_log_likelihood": trial,
        "flag": options.flag,
        "signals": table.names,
        "signals_that_tell_the_flag": separating(table, flags == 1),
        "seed": options.seed,
        "notes": table.notes + _unused_rows_note(usable),
    }
    progress(1.0, "")
    return Audit(summary, rows, groups)


def _judged(
    table: Table, tested: Flags, signals: Signals, fitted: CrossFit, progress: Progress
) -> tuple[Evidence, bool]:
    """The evidence, and whether it rests on trees because they refuted the first model's."""
    flags = np.where(table.usable(), table.target, np.nan)

    def weighed(scores: Floats, over: Floats, start: float, span: float) -> Evidence:
        def advance(share: float) -> None:
            progress(start + span * share, "weighing the evidence")

        advance(0.0)
        clues = clues_of(scores, over, flags, table.starts)[tested]
        return weigh(clues, table.groups[tested], len(table.group_names), advance)

    evidence = weighed(fitted.scores, fitted.over, 0.7, 0.15)
    if not evidence.tampering:
        return evidence, False
    progress(0.85, "seeking a second opinion")
    scores, chances = tree_scores(signals, flags, fitted)
    if not refutes(scores[tested], flags[tested] == 1, evidence):
        return evidence, False
    return weighed(scores, chances, 0.93, 0.05), True


def _testable(table: Table, usable: Flags) -> Flags:
    """Filled gaps mislead the score at random, just as tampering does, so the test avoids them
    unless most rows have some."""
    complete = usable & table.complete()
    raised = table.target[complete].sum()
    enough = min(raised, complete.sum() - raised) >= _LEAST_FLAGS
    return complete if enough and complete.sum() >= 0.1 * usable.sum() else usable


def _unexplained(groups: pd.DataFrame, evidence: Evidence) -> int:
    """How many groups fall clearly shorter than the log as a whole, with no evidence of why."""
    short = groups["hidden_share_low"] > evidence.p.value + evidence.margin
    return int((short & ~groups["evidence"]).sum()) if len(groups) > 1 else 0


def _unused_rows_note(usable: Flags) -> list[str]:
    unused = int((~usable).sum())
    text = f"Scored, but did not learn from, {counted(unused, 'row')} with no flag or few signals."
    return [text] if unused else []


def _rate_fields(name: str, estimate: Estimate, given: float | None) -> dict[str, Any]:
    return {
        name: round(estimate.value, 4) if given is None else given,
        f"{name}_estimate": round(estimate.value, 4),
        f"{name}_interval": [round(estimate.low, 4), round(estimate.high, 4)],
        f"{name}_given": given is not None,
    }


def _evidence_fields(evidence: Evidence, flags: Flags) -> dict[str, Any]:
    parts = {"shown": evidence.shown, "rest": ~evidence.shown}
    return {
        "hiding": round(evidence.hiding, 2),
        "raising": round(evidence.raising, 2),
        "needed": NEEDED,
        "margin": round(evidence.margin, 4),
        "plateau_reached": evidence.reached,
        "scope": evidence.scope,
        "curves": {
            name: _curve(evidence.ranking[part], flags[part])
            for name, part in parts.items()
            if part.sum() >= _LEAST_FLAGS
        },
    }


def _curve(ranking: Floats, flags: Flags) -> dict[str, list[float]]:
    """Raised flags in bands of rank from the top down. Bands widen as they go, since the top of
    the ranking is what matters."""
    first = int(np.clip(flags.sum() // 15, 10, len(flags)))
    bands = np.unique(np.geomspace(first, len(flags), _CURVE_POINTS).round().astype(int))
    edges = [0]
    for edge in bands:
        if edge - edges[-1] >= first or edge == len(flags):
            edges.append(int(edge))
    raised = np.add.reduceat(flags[np.argsort(-ranking, kind="stable")].astype(int), edges[:-1])
    return {"rows": np.diff(edges).tolist(), "raised": raised.tolist()}


def _rows(table: Table, over: Floats, hidden: Floats) -> pd.DataFrame:
    order = np.argsort(table.places)
    rows = table.origin.assign(
        flag=pd.array(table.target[order], dtype="Int8"),
        over_limit_probability=over[order].round(6),
        hidden_probability=hidden[order].round(6),
        suspect=hidden[order] > 0.5,
    )
    rows.insert(0, "row", np.arange(1, len(rows) + 1))
    return rows


def _groups(
    table: Table, tested: Flags, over: Floats, hidden: Floats, evidence: Evidence
) -> pd.DataFrame:
    count, units = len(table.group_names), table.groups[tested]
    shares = evidence.shares
    rows_tested = np.bincount(units, minlength=count)
    shown = np.bincount(units, evidence.shown, count) > 0.5 * rows_tested

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(table.groups, np.nan_to_num(values), count)

    groups = pd.DataFrame(
        {
            "group": table.group_names,
            "hidden_share": np.where(rows_tested > 0, shares.estimate.round(4), np.nan),
            "hidden_share_low": shares.low.round(4),
            "hidden_share_high": shares.high.round(4),
            "evidence": shown & (shares.low > evidence.margin),
            "rows": np.bincount(table.groups, minlength=count),
            "reported_over": total(table.target).astype(int),
            "expected_over": total(over).round(1),
            "suspect_rows": total(hidden > 0.5).astype(int),
        }
    )
    return groups.sort_values("hidden_share", ascending=False, kind="stable", ignore_index=True)
