"""Users' texts as labels that fit their room. Call these under `paper_style`."""

import functools
import re
from collections.abc import Sequence

from matplotlib import font_manager

from cpssim.report.common.formulas import IN_DOLLARS, MARKED, formula_ems
from cpssim.report.common.style import literal, points

_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")
_NUMBER = r"[-+]?\d(?:[.,]?\d)*(?:e[-+]?\d+)?%?"
# What a cut removes at a time: a formula, a character, or a number with the = and commas beside it.
_ATOM = re.compile(rf"{MARKED.pattern}|[= \[]*{_NUMBER}[ ,\]]*|.")
_WORD = re.compile(rf"(?:{MARKED.pattern}|\S)+")
# A line may end after a space or a key's dot, but not beside = or within a number or a formula.
_PIECE = re.compile(rf"(?>{IN_DOLLARS.pattern}|.)+?(?:(?<!=) (?!=)|(?<=[^\W\d])[._-](?=[^\W\d])|$)")
_MOST_CHARACTERS = 400
_ELLIPSIS = "…"


def _found(pattern: re.Pattern[str], text: str) -> list[str]:
    return [match[0] for match in pattern.finditer(text)]


def subscript(number: int) -> str:
    return str(number).translate(_SUBSCRIPTS)


@functools.lru_cache(maxsize=4096)
def _ems(font_file: str, character: str) -> float:
    font = font_manager.get_font(font_file)
    if not font.get_char_index(ord(character)):
        return 1.0
    font.set_size(100, 72)
    return font.load_char(ord(character)).linearHoriAdvance / 65536 / 100


def inches_of(text: str, size: float | None = None) -> float:
    """The width of a literal text's longest line, in the legend's font or at `size` points."""
    font_file = font_manager.findfont(font_manager.FontProperties())

    def ems(line: str) -> float:
        pieces = IN_DOLLARS.split(line)
        plain = "".join(pieces[::2]).replace(r"\$", "$")
        return sum(_ems(font_file, one) for one in plain) + sum(map(formula_ems, pieces[1::2]))

    return max(map(ems, text.split("\n"))) * (size or points("legend.fontsize")) / 72


def wrapped(text: str, inches: float, size: float | None = None) -> str:
    """A literal text on as many lines as it needs, where its words allow."""
    if inches_of(text, size) <= inches:
        return text
    lines = [""]
    for piece in _found(_PIECE, text.replace("\n", " ")):
        if lines[-1] and inches_of((lines[-1] + piece).rstrip(), size) > inches:
            lines.append("")
        lines[-1] += piece
    return "\n".join(line.rstrip() for line in lines)


def _fitted(text: str, inches: float, lines: int, size: float | None) -> str | None:
    if len(text) > _MOST_CHARACTERS:
        return None
    shown = wrapped(literal(text), inches, size)
    return shown if shown.count("\n") < lines and inches_of(shown, size) <= inches else None


def short(text: object, inches: float = 2.6, lines: int = 1, size: float | None = None) -> str:
    """A literal label of up to `lines` lines, shortened if need be but never within a number.

    Letters go from the middle outwards, and then numbers likewise, down to the last one.
    """
    whole = " ".join(str(text).split()) or " "
    atoms = _found(_ATOM, whole)
    is_number = [atom.isdigit() or len(atom) > 1 for atom in atoms]
    order = sorted(range(len(atoms)), key=lambda at: (is_number[at], abs(at - len(atoms) / 2)))
    if sum(is_number) > 4:  # a list's ends say more than its bare numbers would
        order.sort(key=lambda at: abs(at - len(atoms) / 2))
    cut = max(0, len(atoms) - _MOST_CHARACTERS)
    while True:
        gone = set(order[:cut])
        shown = "".join(_ELLIPSIS if at in gone else atom for at, atom in enumerate(atoms))
        shown = re.sub(f"{_ELLIPSIS}+", _ELLIPSIS, shown)
        if (fitted := _fitted(shown, inches, lines, size)) or cut >= len(atoms) - 1:
            return fitted or literal(shown)
        cut += max(1, (len(atoms) - cut) // 20)


def short_labels(
    texts: Sequence[object], inches: float = 2.6, lines: int = 1, size: float | None = None
) -> list[str]:
    """Labels as by `short`, which first give up the words that all share, the longest first.

    They are numbered where cutting them has made them alike.
    """
    words = [_found(_WORD, str(text)) for text in texts]
    shared = set.intersection(*map(set, words)) if len(set(map(tuple, words))) > 1 else set()
    for word in sorted(shared, key=lambda word: (-len(word), word)):
        if all(_fitted(" ".join(own) or " ", inches, lines, size) for own in words):
            break
        words = [[_ELLIPSIS if one == word else one for one in own] for own in words]
        words = [
            [w for at, w in enumerate(own) if own[at : at + 2] != [_ELLIPSIS] * 2] for own in words
        ]
    labels = [
        short(" ".join(own).removeprefix(f"{_ELLIPSIS} = "), inches, lines, size) for own in words
    ]
    return [
        f"{label} ({number})" if labels.count(label) > 1 else label
        for number, label in enumerate(labels, start=1)
    ]
