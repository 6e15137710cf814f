"""Auditing the readings themselves: stretches that were altered, and flags that contradict them."""
