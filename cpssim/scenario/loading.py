"""Finding scenario files, bundled or not, and reading them as people save them."""

import json
import os
import re
import tomllib
from collections.abc import Iterable
from difflib import get_close_matches
from itertools import islice
from pathlib import Path
from typing import Any

from cpssim import limits
from cpssim.errors import InputError, suggest
from cpssim.files.decoding import decode
from cpssim.files.hints import cannot_be
from cpssim.files.paths import user_path
from cpssim.scenario.changes import changed_tables
from cpssim.scenario.model import Scenario

# What a line that TOML refuses may hold, and what to do about it. The first match speaks.
_CAUSES = (
    (r"[“”„‘’«»＂]", 'TOML has no curly quotes: use straight ones, as in kind = "flip".'),
    (
        r"=\s*[-+]?\d+(,\d{3})+\s*(}|$)",
        "Write numbers with a decimal point and no thousands comma.",
    ),
    (r"=\s*[-+]?\d+,\d", "TOML has no decimal comma: write 0.2 for 0,2."),
    (r"[−–—]", "Write a minus sign as the plain hyphen -."),
    (r"[\u00a0\u2000-\u200f\u202f\u3000]", "It holds a special space: type plain spaces."),
    (r"[，：＝［］｛｝]", "It holds full-width punctuation: use the ASCII forms."),
    (
        r'"[^"]*\\',
        "A backslash in quotes starts an escape: use 'single quotes', or / in a path.",
    ),
    (
        r"(?<![\w.])\.\d|\d\.(?!\d)",
        "A decimal point needs a digit on both sides, as in 0.5 or 1.0.",
    ),
    (r"=\s*(True|False|TRUE|FALSE)\b", "Write true and false in lower case."),
    (r"=\s*[\d.]+\s*%", "Write a share as a number from 0 to 1, without %."),
    (r"\[[^\]]*;", "Separate a list's values with commas."),
    (r"=\s*[^\W\d]", 'Text needs quotes, as in kind = "flip".'),
    (r"^\s*[\w.]+\s*:", "Write key = value, with an equals sign."),
    (r"^\s*(//|;|%)", "A comment starts with #."),
    (r"^\s*```", "Remove the lines of backticks, which only fence an example in a page."),
)

_TOO_DEEP = "its brackets or dotted keys are nested too deeply. Check them."

# Text in quotes, or else a word that ends a value within brackets.
_ITEM = re.compile(r""""(?:\\.|[^"\\])*"|'[^']*'|(?P<bare>[^\s"'=,\[\]{}]++)(?=\s*[,\]}])""")
_PACKAGE = Path(__file__).parent.parent
_FILES_COMPARED = 1000


def load_scenario(source: str | Path) -> Scenario:
    """Read and validate a scenario file, or a bundled scenario by its name.

    A scenario that names a Python class runs that code.

    Parameters
    ----------
    source : str or Path
        A TOML file, whose ending may be left out, or a name that `cpssim list` shows.

    Returns
    -------
    Scenario
        The study, ready to be changed or run.

    Raises
    ------
    InputError
        If it cannot be found or read, or is not valid.

    Examples
    --------
    >>> cpssim.load_scenario("quickstart")
    <Scenario quickstart: 1 × 200 runs of 20,000 steps>
    """
    return load_changed(source, {})


def as_scenario(given: Scenario | str | Path) -> Scenario:
    return given if isinstance(given, Scenario) else load_scenario(given)


def load_changed(source: str | Path, changes: dict[str, Any]) -> Scenario:
    """A scenario with dotted changes, made before validation so that they can mend it."""
    path = find_scenario(source)
    tables = read_tables(path)
    try:
        return Scenario._from_file(changed_tables(tables, changes, path), path)
    except RecursionError:
        raise InputError(f"{path}: {_TOO_DEEP}") from None


