"""The report of `cpssim audit`."""

import cpssim.report  # noqa: F401  (it must be the first to import matplotlib)
