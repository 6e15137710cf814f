"""What many runs say together, and the least error that they could have."""
