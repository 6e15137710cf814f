"""The report of `cpssim reproduce`."""
