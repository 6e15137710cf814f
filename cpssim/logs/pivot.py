"""From the samples of a long-form log to rows, with a column for each signal.

Each signal has its own times, so its samples must be aligned with the rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cpssim.errors import InputError, counted
from cpssim.logs.columns import ColumnParser, Columns
from cpssim.logs.log import Log
from cpssim.logs.long_form import Form, Samples
from cpssim.logs.names import folded, matching, unique_names, usual_spellings
from cpssim.logs.notes import Unreadable, at_lines, listed, quoted

_CELLS_A_SAMPLE, _FEW_CELLS = 32, 20_000_000  # so that many rare signals cannot fill the memory
_SYMBOL = 2  # letters, up to which case tells signals apart, as with T and t
NONE = -1
_HELD_INTERVALS = 10.0
_NEAR = 0.25  # of the shorter of two signals' intervals
_RESTART_SHARE = 0.02  # more backward steps than this mean disorder, not a clock that restarts


@dataclass
class Track:
    """One signal's samples, in order of stretch and then of time."""

    places: np.ndarray
    """Each sample's place among the log's lines."""
    stretches: np.ndarray
    times: np.ndarray
    interval: float
    """The usual time between samples. Infinite if no stretch has two."""


def pivoted(
    log: Log,
    form: Form,
    samples: Samples,
    parser: ColumnParser,
    rows_of: Sequence[str],
    text: Sequence[str],
) -> Log:
    """`log` has the file's lines, without the signals and values that are in `samples`."""
    notes = log.notes
    names = unique_names([*log.frame.columns, *samples.names], notes)[len(log.frame.columns) :]
    tracks, everything = _tracks(log, form, samples, names)
    asked = [hits[0] for name in rows_of if len(hits := matching(name, list(tracks))) == 1]
    as_written = {name for typed in text for name in matching(typed, list(tracks))}
    rows, whose = _rows(tracks, everything, asked)
    if asked and text:
        rows = _with_every_vehicle(rows, everything, log.frame[form.keys].notna().all(axis=1))
    order = np.argsort(rows.places)
    places = rows.places[order]
    wide = Columns(log.lines[places])
    for name in log.frame:
        wide.values[name] = log.frame[name].to_numpy()[places]
        wide.unparsed[name] = _unparsed_at(log._unparsed.get(name, {}), places)

    values, own_lines, held = samples.values.combine_chunks(), {}, []
    signals = Columns(wide.lines)
    for name in _within_memory(tracks, {*asked, *as_written}, len(places), notes):
        track = tracks[name]
        in_file_order = np.sort(track.places)
        own = parser.for_lines(log.lines[in_file_order])
        own.take(name, values.take(in_file_order), name in as_written)
        column = own.columns.values[name]
        if track is rows:
            found = np.arange(len(places))
        elif name in asked:
            found = _simultaneous(rows, track)
            notes.append(_joined_note(name, found, track))
        else:
            # Text is a state, which holds until it changes.
            found = _carried_forward(rows, track, bounded=column.dtype != object)
            if np.bincount(found[found != NONE]).max(initial=0) > 1:
                held.append(name)
        found = found[order]
        source = np.where(found == NONE, NONE, np.searchsorted(in_file_order, track.places)[found])
        gap = np.array([None if column.dtype == object else np.nan])
        signals.values[name] = np.append(column, gap)[source]
        wide.unparsed[name] = _unparsed_at(own.columns.unparsed.get(name, {}), source)
        if name in asked:
            own_lines[name] = own.columns.lines[source]

    within = f" of the same {listed(form.keys)}" if form.keys else ""
    notes.append(
        f"The log is in long form: {counted(len(tracks), 'signal')} named in "
        f"{quoted(form.signal)}, with values in {quoted(form.value)}. Each became a column, with "
        f"a row for each {whose} ({counted(len(places), 'row')})."
    )
    if held:
        notes.append(
            f"Carried the last value{within} forward between the samples of {listed(held)}: a "
            f"number for at most {_HELD_INTERVALS:g} of its usual intervals."
        )
    signals.screen(sorted(parser.codes - {""}), log._decimal, notes)
    wide.values |= signals.values
    return Log(
        log.path, wide.frame(), wide.lines, notes, wide.unparsed, log._decimal, {}, own_lines
    )


