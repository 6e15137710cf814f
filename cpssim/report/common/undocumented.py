"""Importing matplotlib in a process where nobody will ask for its help."""

import matplotlib.artist


def skip_property_tables() -> None:
    """A third of the import goes on listing each class's properties in its docstrings."""
    matplotlib.artist.kwdoc = lambda artist: ""
