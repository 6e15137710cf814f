"""Figures, tables and pages: a folder for each command's report, and `common/` for all."""
