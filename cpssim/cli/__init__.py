"""The command line: the only part of cpssim that prints.

Commands import the numerical packages inside their bodies, so that `--help` answers at once.
"""

import functools
import gc
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

import cpssim
from cpssim.cli import audit, compare, identify, report, reproduce, run, scenarios, terminal, watch
from cpssim.cli.interrupts import raised_again_if_dropped
from cpssim.errors import CpssimError, InputError, out_of_memory
from cpssim.files.paths import user_path
from cpssim.files.spelling import SPELT_OUT
from cpssim.scenario.helpers import imported_plugins

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _add(name: str, command: Callable[..., None]) -> None:
    """Add a command, whose paths may all start with ~."""

    def expanded(value: Any) -> Any:
        if isinstance(value, list):
            return [*map(expanded, value)]
        return user_path(value) if isinstance(value, Path) else value

    @app.command(name)
    @functools.wraps(command)
    def call(**options: Any) -> None:
        command(**{option: expanded(value) for option, value in options.items()})


_add("run", run.run)
_add("watch", watch.watch)
_add("list", scenarios.list_kinds)
_add("new", scenarios.new)
_add("check", scenarios.check)
_add("report", report.report)
_add("reproduce", reproduce.reproduce)
_add("identify", identify.identify)
_add("audit", audit.audit)
_add("compare", compare.compare)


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
    gc.set_threshold(*gc.get_threshold()[:2], 100)  # a full collection walks every library
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors=SPELT_OUT)  # a legacy code page has no θ
    warnings.showwarning = lambda message, *_, **__: terminal.warn(str(message))
    try:
        with raised_again_if_dropped():
            app(prog_name="cpssim")
    except CpssimError as error:
        terminal.complain(str(error))
        sys.exit(2 if isinstance(error, InputError) else 1)
    except MemoryError as error:
        terminal.complain(str(out_of_memory(error)))
        sys.exit(1)
    finally:
        # Collecting the libraries' objects at exit takes half a second. It only matters for a
        # plug-in, whose open files are flushed by it.
        if not imported_plugins:
            gc.freeze()
