"""Fitting a table to a terminal without breaking a word or a number."""

from collections.abc import Iterator, Sequence

from rich import box
from rich.cells import cell_len
from rich.table import Table
from rich.text import Text

from cpssim.report.common.columns import column_groups, least_width

_GAP = 2


def fitted_tables(lines: Sequence[Sequence[str]], width: int) -> Iterator[Table]:
    """The header and rows as one table, or as several that each repeat the first column."""
    columns = list(zip(*lines, strict=True))
    least = [min(least_width(column, cell_len), max(width // 2 - _GAP, 1)) for column in columns]
    for group in column_groups(least, width, _GAP):
        shown = [columns[i] for i in group]
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
        widths = _widened(shown, [least[i] for i in group], width - _GAP * (len(group) - 1))
        for column, column_width in zip(shown, widths, strict=True):
            table.add_column(Text(column[0]), width=column_width, overflow="fold")
        for line in lines[1:]:
            table.add_row(*(Text(line[i]) for i in group))
        yield table


def _widened(columns: Sequence[Sequence[str]], widths: list[int], room: int) -> list[int]:
    """Spend what room is left, first on the columns that need the least to stop wrapping."""
    lacks = [max(map(cell_len, column)) - w for column, w in zip(columns, widths, strict=True)]
    for done, index in enumerate(sorted(range(len(widths)), key=lacks.__getitem__)):
        share = (room - sum(widths)) // (len(widths) - done)
        widths[index] += max(min(lacks[index], share), 0)
    return widths
