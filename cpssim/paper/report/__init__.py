"""The report of `cpssim reproduce`."""

import cpssim.report  # noqa: F401  (it must be the first to import matplotlib)
