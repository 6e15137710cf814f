"""The audit of a log that has the readings, with or without their flags."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cpssim.audit.findings import Finding, described, that_matter
from cpssim.audit.outcome import AuditOptions, Outcome, Progress, rate_fields
from cpssim.audit.readings.derived import derived_signals
from cpssim.audit.readings.examination import Examination
from cpssim.audit.scanning import by_unit, running_totals
from cpssim.audit.table import Table
from cpssim.errors import counted
from cpssim.logs.notes import listed, quoted
from cpssim.numerics.arrays import Flags, Floats

_GAP, _GAP_SHARE = 50, 0.02  # rows, and of a series: nearer contradictions are one finding
_LEAST_LEVELS = 4  # with fewer, the step between them is no rounding


def audit_readings(whole: Table, options: AuditOptions, progress: Progress) -> Outcome:
    assert options.limit is not None
    limit, table = options.limit, whole.audited()
    notes: list[str] = []
    derived = derived_signals(whole, str(options.value), limit)
    if derived:
        notes.append(
            f"Not used as signals, because they seem computed from the reading, and would vouch "
            f"for a false one: {listed(derived)}. If one is the log's flag, give it as --flag."
        )
    assert whole.readings is not None
    examined = Examination(whole, derived, limit, options.lags, options.seed)
    examined.run(lambda share: progress(0.95 * share, "predicting the readings"))
    own = slice(len(table.target))
    readings, over, hidden = examined.readings[own], examined.over[own], examined.hidden[own]
    unread, findings = np.isnan(readings), examined.findings
    reported = np.where(unread, np.nan, readings > limit)
    rates: list[tuple[float, float, float] | None] = [None, None]
    if options.flag:
        reported, classes = table.target, _sides(table, readings, limit, examined.resolution)
        findings += _contradictions(table, *classes)
        hidden[classes[0] & (reported == 0)] = 1.0
        wrong = [reported[rows] == flag for flag, rows in enumerate(classes)]
        rates = [(one.mean(),) * 3 if len(one) else None for one in wrong]
    prediction, expected = examined.prediction, examined.prediction.values[own]
    least_depth = examined.scatter.least_depth(int((~unread).sum()) // 10 + 1)
    least_drop = least_depth * prediction.sizes[prediction.clean].mean()
    fields = {
        **rate_fields("p", rates[0]),
        **rate_fields("q", rates[1]),
        "value": options.value,
        "limit": limit,
        "rows_fitted": len(examined.prediction.clean),
        "readings": {
            "skill": round(examined.prediction.skill, 4),
            "least_drop": float(f"{least_drop:.4g}"),
            "deviation": float(f"{prediction.spread:.4g}"),
            "least_depth": round(least_drop / (np.abs(expected).mean() or 1), 4),
            "longest_record": int(examined.lengths.max()),
        },
        "derived_signals": derived,
    }
    low, high = np.nanmin(whole.readings), np.nanmax(whole.readings)
    if not low - (high - low) < limit < high + (high - low):
        notes.append(f"The readings, {low:g} to {high:g}, are far from the limit. Check its unit.")
    if (codes := examined.codes[own]).any():
        values = [f"{value:g}" for value in np.unique(whole.readings[own][codes])]
        notes.append(
            f"Column {quoted(str(options.value))}: took {listed(values)} in "
            f"{counted(int(codes.sum()), 'row')} for a sensor's code, as while it warms up, and "
            "not for a reading."
        )
    if drifts := that_matter(whole, examined.drifts, examined.exceeds):
        drift = described(whole, replace(max(drifts, key=lambda one: one.hidden), is_stretch=True))
        notes.append(
            f"Taken for a drift, since other rows stray nearly as far: rows {drift['first_row']:,} "
            f"to {drift['last_row']:,} ({drift['detail']})."
        )
    fields["notes"] = notes
    columns = {"value": whole.readings[own], "predicted": expected.round(6)}
    hidden = np.where(reported == 0, hidden, np.nan)
    return Outcome(
        fields, reported, over, hidden, findings, examined.coverage, expected, None, columns
    )


def _sides(table: Table, readings: Floats, limit: float, resolution: float) -> tuple[Flags, Flags]:
    """The flagged rows whose reading is over the limit, and under it, be it rounded or cut."""
    few_levels = resolution * _LEAST_LEVELS > np.ptp(np.nan_to_num(readings, nan=limit))
    known, step = ~np.isnan(table.target), 0.0 if few_levels else 0.999 * resolution
    return known & (readings > limit + step / 2), known & (readings < limit - step)


def _contradictions(table: Table, over: Flags, under: Flags) -> Iterator[Finding]:
    series = table.series()
    sizes = np.bincount(series)
    for side, flag, words in ((over, 0, "over"), (under, 1, "under")):
        agreeing = running_totals(side & (table.target != flag))
        for rows in by_unit(np.flatnonzero(side & (table.target == flag)), series):
            far = np.diff(rows) > max(_GAP, _GAP_SHARE * sizes[series[rows[0]]])
            for near in np.split(rows, np.flatnonzero(far & (np.diff(agreeing[rows]) > 0)) + 1):
                reported = "as over" if flag else "as compliant"
                detail = f"{counted(len(near), 'reading')} {words} the limit, reported {reported}"
                yield Finding("contradiction", near, (1 - flag) * len(near), True, detail)
