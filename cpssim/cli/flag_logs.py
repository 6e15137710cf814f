"""What `audit` and `compare` share: their options, and the table that they work on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cpssim.cli import log_options, terminal
from cpssim.errors import InputError

if TYPE_CHECKING:
    from cpssim.audit.table import Roles, Table


Logs = Annotated[
    list[Path] | None,
    typer.Argument(metavar="LOG...", help="CSV, TSV, Parquet or xlsx files.", show_default=False),
]
Demo = Annotated[bool, typer.Option("--demo", help="Use a synthetic diesel fleet, and no file.")]
Group = Annotated[
    list[str] | None,
    typer.Option(
        "--group", metavar="COLUMN", help="The column that names the vehicle. Repeatable."
    ),
]
Time = Annotated[
    list[str] | None,
    typer.Option(
        "--time",
        metavar="COLUMN",
        help="The column of times; repeat it for a date and an hour. Default: the rows' order.",
    ),
]
Ignore = Annotated[
    list[str] | None,
    typer.Option("--ignore", metavar="COLUMN", help="A column that is no signal. Repeatable."),
]
Features = Annotated[
    str | None,
    typer.Option(
        "--features",
        metavar="KIND",
        help="raw, lags, kernel, transformer, or auto (the default): the best of the first three.",
    ),
]
Lags = Annotated[
    int | None,
    typer.Option(
        "--lags", metavar="N", help="How many earlier rows lags and transformer see. Default: 20."
    ),
]
Seed = Annotated[int, typer.Option("--seed", min=0, help="The seed of every random draw.")]


def check_source(logs: list[Path] | None, demo: bool, usage: str, *needed: object) -> None:
    """`needed` are the values of the options that `usage` shows, without which a log is no use."""
    if demo and logs:
        raise InputError("--demo: makes its own synthetic log. Give a file or --demo, not both.")
    if not demo and (not logs or None in needed):
        raise InputError(f"Name a log and its columns, as in `{usage}`, or try --demo.")


def load_table(
    logs: list[Path] | None,
    roles: Roles,
    flags: bool,
    seed: int,
    trusted: Sequence[Path] = (),
    **reading: Any,
) -> Table:
    """The logs, or else the synthetic fleet, as one table whose target holds flags or numbers."""
    from cpssim.audit.table import read_table
    from cpssim.logs import Log

    if logs:
        reading["missing"] = log_options.missing_codes(reading["missing"])
        with terminal.status("Reading"):
            table = read_table(logs, roles, Log.flags if flags else Log.numbers, trusted, **reading)
    else:
        table = _demo_table(roles, flags, seed)
    for note in table.notes:
        terminal.note(note)
    return table


def _demo_table(roles: Roles, flags: bool, seed: int) -> Table:
    """The synthetic fleet. Neither its true NOx nor its reported flag is ever a signal.

    A comparison makes hundreds of fits, so its trucks drive for 15 minutes, not two hours.
    """
    from cpssim.audit import fleet
    from cpssim.audit.table import table_of
    from cpssim.logs import Log

    frame, cheats = fleet.synthetic_fleet(rows_each=1400 if flags else 180, seed=seed)
    answers = [
        name for name in (fleet.VALUE, fleet.FLAG) if name not in (roles.target, roles.reading)
    ]
    roles = replace(
        roles,
        group=roles.group or fleet.GROUP,
        time=roles.time or fleet.TIME,
        ignore=[*roles.ignore, *answers],
    )
    table = table_of([fleet.fleet_log(frame)], roles, Log.flags if flags else Log.numbers)
    table.notes.append("This log is synthetic: no engine was measured for it.")
    if flags:
        shares = ", ".join(f"{name} ({share:.0%})" for name, share in cheats.items())
        table.notes.append(f"Unknown to the audit, these trucks were made to hide flags: {shares}.")
    return table
