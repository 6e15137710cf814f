"""The scenarios that ship with cpssim."""

import os
from difflib import get_close_matches
from itertools import islice
from pathlib import Path

from cpssim.errors import InputError, suggest

_PACKAGE = Path(__file__).parent.parent
_FILES_COMPARED = 1000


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
    path = Path(os.path.expanduser(source))  # noqa: PTH111 (Path's own fails on ~$draft.toml)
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
        cure = f"Did you mean '{path.parent / near[0]}'?"
    elif path.suffix == ".toml" and not get_close_matches(path.stem, bundled):
        cure = f"Check its name, and that it is in {path.parent.absolute()}."
    else:
        cure = suggest(path.stem, bundled)
    raise InputError(f"{source}: {problem} a scenario file. {cure}")
