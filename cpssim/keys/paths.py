"""The paths of the files that a scenario names."""

import os.path
from pathlib import Path, PurePath
from typing import Annotated, Any

from cpssim.keys.settings import parsed_by, wrong

_WORDS = "a file's path in quotes"


def read_path(value: Any) -> str:
    if not isinstance(value, str | PurePath) or not str(value).strip() or "\0" in str(value):
        raise wrong(_WORDS, value)
    return str(value).strip()


FilePath = Annotated[str, parsed_by(read_path), _WORDS]


def path_from(folder: Path, written: str) -> Path:
    """Where a path leads from the scenario's folder, with either kind of slash."""
    # Path.expanduser fails on a name such as ~$log.xlsx.
    return folder / os.path.expanduser(written.replace("\\", "/"))  # noqa: PTH111
