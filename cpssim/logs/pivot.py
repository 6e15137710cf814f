"""From the samples of a long-form log to rows, with a column for each signal."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from cpssim.errors import InputError, counted
from cpssim.logs import alignment, screening
from cpssim.logs.alignment import NONE, Track
from cpssim.logs.columns import Columns, Typist
from cpssim.logs.log import Log
from cpssim.logs.long_form import Form, Samples
from cpssim.logs.names import matching, unique_names
from cpssim.logs.notes import Unreadable, at_lines, listed, quoted

_CELLS_A_SAMPLE, _FEW_CELLS = 32, 20_000_000  # so that many rare signals cannot fill the memory


def pivoted(
    log: Log,
    form: Form,
    samples: Samples,
    typist: Typist,
    rows_of: Sequence[str],
    text: Sequence[str],
) -> Log:
    """`log` has the file's lines, without the signals and values that are in `samples`."""
    notes = log.notes
    names = unique_names([*log.frame.columns, *samples.names], notes)[len(log.frame.columns) :]
    tracks, everything = _tracks(log, form, samples.signals, names)
    asked = [hits[0] for name in rows_of if len(hits := matching(name, list(tracks))) == 1]
    as_written = {name for typed in text for name in matching(typed, list(tracks))}
    rows, whose = _rows(tracks, everything, asked)
    order = np.argsort(rows.places)
    places = rows.places[order]
    wide = Columns(log.lines[places])
    for name in log.frame:
        wide.values[name] = log.frame[name].to_numpy()[places]
        wide.strays[name] = _strays_at(log._strays.get(name, {}), places)

    values, own_lines, held = samples.values.combine_chunks(), {}, []
    signals = Columns(wide.lines)
    for name in _affordable(tracks, {*asked, *as_written}, len(places), notes):
        track = tracks[name]
        in_file_order = np.sort(track.places)
        own = typist.for_lines(log.lines[in_file_order])
        own.take(name, values.take(in_file_order), name in as_written)
        column = own.columns.values[name]
        if track is rows:
            found = np.arange(len(places))
        elif name in asked:
            found = alignment.simultaneous(rows, track)
            notes.append(_joined_note(name, found, track))
        else:
            # Text is a state, which holds until it changes.
            found = alignment.carried(rows, track, bounded=column.dtype != object)
            if np.bincount(found[found != NONE]).max(initial=0) > 1:
                held.append(name)
        found = found[order]
        source = np.where(found == NONE, NONE, np.searchsorted(in_file_order, track.places)[found])
        gap = np.array([None if column.dtype == object else np.nan])
        signals.values[name] = np.append(column, gap)[source]
        wide.strays[name] = _strays_at(own.columns.strays.get(name, {}), source)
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
            f"number for at most {alignment.HELD_INTERVALS:g} of its usual intervals."
        )
    screening.screen(signals, sorted(typist.codes - {""}), log._decimal, notes)
    series = {
        name: pd.Series(column, dtype=column.dtype, copy=False)
        for name, column in (wide.values | signals.values).items()
    }
    frame = pd.DataFrame(series, copy=False)
    return Log(log.path, frame, wide.lines, notes, wide.strays, log._decimal, {}, own_lines)


def _tracks(
    log: Log, form: Form, signals: np.ndarray, names: list[str]
) -> tuple[dict[str, Track], Track]:
    """Each signal's track, and one with the first line of every distinct time."""
    times = _finest_times(log, form.times)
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
        vehicles = log.frame.groupby(form.keys, dropna=False, sort=False).ngroup().to_numpy()
    tick = alignment.tick_of(times)
    stretches = alignment.stretches_of(vehicles, signals, times, tick)
    places = np.flatnonzero(usable)
    ends = np.cumsum(np.bincount(signals[places], minlength=len(names)))
    each = np.split(places[np.argsort(signals[places], kind="stable")], ends[:-1])
    tracks = {
        name: alignment.track_of(own, stretches, times, tick)
        for name, own in zip(names, each, strict=True)
        if len(own)
    }
    repeated = pd.DataFrame({"stretch": stretches[places], "time": times[places]}).duplicated()
    return tracks, alignment.track_of(places[~repeated.to_numpy()], stretches, times, tick)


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


def _affordable(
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


def _strays_at(strays: dict[int, str], source: np.ndarray) -> dict[int, str]:
    rows = np.flatnonzero(np.isin(source, list(strays)))
    return {int(row): strays[int(source[row])] for row in rows}