def _tracks(
    log: Log, form: Form, samples: Samples, names: list[str]
) -> tuple[dict[str, Track], Track]:
    """Each signal's track, and one with the first line of every distinct time."""
    times, signals = _finest_times(log, form.times), samples.signals
    usable = ~np.isnan(times) & (signals >= 0)
    if not usable.any():
        raise Unreadable("is in long form, but no line has both a time and a signal. Add them.")
    if not usable.all():
        lines = log.lines[~usable]
        log.notes.append(
            f"Dropped {counted(len(lines), 'row')} ({at_lines(lines)}): no time, or no signal."
        )
    form.keys += _further_keys(log.frame, form, signals, times)
    vehicles = np.zeros(len(times), np.int64)
    if form.keys:
        for key in form.keys:
            log.frame[key] = usual_spellings(log.frame[key], key, log.notes)
        vehicles = log.frame.groupby(form.keys, dropna=False, sort=False).ngroup().to_numpy()
    signals = _respelt(samples, vehicles + 1j * times, log.notes)
    tick = _tick_of(times)
    stretches = _stretches_of(vehicles, signals, times, tick)
    places = np.flatnonzero(usable)
    ends = np.cumsum(np.bincount(signals[places], minlength=len(names)))
    each = np.split(places[np.argsort(signals[places], kind="stable")], ends[:-1])
    tracks = {
        name: _track_of(own, stretches, times, tick)
        for name, own in zip(names, each, strict=True)
        if len(own)
    }
    repeated = pd.DataFrame({"stretch": stretches[places], "time": times[places]}).duplicated()
    return tracks, _track_of(places[~repeated.to_numpy()], stretches, times, tick)


def _respelt(samples: Samples, moments: np.ndarray, notes: list[str]) -> np.ndarray:
    """Each line's signal, with NOx and nox as one, unless some vehicle logs both at one moment."""
    signals, usual = samples.signals, dict[str, int]()
    counts = np.bincount(signals[signals >= 0], minlength=len(samples.names))
    for own in np.argsort(-counts, kind="stable"):
        common = usual.setdefault(key := folded(samples.names[own]), own)
        if own == common or len(key) <= _SYMBOL:
            continue
        if not np.isin(moments[signals == own], moments[signals == common]).any():
            signals = np.where(signals == own, common, signals)
            odd, name = (quoted(samples.names[one]) for one in (own, common))
            notes.append(f"Signal {odd}: read as the commoner spelling, {name}.")
    return signals


def _finest_times(log: Log, headers: list[str]) -> np.ndarray:
    """The times of whichever column tells most lines apart. Only its notes are kept."""
    readings, errors, before = [], [], list(log.notes)
    for header in headers:
        try:
            readings.append((log.times(header), list(log.notes)))
        except InputError as error:
            errors.append(error)
        log.notes[:] = before
    if not readings:
        raise errors[0]
    times, log.notes[:] = max(readings, key=lambda reading: len(pd.unique(reading[0])))
    return times


def _further_keys(
    frame: pd.DataFrame, form: Form, signals: np.ndarray, times: np.ndarray
) -> list[str]:
    """A column that names vehicles under a header of its own: it has few values, and tells
    apart samples of the same signal and time.
    """
    others = [name for name in frame if name not in form.keys + form.times]
    others = [name for name in others if 1 < frame[name].nunique() <= len(frame) / 10]
    if not others:
        return []
    known = pd.DataFrame(dict(enumerate([signals, times, *(frame[key] for key in form.keys)])))
    clashes = known.duplicated().sum()
    if clashes < 0.05 * len(frame):
        return []
    left = {name: known.assign(key=frame[name]).duplicated().sum() for name in others}
    best = min(left, key=left.__getitem__)
    return [best] if left[best] < 0.1 * clashes else []


def _rows(tracks: dict[str, Track], everything: Track, asked: list[str]) -> tuple[Track, str]:
    name = asked[0] if asked else max(tracks, key=lambda one: len(tracks[one].places))
    # Signals that share their times lose none of them, whichever has a gap.
    times, samples = len(everything.places), sum(len(one.places) for one in tracks.values())
    if not asked and 1 < times / len(tracks[name].places) < 1.5 < samples / times:
        return everything, "time"
    return tracks[name], f"sample of {quoted(name)}"


def _with_every_vehicle(rows: Track, everything: Track, named: pd.Series) -> Track:
    """A vehicle or trip that lacks the signal gets a row for each time, so that it is not lost."""
    lost = ~np.isin(everything.stretches, rows.stretches) & named.to_numpy()[everything.places]
    if not lost.any():
        return rows
    places, stretches, times = (
        np.append(getattr(rows, part), getattr(everything, part)[lost])
        for part in ("places", "stretches", "times")
    )
    order = np.argsort(stretches, kind="stable")
    return Track(places[order], stretches[order], times[order], rows.interval)


def _within_memory(
    tracks: dict[str, Track], needed: set[str], rows: int, notes: list[str]
) -> list[str]:
    sizes = {name: len(track.places) for name, track in tracks.items()}
    most = max(_CELLS_A_SAMPLE * sum(sizes.values()), _FEW_CELLS) // rows
    ranked = sorted(sizes, key=sizes.__getitem__, reverse=True)
    rare = [name for name in ranked[most:] if name not in needed]
    if rare:
        notes.append(f"To save memory, left out the signals with fewest samples: {listed(rare)}.")
    return [name for name in tracks if name not in rare]


