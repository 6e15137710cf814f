"""Phrases for telling users which rows and columns are meant."""

from collections.abc import Sequence

import numpy as np

_LISTED = 5
CHOOSE_SHEET = "Choose another with --sheet."
RECALCULATE = "Open the workbook in a spreadsheet and save it, which stores the values."


class Unreadable(Exception):
    """A fault in a log and how to fix it, raised by code that does not know the file's name."""


def quoted(text: object) -> str:
    shown = " ".join("".join(c if c.isprintable() else " " for c in str(text)).split())
    return f"'{shown[:60]}…'" if len(shown) > 60 else f"'{shown}'"


def listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _LISTED:,} more" if len(names) > _LISTED else ""
    return ", ".join(map(quoted, names[:_LISTED])) + more


def at_lines(lines: Sequence[int] | np.ndarray) -> str:
    if len(lines) == 1:
        return f"line {lines[0]}"
    if lines[-1] - lines[0] == len(lines) - 1:
        return f"lines {lines[0]} to {lines[-1]}"
    return "lines " + ", ".join(map(str, lines[:_LISTED])) + (", …" if len(lines) > _LISTED else "")
