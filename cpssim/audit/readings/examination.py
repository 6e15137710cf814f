"""All checks of the readings, in turn. The model does not learn from the suspected rows."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from cpssim.audit import repeats, shortfall
from cpssim.audit.features import default_lags, signals_of
from cpssim.audit.findings import Finding, that_matter
from cpssim.audit.logger import logger_faults
from cpssim.audit.readings import derived, leads, low, stuck
from cpssim.audit.readings.prediction import Prediction, affordable_lags, predicted, resolution_of
from cpssim.audit.scanning import by_unit, mask_of
from cpssim.audit.table import Table
from cpssim.audit.tested_rows import LEAST_RECORD, Coverage, TrainingRange, Untested
from cpssim.numerics.arrays import Flags, Floats, Integers

LEAST_CLEAN_ROWS = 50
_REFITS = 2
_WILD = 2.0  # times the range of the readings, beyond it
_WORSE_FIT = 1.5  # the squared error by which the earlier of two like stretches is the false one
_MISFIT = 3.0  # times the usual squared error, which a short copy must have
_CEILINGS_WEIGHED, _LARGE_SPIKE = 20, 0.02  # of the rows
_WORTH_A_LEAD = 0.02  # the share of its rows that are expected over the limit
# Analysers hold their value while they are serviced. So a vehicle's stretches of one kind must come
# to these shares of its readings for a lead and for evidence, within these bounds.
_LEAD_SHARE, _EVIDENCE_SHARE, _NOTABLE_ROWS = 0.01, 0.02, (60, 1000)
_ALWAYS_NOTABLE = 0.1  # of a short record
_COMMON_SHARE = 0.03  # or to this share of the whole log


class Examination:
    def __init__(
        self, table: Table, left_out: list[str], limit: float, lags: int | None, seed: int
    ) -> None:
        self._as_logged = table
        if left_out:
            values = np.where(np.isin(table.names, left_out), 0.0, table.values)
            table = replace(table, values=values)
        assert table.readings is not None
        self.table, self.limit, self._seed = table, limit, seed
        self.codes = stuck.coded(table, table.readings, limit)
        self.readings = np.where(self.codes, np.nan, table.readings)
        self.exceeds = (self.readings > limit).astype(float)
        self.resolution = resolution_of(self.readings)
        self._signals = signals_of(table.values, table.starts, np.flatnonzero(table.has_signals()))
        self._lags = lags or default_lags(self._signals.width)
        self._series, self._trusts = table.series(), bool(table.trusted.any())
        self.coverage = Coverage(table, self._signals, self.readings)
        self.coverage.reasons[self.codes] = Untested.SENSOR_CODE
        self.findings: list[Finding] = []
        self.drifts: list[Finding] = []
        """The shortfalls that the log's own scatter explains."""
        self.hidden = np.zeros(len(self.readings))
        """For each row, the probability that it is an exceedance which the evidence shows."""

    def run(self, progress: Callable[[float], None]) -> None:
        table, coverage = self.table, self.coverage
        own = np.where(table.trusted, np.nan, self.readings)
        still, exceeds = repeats.standstills(table, own), (own > self.limit).astype(float)
        self.findings += logger_faults(coverage, self._signals, self.readings, exceeds, still)
        self._known = coverage.tested
        if (self._known & (table.trusted == self._trusts)).sum() < LEAST_CLEAN_ROWS:
            self._known = ~np.isnan(self.readings) & table.has_signals()
        still = [rows for rows in still if coverage.reasons[rows].astype(bool).mean() < 0.5]
        moving = own.copy()
        moving[self._mask(still) | (coverage.reasons == Untested.ROWS_COPIED)] = np.nan
        copies = repeats.copies(table, np.where(table.trusted, self.readings, moving))
        repeated = [rows for one in copies if one.is_long for rows in (one.rows, self._source(one))]
        # A long stay at a ceiling is part of the clipping, and no standstill of its own.
        free = self._known & ~self._mask(repeated)
        ceilings = list(stuck.ceilings(table, np.where(free, own, np.nan)))
        capped = self._mask([one.rows[own[one.rows] == one.value] for one in ceilings])
        still = [rows for rows in still if not capped[rows[0]]]
        clipped = [one.rows for one in ceilings if not one.is_range]
        suspect = self._mask([*still, *repeated, *clipped])
        rest = np.flatnonzero(self._known & ~suspect & ~table.trusted)

        found: list[low.Dip] = []
        for turn in range(_REFITS + 1):
            progress(turn / (_REFITS + 1))
            self._learn(suspect | self._rows_of(found))
            before, found = found, low.dips(self.prediction, rest, self._series)
            changed = self._rows_of(before) ^ self._rows_of(found)
            if self._trusts or changed.sum() <= 0.1 * sum(len(dip.rows) for dip in found):
                break
        self.over = self.prediction.probability_above(self.limit)
        self.scatter = low.Scatter(self.prediction)
        clean, dipping = self.prediction.clean, self._rows_of(found)
        learnt = clean if dipping[clean].all() else clean[~dipping[clean]]
        self._training_range = TrainingRange(table, learnt)
        readable = by_unit(np.flatnonzero(self._known & ~table.trusted), self._series)
        self._records = {self._series[rows[0]]: rows for rows in readable}
        self._keep(self._frozen(still), Untested.VALUE_HELD)
        self._keep(self._replayed(copies), Untested.VALUE_COPIED)
        self._keep(self._clipped(ceilings), Untested.VALUE_HELD)
        self.findings += that_matter(table, [*self._low(found)], exceeds)
        self.findings += list(self._leads())
        self.hidden *= self._mask([one.rows for one in self.findings if one.evidence])
        self.lengths = np.bincount(self._series, ~np.isnan(own))
        coverage.mark(self.lengths[self._series] < LEAST_RECORD, Untested.SHORT_RECORD)

    def _keep(self, candidates: Iterator[Finding], reason: Untested) -> None:
        """Keep the candidates that are long enough and hide enough. Mark the rest as untested."""
        found, rows = list(candidates), Counter[int]()
        for one in found:
            rows[self._series[one.rows[0]]] += len(one.rows)
        sizes = np.bincount(self._series, ~np.isnan(self.readings))
        fewest = np.minimum(_NOTABLE_ROWS[0], _ALWAYS_NOTABLE * sizes)
        fewest = fewest.clip(repeats.LEAST_ROWS / self.coverage.interval)
        common = rows.total() >= max(_COMMON_SHARE * sizes.sum(), 2 * _NOTABLE_ROWS[0])

        def reaches(one: Finding, share: float) -> bool:
            series = self._series[one.rows[0]]
            needed = min(max(share * sizes[series], fewest[series]), _NOTABLE_ROWS[1])
            return common or rows[series] >= needed

        notable = []
        for one in found:
            sure = one.evidence and reaches(one, _EVIDENCE_SHARE)
            is_false = one.kind == "replayed" or (one.kind == "frozen" and sure)
            if is_false or reaches(one, _LEAD_SHARE):  # no service replays a value
                notable.append(replace(one, evidence=sure, is_false=is_false))
        kept = that_matter(self.table, notable, self.exceeds)
        self.findings += kept
        self.coverage.mark(self._rows_of(found) & ~self._rows_of(kept), reason)

    def _mask(self, stretches: list[Integers]) -> Flags:
        return mask_of(stretches, len(self.readings))

    def _rows_of(self, found: Sequence[Finding | low.Dip]) -> Flags:
        return self._mask([one.rows for one in found])

    def _source(self, copy: repeats.Copy) -> Integers:
        """The rows that were copied, with those between them if they lie close together."""
        first, last = copy.earlier.min(), copy.earlier.max()
        rows = np.arange(first, last + 1) if last - first <= 2 * len(copy.rows) else copy.earlier
        return np.unique(rows[~np.isnan(self.readings[rows])])

    def _learn(self, suspect: Flags) -> None:
        clean = self._known & (self.table.trusted if self._trusts else ~suspect)
        if clean.sum() < max(LEAST_CLEAN_ROWS, 0.2 * (not self._trusts) * self._known.sum()):
            clean = self._known
        values = predicted(self._signals, self._lags, self.readings, clean, self._seed)
        # One glitch, such as 65535, must not pass for the scatter of the whole log.
        foot, top = np.quantile(self.readings[clean], [0.005, 0.995])
        reach = _WILD * (top - foot) or np.inf
        tame = self.readings.clip(min(foot, self.limit) - reach, max(top, self.limit) + reach)
        self.prediction = Prediction(tame, *values, np.flatnonzero(clean))

    def _finding(self, kind: str, rows: Integers, over: Floats, sure: bool, detail: str) -> Finding:
        """`over` is each row's probability of truly being over the limit."""
        self.hidden[rows] = np.where(self.readings[rows] > self.limit, 0.0, over)
        return Finding(kind, rows, float(self.hidden[rows].sum()), sure, detail)

    def _if_familiar(
        self, kind: str, rows: Integers, over: Floats, sure: bool, detail: str
    ) -> Iterator[Finding]:
        """The finding, which is at most a lead if the signals are outside their training range,
        as at rest or on another fuel.
        """
        caveat = self._training_range.caveat(rows)
        if not caveat or self.over[rows].mean() > _WORTH_A_LEAD:
            yield self._finding(kind, rows, over, sure and not caveat, detail + caveat)
        else:
            self.coverage.mark(rows, Untested.UNFAMILIAR_STATE)

    def _frozen(self, still: list[Integers]) -> Iterator[Finding]:
        counts = Counter(self.readings[rows[0]] for rows in still)
        test = stuck.StandstillTest(self.table, self.prediction, self.resolution)
        for rows in still:
            if test.is_at_an_end(rows, counts[value := self.readings[rows[0]]]):
                self.coverage.mark(rows, Untested.VALUE_HELD)
            elif test.should_move(rows):
                detail = f"stays at {value:g} while the signals move"
                opens = np.isnan(self.readings[self.table.starts[rows[0]] : rows[0]]).all()
                detail += ", from the start of a record, as in a long warm-up" * bool(opens)
                sure = self._trusts or not opens
                yield from self._if_familiar("frozen", rows, self.over[rows], sure, detail)

    def _replayed(self, copies: list[repeats.Copy]) -> Iterator[Finding]:
        expected, trusted = self.prediction.values, self.table.trusted
        squares = self.prediction.errors**2
        usual = squares[self.prediction.clean].mean()
        for copy in copies:
            rows, source = copy.rows, self._source(copy)
            alike = repeats.are_alike(expected[copy.later], expected[copy.earlier])
            if trusted[rows[0]] or squares[source].mean() > _WORSE_FIT * squares[rows].mean():
                rows, source = source, rows
            if trusted[rows[0]] or not (copy.is_long or squares[rows].mean() > _MISFIT * usual):
                continue
            detail = f"the reading repeats {repeats.origin_of(self.table, source)}"
            detail += ", as the signals nearly do" * alike
            over = np.maximum(self.over[rows], self.over.mean()) if alike else self.over[rows]
            yield self._finding("replayed", rows, over, copy.is_long and not alike, detail)

    def _clipped(self, ceilings: list[stuck.Ceiling]) -> Iterator[Finding]:
        curves: dict[float, Floats] = {}
        for rows, value, is_range in ceilings:
            is_range = is_range and not (self.readings[self.table.trusted] > value).any()
            if value > self.limit and is_range:
                continue
            if value not in curves and len(curves) < _CEILINGS_WEIGHED:
                curves[value] = self.prediction.probability_above(value)
            at, above = self.readings[rows] == value, curves.get(value, self.over)[rows]
            asked = above[at].mean() >= 0.1  # by the signals, unless the model learnt the ceiling
            if is_range:
                detail = f"never goes above {value:g}, so no exceedance can show"
            elif not asked and at.sum() < _LARGE_SPIKE * len(self.readings):
                continue
            else:
                detail = f"{int(at.sum()):,} readings are {value:g}, and none is higher"
            # Nothing tells how far beyond a ceiling the readings go, if none has ever passed it.
            share = np.where(above > 0, self.over[rows] / above.clip(1e-9), 1.0)
            sure = value <= self.limit and asked and not is_range
            yield self._finding("clipped", rows, at * share.clip(0, 1), sure, detail)

    def _low(self, found: list[low.Dip]) -> Iterator[Finding]:
        taken, total = np.zeros(len(self.readings), bool), sum(map(len, self._records.values()))
        for dip in sorted(found, key=lambda one: -len(one.rows)):
            own = self._records[self._series[dip.rows[0]]]
            abrupt = self.scatter.as_abrupt(dip, own)
            (rows, depth), ended = abrupt or dip, low.has_ended(abrupt or dip, own)
            if taken[rows].mean() > 0.5:
                continue
            taken[rows] = True
            if depth < self.scatter.least_depth(len(rows), bool(abrupt)):
                continue
            if not self._trusts and 2 * len(rows) > total:  # then the rest is what is odd
                continue
            means = self.readings[rows].mean(), self.prediction.values[rows].mean()
            detail = "averages {:.4g}, where the signals predict {:.4g}".format(*means)
            sure = bool(abrupt) or self._trusts
            if not sure:
                detail += (
                    ", but it comes or goes by degrees, as a drift does"
                    if ended
                    else ", up to an end of the record, as with a repair or a cleaner engine"
                )
            elif not (sure := depth >= low.FAR_BELOW and self.scatter.is_exceeded_by(rows)):
                detail += ", which is not far beyond what an honest plant does"
            restored = low.restored(self.prediction, rows)
            over = self.over[rows] if restored is None else (restored > self.limit).astype(float)
            yield from self._if_familiar("low", rows, over, sure, detail)

    def _leads(self) -> Iterator[Finding]:
        """Exceedances that are missing in some other way, such as under a ceiling with jitter."""
        table, limit, readings = self.table, self.limit, self.prediction.readings
        free = self._known & self.coverage.tested & ~self._rows_of(self.findings)
        rows, trusted = (np.flatnonzero(free & (table.trusted == one)) for one in (False, True))
        if len(rows) < LEAST_CLEAN_ROWS:
            return
        prediction, over = self.prediction, self.over
        expectation = shortfall.Expectation(readings > limit, over)
        for one in shortfall.periods_and_vehicles(table, expectation, rows, trusted, "exceedance"):
            record = self._records[self._series[one.rows[0]]]
            abrupt = self.scatter.as_abrupt(low.dip_over(prediction, one.rows), record)
            if not low.is_within_scatter(prediction, one.rows, over, bool(abrupt)):
                yield one
            elif leads.is_selective(prediction, one.rows, limit, self.resolution, over):
                yield replace(one, evidence=False)
            else:
                self.drifts.append(one)
        for one in leads.unexplained(table, prediction, rows, limit, over):
            if not self._training_range.caveat(one.rows) and over[one.rows].mean() > _WORTH_A_LEAD:
                yield one
        yield from leads.by_a_signal(table, self._signals, prediction, rows, limit)
        yield from leads.in_spells(prediction, rows, limit)
        features = affordable_lags(self._signals, self._lags, len(rows))
        masked = [*derived.masked_dips(table, features, readings, rows, limit)]
        if not masked and (logged := self._as_logged) is not table:
            # What was left out may be the true cause, and what was kept be computed from it.
            signals = signals_of(logged.values, table.starts, np.flatnonzero(table.has_signals()))
            features = replace(features, signals=signals)
            masked += derived.masked_dips(logged, features, readings, rows, limit)
        yield from masked
        yield from leads.bunching(readings, rows, limit, self.resolution, over)
        yield from leads.single_readings(table, prediction, rows, limit, over)
