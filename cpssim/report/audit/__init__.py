"""The report of `cpssim audit`."""
