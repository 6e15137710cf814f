"""The audit of a log that has the readings, with or without their flags."""

from dataclasses import replace

import numpy as np
import pandas as pd

from cpssim.audit.outcome import AuditOptions, Outcome, Progress, rate_fields
from cpssim.audit.readings.contradictions import contradictions, sides
from cpssim.audit.readings.examination import Examination
from cpssim.audit.shortfall import unread_share
from cpssim.audit.table import Table
from cpssim.audit.telltales import flag_like
from cpssim.errors import counted
from cpssim.logs.notes import listed, quoted

_TWIN, _MOST_ROWS = 0.999, 100_000  # a correlation


def audit_readings(whole: Table, options: AuditOptions, progress: Progress) -> Outcome:
    assert options.limit is not None and whole.readings is not None
    limit, table = options.limit, whole.audited()
    notes: list[str] = []
    examined = Examination(_without_twins(whole, notes), limit, options.lags, options.seed)
    examined.run(lambda share: progress(0.95 * share, "predicting the readings"))
    own = slice(len(table.target))
    readings, over, hidden = examined.readings[own], examined.over[own], examined.hidden[own]
    unread, findings = np.isnan(readings), examined.findings
    reported = np.where(unread, np.nan, readings > limit)
    rates: list[tuple[float, float, float] | None] = [None, None]
    if options.flag:
        reported, classes = table.target, sides(table, readings, limit, examined.resolution)
        findings += contradictions(table, *classes)
        hidden[classes[0] & (reported == 0)] = 1.0
        wrong = [reported[rows] == flag for flag, rows in enumerate(classes)]
        rates = [(one.mean(),) * 3 if len(one) else None for one in wrong]
    foreseen = examined.prediction.values[own]
    fields = {
        **rate_fields("p", rates[0]),
        **rate_fields("q", rates[1]),
        "value": options.value,
        "limit": limit,
        "rows_fitted": len(examined.prediction.sound),
        "readings": {
            "skill": round(examined.prediction.skill, 4),
            "least_depth": round(examined.scatter.least_depth(len(readings) // 10 + 1), 4),
            "longest_record": int(np.bincount(table.series(), ~unread).max()),
        },
        "unread_share": unread_share(table, unread, foreseen),
    }
    if flags := flag_like(replace(table, target=readings), readings > limit):
        notes.append(
            f"Used as a signal, but raised only over the limit: {listed(flags)}. "
            "A log's own flag would vouch for a falsified reading, so give it as --flag."
        )
    low, high = np.nanmin(whole.readings), np.nanmax(whole.readings)
    if not low - (high - low) < limit < high + (high - low):
        notes.append(f"The readings, {low:g} to {high:g}, are far from the limit. Check its unit.")
    if brief := sorted(examined.brief, key=lambda one: -len(one.rows)):
        places = table.places[brief[0].rows] + 1
        notes.append(
            f"Passed over {counted(len(brief), 'short spell')} that may be no more than a "
            f"service or a glitch. The longest is {brief[0].kind}, in rows {places.min():,} to "
            f"{places.max():,}."
        )
    if (codes := examined.codes[own]).any():
        values = [f"{value:g}" for value in np.unique(whole.readings[own][codes])]
        notes.append(
            f"Column {quoted(str(options.value))}: took {listed(values)} in "
            f"{counted(int(codes.sum()), 'row')} for a sensor's code, as while it warms up, and "
            "not for a reading."
        )
    fields["notes"] = notes
    columns = {"value": whole.readings[own], "predicted": foreseen.round(6)}
    return Outcome(
        fields, reported, over, np.where(reported == 0, hidden, np.nan), findings, None, columns
    )


def _without_twins(table: Table, notes: list[str]) -> Table:
    """A column that is the reading in other units would vouch for any falsified reading."""
    rows = slice(None, None, len(table.values) // _MOST_ROWS + 1)
    assert table.readings is not None
    with np.errstate(all="ignore"):
        likeness = pd.DataFrame(table.values[rows]).corrwith(pd.Series(table.readings[rows]))
    twins = (likeness.abs() > _TWIN).to_numpy()
    if not twins.any():
        return table
    names = [name for name, twin in zip(table.names, twins, strict=True) if twin]
    notes.append(f"Not used as signals, because they repeat the reading: {listed(names)}.")
    return replace(table, values=np.where(twins, 0.0, table.values))
