"""The report of `cpssim compare`."""
