"""Column names: making them unique, and finding the one that a user means."""

import re
import unicodedata
from collections.abc import Sequence

import pandas as pd

from cpssim.logs.notes import listed, quoted
from cpssim.logs.words import tidy

_BRACKETED = re.compile(r"[(\[{【]([^()\[\]]*)[)\]}】]\s*$")


def unique_names(headers: Sequence[str], notes: list[str]) -> list[str]:
    """Tidy headers. An empty one is named after its place, and a repeat gets a number."""
    tidied = [" ".join(tidy(header).split()) for header in headers]
    if mended := [new for old, new in zip(headers, tidied, strict=True) if _was_garbled(old, new)]:
        notes.append(f"Repaired names that had been encoded twice: {listed(mended)}.")
    names: list[str] = []
    renamed = []
    for place, header in enumerate(tidied, start=1):
        stem = name = header or f"column_{place}"
        number = 1
        while name in names or (name != header and name in tidied):
            number += 1
            name = f"{stem}_{number}"
        names.append(name)
        if header and name != header:
            renamed.append(name)
    if renamed:
        notes.append(f"Some columns share a name, so the later ones became {listed(renamed)}.")
    return names


def _was_garbled(old: str, new: str) -> bool:
    return bool(re.search("[Â-ï][\x80-\xbf\u0152-\u2122]", old)) and old.strip() != new


def usual_spellings(column: pd.Series, name: str, notes: list[str]) -> pd.Series:
    """Labels in which the spellings of one name are the commonest of them."""
    usual: dict[str, object] = {}
    spellings = {text: usual.setdefault(_plain(text), text) for text in column.value_counts().index}
    if not (odd := [str(text) for text, common in spellings.items() if text != common]):
        return column
    notes.append(
        f"Column {quoted(name)}: read as the commoner spelling, which differs only in case, "
        f"spacing, width or dashes, or by '.0': {listed(odd)}."
    )
    return column.map(spellings).astype(object).where(column.notna(), None)


def _plain(label: object) -> str:
    """Without case, spacing, width and dashes. Between digits, a gap still parts two numbers."""
    text = unicodedata.normalize("NFKC", str(label)).casefold().strip()
    text = re.sub(r"(?<=\w)[\s_\u2010-\u2015\u2212-]+(?=\w)|\s+", " ", text)
    return re.sub(r"(?<!\d) | (?!\d)", "", re.sub(r"^(\d+)\.0$", r"\1", text))


def matching(typed: str, names: Sequence[str]) -> list[str]:
    """The names that `typed` may mean, by the strictest comparison that finds any."""
    if typed in names:
        return [typed]
    wanted = folded(typed)
    found = [name for name in names if folded(name) == wanted]
    found = found or [name for name in names if folded(_without_unit(name)) == wanted]
    # A unit that was typed may be absent from the header, but must not contradict it.
    return found or [name for name in names if folded(name) == folded(_without_unit(typed))]


def is_typo_of(typed: str, name: str) -> bool:
    """Whether `typed` looks like `name` mistyped, and not like the name of something else.

    Columns that differ by a word, a number or one letter of a short word, as do bit_sent and
    probe_sent, phi_1 and phi_2, or NO and NOx, hold other things however alike they look.
    """
    units = {unit_of(one) for one in (typed, name) if _without_unit(one) != one}
    ours, theirs = (_words(_without_unit(one)) for one in (typed, name))
    if len(units) > 1:
        return False
    if len(ours) == len(theirs):
        return all(map(_is_typo, ours, theirs))
    marks = [
        [word for word in words if len(word) < 2 or word.isdigit()] for words in (ours, theirs)
    ]
    joined = "".join(ours), "".join(theirs)
    return joined[0] == joined[1] or (marks[0] == marks[1] and _is_typo(*joined))


def _words(name: str) -> list[str]:
    parted = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return re.findall(r"[^\W\d_]+|\d+", parted.casefold())


def _is_typo(one: str, other: str) -> bool:
    """Whether the words are equal but for two letters swapped, or one wrong in a long word."""
    if one == other or one.isdigit() or other.isdigit():
        return one == other
    longest = max(len(one), len(other))
    while one and other and one[0] == other[0]:
        one, other = one[1:], other[1:]
    while one and other and one[-1] == other[-1]:
        one, other = one[:-1], other[:-1]
    if len(one) == 2 and one == other[::-1]:
        return longest > 2
    return longest > 3 and max(len(one), len(other)) == 1


def unit_of(name: str) -> str:
    """The unit that ends a name, as in 'time (ms)' or 'time_ms'."""
    found = _BRACKETED.search(unicodedata.normalize("NFKC", name)) or re.search(r"_(\w+?)$", name)
    return found[1].rpartition("_")[2].strip().lower() if found else ""


def bare_name(name: str) -> str:
    """A name without its unit, case, spaces and marks, for telling what kind of column it is."""
    return re.sub(r"\W", "", folded(_without_unit(name)))


def _without_unit(name: str) -> str:
    return _BRACKETED.sub("", unicodedata.normalize("NFKC", name)) or name


def folded(name: str) -> str:
    plain = unicodedata.normalize("NFKC", tidy(name)).casefold()
    return re.sub(r"[\s_]+", "", plain).replace("[", "(").replace("]", ")")
