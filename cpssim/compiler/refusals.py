"""Saying what cannot be compiled, where, and what to do about it."""

import linecache
import re
from collections.abc import Sequence
from pathlib import Path
from types import CodeType

from cpssim.errors import InputError

OR_ELSE = "or remove @cpssim.compiled to run it as Python."
_OURS = re.compile(r"«(.*?)\|(.*?)»")
_PLACE = re.compile(r'File "(.+?)", line (\d+)|During: .* at (.+) \((\d+)\)|Raised from (.+):(\d+)')
_CALLEE = re.compile(r"Overload in function '\S*(?:offer|ov_wrap)'.*\n.*\n.*specific error:")
_COLOURS = re.compile(r"\x1b\[[\d;]*m")
PLAIN = "Use only numbers, arrays, math, rng and the NumPy that numba knows"
_LISTS = "If it holds a list, make that an array with np.array in prepare"
_SPELLING = "Check its spelling against help(cpssim.Message) or help(cpssim.Reading)"
_NUMBERS = "Check that the keys of the class were given numbers"
_FLOATS = "Make both of them arrays of floats"
# Numba's words, ours, and the hint. The first that fits speaks.
_REASONS = (
    (r"missing a required argument: 'high'", "numba needs both bounds", "Write rng.integers(0, n)"),
    (r"attribute 'choice' of type NumPyRandom", "numba has no rng.choice", "Index by rng.integers"),
    (r"attribute '_replace'", "numba has no _replace", "Make a new one from all its fields"),
    (r">>> clip\((?:float|int)", "numba clips only arrays", "Use min and max"),
    (r"yield in a closure", "compiled code has no generator expression", "Write a loop, or [ ]"),
    (r"(?:only supported on float|must all have the same dtype)", "@ needs floats", _FLOATS),
    (r"(?i)format spec", "compiled code cannot format numbers", "Give print the numbers apart"),
    (r">>> (\w+)\(.*OptionalType\(array", "{} is given what may be None", "Give it a .copy()"),
    (r"Untyped global name '(\w+)'", "it uses {}, which compiled code does not know", PLAIN),
    (r"NameError: name '(\w+)' is not defined", "{} is not defined", "Define or import it"),
    (r"Unknown attribute '(\w+)' of type (Message|Reading)\(", "{} is no field of a {}", _SPELLING),
    (r"Unknown attribute '(\w+)' of type (.+)", "{} is not known for {}", PLAIN),
    (r"Use of unsupported NumPy function '([\w.]+)'", "numba does not know {}", PLAIN),
    (r">>> setitem\(readonly", "it changes an array that is not its own", "Change a .copy() of it"),
    (r">>> (\w+)\(.*(?:int|float)64, unicode_type", "{} is given text", _NUMBERS),
    (r">>> (\w+\(.*\))", "numba cannot compute {}", PLAIN),
    (r"[Cc]an(?:not|'t) unify return type", "it returns values of different kinds", "Keep to one"),
    (r"Cannot unify (.+) and (.+) for '(\w+)", "it mixes {} and {} in {}", "Keep to one kind"),
    (r"unsupported opcode \((\w+)\)", "compiled code has no {}", "Move that into prepare"),
    (r"Type of variable .* cannot be determined", "numba cannot follow it", "Write it without :="),
)


class Refusal(Exception):
    """Some code cannot be compiled."""

    def __init__(self, problem: str, hint: str, file: str, line: int) -> None:
        source = linecache.getline(file, line).strip()
        place = f"{Path(file).name}, line {line}" + (f", `{source}`" if source else "")
        self.owner: str | None = None
        """The class at fault, for whoever knows it."""
        super().__init__(f"{place}: {problem}. {hint}")

    def as_error(self, suspects: str) -> InputError:
        return InputError(f"{self.owner or suspects} cannot be compiled: {self}, {OR_ELSE}")


def explained(problem: str, hint: str) -> str:
    """A text that `refusal_from` finds again, however deeply numba quotes it."""
    return f"«{problem}|{hint}»"


def refusal_from(error: Exception, codes: Sequence[CodeType]) -> Refusal:
    """The gist of numba's error, and the innermost line that it names within `codes`."""
    text = _COLOURS.sub("", str(error))
    file, line = _place(text, codes)
    if ours := _OURS.search(text):
        return Refusal(_plainly(ours[1]), ours[2], file, line)
    text = _innermost(text, file, line)
    found = [
        (words.format(*map(_plainly, match.groups())), hint)
        for pattern, words, hint in _REASONS
        if (match := re.search(pattern, text))
    ]
    lines = (one.strip() for one in text.splitlines())
    first = next((one for one in lines if one and "nopython mode pipeline" not in one), "")
    problem, hint = next(iter(found), (f"numba says: {first.rstrip('.')}", PLAIN))
    return Refusal(problem, _LISTS if "a tuple" in problem else hint, file, line)


def _place(text: str, codes: Sequence[CodeType]) -> tuple[str, int]:
    for match in _PLACE.finditer(text):
        file, number = filter(None, match.groups())
        name, line = Path(file).name, int(number)
        for code in codes:
            lines = {one for _, _, one in code.co_lines()} | {code.co_firstlineno}
            if Path(code.co_filename).name == name and line in lines:
                return code.co_filename, line
    return codes[0].co_filename, codes[0].co_firstlineno


def _innermost(text: str, file: str, line: int) -> str:
    """An error in a callee is quoted within that of its caller, and ends by giving its place."""
    place = re.search(rf'{re.escape(Path(file).name)}(", line {line}\b| \({line}\))', text)
    return _CALLEE.split(text[: place.start() if place else None])[-1]


def _plainly(words: str) -> str:
    """Numba's names of types, as a user would say them."""
    words = re.sub(r"(readonly )?array\((\w+), (\d)d, \w\)", r"a \3-d array of \2", words)
    words = re.sub(r"(Uni)?Tuple\([^()]*\)", "a tuple", words)
    words = re.sub(r"OptionalType\(([^()]*)\)", r"\1 or None", words)
    words = words.replace("NumPyRandomGeneratorType", "rng")
    words = re.sub(r"Literal\[(\w+)\]\([^()]*\)", r"\1", words)
    words = re.sub(r"Module\(<module '([\w.]+)'.*", r"\1", words)
    return re.sub(r"_[0-9a-f]{20}", "", words)
