"""Figures, tables and pages: a study's report, and in `common/` what all reports share."""

import os
import sys
from contextlib import suppress

# Matplotlib cannot be imported if MPLBACKEND names a backend that is absent, as Jupyter's is from
# another environment. Reports need none, so it is set afterwards, if it is valid.
if os.environ.get("MPLBACKEND") and "matplotlib" not in sys.modules:
    _backend = os.environ.pop("MPLBACKEND")
    try:
        import matplotlib
    finally:
        os.environ["MPLBACKEND"] = _backend
    with suppress(ValueError):
        matplotlib.rcParams["backend"] = _backend
