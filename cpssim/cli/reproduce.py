"""`cpssim reproduce`."""

from typing import TYPE_CHECKING, Annotated

import typer

from cpssim import limits
from cpssim.cli import terminal
from cpssim.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from cpssim.paper.storage import Reproduction

# A slope needs a tenfold span of steps, and an interval needs two runs.
_RANGES = {
    "steps": (100, limits.STEPS),
    "runs": (2, 100_000),
    "seed": (0, 2**63 - 1),
    "workers": (1, limits.WORKERS),
}


def reproduce(
    steps: Annotated[int, typer.Option(help="Steps in a run.")] = 20_000,
    runs: Annotated[int, typer.Option(help="Runs of each case.")] = 400,
    seed: Annotated[int, typer.Option(help="The seed of every random stream.")] = 1,
    workers: Annotated[int | None, typer.Option(help="Default: all cores.")] = None,
    out: terminal.Out = None,
    overwrite: terminal.Overwrite = False,
    no_report: terminal.NoReport = False,
    as_json: terminal.AsJson = False,
) -> None:
    """Draw the paper's figures, and measure each of its claims."""
    sizes = {"steps": steps, "runs": runs, "seed": seed}
    _check_ranges(**sizes, workers=workers)

    from cpssim.files.writing import MANIFEST, claim_folder, write_json
    from cpssim.paper import running
    from cpssim.paper.storage import write_reproduction

    with terminal.compilation_status():
        plan = running.Plan(**sizes)
        folder = claim_folder(out, "reproduce", overwrite)
        write_json(folder / MANIFEST, plan.manifest)
        with terminal.progress("reproduce") as progress:
            result = running.reproduce(plan, workers, progress)
    write_reproduction(result, folder)
    report = None
    if not no_report:
        with terminal.drawing():
            from cpssim.paper.report.page import write_report

            report = write_report(folder)
    if as_json:
        claims, cells = (table.to_dict("records") for table in (result.claims, result.summary))
        found = {"claims": claims, "cells": cells, "out": folder, "report": report}
        terminal.print_json(sizes | found)
    else:
        _print_findings(result)
        terminal.say_where(folder, report)


def _check_ranges(**values: int | None) -> None:
    for name, (low, high) in _RANGES.items():
        if (value := values[name]) is not None and not low <= value <= high:
            raise InputError(f"--{name}: must be from {low:,} to {high:,}, not {value}.")


def _print_findings(result: "Reproduction") -> None:
    from cpssim.paper.report import text

    def show(title: str, table: "pd.DataFrame") -> None:
        terminal.say(f"\n{title}")
        terminal.print_table(list(table.columns), table.to_numpy().tolist())

    terminal.say(text.HOW_TO_READ)
    for example, title in text.TITLES.items():
        show(title, text.claims_table(result, example))
        terminal.say(text.measures_note(result, example))
    show("Example 3 at the last step", text.results_table(result, 3))
    show("Verdicts", text.verdicts_table(result))
    terminal.say(f"\n{text.tally(result)}")
