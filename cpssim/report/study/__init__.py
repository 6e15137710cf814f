"""The report of `cpssim run`."""
