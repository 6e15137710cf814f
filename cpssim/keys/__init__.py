"""Declaring and reading a scenario's keys, with the signals and paths that they may hold."""
