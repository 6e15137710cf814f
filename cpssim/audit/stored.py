"""The result folders of `audit` and `compare`: their manifest, and reading them back."""

from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd

from cpssim import __version__
from cpssim.errors import InputError
from cpssim.files.hints import hint_for
from cpssim.files.writing import FORMAT, MANIFEST, read_manifest, spreadsheet_text, write_json

_PACKAGES = ("numpy", "scipy", "pandas", "scikit-learn")
_TEXT_COLUMNS = ("file", "group", "time")


def write_manifest(folder: Path, kind: str, summary: dict[str, Any]) -> None:
    versions = {"cpssim": __version__, **{name: version(name) for name in _PACKAGES}}
    write_json(folder / MANIFEST, {"format": FORMAT, "kind": kind, **summary, "versions": versions})


def read_summary(folder: Path, kind: str) -> dict[str, Any]:
    manifest = read_manifest(Path(folder))
    if manifest["kind"] != kind:
        raise InputError(f"{folder}: holds no results of `cpssim {kind}`. Name a folder that does.")
    return manifest


def read_table(folder: Path, name: str, kind: str, needed: Sequence[str]) -> pd.DataFrame:
    """A stored table, with users' text as they wrote it."""
    path = Path(folder) / name
    try:
        table = pd.read_csv(
            path,
            encoding="utf-8-sig",
            dtype=dict.fromkeys(_TEXT_COLUMNS, str),  # pandas turns a category 007 into 7
            keep_default_na=False,
            na_values=[""],
        )
        table[list(needed)]
    except (OSError, ValueError, KeyError) as error:
        reason = getattr(error, "strerror", None) or error
        hint = hint_for(error, f"Run `cpssim {kind}` again.")
        raise InputError(f"{path}: cannot be read ({reason}). {hint}") from error
    for column in table.columns.intersection(_TEXT_COLUMNS):
        table[column] = table[column].astype("category").map(_as_written, na_action="ignore")
    return table


def _as_written(text: str) -> str:
    return text[1:] if spreadsheet_text(text[1:]) == text else text
