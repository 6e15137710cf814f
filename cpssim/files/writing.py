"""Writing results: whole files or none, no overwriting unasked, and text that stays text."""

from __future__ import annotations

import itertools
import json
import math
import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cpssim.errors import InputError, RunError
from cpssim.files.hints import cannot_be, hint_for

if TYPE_CHECKING:
    import pandas as pd

MANIFEST = "manifest.json"
FORMAT = 1  # of every kind of result folder
# Everything that a command may leave in a result folder. Overwriting removes nothing else.
_RESULT_NAMES = (
    *(MANIFEST, "report.html", "figures", "parts", "curves.parquet"),
    *("runs.csv", "summary.csv", "trace.csv", "links.csv", "estimate.csv", "claims.csv"),
    *("rows.csv", "groups.csv", "results.csv", "trials.csv", "findings.csv", "roc.csv"),
)
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a scratch path that takes the place of `path` only once it is whole."""
    scratch = _scratch_for(path)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        scratch.replace(path)
    except OSError as error:
        problem = cannot_be("written", error, "Check the path and the disk.")
        raise RunError(f"{path}: {problem}") from error
    finally:
        _remove_scratch(scratch)


def _scratch_for(path: Path) -> Path:
    return path.with_name(f".{path.name}.{os.getpid()}.tmp")


def _remove_scratch(path: Path) -> None:
    """A failure is ignored: the file does no harm, and must not hide another error."""
    with suppress(OSError):
        shutil.rmtree(path) if path.is_dir() and not path.is_symlink() else path.unlink()


def safe_name(text: str) -> str:
    """A file name made from a user's text, which cannot lead out of its folder."""
    return re.sub(r"[^\w-]+", "-", text).strip("-")[:60] or "result"


def claim_folder(out: Path | None, name: str, overwrite: bool = False) -> Path:
    """Make the folder for new results: `out`, or else the first free `results/<name>[-N]`."""
    try:
        if out is None and not overwrite:
            return _first_free_folder(safe_name(name))
        out = out or Path("results", safe_name(name))
        out.mkdir(parents=True, exist_ok=True)
        _remove_all_or_none(check_folder(out, overwrite))
        return out
    except OSError as error:
        other = "Give --out a folder that you can write to."
        hint = other if isinstance(error, PermissionError) else hint_for(error, other)
        raise InputError(
            f"{out or 'results'}: cannot be used as a result folder ({error.strerror}). {hint}"
        ) from error


def _remove_all_or_none(earlier: list[Path]) -> None:
    """Everything is moved aside first, since a file that is open elsewhere may refuse to go."""
    moved: list[Path] = []
    # The manifest goes last, so a folder cleared halfway is still known to be ours.
    for path in reversed(earlier):
        try:
            path.replace(_scratch_for(path))
        except OSError as error:
            for one in moved:
                _scratch_for(one).replace(one)
            raise InputError(
                f"{path}: cannot be replaced ({error.strerror}), so the earlier results were "
                f"kept. {hint_for(error, 'Choose another --out.')}"
            ) from error
        moved.append(path)
    for path in moved:
        _remove_scratch(_scratch_for(path))


def check_folder(out: Path | None, overwrite: bool) -> list[Path]:
    """The earlier results in `out`, if they may be replaced. Nothing is changed."""
    if out is None:
        return []
    nearest = next(path for path in (out, *out.absolute().parents) if os.path.lexists(path))
    if not (os.path.isdir(nearest) and os.access(nearest, os.W_OK)):  # noqa: PTH112 (never raises)
        raise InputError(
            f"{out}: cannot be used as a result folder. Give --out a folder that you can write to."
        )
    earlier = [out / entry for entry in _RESULT_NAMES if os.path.lexists(out / entry)]
    if earlier and not _is_our_manifest(out / MANIFEST):
        raise InputError(
            f"{out}: is not a cpssim result folder, and its '{earlier[0].name}' could be "
            "lost. Choose another --out."
        )
    if earlier and not overwrite:
        raise InputError(
            f"{out}: already holds results. Choose another --out, or replace them with "
            "--overwrite (overwrite=True in Python)."
        )
    return earlier


def read_manifest(folder: Path) -> dict[str, Any]:
    path = folder / MANIFEST
    try:
        manifest = json.loads(path.read_bytes())
        version, _ = int(manifest["format"]), manifest["kind"]
    except OSError as error:
        problem = cannot_be("read", error, "Give a folder that cpssim wrote.")
        raise InputError(f"{path}: {problem}") from None
    except (ValueError, TypeError, KeyError):
        raise InputError(
            f"{path}: is damaged, or is not cpssim's. Restore it, or make the results again."
        ) from None
    if version > FORMAT:
        raise InputError(
            f"{path}: has format {version}, and this cpssim reads up to {FORMAT}. Upgrade cpssim."
        )
    return dict(manifest)


def _is_our_manifest(path: Path) -> bool:
    """Other programs write a manifest.json too."""
    try:
        return "cpssim" in json.loads(path.read_bytes())["versions"]
    except OSError as error:
        if hint := hint_for(error, ""):
            raise InputError(f"{path}: cannot be read ({error.strerror}). {hint}") from None
        return False
    except (ValueError, TypeError, KeyError):
        return False


def remove_scraps(folder: Path) -> None:
    """Remove the scratch files that a killed process left behind."""
    for name in _RESULT_NAMES:
        for scratch in folder.glob(f".{name}.*.tmp"):
            _remove_scratch(scratch)


def _first_free_folder(name: str) -> Path:
    for number in itertools.count(1):
        folder = Path("results", name if number == 1 else f"{name}-{number}")
        try:
            folder.mkdir(parents=True)
        except FileExistsError:
            continue
        return folder
    raise AssertionError("unreachable")


def plain(value: Any) -> Any:
    """`value` in JSON's own types, with None for a number that is not finite."""
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    return None if type(value).__name__ in ("NAType", "NaTType") else str(value)


def write_json(path: Path, content: Any) -> None:
    text = json.dumps(plain(content), indent=2, ensure_ascii=False)
    with atomic_path(path) as scratch:
        scratch.write_text(text + "\n", encoding="utf-8")


def spreadsheet_text(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    if not isinstance(value, str) or not value.lstrip(" ").startswith(_FORMULA_STARTS):
        return value
    return value if re.fullmatch(r"\s*[+-][\d.,]+([eE][+-]?\d+)?\s*", value) else "'" + value


def write_csv(path: Path, table: pd.DataFrame) -> None:
    """Write a table whose text, headers included, opens as text in a spreadsheet."""
    table = table.rename(columns=spreadsheet_text)
    texts = [str(name) for name in table.columns]
    for position, dtype in enumerate(table.dtypes):
        if dtype.kind in "OUS":
            column = table.iloc[:, position].astype(object).map(spreadsheet_text)
            table.isetitem(position, column)
            texts += [value for value in column.unique() if isinstance(value, str)]
    # Excel reads UTF-8 only behind a byte-order mark, which plain ASCII can do without.
    encoding = "utf-8" if all(text.isascii() for text in texts) else "utf-8-sig"
    with atomic_path(path) as scratch:
        table.to_csv(scratch, index=False, lineterminator="\n", encoding=encoding)
