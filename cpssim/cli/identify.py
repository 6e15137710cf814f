"""`cpssim identify`."""

import itertools
import math
from contextlib import suppress
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from cpssim.cli import log_options, terminal
from cpssim.cli.run import Assignments
from cpssim.errors import InputError


class Side(StrEnum):
    below = "below"
    above = "above"


def identify(
    log: Annotated[
        Path,
        typer.Argument(
            help="A row a step: the inputs and a bit. Or a trace: phi_1, phi_2, …, bit_received, "
            "probe_sent, probe_received, and threshold if it moves. For several levels, "
            "level_received or word_received."
        ),
    ],
    inputs: Annotated[
        list[str] | None,
        typer.Option(metavar="A,B", help="The columns of inputs. Default: the phi columns."),
    ] = None,
    bit: Annotated[
        str | None,
        typer.Option(metavar="COLUMN", help="The column of bits or levels. Default: bit_received."),
    ] = None,
    order: Annotated[
        int | None,
        typer.Option(
            min=1,
            metavar="N",
            help="How many rows of each input act on a bit. Default: 1, its own.",
        ),
    ] = None,
    offset: Annotated[
        bool, typer.Option("--offset", help="Also estimate a constant term of the output.")
    ] = False,
    threshold: Annotated[
        float | None, typer.Option(metavar="C", help="The output at which the bit switches.")
    ] = None,
    one_means: Annotated[
        Side,
        typer.Option(case_sensitive=False, help="The side of the threshold that a 1 stands for."),
    ] = Side.below,
    noise_std: Annotated[
        str | None,
        typer.Option(
            metavar="S", help="The deviation of the output's noise, or 'fitted'. Default: 1."
        ),
    ] = None,
    scenario: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="Gives the estimator, the threshold and the noise."),
    ] = None,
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
    """Estimate a plant's θ from its recorded inputs and bits."""
    from cpssim.logs import read_log
    from cpssim.scenario.loading import find_scenario, read_assignments
    from cpssim.studies import identification
    from cpssim.studies.recorded_bits import Columns

    if not inputs and (order or offset):
        option = "--order" if order else "--offset"
        raise InputError(f"{option}: applies to plain inputs. Name them, as in --inputs A,B.")
    if threshold is not None and not math.isfinite(threshold):
        raise InputError(f"--threshold: {threshold} is no level. Give a finite number.")
    source = find_scenario(scenario) if scenario else None
    changes = read_assignments(assignments or [])
    if noise_std is not None:
        changes["estimator.noise.std"] = _deviation(noise_std)
    columns = Columns(inputs or (), order or 1, offset, bit, one_means is Side.above)
    codes = log_options.missing_codes(missing)
    rows_of = [bit or "bit_received"]
    rows = read_log(
        log, missing=codes, encoding=encoding, decimal=decimal, sheet=sheet, rows_of=rows_of
    )
    with terminal.prints_to_stderr(), terminal.compilation_status():
        found = identification.identify(rows, source, changes, cell, columns, threshold)
    for note in rows.notes:
        terminal.note(f"{log}: {note}")
    for warning in found.warnings:
        terminal.warn(warning)
    estimate = found.estimate
    answer: dict[str, Any] = {"theta": found.vector(), "theta_se": found.vector("_se")}
    if ends := {f"theta{end}": found.vector(end) for end in ("_low", "_high") if found.vector(end)}:
        answer |= ends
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
    reading: dict[str, Any] = {"one_means": one_means.value, "assumed_noise_std": found.noise_std}
    if found.terms:
        reading["terms"] = found.terms
    answer |= reading | {"steps": found.steps, "warnings": found.warnings}
    if out:
        _store(found, reading, log, out, overwrite)
    if as_json:
        terminal.print_json(answer)
        return
    names = [name for name in estimate if f"{name}_se" in estimate]
    if not scenario:
        names = [name for name in names if not math.isnan(estimate[name])]
    labels = {f"theta_{i}": f"theta_{i}  {term}" for i, term in enumerate(found.terms, start=1)}
    headings = [f"after {found.steps:,} steps", "estimate", *["anytime 95% interval"] * bool(ends)]
    texts = [(labels.get(name, name), *_texts_of(estimate, name)) for name in names]
    terminal.print_table(headings, [row[: len(headings)] for row in texts])
    side, other = ("above", "below") if one_means is Side.above else ("at or below", "above")
    terminal.say(
        "A level is read as the number of thresholds at or above the output, so 0 is the highest "
        "output. If yours rise with the output, subtract them from the top level first."
        if found.has_levels
        else f"A 1 is read as an output {side} the threshold. If not, give --one-means {other}."
    )
    if found.noise_std and not scenario and noise_std is None:
        terminal.say(
            f"θ holds for noise of deviation {found.noise_std:g}, which was assumed. Give yours "
            "with --noise-std."
        )


def _texts_of(estimate: dict[str, float], name: str) -> tuple[str, str]:
    """The value with its standard error, and its anytime interval if it has one."""
    from cpssim.report.common.rounding import with_error

    error, low, high = (estimate.get(f"{name}_{end}", math.nan) for end in ("se", "low", "high"))
    value = with_error(estimate[name], error) + " ± ∞" * math.isinf(error)
    return value, "" if math.isnan(low) else f"{low:.4g} to {high:.4g}"


def _deviation(text: str) -> float | str:
    if text.strip().lower() == "fitted":
        return "fitted"
    with suppress(ValueError):
        if 0 < float(text) < math.inf:
            return float(text)
    raise InputError(f"--noise-std: '{text}' is no deviation. Give a number above 0, or fitted.")


def _store(found: Any, reading: dict[str, Any], log: Path, out: Path, overwrite: bool) -> None:
    import pandas as pd

    from cpssim.files.writing import FORMAT, MANIFEST, claim_folder, write_csv, write_json
    from cpssim.studies.results.manifest import package_versions

    folder = claim_folder(out, "identify", overwrite)
    manifest = {"format": FORMAT, "kind": "identify", "log": log.name, "steps": found.steps}
    manifest |= {"versions": package_versions(), "scenario": found.scenario}
    write_json(folder / MANIFEST, manifest | reading | {"warnings": found.warnings})
    write_csv(folder / "estimate.csv", pd.DataFrame([found.estimate]))
