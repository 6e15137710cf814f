"""`cpssim identify`."""

import itertools
from pathlib import Path
from typing import Annotated, Any

import typer

from cpssim.cli import log_options, terminal
from cpssim.cli.run import Assignments


def identify(
    log: Annotated[
        Path,
        typer.Argument(
            help="A row a step: phi_1, phi_2, …, bit_received, probe_sent, probe_received, "
            "and threshold if it moves."
        ),
    ],
    scenario: Annotated[
        str, typer.Option(metavar="FILE", help="Gives the estimator, the threshold and the noise.")
    ],
    assignments: Assignments = None,
    cell: Annotated[int | None, typer.Option(min=0, help="Which cell of a sweep.")] = None,
    missing: log_options.Missing = None,
    encoding: log_options.Encoding = None,
    decimal: log_options.Decimal = None,
    sheet: log_options.Sheet = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Also store the estimate in this folder.")
    ] = None,
    overwrite: terminal.Overwrite = False,
    as_json: terminal.AsJson = False,
) -> None:
    """Run a scenario's estimator over recorded bits."""
    from cpssim.logs import read_log
    from cpssim.report.common.rounding import with_error
    from cpssim.scenario.bundled import find_scenario
    from cpssim.scenario.loading import read_assignments
    from cpssim.studies import identification

    source, changes = find_scenario(scenario), read_assignments(assignments or [])
    codes = log_options.missing_codes(missing)
    rows = read_log(log, missing=codes, encoding=encoding, decimal=decimal, sheet=sheet)
    with terminal.prints_to_stderr(), terminal.compilation_status():
        found = identification.identify(rows, source, changes, cell)
    for note in rows.notes:
        terminal.note(f"{log}: {note}")
    for warning in found.warnings:
        terminal.warn(warning)
    estimate = found.estimate
    answer: dict[str, Any] = {"theta": found.vector(), "theta_se": found.vector("_se")}
    for rate in "pq":
        answer |= {rate: estimate.get(f"{rate}_hat"), f"{rate}_se": estimate.get(f"{rate}_hat_se")}
    if "noise_std_hat" in estimate:
        answer |= {
            "noise_std": estimate["noise_std_hat"],
            "noise_std_se": estimate["noise_std_hat_se"],
        }
    routes = itertools.takewhile(lambda n: f"p_hat_{n}" in estimate, itertools.count(1))
    if rates := [{rate: estimate[f"{rate}_hat_{n}"] for rate in "pq"} for n in routes]:
        answer["routes"] = rates
    answer |= {"steps": found.steps, "warnings": found.warnings}
    if out:
        _store(found, log, out, overwrite)
    if as_json:
        terminal.print_json(answer)
        return
    names = [name for name in estimate if not name.endswith("_se")]
    texts = [(name, with_error(estimate[name], estimate[f"{name}_se"])) for name in names]
    terminal.print_table([f"after {found.steps:,} steps", "estimate"], texts)


def _store(found: Any, log: Path, out: Path, overwrite: bool) -> None:
    import pandas as pd

    from cpssim.files.writing import FORMAT, MANIFEST, claim_folder, write_csv, write_json
    from cpssim.studies.results.manifest import package_versions

    folder = claim_folder(out, "identify", overwrite)
    manifest = {"format": FORMAT, "kind": "identify", "log": log.name, "steps": found.steps}
    manifest |= {"versions": package_versions(), "scenario": found.scenario}
    write_json(folder / MANIFEST, manifest | {"warnings": found.warnings})
    write_csv(folder / "estimate.csv", pd.DataFrame([found.estimate]))
