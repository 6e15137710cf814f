"""Estimators of a plant's state."""
