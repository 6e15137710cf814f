"""Reading CSV, TSV and the like: finding the separator, and splitting blocks of lines."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from typing import TextIO

import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from cpssim.logs.grid import Block, Grid, block_of_columns, block_of_rows, join_blocks, trimmed
from cpssim.logs.layout import SAMPLE_ROWS, find_layout
from cpssim.logs.notes import Unreadable
from cpssim.logs.words import is_comment, is_value, is_word

_BLOCK_CHARACTERS = 1 << 20
_SPACES = " "
_WIDE_SPACES = "  "
_ONE_COLUMN = "\x1e"  # A separator that no line holds.
_MOST_LINES_IN_A_FIELD = 50

_MARKS = ("\t", ";", "|", ",", "，")


def read_delimited(stream: TextIO, first_line: int = 1) -> Grid:
    """The table in `stream`, whose line ends must already be newlines."""
    head = _whole_records("".join(itertools.islice(stream, SAMPLE_ROWS)), stream)
    lines = _lines(head.lstrip("\ufeff"))
    _refuse_other_formats(head)
    separator = _declared_separator(lines[0])
    if separator:
        lines[0] = ""
    if not any(re.search(r'[^\s,;"]', line) for line in lines):
        raise Unreadable("is empty. Export the log again.")
    separator = separator or _find_separator(lines)
    if separator == _SPACES:
        lines = [re.sub(r"^#\s+", "#", line) for line in lines]

    places, rows = zip(*_records(lines, separator), strict=True)
    sample = [trimmed(row) for row in rows]
    if not any(map(any, sample)):
        raise Unreadable("is empty. Export the log again.")
    numbers = [first_line + place for place in places]
    layout = find_layout(sample, numbers)
    first, width = layout.first_row, len(layout.headers)
    if _has_row_names([lines[place] for place in places[first:]], sample[first:], width):
        layout.headers.insert(0, "")
        width += 1
    blocks = [block_of_rows(sample[first:], width, numbers[first:])]
    blocks += _blocks(stream, separator, width, first_line + len(lines))
    return join_blocks(layout, blocks, separator)


def _refuse_other_formats(head: str) -> None:
    start = head.lstrip("\ufeff \t\n")[:200]
    for pattern, kind in (
        (r"(?i)<(\?xml|!doctype|html|table)", "a web page or XML"),
        (r'\[?\s*\{\s*"[^"]*"\s*:', "JSON"),
        (r"version https://git-lfs", "a Git LFS pointer (fetch its file with: git lfs pull)"),
        (r"\{\\rtf|%PDF", "a document"),
    ):
        if re.match(pattern, start):
            raise Unreadable(f"is {kind}, not a table. Give the log as CSV, xlsx or Parquet.")


def _has_row_names(lines: list[str], rows: list[list[str]], width: int) -> bool:
    """R starts each row with its number in quotes, and gives that column no header."""
    numbered = all(re.match(r'"\d+"[^"][^"]', line + "  ") or not line for line in lines)
    return numbered and any(len(row) == width + 1 and row[-1] for row in rows)


def _lines(text: str) -> list[str]:
    return text.replace("\0", "").removesuffix("\n").split("\n")


def _whole_records(text: str, stream: TextIO) -> str:
    """`text`, and as many more lines as it takes to close its last quote."""
    if '"' in text and text.count('"') % 2:
        for line in itertools.islice(stream, _MOST_LINES_IN_A_FIELD):
            text += line
            if line.count('"') % 2:
                break
    return text


def _blocks(stream: TextIO, separator: str, width: int, line: int) -> Iterator[Block]:
    while text := stream.read(_BLOCK_CHARACTERS):
        text = _whole_records(text + stream.readline(), stream)
        numbers = line + np.arange(text.count("\n") + (not text.endswith("\n")))
        yield _regular_block(text, separator, width, numbers) or _any_block(
            text, separator, width, line
        )
        line += len(numbers)


def _regular_block(text: str, separator: str, width: int, lines: np.ndarray) -> Block | None:
    """The fast way, for lines that are one record each and all have as many fields."""
    if separator == _WIDE_SPACES or not separator.isascii() or "\0" in text:
        return None
    if separator == _SPACES and re.search(r"  |\t|\n | \n|^ ", text):
        return None
    if '"' in text and f'{separator} "' in text:
        return None
    _, first = next(_records([text[: text.find("\n")]], separator))
    names = [str(place) for place in range(len(first))]
    data = text.encode()
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(data),
            arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 1),
            arrow_csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    if table.num_rows != len(lines):
        return None
    columns = [column.combine_chunks() for column in table.columns]
    return block_of_columns(columns, width, np.full(len(lines), len(names), np.int32), lines)


def _any_block(text: str, separator: str, width: int, line: int) -> Block:
    places, rows = zip(*_records(_lines(text), separator), strict=True)
    return block_of_rows(list(rows), width, [line + place for place in places])


def _records(lines: list[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    """Each record's place among `lines`, and its fields. A quoted field may span lines."""
    place = 0
    while place < len(lines):
        line, used = lines[place], 1
        if separator == _WIDE_SPACES:
            fields = re.split(r"\s{2,}", line.strip())
        elif '"' in line:
            fields, used = _quoted_record(lines, place, separator)
        else:
            fields = _split(line, separator)
        yield place, fields
        place += used


