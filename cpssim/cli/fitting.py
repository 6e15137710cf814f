"""Fitting a table to a terminal without breaking a word or a number."""

import re
from collections.abc import Iterator, Sequence

from rich import box
from rich.cells import cell_len
from rich.table import Table
from rich.text import Text

_GAP = 2
_LONGEST_KEPT_WHOLE = 24


def fitted_tables(lines: Sequence[Sequence[str]], width: int) -> Iterator[Table]:
    """The header and rows as one table, or as several that each repeat the first column."""
    columns = list(zip(*lines, strict=True))
    least = [min(_least_width(column), max(width // 2 - _GAP, 1)) for column in columns]
    groups = [[0]]
    for index in range(1, len(columns)):
        if len(groups[-1]) > 1 and sum(least[i] + _GAP for i in groups[-1]) + least[index] > width:
            groups.append([0])
        groups[-1].append(index)
    for group in groups:
        shown = [columns[i] for i in group]
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
        widths = _widened(shown, [least[i] for i in group], width - _GAP * (len(group) - 1))
        for column, column_width in zip(shown, widths, strict=True):
            table.add_column(Text(column[0]), width=column_width, overflow="fold")
        for line in lines[1:]:
            table.add_row(*(Text(line[i]) for i in group))
        yield table


def _least_width(column: Sequence[str]) -> int:
    """That of the longest word, where a value with its standard error counts as one."""
    words = (word for text in column for word in re.findall(r"\S+(?: (?:±|\+/-) \S+)?", text))
    return min(max(map(cell_len, words), default=1), _LONGEST_KEPT_WHOLE)


def _widened(columns: Sequence[Sequence[str]], widths: list[int], room: int) -> list[int]:
    """Spend what room is left, first on the columns that need the least to stop wrapping."""
    lacks = [max(map(cell_len, column)) - w for column, w in zip(columns, widths, strict=True)]
    for done, index in enumerate(sorted(range(len(widths)), key=lacks.__getitem__)):
        share = (room - sum(widths)) // (len(widths) - done)
        widths[index] += max(min(lacks[index], share), 0)
    return widths
