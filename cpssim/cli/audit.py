"""`cpssim audit`."""

from typing import Annotated, Any

import typer

from cpssim.cli import flag_logs, log_options, terminal

_GROUPS_SHOWN = 10


def audit(
    logs: flag_logs.Logs = None,
    flag: Annotated[
        str | None,
        typer.Option(metavar="COLUMN", help="The reported flag: 1, true or yes is over the limit."),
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
    """Look for falsified over-limit flags in a log."""
    flag_logs.check_source(logs, demo, "cpssim audit LOG --flag COLUMN", flag)

    from cpssim.audit import auditing, fleet
    from cpssim.audit.table import Roles
    from cpssim.files.writing import check_folder, claim_folder

    check_folder(out, overwrite)
    roles = Roles(fleet.FLAG if flag is None else flag, group, time, ignore or ())
    if logs:
        reading = {"encoding": encoding, "decimal": decimal, "sheet": sheet}
        table = flag_logs.read_table(logs, roles, True, missing, **reading)
    else:
        table = flag_logs.demo_table(roles, True, seed)
    options = auditing.AuditOptions(roles.target, (features or "auto").casefold(), lags, p, q, seed)
    auditing.check_audit(table, options)
    with terminal.progress("audit") as progress:
        found = auditing.audit(table, options, progress)

    folder = claim_folder(out, f"audit-{logs[0].stem if logs else 'synthetic'}", overwrite)
    found.save(folder)
    report = None
    if not no_report:
        with terminal.drawing():
            from cpssim.report.audit.page import write_audit_report

            report = write_audit_report(found, folder)
    if as_json:
        terminal.print_json(found.summary | {"out": folder, "report": report})
        return
    _print(found)
    terminal.say_where(folder, report)


def _print(found: Any) -> None:
    from cpssim.report.audit import text

    terminal.say(text.verdict(found.summary))
    for caution in text.cautions(found.summary):
        terminal.warn(caution)
    tables = [text.figures_table(found.summary)]
    if len(found.groups) > 1:
        tables.append(text.groups_table(found).head(_GROUPS_SHOWN))
    for table in tables:
        terminal.say("")
        terminal.print_table(list(table.columns), table.astype(str).to_numpy().tolist())
    if len(found.groups) > _GROUPS_SHOWN:
        terminal.say(f"… and {len(found.groups) - _GROUPS_SHOWN:,} more in groups.csv")
    terminal.say("")
