"""The regressors and bits in a log: as columns phi_1, phi_2, …, or as the plant's plain inputs."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cpssim import limits
from cpssim.errors import InputError, counted
from cpssim.logs import Log
from cpssim.logs.names import matching
from cpssim.logs.notes import at_lines, listed, quoted
from cpssim.numerics.arrays import NO_BIT, Bits, Flags, Floats

_EXPECTED = "phi_1, phi_2, …, bit_received, and for probes probe_sent and probe_received"
_PLAIN = "For a log of plain inputs, name them: --inputs A,B --bit COLUMN --order N."


@dataclass(frozen=True)
class Columns:
    """What the user said of a log's columns."""

    inputs: Sequence[str] = ()
    order: int = 1
    offset: bool = False
    bit: str | None = None
    one_means_above: bool = False


class Rows:
    """The rows of a log that belong to one cell."""

    def __init__(self, log: Log, cell: int | None, columns: Columns) -> None:
        self.log, self.columns = log, columns
        self.inputs = _headers(log, columns.inputs)
        self.names = {_plain_name(n): n for n in log.frame.columns if n not in self.inputs}
        if not self.names.keys() & {"bit_received", "phi_1"}:
            # Outside a trace, these words mean something else.
            self.names.pop("sensor", None)
            if cell is None:
                self.names.pop("cell", None)
        if columns.bit:
            self.names["bit_received"] = log.column(columns.bit)
            if self.names["bit_received"] in self.inputs:
                raise InputError(
                    f"{log.path}: {quoted(columns.bit)} is both the bit and an input. Take it out "
                    "of --inputs."
                )
        self.kept = np.ones(len(log.frame), bool)
        self.cell, self.chosen = cell or 0, cell is not None or "cell" in self.names
        if "cell" in self.names:
            cells = self.whole("cell", 0)
            if cell is None and len(set(cells.tolist())) > 1:
                raise InputError(f"{log.path}: holds several cells. Choose one with --cell.")
            self.cell = int(cells[0]) if cell is None else cell
            self.kept = cells == self.cell
        if not self.kept.any():
            raise InputError(f"{log.path}: has no rows of cell {cell}. Choose another --cell.")
        self._of_the_cell = self.kept.copy()

    def refuse(self, bad: np.ndarray, problem: str) -> None:
        if bad.any():
            line = self.log.lines[self.kept][bad.argmax()]
            raise InputError(f"{self.log.path}: line {line}: {problem}")

    def header(self, name: str) -> str:
        hint = f"Add it, or rename the column that holds it. A log needs {_EXPECTED}."
        if name == "bit_received":
            hint = "Add it, or name the column of bits or levels with --bit."
        return self.log.column(self.names.get(name, name), hint)

    def numbers(self, name: str, needed: Flags | bool = True) -> Floats:
        values = self.log.numbers(self.header(name))[self.kept]
        if unread := self.log.unread(self.header(name), np.flatnonzero(self.kept)):
            raise unread
        self.refuse(
            np.isnan(values) & needed, f"{name} has no value. Fill it in, or delete the row."
        )
        too_large = f"{name} exceeds {limits.MAGNITUDE:g}. Use other units, or --missing."
        self.refuse(np.abs(values) > limits.MAGNITUDE, too_large)
        return values

    def whole(self, name: str, least: int) -> np.ndarray:
        values = self.numbers(name)
        self.refuse((values % 1 != 0) | (values < least), f"{name} must be whole, from {least}.")
        return values.astype(np.int64)

    def bits(self, name: str, repeats: bool = False) -> Bits:
        """A column of bits in the estimators' sense, where 1 means at most the threshold.

        If it `repeats`, a row that is let go for its inputs still hands on its bit to empty ones.
        """
        header = self.header(name)
        try:
            flags = self.log.flags(header)[self._of_the_cell]
        except InputError as error:
            if name == "bit_received" and header in self.log.signals():
                levels = "For levels, give their thresholds, as in --set 'sensor.thresholds=[…]'."
                raise InputError(f"{error} {levels}") from None
            raise
        if repeats and self.inputs:
            flags = pd.Series(flags).ffill().to_numpy()
        flags = flags[self.kept[self._of_the_cell]]
        if self.columns.one_means_above:
            flags = 1 - flags
        return np.nan_to_num(flags, nan=NO_BIT).astype(np.int8)

    def numbered(self, stem: str) -> list[str]:
        """The columns stem_1, stem_2, …, as far as they go."""
        names = (f"{stem}_{number}" for number in itertools.count(1))
        return [*itertools.takewhile(self.names.__contains__, names)]

    def varies(self, name: str) -> bool:
        return name in self.names and self.log.frame[self.names[name]][self.kept].nunique() > 1

    def regressors(self) -> Floats:
        """A row for each row that is kept. With plain inputs, those that lack one are let go."""
        if self.inputs:
            return self._lagged()
        count = sum(bool(re.fullmatch(r"phi_\d+", name)) for name in self.names)
        if "phi_0" in self.names:
            raise InputError(f"{self.log.path}: has a column phi_0. Number them from phi_1.")
        if not count:
            raise InputError(
                f"{self.log.path}: has no column phi_1. A log needs {_EXPECTED}. {_PLAIN}"
            )
        return np.column_stack([self.numbers(f"phi_{i + 1}") for i in range(count)])

    def terms(self) -> list[str]:
        """What each parameter multiplies, for plain inputs."""
        lags = ["k", *(f"k-{lag}" for lag in range(1, self.columns.order))]
        terms = [f"{name}[{lag}]" for name in self.inputs for lag in lags]
        return terms + ["offset"] * self.columns.offset

    def _lagged(self) -> Floats:
        order, path, count = self.columns.order, self.log.path, int(self.kept.sum())
        size = order * len(self.inputs) + self.columns.offset
        if size > limits.PARAMETERS:
            raise InputError(
                f"--order: {order} makes {size:,} parameters, and the most is "
                f"{limits.PARAMETERS}. Give a lower order, or fewer inputs."
            )
        if self.varies("sensor"):
            raise InputError(
                f"{path}: holds the bits of several sensors, so its rows are not one a step. Keep "
                "the rows of one sensor, or leave out --inputs to use the phi columns."
            )
        regressors = np.ones((count, size))
        for place, name in enumerate(self.inputs):
            values = self.log.numbers(name)[self.kept]
            too_large = (
                f"{quoted(name)} exceeds {limits.MAGNITUDE:g}. Use other units, or --missing."
            )
            self.refuse(np.abs(values) > limits.MAGNITUDE, too_large)
            if np.isnan(values).all():
                raise InputError(f"{path}: the column {quoted(name)} has no values. Name another.")
            padded = np.append(np.full(order - 1, np.nan), values)
            windows = np.lib.stride_tricks.sliding_window_view(padded, order)
            regressors[:, place * order : (place + 1) * order] = windows[:, ::-1]
        complete = np.asarray(~np.isnan(regressors).any(axis=1))
        if complete.sum() <= size:
            raise InputError(
                f"{path}: has {counted(complete.sum(), 'row')} with all of {listed(self.inputs)} "
                f"for --order {order}, too few for {counted(size, 'parameter')}. Give a longer "
                "log, a lower order, or inputs with fewer gaps."
            )
        lines, notes = self.log.lines[self.kept], self.log.notes
        if order > 1:
            notes.append(
                f"Left out {counted(order - 1, 'row')} at the start, whose earlier inputs are "
                "not in the log."
            )
        if len(gaps := lines[order - 1 :][~complete[order - 1 :]]):
            notes.append(
                f"Left out {counted(len(gaps), 'row')} ({at_lines(gaps)}): an input is missing "
                "there, or within --order rows before."
            )
        self.kept[self.kept] = complete
        return regressors[complete]


def _headers(log: Log, given: Sequence[str]) -> list[str]:
    """The headers that --inputs names. Commas part the names, unless a header has them too."""
    headers = [
        log.column(name.strip())
        for text in given
        for name in ([text] if matching(text, list(log.frame.columns)) else text.split(","))
        if name.strip()
    ]
    if given and not headers:
        raise InputError("--inputs: names no column. List them, as in --inputs A,B.")
    if len(set(headers)) < len(headers):
        raise InputError(f"--inputs: {listed(headers)} names a column twice. Give each once.")
    return headers


def _plain_name(header: str) -> str:
    """A header in our spelling, so that 'Probe sent' and 'PHI1 (V)' are not passed over."""
    words = re.findall(r"[^\W\d_]+|\d+", re.sub(r"[(\[].*", "", header).casefold())
    return re.sub(r"^(probe|bit|level|word)(sent|received)", r"\1_\2", "_".join(words))
