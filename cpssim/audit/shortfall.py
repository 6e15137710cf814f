"""Periods, vehicles and operating conditions with far fewer flags than the other rows predict."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cpssim.audit.findings import Finding
from cpssim.audit.scanning import best_windows, block_variance, by_unit
from cpssim.audit.table import Table
from cpssim.audit.tested_rows import TrainingRange
from cpssim.errors import counted
from cpssim.logs.notes import quoted
from cpssim.numerics.arrays import Flags, Floats, Integers

_SUREST = 0.9  # no row's flag is held to be likelier, so that a few rows of misfit cannot decide
_SOUGHT = 0.7  # the missing share whose likelihood sets a window's ends
_FAR_FEWER, _LEAST_EXPECTED = 0.4, 15.0
_LEAD, _PROOF = 8.0, 16.0  # log-likelihood ratios, tempered for serial dependence
_BEYOND_TRUSTED = 2.0  # times the strongest shortfall within the trusted logs
_MATTERS, _MATTERS_ANYWAY = 0.025, 1000.0  # missing flags: of a vehicle's expected, and a count
_NEARLY_ALL = 0.9
_WHOLE_VEHICLE = 0.85  # of its expected flags
_CUTS = np.array([0.02, 0.04, 0.07, 0.1, 0.125, 0.15, 0.2, 0.25, 0.3, 0.4])  # shares in a tail
_CONDITIONS_CHECKED, _MOST_ROWS_SORTED = 2, 200_000


class Shortfall(NamedTuple):
    rows: Integers
    expected: float
    raised: int
    ratio: float
    """The log-likelihood ratio of its own missing share against none, before tempering."""

    @property
    def missing(self) -> float:
        return 1 - self.raised / self.expected


@dataclass(frozen=True, eq=False)
class Expectation:
    """For each row of a table, its flag and the probability that an honest one is raised."""

    flags: Flags
    probabilities: Floats

    def scaled_to(self, rows: Integers) -> "Expectation":
        """Lowered by the share that `rows` leave unreported, as hiding at random does anywhere."""
        share = (self.flags[rows].sum() + 1) / (self.probabilities[rows].sum() + 1)
        return replace(self, probabilities=self.probabilities * min(share, 1.0))

    def log_ratios(self, rows: Integers, missing: float) -> Floats:
        """log P(flag | probability × (1 − missing)) − log P(flag | probability)."""
        probabilities, kept = np.minimum(self.probabilities[rows], _SUREST), max(1 - missing, 1e-3)
        return np.where(
            self.flags[rows], np.log(kept), np.log((1 - kept * probabilities) / (1 - probabilities))
        )

    def over(self, rows: Integers) -> Shortfall:
        expected, raised = max(self.probabilities[rows].sum(), 1e-9), int(self.flags[rows].sum())
        ratio = self.log_ratios(rows, max(1 - raised / expected, 0.0)).sum()
        return Shortfall(rows, float(expected), raised, float(ratio))

    def dispersion(self, rows: Integers) -> float:
        """The variance of the count of flags over long blocks, over that for independent rows."""
        if len(rows) < 2:
            return 1.0
        probabilities = np.minimum(self.probabilities[rows], _SUREST)
        variance = block_variance(self.flags[rows] - self.probabilities[rows])
        return max(variance / max(float(probabilities @ (1 - probabilities)), 1.0), 1.0)

    def windows(self, rows: Integers, units: Integers) -> list[Shortfall]:
        found = (
            self.over(series[window])
            for series in by_unit(rows, units)
            if self.probabilities[series].sum() >= _LEAST_EXPECTED
            for window in best_windows(self.log_ratios(series, _SOUGHT), _LEAD)
        )
        return [one for one in found if _is_far_fewer(one)]


def _is_far_fewer(one: Shortfall) -> bool:
    return one.expected >= _LEAST_EXPECTED and one.missing >= _FAR_FEWER


def _without(rows: Integers, found: list[Shortfall]) -> Integers:
    """The rest of `rows`; or all, if too few would be left to judge by."""
    rest = np.setdiff1d(rows, np.concatenate([rows[:0], *(one.rows for one in found)]), True)
    return rest if 4 * len(rest) > len(rows) else rows


def periods_and_vehicles(
    table: Table, expectation: Expectation, rows: Integers, trusted: Integers, noun: str = "flag"
) -> list[Finding]:
    """Among `rows`. They are judged against the `trusted` rows if there are any, and then a
    shortfall well beyond any among those is evidence.
    """
    units, proof = table.series(), np.inf
    if not len(rows):
        return []
    if len(trusted):
        own = expectation.scaled_to(trusted)
        dispersion = own.dispersion(trusted)
        strongest = max((one.ratio for one in own.windows(trusted, units)), default=0.0)
        proof = max(_PROOF, _BEYOND_TRUSTED * strongest / dispersion)
    else:
        first_look = expectation.scaled_to(rows).windows(rows, units)
        # The strongest would otherwise pass for the log's own scatter.
        top = max((one.ratio for one in first_look), default=0.0)
        rest = _without(rows, [one for one in first_look if one.ratio > top / 4])
        own = expectation.scaled_to(rest)
        dispersion = own.dispersion(rest)
    own_units, training_range = units[rows], TrainingRange(table, trusted) if len(trusted) else None
    totals = np.bincount(own_units, own.probabilities[rows])
    findings = []
    for one in own.windows(rows, units):
        unit, strength = units[one.rows[0]], one.ratio / dispersion
        matters = one.expected - one.raised >= min(_MATTERS * totals[unit], _MATTERS_ANYWAY)
        if matters and strength >= _LEAD:
            whole = "group" in table.origin and one.expected >= _WHOLE_VEHICLE * totals[unit]
            if whole:
                one = own.over(rows[slice(*own_units.searchsorted([unit, unit + 1]))])
            where = "this vehicle has " if whole else ""
            source = "the trusted logs" if len(trusted) else "the other rows"
            finding = _finding(one, where, strength, noun, source)
            if training_range and strength >= proof:
                caveat = training_range.caveat(one.rows)
                opens = (
                    own.probabilities[units.searchsorted(unit) : one.rows[0]].sum()
                    < _LEAST_EXPECTED
                )
                if opens and one.missing < _NEARLY_ALL and one.expected < totals[unit] / 2:
                    caveat += ", but only as the record begins, as with a cold engine"
                finding = replace(finding, evidence=not caveat, detail=finding.detail + caveat)
            findings.append(replace(finding, is_stretch=not whole))
    return findings


def _finding(one: Shortfall, where: str, strength: float, noun: str, source: str) -> Finding:
    detail = f"{where}{counted(one.raised, noun)}, where {source} predict {one.expected:,.0f}"
    return Finding("shortfall", one.rows, one.expected - one.raised, False, detail, True, strength)


def conditions(
    table: Table,
    pilot: Expectation,
    rows: Integers,
    refit: Callable[[Integers], Floats | None],
) -> list[Finding]:
    """Tails of one signal among `rows`. A `pilot` too stiff to learn the cheat picks them, and
    `refit` gives every row's probability by a model of the given rows alone, if they suffice.
    """
    sample = rows[:: len(rows) // _MOST_ROWS_SORTED + 1]
    picked = sorted(_tails(table, pilot, sample), reverse=True)[:_CONDITIONS_CHECKED]
    findings: list[Finding] = []
    for _, index, side, edge in picked:
        within = side * table.values[rows, index] >= side * edge
        if any(np.isin(rows[within], one.rows).mean() > 0.5 for one in findings):
            continue
        if (probabilities := refit(rows[~within])) is None:
            continue
        own = Expectation(pilot.flags, probabilities).scaled_to(rows[~within])
        one = own.over(rows[within])
        if not _begins_at_its_edge(own, rows, side * (table.values[rows, index] - edge)):
            continue
        if _is_far_fewer(one) and (strength := one.ratio / own.dispersion(rows[~within])) >= _LEAD:
            where = f"{quoted(table.names[index])} {'≥' if side > 0 else '≤'} {edge:.4g} has "
            finding = _finding(one, where, strength, "flag", "the other rows")
            findings.append(replace(finding, is_stretch=False))
    return findings


def _begins_at_its_edge(own: Expectation, rows: Integers, beyond: Floats) -> bool:
    """Misfit grows by degrees towards a tail's end. Here the nearer half of the tail's expected
    flags must fall far short already, and as many on the other side of the edge must not.
    """
    half, missing = own.probabilities[rows[beyond >= 0]].sum() / 2, []
    for side in (beyond >= 0, beyond < 0):
        nearest = rows[side][np.argsort(np.abs(beyond[side]), kind="stable")]
        count = np.cumsum(own.probabilities[nearest]).searchsorted(half) + 1
        missing.append(own.over(nearest[:count]).missing)
    return missing[0] - max(missing[1], 0.0) >= _FAR_FEWER


def _tails(
    table: Table, pilot: Expectation, rows: Integers
) -> Iterator[tuple[float, int, int, float]]:
    """For each end of each signal, the cut at which the share reported differs most."""
    sure = np.where(pilot.probabilities[rows] > 0.5, pilot.probabilities[rows], 0.0)
    raised = pilot.flags[rows] * (sure > 0)
    for index, column in enumerate(table.values.T):
        known = ~np.isnan(values := column[rows])
        if len(np.unique(values[known][:10_000])) < len(_CUTS):  # a mode is a cause of its own
            continue
        for side in (1, -1):
            order = np.flatnonzero(known)[np.argsort(-side * values[known], kind="stable")]
            ends = (_CUTS * len(order)).astype(int)
            expected, found = np.cumsum(sure[order]), np.cumsum(raised[order])
            inside, outside = expected[ends] + 1, expected[-1] - expected[ends] + 1
            shares = found[ends] / inside, (found[-1] - found[ends]) / outside
            gaps = (shares[1] - shares[0]) / np.sqrt(1 / inside + 1 / outside)
            gaps[shares[0] > (1 - _FAR_FEWER / 2) * shares[1]] = 0.0
            if gaps.max() > 1:
                yield float(gaps.max()), index, side, float(values[order[ends[gaps.argmax()]]])
