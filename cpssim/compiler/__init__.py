"""Turning formulas and parts into machine code, and keeping it."""
