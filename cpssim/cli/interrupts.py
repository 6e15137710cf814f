"""Keeping a Ctrl-C that Python would drop.

No exception can leave a finaliser or a callback from C. LLVM calls one after each long stretch of
compiling, so that is just where a Ctrl-C pressed meanwhile is raised.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any


@contextmanager
def raised_again_if_dropped() -> Iterator[None]:
    report = sys.unraisablehook

    def hook(dropped: Any) -> None:
        if isinstance(dropped.exc_value, KeyboardInterrupt):
            sys.setprofile(_interrupt)  # a signal sent from here would be raised here, and dropped
        else:
            report(dropped)

    sys.unraisablehook = hook
    try:
        yield
    finally:
        sys.unraisablehook = report
        if sys.getprofile() is _interrupt:  # the work has ended anyway
            sys.setprofile(None)


def _interrupt(frame: FrameType, event: str, _: Any) -> None:
    """Raise at the next call of our own code, so that no library is stopped as it frees a lock.

    Python removes a profiler that raises.
    """
    module = str(frame.f_globals.get("__name__"))
    if event == "call" and module.startswith("cpssim.") and module != __name__:
        raise KeyboardInterrupt
