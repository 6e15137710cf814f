"""`cpssim audit`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from cpssim.cli import flag_logs, log_options, terminal
from cpssim.errors import InputError

_ROWS_SHOWN = 10


def audit(
    logs: flag_logs.Logs = None,
    flag: Annotated[
        str | None,
        typer.Option(metavar="COLUMN", help="The reported flag: 1, true or yes is over the limit."),
    ] = None,
    value: Annotated[
        str | None,
        typer.Option(metavar="COLUMN", help="The reading itself, with or without its flag."),
    ] = None,
    limit: Annotated[
        float | None, typer.Option(metavar="X", help="A reading above this is over the limit.")
    ] = None,
    trusted: Annotated[
        list[Path] | None,
        typer.Option(metavar="LOG", help="A log known to be honest, to judge by. Repeatable."),
    ] = None,
    group: flag_logs.Group = None,
    time: flag_logs.Time = None,
    ignore: flag_logs.Ignore = None,
    p: Annotated[
        float | None,
        typer.Option("--p", help="The share of exceedances reported as compliant, if known."),
    ] = None,
    q: Annotated[
        float | None,
        typer.Option("--q", help="The share of compliant rows reported as over, if known."),
    ] = None,
    features: flag_logs.Features = None,
    lags: flag_logs.Lags = None,
    seed: flag_logs.Seed = 0,
    demo: flag_logs.Demo = False,
    missing: log_options.Missing = None,
    encoding: log_options.Encoding = None,
    decimal: log_options.Decimal = None,
    sheet: log_options.Sheet = None,
    out: terminal.Out = None,
    overwrite: terminal.Overwrite = False,
    no_report: terminal.NoReport = False,
    as_json: terminal.AsJson = False,
) -> None:
    """Look for falsified readings or over-limit flags in a log."""
    usage = "cpssim audit LOG --flag COLUMN` or `cpssim audit LOG --value COLUMN --limit X"
    flag_logs.check_source(logs, demo, usage, flag or value)
    if (value is None) != (limit is None):
        raise InputError("--value and --limit: go together, as in --value nox --limit 230.")
    if demo and trusted:
        raise InputError("--trusted: cannot judge the synthetic log of --demo. Leave one out.")

    from cpssim.audit import auditing, fleet
    from cpssim.audit.report.verdict import statement
    from cpssim.audit.table import Roles
    from cpssim.files.writing import check_folder, claim_folder

    check_folder(out, overwrite)
    flag = flag or (fleet.FLAG if demo else None)
    roles = Roles(flag, group, ",".join(time or ()), ignore or (), value)
    reading = {"missing": missing, "encoding": encoding, "decimal": decimal, "sheet": sheet}
    table = flag_logs.load_table(logs, roles, True, seed, trusted or (), **reading)
    kind = (features or "auto").casefold()
    options = auditing.AuditOptions(flag, kind, lags, p, q, seed, value, limit)
    auditing.check_audit(table, options)
    with terminal.progress("audit") as progress:
        found = auditing.audit(table, options, progress)

    folder = claim_folder(out, f"audit-{logs[0].stem if logs else 'synthetic'}", overwrite)
    found.save(folder)
    report = None
    if not no_report:
        with terminal.drawing():
            from cpssim.audit.report.page import write_audit_report

            report = write_audit_report(found, folder)
    for note in found.summary["notes"][len(table.notes) :]:
        terminal.note(note)
    if as_json:
        words = {"statement": " ".join(statement(found.summary))}
        terminal.print_json(found.summary | words | {"out": folder, "report": report})
        return
    _print(found)
    terminal.say_where(folder, report)


def _print(found: Any) -> None:
    from cpssim.audit.report import text, verdict

    for paragraph in verdict.statement(found.summary):
        terminal.say(paragraph)
    for caution in text.cautions(found.summary):
        terminal.warn(caution)
    tables = [text.figures_table(found.summary)]
    if count := len(found.summary["findings"]):
        tables.insert(0, text.findings_table(found.summary, brief=True).head(_ROWS_SHOWN))
    if len(found.groups) > 1:
        tables.append(text.groups_table(found).head(_ROWS_SHOWN))
    for table in tables:
        terminal.say("")
        terminal.print_table(list(table.columns), table.astype(str).to_numpy().tolist())
    if len(found.groups) > _ROWS_SHOWN:
        terminal.say(f"… and {len(found.groups) - _ROWS_SHOWN:,} more in groups.csv")
    if count > _ROWS_SHOWN:
        terminal.say(f"findings.csv has all {count:,} findings.")
    terminal.say("")
