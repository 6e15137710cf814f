"""`cpssim report`."""

import importlib
from pathlib import Path
from typing import Annotated

import typer

from cpssim.cli import terminal
from cpssim.errors import InputError

# The package that draws each kind of result folder.
_REPORTS = {
    "run": "report.study",
    "audit": "audit.report",
    "compare": "audit.report.compare",
    "reproduce": "paper.report",
}


def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A result folder.")],
    as_json: terminal.AsJson = False,
) -> None:
    """Draw the report again from stored results."""
    from cpssim.files.writing import read_manifest

    kind = str(read_manifest(folder).get("kind"))
    if kind not in _REPORTS:
        raise InputError(f"{folder}: results of `cpssim {kind}` have no report. Open its tables.")
    with terminal.drawing():
        page = importlib.import_module(f"cpssim.{_REPORTS[kind]}.page")
        try:
            path = page.write_report(folder)
        except KeyError as error:
            raise InputError(
                f"{folder}: its files lack {error}, so they were changed after being written. "
                "Restore them, or make the results again."
            ) from None
    if as_json:
        terminal.print_json({"out": folder, "report": path})
    else:
        terminal.say_where(folder, path)
