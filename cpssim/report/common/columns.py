"""Sharing a table's columns among as many tables as its room calls for. Widths are characters."""

import re
from collections.abc import Callable, Sequence

_LONGEST_KEPT_WHOLE = 24


def least_width(column: Sequence[str], length: Callable[[str], int] = len) -> int:
    """That of the longest word, where a value with its standard error counts as one."""
    words = (word for text in column for word in re.findall(r"\S+(?: (?:±|\+/-) \S+)?", text))
    return min(max(map(length, words), default=1), _LONGEST_KEPT_WHOLE)


def column_groups(widths: Sequence[int], room: int, gap: int, keys: int = 1) -> list[list[int]]:
    """The columns of each table. All repeat the first `keys`, or as many as fit half the room."""
    while keys > 1 and sum(width + gap for width in widths[:keys]) > room // 2:
        keys -= 1
    groups = [[*range(min(keys, len(widths)))]]
    for index in range(keys, len(widths)):
        if (
            len(groups[-1]) > keys
            and sum(widths[i] + gap for i in groups[-1]) + widths[index] > room
        ):
            groups.append([*range(keys)])
        groups[-1].append(index)
    return groups
