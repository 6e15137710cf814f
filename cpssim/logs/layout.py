"""Finding the header among the first rows of a file: below any titles, above any units."""

import re
from collections import Counter
from dataclasses import dataclass, field

from cpssim.errors import counted
from cpssim.logs.notes import at_lines, quoted
from cpssim.logs.words import is_comment, is_value, is_word

SAMPLE_ROWS = 1000

_UNIT = re.compile(
    r"[(\[（].*[)\]）]|[°º%‰℃].{0,3}|[\w°^²³·]{1,5}/[\w°^²³·/]{1,8}|[-1/]|0/1|units?|einheit|单位|"
    r"[mµμun]?s|secs?|seconds|min|h|hh:mm.*|yyyy.*|[kmµμ]?(m|g|w|wh|v|a|pa|hz|l|n|nm|j|bar)|hpa|"
    r"rpm|pp[mb]|deg ?[cf]?|[ckf]|psi|mph|kph|kmh|pct|percent|bool(ean)?|text|string|float|int",
    re.IGNORECASE,
)
_MOST_ROWS_UNDER_HEADER = 4
_RUN_THAT_PROVES_DATA = 5

Row = list[str]


@dataclass
class Layout:
    headers: Row
    first_row: int = 0  # The place among the rows given where the data begin.
    value_columns: list[int] = field(default_factory=list)  # Those with numbers, dates or times.
    head: list[Row] = field(default_factory=list)  # Every row above the data.
    notes: list[str] = field(default_factory=list)


def find_layout(rows: list[Row], lines: list[int]) -> Layout:
    """The layout of a table whose first rows are `rows`, of which one at least is not empty."""
    shape = _Shape(rows)
    filled = [place for place, row in enumerate(rows) if any(row)]
    header = shape.header_among(filled)
    if header is None:
        first = next((place for place in filled if shape.is_data(rows[place])), filled[0])
        headers = [""] * max(len(row) for row in rows[first:])
        notes = ["No header was found, so the columns are named column_1, column_2 and so on."]
        notes += _skipped([place for place in filled if place < first], rows, lines)
        return Layout(headers, first, shape.value_columns, rows[:first], notes)

    above = [place for place in filled if place < header]
    below = shape.labels_under(header, filled)
    headers = list(rows[header])
    if len(headers) > 1 and not headers[0].lower().startswith("# of"):
        headers[0] = re.sub(r"^(#+|//)\s*(?=\w)", "", headers[0])
    if above and above[-1] == header - 1:
        headers = _with_groups(headers, rows[header - 1])
    for place in below:
        headers = _with_units(headers, rows[place])
    notes = _skipped(above, rows, lines)
    if below:
        where = at_lines([lines[place] for place in below])
        notes.append(f"Skipped {where}: units or labels under the header, and no values.")
    first = max([header, *below]) + 1
    value_columns = [column for column in shape.value_columns if column < len(headers)]
    return Layout(headers, first, value_columns, rows[:first], notes)


def _skipped(places: list[int], rows: list[Row], lines: list[int]) -> list[str]:
    if not places:
        return []
    start = quoted(next(filter(None, rows[places[0]])))
    where = at_lines([lines[place] for place in places])
    return [f"Skipped {counted(len(places), 'line')} above the table ({where}), from {start}."]


def _cell(row: Row, column: int) -> str:
    return row[column] if column < len(row) else ""


def _filled(row: Row) -> int:
    return sum(map(bool, row))


def _is_words(row: Row) -> bool:
    return all(is_word(cell) for cell in row if cell)


def is_unit(cell: str) -> bool:
    return bool(_UNIT.fullmatch(cell))


def _is_units(row: Row) -> bool:
    return sum(map(is_unit, row)) > _filled(row) / 2


def _with_groups(headers: Row, groups: Row) -> Row:
    """Take from the row above what the header lacks: merged cells, or what tells repeats apart."""
    if _filled(groups) < 2:
        return headers
    repeats = Counter(headers)
    named, group = [], ""
    for column, header in enumerate(headers):
        group = _cell(groups, column) or group
        if header and repeats[header] > 1:
            header = f"{group} {header}".strip()
        named.append(header or _cell(groups, column))
    return named


def _with_units(headers: Row, units: Row) -> Row:
    """Units join a name only where it is shared, so that names stay as users see them."""
    repeats = Counter(headers)
    return [
        f"{header} ({unit.strip('()[]')})"
        if (unit := _cell(units, column)) and header and repeats[header] > 1
        else header or unit
        for column, header in enumerate(headers)
    ]


