"""What was meant by a number, a switch or a list that reached a key as text."""

import json
import math
import re
import unicodedata
from collections.abc import Callable
from contextlib import suppress
from typing import Any

_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([,. '’])\d{3}(\1\d{3})*([.,]\d+)?")
_MOST_CHOICES = 2


def hint_for_text(value: Any, accepts: Callable[[Any], bool]) -> str:
    """How to write `value` so that the key takes it, or "" if its quotes are not the fault."""
    meant = [one for one in _readings(value) if one != value and accepts(one)]
    if meant and all(type(one) is int for one in meant) and not accepts(min(meant) + 0.5):
        meant = [max(meant)]  # nobody gives a count three decimals
    forms = list(dict.fromkeys(json.dumps(one, default=str) for one in meant))[:_MOST_CHOICES]
    if not forms:
        return ""
    if len(forms[0]) > 80:
        return " Write its numbers without quotes, in square brackets."
    brackets = "in square brackets and " if forms[0][0] == "[" and isinstance(value, str) else ""
    return f" Write it as {' or '.join(forms)}, {brackets}without quotes."


def _readings(value: Any) -> list[Any]:
    if isinstance(value, list):
        items = [next(iter(_readings(item)), item) for item in value]
        return [] if any(isinstance(item, str) for item in items) else [items]
    if not isinstance(value, str):
        return []
    text = unicodedata.normalize("NFKC", value).strip().casefold().replace("−", "-")
    if text in ("true", "false"):
        return [text == "true"]
    # In 0,2 the comma is a decimal mark, but in 3, -1 it parts two numbers.
    if text.startswith("["):
        with suppress(ValueError, RecursionError):
            return [json.loads(text)]
        rows = [_listed(row) for row in text.split(";")]
        if len(rows) > 1 and all(len(row) > 1 for row in rows):  # a matrix, as MATLAB writes it
            return [rows]
    return [*_numbers(text), *filter(None, [_listed(text)])]


def _listed(text: str) -> list[int | float]:
    items = [_numbers(item) for item in re.split(r"\s*[,;]\s*|\s+", text.strip("[]() "))]
    return [item[0] for item in items] if all(items) else []


def _numbers(text: str) -> list[int | float]:
    """Every number that the text may stand for: 2,000 is two thousand, or two."""
    if text.endswith("%"):
        return [float(f"{number / 100:.12g}") for number in _numbers(text[:-1].strip())[:1]]
    forms = [text.replace(",", ".")]
    if grouped := _GROUPED.fullmatch(text):
        forms.insert(grouped[1] == ".", text.replace(grouped[1], "").replace(",", "."))
    numbers: list[int | float] = []
    for form in forms:
        try:
            number = float(form)
        except ValueError:
            continue
        if math.isfinite(number):
            numbers.append(int(number) if number.is_integer() and abs(number) < 1e15 else number)
    return numbers
