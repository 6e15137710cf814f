"""Sparing a command the garbage collections that would find next to nothing."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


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