class _Shape:
    """Which columns the body of a table uses, and which of them hold values."""

    def __init__(self, rows: list[Row]) -> None:
        self.rows = rows
        valued = [row for row in rows if any(map(is_value, row)) and not is_comment(row[0])]
        candidates = valued or [row for row in rows if any(row)]
        self.usual_fill = sorted(map(_filled, candidates))[len(candidates) * 3 // 4]
        body = [row for row in candidates if _filled(row) > self.usual_fill / 2]
        self.used = sorted({column for row in body for column, cell in enumerate(row) if cell})
        self.value_columns = []
        for column in self.used:
            cells = [_cell(row, column) for row in body[-100:]]
            if sum(map(is_value, cells)) >= max(1, sum(map(is_word, cells))):
                self.value_columns.append(column)

    def _words(self, row: Row) -> int:
        return sum(is_word(_cell(row, column)) for column in self.value_columns)

    def _values(self, row: Row) -> int:
        return sum(is_value(_cell(row, column)) for column in self.value_columns)

    def is_data(self, row: Row) -> bool:
        return self._values(row) > self._words(row)

    def _is_labels(self, row: Row) -> bool:
        return not self.value_columns or self._words(row) >= max(1, self._values(row))

    def _names(self, row: Row) -> float:
        """How well `row` would name the columns in use. A repeated name counts for little."""
        cells = [cell for column in self.used if (cell := _cell(row, column))]
        return len(set(cells)) + 0.6 * (len(cells) - len(set(cells)))

    def _before_data(self, places: list[int]) -> list[int]:
        run = 0
        for count, place in enumerate(places):
            row = self.rows[place]
            # Lines of details, such as "Rate,10", have two cells and start with a word.
            is_detail = _filled(row) <= 2 and is_word(row[0])
            is_typical = _filled(row) >= self.usual_fill and not self._words(row)
            run = run + 1 + is_typical if self.is_data(row) and not is_detail else 0
            if run >= _RUN_THAT_PROVES_DATA:
                return places[:count]
        return places

    def header_among(self, places: list[int]) -> int | None:
        rows = self.rows
        early = self._before_data(places)
        last_data = max((p for p in places if self.is_data(rows[p])), default=len(rows))
        labels = [p for p in early if p < last_data and self._is_labels(rows[p])]
        labels = [p for p in labels if self._names(rows[p]) > len(self.used) / 2]
        if not labels:
            return self._unusual_header(early)
        best = max(self._names(rows[place]) for place in labels)
        header = next(place for place in labels if self._names(rows[place]) == best)
        if not self.value_columns or len(self.used) == 1 == len(rows[header][0].split()):
            return header
        # A small table of details may stand above the real one, with an empty row between.
        for place in labels:
            is_new = set(rows[place]).isdisjoint(filter(None, rows[header]))
            set_apart = place > header and not any(rows[place - 1])
            if set_apart and is_new and _is_words(rows[place]) and self._names(rows[place]) == best:
                header = header if _is_units(rows[place]) else place
        # Of several rows of labels, the header is the last that is as full and is not units.
        first_data = min((p for p in places if p > header and self.is_data(rows[p])), default=0)
        block = [place for place in labels if place < first_data and _is_words(rows[place])]
        for place in block:
            if place > header and self._can_replace(rows[header], rows[place], place - header):
                header = place
        if _is_units(rows[header]) and header - 1 in block and not _is_units(rows[header - 1]):
            return header - 1 if self._names(rows[header - 1]) >= best - 2 else header
        return header

    def _can_replace(self, header: Row, row: Row, distance: int) -> bool:
        if _is_units(row) and distance == 1 and not is_comment(header[0]):
            return False
        if is_comment(row[0]) and not is_comment(header[0]):
            return False
        names = self._names(header)
        # In a narrow table, a line of details such as "Driver,Ann" is as full as the header.
        doubtful = distance > 1 or len(self.used) <= 2 or len(header) != len(row)
        if is_comment(header[0]) or doubtful:
            return self._names(row) >= names - (row[0] == "")
        return False

    def _unusual_header(self, places: list[int]) -> int | None:
        """A header such as `time,1,2,3`, the `0,1,2` of pandas, or one with too few names."""
        for place in places:
            row = self.rows[place]
            if _filled(row) > len(self.used) / 2:
                names = [cell for cell in row if cell]
                counts = len(names) > 2 and names == [str(n) for n in range(len(names))]
                if counts or self._words(row):
                    return place
                above = self.rows[place - 1] if place else [""]
                is_names = sum(map(is_word, above)) > 1 and not is_comment(above[0])
                return place - 1 if is_names else None
        return None

    def _is_dashes(self, place: int) -> bool:
        """A dash means 'no unit', unless the log also writes it for a missing value."""
        if len(self.used) < 2 or not set(self.rows[place]) <= {"", "-"}:
            return False
        return not all(self.rows[place]) or not any("-" in row for row in self.rows[place + 1 :])

    def labels_under(self, header: int, places: list[int]) -> list[int]:
        labels = []
        for place in [place for place in places if place > header][:_MOST_ROWS_UNDER_HEADER]:
            row = self.rows[place]
            words = {cell for column in self.value_columns if is_word(cell := _cell(row, column))}
            values = [c for column in self.value_columns if is_value(c := _cell(row, column))]
            units = _is_units(row) and any(map(is_word, row)) and all(map(_UNIT.fullmatch, values))
            rule = all(re.fullmatch(r":?[-=]{3,}:?|", cell) for cell in row)
            if not (
                rule
                or self._is_dashes(place)
                or (words and units)
                or (len(words) > 1 and not values)
            ):
                break
            labels.append(place)
        return labels
