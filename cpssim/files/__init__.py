"""Decoding the text that we read, and writing results safely."""