def read_tables(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            data = file.read(limits.SCENARIO_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: {cannot_be('read', error, 'Check the path.')}") from None
    if len(data) > limits.SCENARIO_BYTES:
        raise InputError(
            f"{path}: is larger than a scenario may be ({limits.SCENARIO_BYTES:,} bytes). Check "
            "that it is the right file."
        )
    text = re.sub(r"\r+\n?", "\n", decode(data, path)[0]).rstrip("\x1a")
    try:
        tables = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: {_explained(str(error), text)}") from None
    except RecursionError:
        raise InputError(f"{path}: {_TOO_DEEP}") from None
    except ValueError:  # Python's own limit on the digits of a whole number
        raise InputError(f"{path}: has a number with thousands of digits. Shorten it.") from None
    _refuse_decimal_commas(text, path)
    return tables


def _explained(message: str, text: str) -> str:
    lines = text.split("\n")
    place = re.search(r"\s*\(at (?:line (\d+), column \d+|end of document)\)", message)
    number = int(place[1]) if place and place[1] else len(text.rstrip().split("\n"))
    line = lines[number - 1].strip(" \t")
    code = line.split("#")[0].rstrip(" \t")
    cause = next((hint for pattern, hint in _CAUSES if re.search(pattern, code)), None)
    if re.search("overwrite|twice|redefine", message):
        cause = "This key or table is already given above: keep one of them."
    reason = message.replace(place[0], "") if place else message
    cause = cause or f"{reason}. Check its quotes, brackets and commas."
    return f"line {number} is not valid TOML: {line[:100]}\n{cause}"


def _refuse_decimal_commas(text: str, path: Path) -> None:
    """[3,5, -1,2] is valid TOML for four numbers, though its author meant two."""
    pair = r"[-+]?\d+,\d+"
    for number, line in enumerate(text.split("\n"), start=1):
        code = re.sub(r"\"[^\"]*\"|'[^']*'", "", line).split("#")[0]
        if re.match(r"\s*(zeros|ones)\b", code):
            continue
        for values in re.findall(r"\[([^\[\]]*)\]", code):
            items = re.split(r",\s+", values.strip())
            if len(items) > 1 and any(re.fullmatch(pair, item) for item in items):
                raise InputError(
                    f"{path}: line {number} seems to have a decimal comma: {line.strip()[:100]}\n"
                    "Write 3.5 for 3,5. If they are separate numbers, put a space after each comma."
                )


def read_assignments(assignments: Iterable[str]) -> dict[str, Any]:
    """The changes that --set KEY=VALUE asks for. A value that is not TOML is taken as text."""
    changes = {}
    for assignment in assignments:
        name, equals, value = (part.strip() for part in assignment.partition("="))
        if not (name and equals and value):
            raise InputError(f"--set {assignment}: write KEY=VALUE, as in --set attacker.p=0.3.")
        nested = value.startswith(("[", "{"))
        try:
            changes[name] = _parsed(_ITEM.sub(_as_toml, value) if nested else value)
        except (tomllib.TOMLDecodeError, RecursionError):
            if nested:
                raise InputError(
                    f"--set {assignment}: the value is not valid TOML. Put text in double quotes "
                    """and the whole in single ones: --set 'attacker={ kind = "flip", p = 0.3 }'."""
                ) from None
            changes[name] = _bare(value)
    return changes


def _parsed(value: str) -> Any:
    return tomllib.loads(f"value = {value}")["value"]


def _bare(word: str) -> Any:
    """What a word means that TOML refuses."""
    if word.casefold() in ("true", "false"):
        return word.casefold() == "true"
    return float(word) if re.fullmatch(r"-?(\.\d+|\d+\.)", word) else word


def _as_toml(item: re.Match[str]) -> str:
    """Give a value within brackets back the quotes that the shell has taken."""
    if not (word := item["bare"]):
        return item[0]
    try:
        _parsed(word)
    except tomllib.TOMLDecodeError:
        return json.dumps(_bare(word), ensure_ascii=False)
    return word


def bundled_scenarios() -> dict[str, Path]:
    """Each bundled scenario by name. A wheel holds them in the package, a checkout beside it."""
    folder = _PACKAGE / "scenarios"
    folder = folder if folder.is_dir() else _PACKAGE.parent / "scenarios"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def find_scenario(source: str | Path) -> Path:
    """The file that a user means: a path, one that lacks its .toml, or a bundled name."""
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"{source!r:.60} is neither a scenario file nor a bundled scenario's name. Make a "
            "scenario from tables with cpssim.Scenario(**tables)."
        )
    path = user_path(source)
    bundled = bundled_scenarios()
    named = bundled.get(str(source).casefold().removesuffix(".toml"))
    try:
        for candidate in (path, Path(f"{path}.toml"), named):
            if candidate and candidate.exists() and not candidate.is_dir():
                return candidate
    except OSError as error:
        raise InputError(f"{source}: cannot be read ({error.strerror}). Check the path.") from None
    problem = "is a folder, not" if path.is_dir() else "is neither a bundled scenario nor"
    beside = [file.name for file in islice(path.parent.glob("*.toml"), _FILES_COMPARED)]
    if near := get_close_matches(path.name, beside, n=1, cutoff=0.8):
        hint = f"Did you mean '{path.parent / near[0]}'?"
    elif path.suffix == ".toml" and not get_close_matches(path.stem, bundled):
        hint = f"Check its name, and that it is in {path.parent.absolute()}."
    else:
        hint = suggest(path.stem, bundled)
    raise InputError(f"{source}: {problem} a scenario file. {hint}")
