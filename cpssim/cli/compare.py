"""`cpssim compare`."""

from typing import Annotated

import typer

from cpssim.cli import flag_logs, log_options, terminal
from cpssim.errors import InputError

_DEMO_LAGS = 4


def compare(
    logs: flag_logs.Logs = None,
    value: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="The measured emission, such as NOx.")
    ] = None,
    limit: Annotated[
        float | None, typer.Option(metavar="X", help="A value above this is over the limit.")
    ] = None,
    p: Annotated[
        list[str] | None,
        typer.Option(
            "--p", metavar="P,P,...", help="The shares of exceedances to hide. Default: 0 to 0.9."
        ),
    ] = None,
    q: Annotated[
        float, typer.Option("--q", help="The share of compliant rows to report as over.")
    ] = 0.0,
    group: flag_logs.Group = None,
    time: flag_logs.Time = None,
    ignore: flag_logs.Ignore = None,
    features: flag_logs.Features = None,
    lags: flag_logs.Lags = None,
    methods: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME,...",
            help="Some of svm, logistic, tree, gradient, newton, joint and likelihood, the last "
            "four also with -unaware. Default: all.",
        ),
    ] = None,
    holdout: Annotated[
        str | None,
        typer.Option(
            metavar="blocks|end|groups",
            help="Score on every fourth block of rows, the last 30%, or 30% of the vehicles. "
            "Default: groups with --group, else blocks.",
        ),
    ] = None,
    block_rows: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="The rows in a block. Default: 168.")
    ] = None,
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
    """Falsify a log's flags on purpose, and score the methods."""
    flag_logs.check_source(logs, demo, "cpssim compare LOG --value COLUMN --limit X", value, limit)

    from cpssim.audit import comparing, fleet
    from cpssim.audit.table import Roles
    from cpssim.files.writing import check_folder, claim_folder

    check_folder(out, overwrite)
    if demo and features is None:  # `auto` has 210 features, on which the study takes minutes
        features, lags = "lags", _DEMO_LAGS if lags is None else lags
    options = comparing.CompareOptions(
        value=fleet.VALUE if value is None else value,
        limit=fleet.LIMIT if limit is None else limit,
        p=_rates(p),
        q=q,
        features=(features or "auto").casefold(),
        lags=lags,
        methods=_words(methods),
        holdout=holdout,
        block_rows=block_rows,
        seed=seed,
    )
    roles = Roles(options.value, group, ",".join(time or ()), ignore or ())
    reading = {"missing": missing, "encoding": encoding, "decimal": decimal, "sheet": sheet}
    table = flag_logs.load_table(logs, roles, False, seed, (), **reading)
    study = comparing.Study(table, options)
    for caution in study.cautions:
        terminal.warn(caution)
    with terminal.compilation_status(), terminal.progress("compare") as progress:
        found = study.run(progress)
    for note in found.summary["notes"][len(table.notes) :]:
        terminal.warn(note)

    folder = claim_folder(out, f"compare-{logs[0].stem if logs else 'synthetic'}", overwrite)
    found.save(folder)
    report = None
    if not no_report:
        with terminal.drawing():
            from cpssim.audit.report.compare.page import write_report

            report = write_report(folder)
    if as_json:
        results = found.results.to_dict("records")
        terminal.print_json({"results": results, **found.summary, "out": folder, "report": report})
        return
    scores = comparing.score_table(found.results, "balanced_accuracy")
    terminal.say(f"Balanced accuracy on the true flags of {found.summary['holdout']}, by p:\n")
    terminal.print_table(list(scores.columns), scores.to_numpy().tolist())
    terminal.say("")
    terminal.say_where(folder, report)


def _words(given: list[str] | None) -> list[str]:
    return [word for text in given or [] for word in text.casefold().replace(",", " ").split()]


def _rates(given: list[str] | None) -> list[float]:
    try:
        return [float(word) for word in _words(given)]
    except ValueError:
        raise InputError(
            f"--p {' '.join(given or [])}: write the rates as in --p 0,0.3,0.6."
        ) from None
