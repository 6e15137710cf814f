"""Python's garbage collector, tuned for a process that runs one command and ends."""

import atexit
import gc
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager

_YOUNG_COLLECTIONS_A_FULL_ONE = 100
_DESCRIPTORS = range(3, 1024)


def collect_less() -> None:
    """Full collections walk every object of every library, and find next to nothing."""
    gc.set_threshold(*gc.get_threshold()[:2], _YOUNG_COLLECTIONS_A_FULL_ONE)
    atexit.register(_skip_last_collections)


@contextmanager
def paused() -> Iterator[None]:
    """For work whose objects nearly all stay in use, such as importing and drawing."""
    gc.disable()
    try:
        yield
    finally:
        # Thawed objects count as old, so the next young collection does not walk them.
        gc.freeze()
        gc.unfreeze()
        gc.enable()


def _skip_last_collections() -> None:
    """Leave memory to the system, unless a plug-in left a file for the collector to flush."""
    if not any(map(_is_file_being_written, _DESCRIPTORS)):
        gc.freeze()


def _is_file_being_written(descriptor: int) -> bool:
    try:
        return stat.S_ISREG(os.fstat(descriptor).st_mode) and os.write(descriptor, b"") == 0
    except OSError:  # closed, or only for reading
        return False
