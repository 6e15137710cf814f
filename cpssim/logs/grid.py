"""A table of cells before they are parsed. All are text, unless the source has typed columns."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cpssim.logs.layout import Layout

_ASCII_PADDING = " \t\r\n\0\x1a"
_PADDING = _ASCII_PADDING + "\xa0\u3000\ufeff\u200b"
SURPLUS_JOINT = "\x1f"


@dataclass
class Grid:
    layout: Layout
    columns: list[pa.ChunkedArray]  # One a header. Cells are trimmed, and "" where empty.
    lines: np.ndarray
    surplus: pa.ChunkedArray = None  # Each row's cells beyond the last header, joined.
    fields: np.ndarray = field(default_factory=lambda: np.empty(0))  # How many each row had.
    separator: str = ""
    # By column, the lines of a workbook's formulas that have no stored value. They read as empty.
    uncomputed: dict[int, list[int]] = field(default_factory=dict)

    def row(self, place: int) -> list[str]:
        return [column[int(place)].as_py() for column in self.columns]


@dataclass
class Block:
    """Consecutive rows. Reading in blocks keeps few cells alive as Python objects."""

    columns: list[pa.Array]  # The last one is the surplus.
    fields: np.ndarray
    lines: np.ndarray


def trimmed(cells: Sequence[str]) -> list[str]:
    return [cell.strip(_PADDING) for cell in cells]


def _trim(cells: pa.Array) -> pa.Array:
    text = cells.buffers()[2]
    if text is None or text.to_pybytes().isascii():
        return pc.ascii_trim(cells, _ASCII_PADDING)
    return pc.utf8_trim(cells, _PADDING)


def block_of_columns(
    columns: list[pa.Array], width: int, fields: np.ndarray, lines: np.ndarray
) -> Block:
    columns = [_trim(column) for column in columns]
    columns += [pa.repeat("", len(lines))] * (width + 1 - len(columns))
    surplus = pc.binary_join_element_wise(*columns[width:], SURPLUS_JOINT)
    return Block([*columns[:width], pc.utf8_rtrim(surplus, SURPLUS_JOINT)], fields, lines)


def block_of_rows(rows: list[list[str]], width: int, lines: Sequence[int]) -> Block:
    even = [
        row + [""] * (width + 1 - len(row))
        if len(row) <= width + 1
        else [*row[:width], SURPLUS_JOINT.join(trimmed(row[width:]))]
        for row in rows
    ]
    columns = [pa.array(cells, pa.string()) for cells in zip(*even, strict=True)]
    fields = np.array([len(row) for row in rows], dtype=np.int32)
    return block_of_columns(columns, width, fields, np.array(lines, dtype=np.int64))


def join_blocks(layout: Layout, blocks: list[Block], separator: str = "") -> Grid:
    blocks = blocks or [block_of_rows([], len(layout.headers), [])]
    *columns, surplus = (
        pa.chunked_array(parts, pa.string())
        for parts in zip(*(block.columns for block in blocks), strict=True)
    )
    fields = np.concatenate([block.fields for block in blocks])
    lines = np.concatenate([block.lines for block in blocks])
    return Grid(layout, columns, lines, surplus, fields, separator)


def mask(condition: pa.ChunkedArray | pa.Array) -> np.ndarray:
    return np.array(pc.fill_null(condition, False), dtype=bool)


def matches(cells: pa.ChunkedArray | pa.Array, pattern: str) -> np.ndarray:
    """Which cells match the whole of `pattern`."""
    return mask(pc.match_substring_regex(cells, f"^(?:{pattern})$"))
