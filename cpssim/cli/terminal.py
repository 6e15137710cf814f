"""What every command shares: its common options, and how it prints."""

import json
import os
import re
import shlex
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import (
    AbstractContextManager,
    ExitStack,
    contextmanager,
    nullcontext,
    redirect_stdout,
    suppress,
)
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn
from rich.text import Text

from cpssim.cli import garbage
from cpssim.cli.fitting import fitted_tables
from cpssim.files.spelling import spelt_for
from cpssim.files.writing import plain

Out = Annotated[
    Path | None,
    typer.Option("--out", metavar="DIR", help="Result folder. Default: a new one in results/."),
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace earlier results in --out.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]
NoReport = Annotated[bool, typer.Option("--no-report", help="Skip the figures and the page.")]

_SECONDS_BETWEEN_PLAIN_LINES = 5.0
_UNLIMITED_WIDTH = 10_000

# Markup is off everywhere, so that users' text comes out as they wrote it.
stdout = Console(markup=False, highlight=False, emoji=False)
stderr = Console(markup=False, highlight=False, emoji=False, stderr=True)


def say(text: str) -> None:
    stdout.print(printable(text), soft_wrap=True)


def say_where(folder: Path, report: Path | None) -> None:
    """A command's last line: the report if there is one, else the result folder."""
    say(f"Report: {report}" if report else f"Results: {folder}")


def note(text: str) -> None:
    stderr.print(printable(text), soft_wrap=True)


def warn(text: str) -> None:
    stderr.print(Text.assemble(("Warning: ", "yellow"), printable(text)), soft_wrap=True)


def complain(text: str) -> None:
    stderr.print(Text.assemble(("Error: ", "bold red"), printable(text)), soft_wrap=True)


def print_json(content: dict[str, Any]) -> None:
    sys.stdout.write(json.dumps(plain(content), allow_nan=False) + "\n")


def print_table(headers: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print a table that is fitted to a terminal, and is never cut short in a pipe."""
    console = stdout if stdout.is_terminal else Console(width=_UNLIMITED_WIDTH)
    # Spelt out before they are measured, so that the columns still line up.
    lines = [
        [spelt_for(console.encoding, printable(text)) for text in row] for row in (headers, *rows)
    ]
    for number, table in enumerate(fitted_tables(lines, console.width)):
        if number:
            console.line()
        console.print(table)


def printable(text: str) -> str:
    """Control characters in a user's text are spelt out, so that they cannot work the terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", lambda found: repr(found[0])[1:-1], text)


def shell_words(words: list[str]) -> str:
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)


@contextmanager
def prints_to_stderr() -> Iterator[None]:
    """Keep what users' classes print out of standard output, which may have to be JSON."""
    with ExitStack() as stack:
        # Libraries in C and child processes write to the descriptor, which may also be closed.
        with suppress(OSError):
            kept = os.dup(1)
            stack.callback(os.close, kept)
            stack.callback(os.dup2, kept, 1)
            os.dup2(2, 1)
        with redirect_stdout(sys.stderr):
            yield


def status(text: str) -> AbstractContextManager[Any]:
    """A spinner on a terminal, and nothing elsewhere."""
    spinner = "line" if stderr.options.ascii_only else "dots"
    return stderr.status(Text(text), spinner=spinner) if stderr.is_terminal else nullcontext()


@contextmanager
def drawing() -> Iterator[None]:
    with status("Drawing the report…"), garbage.paused():
        yield


@contextmanager
def compilation_status() -> Iterator[None]:
    """Say so if code has to be compiled, which numba does only when its cache has none."""
    try:
        from numba.core.event import Listener, install_listener
    except ImportError:
        yield
        return

    class Announcer(Listener):
        said = False

        def on_start(self, compilation: Any) -> None:
            if not self.said and compilation.data["dispatcher"].__module__.startswith("cpssim."):
                self.said = True
                note("Compiling, for under a minute. Each part is compiled once, on its first use.")

        def on_end(self, compilation: Any) -> None:
            pass

    with install_listener("numba:compile", Announcer()):
        yield


@contextmanager
def progress(title: str) -> Iterator[Callable[[float, str], None]]:
    """Yield `update(share_done, detail)`: a bar on a terminal, and plain lines elsewhere."""
    if not stderr.is_terminal:
        yield _plain_progress(title)
        return
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(bar_width=24),
        TaskProgressColumn(),
        TimeRemainingColumn(),
        TextColumn("left  {task.fields[detail]}", markup=False),
    )
    with Progress(*columns, console=stderr, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(title, total=1.0, detail="")
        yield lambda share, detail: bar.update(task, completed=share, detail=detail)


def _plain_progress(title: str) -> Callable[[float, str], None]:
    first: tuple[float, float] | None = None  # the first sign of work, which follows any compiling
    printed = time.monotonic()

    def update(share: float, detail: str) -> None:
        nonlocal first, printed
        now = time.monotonic()
        first = first or ((now, share) if share else None)
        if share < 1 and (now - printed < _SECONDS_BETWEEN_PLAIN_LINES or not (share or detail)):
            return
        printed, left = now, ""
        if first and first[1] < share < 1:
            left = f"about {(now - first[0]) * (1 - share) / (share - first[1]):.0f} s left"
        note(", ".join(filter(None, (f"{title}: {share:.0%}", detail, left))))

    return update
