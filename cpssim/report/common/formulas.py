"""Mathematics within text.

Users' text stays text, dollar signs included. Only `marked` makes a formula, by putting it between
two of a character that Unicode reserves for programs' own use. Each medium then writes it its way.
"""

import functools
import html
import re
from collections.abc import Callable

from matplotlib.path import Path
from matplotlib.textpath import TextPath

from cpssim.errors import SettingError

_MARK = "\ufdd0"
MARKED = re.compile(f"{_MARK}([^{_MARK}]+){_MARK}")
IN_DOLLARS = re.compile(r"(?<!\\)\$((?:\\.|[^\\$])+)\$")
"""A formula as users and matplotlib write it, where any other dollar sign has a backslash."""
# Matplotlib lets these pass, and LaTeX would end a cell or obey any command.
_NOT_FOR_LATEX = re.compile(r"(?<!\\)[&#%]|\\text\s*\{[^}]*(\\|\^\^)")
_UNITS_AN_EM = 100
_COMMANDS = {Path.MOVETO: "M", Path.LINETO: "L", Path.CURVE3: "Q", Path.CURVE4: "C"}
_SVG = (
    '<svg role="img" aria-label="{formula}" viewBox="0 {top:.0f} {width:.0f} {height:.0f}" '
    'style="height: {tall:.2f}em; vertical-align: {low:.2f}em; overflow: visible">'
    '<title>{formula}</title><path fill="currentColor" d="{outline}"/></svg>'
)


def marked(label: str) -> str:
    """The label with what lies between dollar signs as mathematics, which is checked."""

    def text(piece: str) -> str:
        if re.search(r"(?<!\\)\$", piece):
            raise SettingError(
                "", r"has a $ that opens no formula. Close it with a $, or write \$ for the sign."
            )
        return piece.replace(r"\$", "$")

    def formula(piece: str) -> str:
        piece = re.sub(r"(?<!\\) +$", "", piece.lstrip())
        try:
            if _NOT_FOR_LATEX.search(piece):
                raise ValueError(r"it has a bare &, # or %, or a command within \text")
            _outline(piece)
        except (ValueError, RecursionError) as error:
            reason = re.sub(r"^Parse\w+: |\s*\(at char.*", "", str(error).splitlines()[-1])
            raise SettingError(
                "",
                f"${piece}$ is not mathematics that can be set ({reason}). Mend it, "
                r"or write \$ for a dollar sign.",
            ) from None
        return _MARK + piece + _MARK

    # In "$\theta$" without an r before it, \t is a tab, and the rest would pass as letters.
    if re.search(r"[\x00-\x1f]", label):
        raise SettingError(
            "",
            f'{label!r} has a control character. To keep a backslash, write r"…" in Python and '
            "'…' in a scenario file.",
        )
    return written(label.replace(_MARK, ""), text, formula, IN_DOLLARS)


def written(
    label: str,
    text: Callable[[str], str] = str,
    formula: Callable[[str], str] = "${}$".format,
    pattern: re.Pattern[str] = MARKED,
) -> str:
    """The label, with each stretch of text and each formula passed through its function."""
    return "".join((text, formula)[at % 2](one) for at, one in enumerate(pattern.split(label)))


@functools.lru_cache(maxsize=1024)
def _outline(formula: str) -> TextPath:
    if not formula:
        raise ValueError("it is empty")
    return TextPath((0, 0), f"${formula}$", size=_UNITS_AN_EM, usetex=False)


def formula_ems(formula: str) -> float:
    """Its width. One on a user's own line may be LaTeX that we cannot set, and is guessed."""
    try:
        return float(_outline(formula).vertices[:, 0].max(initial=0)) / _UNITS_AN_EM + 0.05
    except ValueError:
        return 0.4 * len(formula)


def as_html(text: str) -> str:
    """Escaped, with each formula as an outline, so that a page needs no script and no font."""
    return written(text, html.escape, _svg)


def _svg(formula: str) -> str:
    path = _outline(formula)
    low, high = path.vertices[:, 1].min(initial=0), path.vertices[:, 1].max(initial=1)
    outline = "".join(
        _COMMANDS[code] + " ".join(f"{x:.0f} {-y:.0f}" for x, y in points.reshape(-1, 2))
        for points, code in path.iter_segments(simplify=False)
        if code in _COMMANDS
    )
    box = {"top": -high, "width": formula_ems(formula) * _UNITS_AN_EM, "height": high - low}
    ems = {"tall": (high - low) / _UNITS_AN_EM, "low": low / _UNITS_AN_EM}
    return _SVG.format(formula=html.escape(formula), outline=outline, **box, **ems)
