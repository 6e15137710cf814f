"""Where compiled code is kept, and how that folder stays small and sound."""

import atexit
import contextlib
import functools
import hashlib
import io
import json
import os
import pickletools
import shutil
import tempfile
import time
import zlib
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numba
import platformdirs

from cpssim.compiler.support import OBSTACLE
from cpssim.files.paths import user_path

_PACKAGE = Path(__file__).parents[1]
_MARKS_OF_COMPILED_SOURCE = (b"cpssim.compiler", b"numba", b"NamedTuple")
_FOLDERS_KEPT = 3  # several installs may share a parent
_SECONDS_KEPT = 14 * 24 * 3600
_FUNCTIONS_KEPT = 400  # each edit to a user's class leaves a few behind
LONGEST_PATH = 130
"""Within the folder, while numba writes a file. Windows allows 260 characters in all."""


@functools.cache
def cache_folder() -> str | None:
    """A writable folder named after all compiled source, as numba misses edits to a callee."""
    digest = hashlib.sha256(bytes([OBSTACLE is None]))  # which changes how kernels round
    for path in sorted(_PACKAGE.rglob("*.py")):
        source = path.read_bytes()
        if any(mark in source for mark in _MARKS_OF_COMPILED_SOURCE):
            digest.update(source)
    for parent in _parents():
        folder = parent / f"compiled-{digest.hexdigest()[:10]}"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.NamedTemporaryFile(dir=folder, prefix="x" * (LONGEST_PATH - 8)).close()
        except OSError:
            continue
        _prune(folder)
        _remove_damaged(folder)
        atexit.register(_remove_damaged, folder)  # which seals what this process has compiled
        return str(folder)
    return None


class Lenient:
    """Numba's cache of one function, but a file that cannot be used only costs the compiling."""

    def __init__(self, cache: Any) -> None:
        self._cache = cache

    def __getattr__(self, name: str) -> Any:
        return getattr(self._cache, name)

    def load_overload(self, *arguments: Any) -> Any:
        with contextlib.suppress(OSError):
            return self._cache.load_overload(*arguments)

    def save_overload(self, *arguments: Any) -> None:
        with contextlib.suppress(OSError):
            self._cache.save_overload(*arguments)


def holds(name: str) -> bool | None:
    """Whether code is kept for a function whose name starts so; None if there is no cache."""
    folder = cache_folder()
    return None if folder is None else any(Path(folder).glob(f"*/*.{name}*.nbc"))


def _parents() -> Iterator[Path]:
    if chosen := getattr(numba.config, "CACHE_DIR", None):
        yield user_path(chosen) / "cpssim"
    yield _PACKAGE / "__pycache__"
    yield platformdirs.user_cache_path("cpssim")
    if hasattr(os, "getuid"):
        # Cached code is run, so a folder that another user could write to will not do.
        try:
            private = Path(tempfile.gettempdir(), f"cpssim-{os.getuid()}")
            private.mkdir(mode=0o700, exist_ok=True)
            status = private.lstat()
        except OSError:
            return
        if status.st_uid == os.getuid() and not status.st_mode & 0o077:
            yield private


def _prune(folder: Path) -> None:
    """Remove the folders of other versions, but for a few that were used lately."""
    with contextlib.suppress(OSError):  # another process may be pruning too
        os.utime(folder)
        others = [path for path in folder.parent.glob("compiled-*") if path != folder]
        for rank, other in enumerate(sorted(others, key=os.path.getmtime, reverse=True), start=1):
            if rank >= _FOLDERS_KEPT or time.time() - other.stat().st_mtime > _SECONDS_KEPT:
                shutil.rmtree(other, ignore_errors=True)
        for index in sorted(folder.glob("*/*.nbi"), key=os.path.getmtime)[:-_FUNCTIONS_KEPT]:
            for path in index.parent.iterdir():
                if path.name.startswith(f"{index.stem}."):
                    path.unlink()


def _remove_damaged(folder: Path) -> None:
    """Remove each function's files unless they are sound. Numba then compiles it again."""
    functions: dict[Path, list[Path]] = defaultdict(list)
    for path in folder.glob("*/*.nb[ic]"):  # an index f.nbi, and code f.1.nbc, f.2.nbc, …
        index = path if path.suffix == ".nbi" else path.with_suffix("")
        functions[index.with_suffix(".seal")].append(path)
    for seal, paths in functions.items():
        with contextlib.suppress(OSError):
            if not _are_sound(paths, seal):
                for path in (*paths, seal):
                    path.unlink(missing_ok=True)


def _are_sound(paths: list[Path], seal: Path) -> bool:
    """Whether files match the checksums in `seal`. New ones are sealed if they look whole."""
    contents = {path.name: path.read_bytes() for path in paths}
    sums = {name: zlib.crc32(content) for name, content in contents.items()}
    try:
        sealed = dict(json.loads(seal.read_bytes()))
    except (OSError, ValueError, TypeError):
        sealed = {}
    if sums.keys() <= sealed.keys():
        return sums == sealed
    # New code comes with a new index, but leaves the older code as it was.
    if any(sums.get(name) != value for name, value in sealed.items() if name.endswith(".nbc")):
        return False
    if not all(map(_is_whole, contents.values())):
        return False
    seal.write_text(json.dumps(sums))
    return True


def _is_whole(content: bytes) -> bool:
    """Whether it is one or more complete pickles. Nothing in them is run."""
    stream = io.BytesIO(content)
    try:
        while stream.tell() < len(content):
            for _ in pickletools.genops(stream):
                pass
    except (ValueError, OverflowError, MemoryError):
        return False
    return bool(content)
