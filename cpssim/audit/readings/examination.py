"""All checks of the readings, in turn. What one of them suspects, the model does not learn from."""

from collections import Counter
from collections.abc import Callable, Iterator

import numpy as np

from cpssim.audit import shortfall
from cpssim.audit.features import default_lags, signals_of
from cpssim.audit.findings import Finding
from cpssim.audit.flags import in_conditions
from cpssim.audit.learning import Learner
from cpssim.audit.novelty import Experience
from cpssim.audit.readings import clipped, frozen, low, replayed, scattered
from cpssim.audit.readings.prediction import Prediction, predicted, resolution_of
from cpssim.audit.scanning import by_unit, mask_of
from cpssim.audit.table import Table
from cpssim.numerics.arrays import Flags, Floats, Integers

LEAST_SOUND_ROWS = 50
_REFITS = 2
_WORSE_FIT = 1.5  # the squared error by which the earlier of two like stretches is the false one
_IF_GRADUAL = 1.4  # times the depth that an abrupt dip needs
_MOSTLY_GONE = 0.7  # the depth from which the readings are too faint to be scaled back
_CEILINGS_WEIGHED, _LARGE_PILE = 20, 0.02  # of the rows
_FAINT = 0.4  # of the usual prediction
_WORTH_A_LEAD = 0.02  # the share of its rows that are expected over the limit
# Analysers hold their value while they are serviced. So a vehicle's stretches of one kind must
# come to this share of its rows, within these bounds.
_NOTABLE_SHARE, _NOTABLE_ROWS = 0.01, (60, 1000)
_COMMON_SHARE = 0.03  # or to this share of the whole log


