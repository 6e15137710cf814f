"""Searches a cell's keys for the best or the worst value of a column."""