def _joined_note(name: str, found: np.ndarray, track: Track) -> str:
    joined = np.count_nonzero(found != NONE)
    return (
        f"Column {quoted(name)}: {joined:,} of its {counted(len(track.places), 'sample')} fall at "
        "nearly the time of a row. Only those are used, and each once."
    )


def _unparsed_at(unparsed: dict[int, str], source: np.ndarray) -> dict[int, str]:
    rows = np.flatnonzero(np.isin(source, list(unparsed)))
    return {int(row): unparsed[int(source[row])] for row in rows}


def _track_of(places: np.ndarray, stretches: np.ndarray, times: np.ndarray, tick: float) -> Track:
    """Samples that share a stamp are spread over the clock's `tick`, so that they pair in turn."""
    places = places[np.lexsort((times[places], stretches[places]))]
    stretches, times = stretches[places], times[places]
    within = np.diff(stretches) == 0
    stamp = np.cumsum(np.append(False, ~within | (np.diff(times) != 0)))
    sizes = np.bincount(stamp)
    rank = np.arange(len(stamp)) - (np.cumsum(sizes) - sizes)[stamp]
    times = times + tick * rank / sizes[stamp]
    steps = np.diff(times)[within]
    return Track(places, stretches, times, float(np.median(steps)) if len(steps) else np.inf)


def _tick_of(times: np.ndarray) -> float:
    steps = np.diff(np.unique(times[~np.isnan(times)]))
    return float(np.quantile(steps, 0.1)) if len(steps) else 1.0


def _stretches_of(
    vehicles: np.ndarray, signals: np.ndarray, times: np.ndarray, tick: float
) -> np.ndarray:
    """A number for each vehicle and each run of its clock, which may start again with a trip."""
    series = vehicles * (signals.max() + 2) + signals + 1
    order = np.argsort(series, kind="stable")
    steps = np.where(np.diff(series[order]) == 0, np.diff(times[order]), np.nan)
    forward = steps[steps > 0]
    usual = np.median(forward) if len(forward) else tick
    falls = np.flatnonzero(steps < -_HELD_INTERVALS * usual)
    if not len(falls) or (steps < 0).mean() > _RESTART_SHARE:
        return vehicles
    starts = np.zeros(len(times), np.int64)
    by_vehicle = np.argsort(vehicles, kind="stable")
    if np.count_nonzero(np.diff(series[by_vehicle])) < len(np.unique(series)):
        # One signal after another: each goes through all the trips.
        starts[order[falls + 1]] = 1
        trips = pd.Series(starts).groupby(series).cumsum().to_numpy()
    else:
        # The first signal to fall back starts the trip, and the rest follow it.
        latest: dict[int, int] = {}
        for place, before in sorted(zip(order[falls + 1], order[falls], strict=True)):
            if before >= latest.get(vehicles[place], 0):
                latest[vehicles[place]], starts[place] = place, 1
        trips = pd.Series(starts).groupby(vehicles).cumsum().to_numpy()
    return vehicles * (trips.max() + 1) + trips


def _simultaneous(rows: Track, signal: Track) -> np.ndarray:
    """For each row, the sample of `signal` at nearly its time, or NONE. None is used twice."""
    shorter = min(rows.interval, signal.interval)
    reach = _NEAR * shorter if np.isfinite(shorter) else 0.0
    found = _search(rows, signal, "nearest", reach)
    mutual = _search(signal, rows, "nearest", reach)[found] == np.arange(len(found))
    return np.where(mutual, found, NONE)


def _carried_forward(rows: Track, signal: Track, bounded: bool) -> np.ndarray:
    """For each row, the sample at nearly its time, or else the last one before it, or NONE."""
    found = _simultaneous(rows, signal)
    reach = _HELD_INTERVALS * signal.interval if bounded else np.inf
    return np.where(found == NONE, _search(rows, signal, "backward", reach), found)


def _search(rows: Track, signal: Track, direction: str, reach: float) -> np.ndarray:
    # Complex numbers sort by their real part first, so one search serves all stretches.
    keys, wanted = signal.stretches + 1j * signal.times, rows.stretches + 1j * rows.times
    before = np.searchsorted(keys, wanted, side="right") - 1
    found, least = np.full(len(wanted), NONE), np.full(len(wanted), np.inf)
    for place in (before, before + 1) if direction == "nearest" else (before,):
        at = np.clip(place, 0, len(keys) - 1)
        gap = np.abs(signal.times[at] - rows.times)
        fits = (at == place) & (signal.stretches[at] == rows.stretches)
        fits &= (gap <= reach) & (gap < least)
        found[fits], least[fits] = at[fits], gap[fits]
    return found
