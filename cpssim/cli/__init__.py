"""The command line: the only part of cpssim that prints.

Commands import the numerical packages inside their bodies, so that `--help` answers at once.
"""

import sys
import warnings
from typing import Annotated

import typer

import cpssim
from cpssim.cli import (
    audit,
    compare,
    garbage,
    identify,
    report,
    reproduce,
    run,
    scenarios,
    terminal,
)
from cpssim.errors import CpssimError, InputError
from cpssim.files.spelling import SPELT_OUT

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.command("run")(run.run)
app.command("list")(scenarios.list_kinds)
app.command("new")(scenarios.new)
app.command("check")(scenarios.check)
app.command("report")(report.report)
app.command("reproduce")(reproduce.reproduce)
app.command("identify")(identify.identify)
app.command("audit")(audit.audit)
app.command("compare")(compare.compare)


def _print_version(wanted: bool) -> None:
    if wanted:
        terminal.say(f"cpssim {cpssim.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Simulate attack and defence in cyber-physical systems. Try: cpssim run quickstart"""


def main() -> None:
    """Run a command. The exit status is 2 for bad input and 1 for a failure while running."""
    garbage.collect_less()
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors=SPELT_OUT)  # a legacy code page has no θ
    warnings.showwarning = lambda message, *_, **__: terminal.warn(str(message))
    try:
        app(prog_name="cpssim")
    except CpssimError as error:
        terminal.complain(str(error))
        sys.exit(2 if isinstance(error, InputError) else 1)
