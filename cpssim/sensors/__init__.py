"""The binary sensor, the rule for its threshold, and the noise on what it measures.

The rules are listed in `kinds.py`, since every part imports this package for the centre's model.
"""
