"""Text as LaTeX or Markdown that shows it as it was written, and its formulas as mathematics."""

import re
import unicodedata
from collections.abc import Sequence

from cpssim.report.common.formulas import written

_COMMANDS = {
    "αβγδεζηθικλμν": "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu",
    "ξπρςστυφχψωµ": "xi pi rho varsigma sigma tau upsilon varphi chi psi omega mu",
    "ΓΔΘΛΞΠΣΦΨΩ": "Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega",
    "ϑϕϵϱϖ∆ℓ∂∇": "vartheta phi epsilon varrho varpi Delta ell partial nabla",
    "∈∉∑∏∫∝∼≪≫≡÷": "in notin sum prod int propto sim ll gg equiv div",
    "⇒⇔↔↑↓⊤": "Rightarrow Leftrightarrow leftrightarrow uparrow downarrow top",
    "±×·√≤≥≈≠∞‖→←": "pm times cdot surd leq geq approx neq infty Vert rightarrow leftarrow",
}
# These need no package, and mean the same in every font encoding.
_MATHS = {"−": "-", "′": "'", "<": "<", ">": ">", "|": "|"} | {
    character: rf"\{name}"
    for characters, names in _COMMANDS.items()
    for character, name in zip(characters, names.split(), strict=True)
}
_LATEX = str.maketrans(
    {character: f"${name}$" for character, name in _MATHS.items()}
    | {character: rf"\{character}" for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {
        "`": r"\textasciigrave{}",
        "…": r"\ldots{}",
        "–": r"\textendash{}",
        "—": r"\textemdash{}",
        "\u200b": "",
    }
    | {"[": "{[}", "*": "{*}"}  # at the start of a row, these would be read as an argument
    | {'"': r"\UseTextSymbol{T1}{\textquotedbl}"}
)
_SCRIPTS = re.compile("([⁻⁰¹²³⁴⁵⁶⁷⁸⁹]+)|[₀-₉]+")
_ACCENTS = {"\u0302": r"\hat", "\u0303": r"\tilde", "\u0304": r"\bar"}
_ACCENTED = re.compile(rf"(?:\$(\\\w+)\$|(\w))([{''.join(_ACCENTS)}])")
_POWER = re.compile(r"e([-+])0*(\d+)")
_NOT_ON_A_LINE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]+")
# An underscore between letters is no emphasis.
_MARKDOWN = re.compile(r"[\\`*\[\]|~$]|(?<![^\W_])_|_(?![^\W_])")
_IN_MARKDOWN = {r"\|": r"\Vert{}", "|": r"\vert{}", "<": r"\lt{}", ">": r"\gt{}", "](": "] ("}


def latex(text: str) -> str:
    """Greek letters and common symbols become commands. Other scripts are the document's to set."""
    escaped = unicodedata.normalize("NFC", text).translate(_LATEX)
    escaped = _ACCENTED.sub(lambda it: rf"${_ACCENTS[it[3]]}{{{it[1] or it[2]}}}$", escaped)
    return _SCRIPTS.sub(_script, re.sub("-(?=-)", "-{}", escaped))


def _script(found: re.Match[str]) -> str:
    digits = unicodedata.normalize("NFKC", found[0]).replace("−", "-")
    return f"${'^' if found[1] else '_'}{{{digits}}}$"


def _latex_number(text: str) -> str:
    """Of what `with_error` writes, where a value and its error have one power of ten."""
    body = _POWER.sub("", text).replace("±", r"\pm").replace("inf", r"\infty")
    if power := _POWER.search(text):
        factor = f"({body})" if "±" in text else body
        body = rf"{factor} \times 10^{{{power[1].strip('+')}{power[2]}}}"
    return f"${body}$"


def _markdown(text: str) -> str:
    escaped = _MARKDOWN.sub(r"\\\g<0>", text)
    return escaped.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def _latex_cell(text: str) -> str:
    return written(text, latex, _latex_formula)


def _latex_formula(formula: str) -> str:
    """Matplotlib also takes a Greek letter or a symbol as it is typed, and LaTeX does not."""
    commands = (
        f"{{{_MATHS[one]}}}" if one in _MATHS and not one.isascii() else one for one in formula
    )
    return f"${''.join(commands)}$"


def _markdown_cell(text: str) -> str:
    return written(text, _markdown, _markdown_formula)


def _markdown_formula(formula: str) -> str:
    """The same mathematics, without what would end a cell or open a tag or a link."""
    for sign, command in _IN_MARKDOWN.items():
        formula = formula.replace(sign, command)
    return f"${formula}$"


def latex_table(lines: Sequence[Sequence[str]], numeric: Sequence[bool]) -> str:
    """The header and the rows as a tabular, which needs the package booktabs."""
    header, *rows = _one_line_each(lines)
    body = [
        [
            "--" if not text else _latex_number(text) if is_number else _latex_cell(text)
            for text, is_number in zip(row, numeric, strict=True)
        ]
        for row in rows
    ]
    first, *others = (
        " & ".join(row) + r" \\" for row in _lined_up([[*map(_latex_cell, header)], *body])
    )
    sides = "".join("r" if is_number else "l" for is_number in numeric)
    start, end = rf"\begin{{tabular}}{{{sides}}}", r"\end{tabular}"
    return "\n".join([start, r"\toprule", first, r"\midrule", *others, r"\bottomrule", end, ""])


def markdown_table(lines: Sequence[Sequence[str]], numeric: Sequence[bool]) -> str:
    rule = ["--:" if is_number else ":--" for is_number in numeric]
    header, *rows = ([*map(_markdown_cell, line)] for line in _one_line_each(lines))
    return "".join(f"| {' | '.join(row)} |\n" for row in _lined_up([header, rule, *rows]))


def _one_line_each(lines: Sequence[Sequence[str]]) -> list[list[str]]:
    return [[_NOT_ON_A_LINE.sub(" ", text) for text in line] for line in lines]


def _lined_up(rows: list[list[str]]) -> list[list[str]]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [[text.ljust(width) for text, width in zip(row, widths, strict=True)] for row in rows]
