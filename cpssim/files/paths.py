"""Paths as users give them."""

import os.path
from pathlib import Path


def user_path(given: str | os.PathLike[str]) -> Path:
    """With a leading ~ expanded, which no shell does in `--out=~/study` or within quotes."""
    # Path.expanduser fails on a name such as ~$log.xlsx.
    return Path(os.path.expanduser(given))  # noqa: PTH111