def _split(line: str, separator: str) -> list[str]:
    return (line.split() or [""]) if separator == _SPACES else line.split(separator)


def _quoted_record(lines: list[str], place: int, separator: str) -> tuple[list[str], int]:
    line = lines[place].strip() if separator == _SPACES else lines[place]
    closed = line.count('"') % 2 == 0
    following = [] if closed else lines[place + 1 : place + _MOST_LINES_IN_A_FIELD]
    reader = csv.reader(
        [text + "\n" for text in (line, *following)],
        delimiter=separator,
        skipinitialspace=True,
        strict=not closed,
    )
    try:
        fields = next(reader)
    except csv.Error:
        return _split(line, separator), 1
    # A stray quote must not swallow the rows that follow it.
    if reader.line_num > 1 and len(fields) > 1:
        separators = [text.count(separator) for text in (line, *following)[: reader.line_num]]
        if min(separators) >= len(fields) - 1:
            return _split(line, separator), 1
    return fields, reader.line_num


def _declared_separator(line: str) -> str | None:
    """The separator named by a first line such as `sep=;`, which Excel reads and may pad."""
    found = re.fullmatch(r'"?sep=(\\t|[^"\w])"?[,;\t ]*', line, re.IGNORECASE)
    return found[1].replace("\\t", "\t") if found else None


def _find_separator(lines: list[str]) -> str:
    """The separator under which a header fits the rows, and the most cells are values."""
    lines = [line for line in lines if line.strip()]
    lines = lines[:100] + lines[100:][-100:]
    marks = {mark: score for mark in _MARKS if (score := _score(lines, mark))}
    best = max(marks, key=marks.__getitem__, default=None)
    if best and marks[best][0]:
        return best
    spaces = {gap: score for gap in (_WIDE_SPACES, _SPACES) if (score := _score(lines, gap))}
    gap = max(spaces, key=spaces.__getitem__, default=None)
    if gap and spaces[gap][0] and spaces[gap][1] >= (marks[best][1] if best else 1):
        return gap
    # Under a lone name, "1,5" is one number and "2024-03-01 10:00" is one time.
    lone = r"[-+−]?[\d.]+(,\d+)?|[-+−]?\d{1,3}([, ]\d{3})+([.,]\d+)?|[-\d/.]+ [\d:.]+"
    body = [line.strip() for line in lines[1:]]
    if is_word(lines[0]) and sum(bool(re.fullmatch(lone, x)) for x in body) > 0.8 * len(body):
        return _ONE_COLUMN
    return best or (gap if gap and spaces[gap][1] > len(lines) else _ONE_COLUMN)


def _score(lines: list[str], separator: str) -> tuple[bool, int] | None:
    """Whether a header fits, and the number of values. None if few lines are split at all."""
    rows = [trimmed(fields) for _, fields in _records(lines, separator)]
    data = [row for row in rows if not is_comment(row[0])] or rows
    split = [row for row in data if len(row) > 1]
    if len(split) <= 0.3 * len(data) and not (len(split) > 1 and len(data[-1]) > 1):
        return None
    width = Counter(map(len, reversed(split))).most_common(1)[0][0]
    slack = 0 if separator in (_SPACES, _WIDE_SPACES) else 1
    fits = any(
        len(names := row[row[0] == "#" and not slack :]) >= max(2, width - slack)
        and (slack or len(names) == width)
        and sum(map(is_word, names)) > max(1, sum(map(is_value, names)))
        for row in rows
    )
    return fits, sum(is_value(cell) for row in split for cell in row)