class Examination:
    def __init__(self, table: Table, limit: float, lags: int | None, seed: int) -> None:
        assert table.readings is not None
        self.table, self.limit, self._seed = table, limit, seed
        self.codes = frozen.coded(table, table.readings, limit)
        self.readings = np.where(self.codes, np.nan, table.readings)
        self.resolution = resolution_of(self.readings)
        signalled = table.has_signals()
        self._known = ~np.isnan(self.readings) & signalled
        self._signals = signals_of(table.values, table.starts, np.flatnonzero(signalled))
        self._lags = lags or default_lags(self._signals.width)
        self._series, self._trusts = table.series(), bool(table.trusted.any())
        self.findings: list[Finding] = []
        self.brief: list[Finding] = []
        """Those that are too short to mean anything."""
        self.hidden = np.zeros(len(self.readings))
        """For each row, the chance that it is an exceedance which the evidence shows."""

    def run(self, progress: Callable[[float], None]) -> None:
        table, own = self.table, np.where(self.table.trusted, np.nan, self.readings)
        still = frozen.standstills(table, own)
        moving = np.where(self._mask(still), np.nan, own)
        copies = replayed.copies(table, np.where(table.trusted, self.readings, moving))
        copies = [one for one in copies if not replayed.signals_repeat(one, self._signals)]
        repeated = [one.rows for one in copies] + [self._source(one) for one in copies]
        # A long stay at a ceiling is part of the clipping, and no standstill of its own.
        ceilings = list(clipped.ceilings(table, np.where(self._mask(repeated), np.nan, own)))
        capped = self._mask([one.rows[own[one.rows] == one.value] for one in ceilings])
        still = [rows for rows in still if not capped[rows[0]]]
        odd = self._mask([*still, *repeated, *(one.rows for one in ceilings if not one.is_range)])
        rest = np.flatnonzero(self._known & ~odd & ~table.trusted)

        found: list[low.Dip] = []
        for turn in range(_REFITS + 1):
            progress(turn / (_REFITS + 1))
            self._learn(odd | self._mask([dip.rows for dip in found]))
            before, found = found, low.dips(self.prediction, rest, self._series)
            changed = self._mask([dip.rows for dip in before]) ^ self._mask([d.rows for d in found])
            if self._trusts or changed.sum() <= 0.1 * sum(len(dip.rows) for dip in found):
                break
        self.over = self.prediction.chance_above(self.limit)
        self.scatter = low.Scatter(self.prediction)
        sound, dipping = self.prediction.sound, self._mask([dip.rows for dip in found])
        learnt = sound if dipping[sound].all() else sound[~dipping[sound]]
        self._experience = Experience(table, learnt)
        self._faint = _FAINT * np.median(self.prediction.values[learnt])
        for kind in (self._frozen(still), self._replayed(copies), self._clipped(ceilings)):
            self._keep_notable(list(kind))
        self.findings += self._low(found)
        self.findings += list(self._leads())

    def _keep_notable(self, found: list[Finding]) -> None:
        rows: Counter[int] = Counter()
        for one in found:
            rows[self._series[one.rows[0]]] += len(one.rows)
        needed = np.clip(_NOTABLE_SHARE * np.bincount(self._series), *_NOTABLE_ROWS)
        common = rows.total() >= max(_COMMON_SHARE * len(self.readings), 2 * _NOTABLE_ROWS[0])
        for one in found:
            if common or rows[series := self._series[one.rows[0]]] >= needed[series]:
                self.findings.append(one)
            else:
                self.brief.append(one)
                self.hidden[one.rows] = 0.0

    def _mask(self, stretches: list[Integers]) -> Flags:
        return mask_of(stretches, len(self.readings))

    def _source(self, copy: replayed.Copy) -> Integers:
        """The stretch that was copied, if it is one stretch."""
        first, last = copy.earlier.min(), copy.earlier.max()
        rows = np.arange(first, last + 1) if last - first <= 2 * len(copy.rows) else copy.earlier
        return np.unique(rows[~np.isnan(self.readings[rows])])

    def _learn(self, suspect: Flags) -> None:
        sound = self._known & (self.table.trusted if self._trusts else ~suspect)
        if sound.sum() < max(LEAST_SOUND_ROWS, 0.2 * (not self._trusts) * self._known.sum()):
            sound = self._known
        values = predicted(self._signals, self._lags, self.readings, sound, self._seed)
        self.prediction = Prediction(self.readings, values, np.flatnonzero(sound))

    def _finding(self, kind: str, rows: Integers, over: Floats, sure: bool, detail: str) -> Finding:
        """`over` is each row's chance of truly being over the limit."""
        self.hidden[rows] = np.where(self.readings[rows] > self.limit, 0.0, over)
        hidden = float(self.hidden[rows].sum())
        self.hidden[rows] *= sure
        return Finding(kind, rows, hidden, sure, detail)

    def _if_familiar(
        self, kind: str, rows: Integers, over: Floats, sure: bool, detail: str
    ) -> Iterator[Finding]:
        """In a state that the model never saw, such as at rest or on another fuel, there is at
        most a lead.
        """
        caveat = self._experience.caveat(rows)
        faint = np.median(self.prediction.values[rows]) < self._faint
        if not (caveat or faint) or self.over[rows].mean() > _WORTH_A_LEAD:
            yield self._finding(kind, rows, over, sure and not caveat, detail + caveat)

    def _frozen(self, still: list[Integers]) -> Iterator[Finding]:
        repeats = Counter(self.readings[rows[0]] for rows in still)
        judge = frozen.Judge(self.table, self.prediction, self.resolution)
        for rows in still:
            if judge.is_frozen(rows, repeats[value := self.readings[rows[0]]]):
                detail = f"stays at {value:g} while the signals move"
                opens = np.isnan(self.readings[self.table.starts[rows[0]] : rows[0]]).all()
                detail += ", from the start of a record, as in a long warm-up" * bool(opens)
                sure = self._trusts or not opens
                yield from self._if_familiar("frozen", rows, self.over[rows], sure, detail)

    def _replayed(self, copies: list[replayed.Copy]) -> Iterator[Finding]:
        foreseen, trusted = self.prediction.values, self.table.trusted
        for copy in copies:
            if replayed.are_alike(foreseen[copy.later], foreseen[copy.earlier]):
                continue
            rows, source = copy.rows, self._source(copy)
            errors = [np.mean((self.readings[r] - foreseen[r]) ** 2) for r in (rows, source)]
            if trusted[rows[0]] or errors[1] > _WORSE_FIT * errors[0]:
                rows, source = source, rows
            if not trusted[rows[0]]:
                places = self.table.places[source] + 1
                origin = f"rows {places.min():,} to {places.max():,}"
                detail = f"repeats {'a trusted log' if trusted[source[0]] else origin}"
                yield self._finding("replayed", rows, self.over[rows], True, detail)

    def _clipped(self, ceilings: list[clipped.Ceiling]) -> Iterator[Finding]:
        curves: dict[float, Floats] = {}
        for rows, value, is_range in ceilings:
            is_range = is_range and not (self.readings[self.table.trusted] > value).any()
            if value > self.limit and is_range:
                continue
            if value not in curves and len(curves) < _CEILINGS_WEIGHED:
                curves[value] = self.prediction.chance_above(value)
            at, above = self.readings[rows] == value, curves.get(value, self.over)[rows]
            asked = above[at].mean() >= 0.1  # by the signals, unless the model learnt the ceiling
            if is_range:
                detail = f"never goes above {value:g}, so no exceedance can show"
            elif not asked and at.sum() < _LARGE_PILE * len(self.readings):
                continue
            else:
                detail = f"{int(at.sum()):,} readings are {value:g}, and none is higher"
            # Nothing tells how far beyond a ceiling the readings go, if none has ever passed it.
            share = np.where(above > 0, self.over[rows] / above.clip(1e-9), 1.0)
            sure = value <= self.limit and asked and not is_range
            yield self._finding("clipped", rows, at * share.clip(0, 1), sure, detail)

    def _low(self, found: list[low.Dip]) -> Iterator[Finding]:
        readable = np.flatnonzero(~np.isnan(self.readings) & ~self.table.trusted)
        series = {self._series[rows[0]]: rows for rows in by_unit(readable, self._series)}
        taken = np.zeros(len(self.readings), bool)
        for dip in sorted(found, key=lambda one: -len(one.rows)):
            own = series[self._series[dip.rows[0]]]
            if not (abrupt := self.scatter.is_abrupt(dip, own)):
                sharp = low.between_steps(self.prediction, dip, own)
                if abrupt := sharp.depth > 0.8 * dip.depth and self.scatter.is_abrupt(sharp, own):
                    dip = sharp
            (rows, depth), ended = dip, low.has_ended(dip, own)
            if taken[rows].mean() > 0.5:
                continue
            taken[rows] = True
            if depth < self.scatter.least_depth(len(rows)) * (1 if abrupt else _IF_GRADUAL):
                continue
            if not self._trusts and 2 * len(rows) > len(readable):  # then the rest is what is odd
                continue
            detail, sure = f"{depth:.0%} below what the signals predict", abrupt or self._trusts
            if not sure:
                detail += (
                    ", but it comes or goes by degrees, as a drift does"
                    if ended
                    else ", up to an end of the record, as with a repair or a cleaner engine"
                )
            restored = (self.readings[rows] > self.limit * (1 - depth)).astype(float)
            over = restored if depth < _MOSTLY_GONE and self.limit > 0 else self.over[rows]
            yield from self._if_familiar("low", rows, over, sure, detail)

    def _leads(self) -> Iterator[Finding]:
        """Exceedances that are missing in some other way, such as under a ceiling with jitter."""
        table, limit, readings = self.table, self.limit, self.readings
        free = self._known & ~self._mask([one.rows for one in (*self.findings, *self.brief)])
        rows, trusted = (np.flatnonzero(free & (table.trusted == one)) for one in (False, True))
        expectation = shortfall.Expectation(readings > limit, self.over)
        yield from shortfall.periods_and_vehicles(table, expectation, rows, trusted, "exceedance")
        flags = expectation.flags.astype(float)
        learner = Learner(self._signals, flags, self._lags, seed=self._seed)
        yield from in_conditions(table, learner, "lags", rows, "exceedance")
        yield from shortfall.unread(table, np.isnan(readings), self.over, "reading")
        yield from scattered.cliff(readings, rows, limit, self.resolution, self.over)
        for one in scattered.adrift(table, self.prediction, rows, limit, self.over):
            if not self._experience.caveat(one.rows) and self.over[one.rows].mean() > _WORTH_A_LEAD:
                yield one
        yield from scattered.single_readings(table, self.prediction, rows, limit, self.over)
