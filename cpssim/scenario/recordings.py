"""Reading the log that a recorded plant plays."""

import functools
import hashlib
from pathlib import Path
from typing import Any

import numpy as np

from cpssim import limits
from cpssim.errors import InputError, SettingError
from cpssim.keys.settings import path_from
from cpssim.numerics.arrays import Floats
from cpssim.plants.recorded import Recorded, Samples


def load_recording(plant: Recorded, folder: Path) -> None:
    path = path_from(folder, plant.file)
    options = tuple(plant.missing), plant.encoding, plant.decimal, plant.sheet, plant.output
    try:
        log = _read(path, _digest(path), *options)
    except InputError as error:
        raise SettingError("file", _with_keys(error)) from None
    named = [("inputs", name) for name in plant.inputs] + [("output", plant.output)]
    columns: dict[str, Floats] = {}
    for key, name in named:
        try:
            header, values = log.column(name), log.numbers(name)
        except InputError as error:
            raise SettingError(key, _with_keys(error)) from None
        if header in columns:
            raise SettingError(key, f"names the column '{header}', which is already an input.")
        if np.isnan(values).all() and (unread := log.unread(header, np.arange(len(values)))):
            raise SettingError(key, str(unread))
        _check_values(values, key, f"{path}: the column '{header}'")
        columns[header] = values
    values, notes = _without_gaps(columns, log, plant.gaps)
    for (key, _), header, column in zip(named, columns, values.T, strict=True):
        if np.ptp(column) == 0:
            raise SettingError(key, f"{path}: the column '{header}' never changes. Name another.")
    plant.load(Samples(values), [f"{path}: {_with_keys(note)}" for note in log.notes + notes])


def _digest(path: Path) -> str | None:
    try:
        if path.is_file():
            with path.open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        pass  # the reader says what is wrong
    return None


@functools.lru_cache(maxsize=2)
def _read(path: Path, digest: str | None, *options: Any) -> Any:
    """The log, read once for all the cells of a sweep, and again if its content has changed."""
    from cpssim.logs import read_log  # pandas is slow to import

    missing, encoding, decimal, sheet, output = options
    reading = {"encoding": encoding, "decimal": decimal, "sheet": sheet}
    return read_log(path, missing=missing, rows_of=[output], **reading)


def _with_keys(message: object) -> str:
    """The reader's advice, with the plant's keys in place of the command line's options."""
    text = str(message)
    for option in ("missing", "encoding", "decimal", "sheet"):
        text = text.replace(f"--{option}", f"plant.{option}")
    return text


def _check_values(values: Floats, key: str, subject: str) -> None:
    known = values[np.isfinite(values)]
    if not len(known):
        raise SettingError(key, f"{subject} has no values. Name another.")
    if np.abs(known).max() > limits.MAGNITUDE:
        raise SettingError(
            key,
            f"{subject} holds {known[np.abs(known).argmax()]:g}. If that stands for a missing "
            "value, list it in plant.missing.",
        )


def _without_gaps(columns: dict[str, Floats], log: Any, gaps: str) -> tuple[Floats, list[str]]:
    values = np.column_stack(list(columns.values()))
    known = np.isfinite(values)
    complete = known.all(axis=1)
    if complete.all():
        return values, []
    row, column = np.argwhere(~known)[0]
    header = list(columns)[column]
    unread = log.unread(header, np.array([row]))
    first = (
        f"line {log.lines[row]} has no {'readable number' if unread else 'value'} for '{header}'"
    )
    if gaps == "refuse" or (gaps == "drop" and not complete.any()):
        problem = unread or f"{log.path}: {first}. Fill it in."
        raise SettingError("file", f'{problem} Or set gaps = "interpolate".')
    count = f"{np.count_nonzero(~complete):,} of {len(values):,} rows"
    if gaps == "drop":
        return values[complete], [
            f"Dropped {count}, as {first}. Lags reach across such a gap; plant.gaps = "
            '"interpolate" keeps the timing.'
        ]
    rows = np.arange(len(values))
    filled = [
        np.interp(rows, rows[has], one[has]) for one, has in zip(values.T, known.T, strict=True)
    ]
    return np.column_stack(filled), [f"Interpolated in {count}, as {first}."]
