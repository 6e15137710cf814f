"""A study's summary, for the terminal and as JSON."""

from typing import Any

import pandas as pd

from cpssim.cli import terminal
from cpssim.report.study import standings
from cpssim.report.study.naming import briefly_labelled
from cpssim.report.study.text import findings, tables
from cpssim.report.study.text.tables import ROWS_BESIDE_A_MATRIX, summary_table
from cpssim.studies.results.study import Study

_ROWS_SHOWN = 100
_DETECTORS_SHOWN = 30


def summary_json(study: Study) -> dict[str, Any]:
    manifest = study.manifest
    cells = [
        {name: value for name, value in row.items() if name == "runs" or name not in cell["labels"]}
        | {name: cell[name] for name in ("settings", "not_compiled_because", "no_bound_because")}
        for row, cell in zip(study.summary.to_dict("records"), manifest["cells"], strict=True)
    ]
    for cell, described in zip(cells, manifest["cells"], strict=True):
        cell["detectors"] = described["detectors"]
        cell |= {"found": described["found"]} if "found" in described else {}
    if study.links is not None:
        for cell in cells:
            cell["links"] = study.links[study.links["cell"] == cell["cell"]].to_dict("records")
    return {"cells": cells, "warnings": manifest["warnings"], "failures": manifest["failures"]}


def print_summary(study: Study) -> None:
    study = briefly_labelled(study)
    if contest := standings.contest_of(study):
        _print_contest(study, contest)
    if contest and len(study.summary) > ROWS_BESIDE_A_MATRIX:
        terminal.say("summary.csv and the report have each pairing's other figures.")
    else:
        _print_cells(study)
    if study.trials is not None:
        _print_found(study)
    if len(links := findings.suspects_table(study)):
        _print_further(links)
    for sentences in (findings.link_sentences, findings.plant_sentences, findings.bound_sentences):
        for sentence in sentences(study):
            terminal.say(sentence)


def _print_contest(study: Study, contest: standings.Contest) -> None:
    matrix = standings.matrix_table(contest)
    terminal.print_table(list(matrix.columns), matrix.to_numpy().tolist())
    _print_further(standings.standings_table(study, contest))
    for verdict in (*standings.verdicts(contest), ""):
        terminal.say(verdict)


def _print_cells(study: Study) -> None:
    table = summary_table(study)
    if len(table) == 1:
        centre = "value" if "state" in study.manifest["cells"][0] else "mean"
        terminal.print_table(
            [study.manifest["name"], f"{centre} ± standard error"], table.iloc[0].items()
        )
    else:
        terminal.print_table(list(table.columns), table.head(_ROWS_SHOWN).to_numpy().tolist())
    if len(table) > _ROWS_SHOWN:
        terminal.say(f"… and {len(table) - _ROWS_SHOWN:,} more cells in summary.csv.")
    detectors = tables.detectors_table(study)
    if len(detectors) > _DETECTORS_SHOWN:
        terminal.say("summary.csv and the report have each detector's own figures.")
    elif len(detectors):
        _print_further(detectors)


def _print_found(study: Study) -> None:
    found = tables.found_table(study)
    if len(found) == 1:
        terminal.say("")
        terminal.print_table(["search", "found"], found.iloc[0].items())
    elif len(found) <= ROWS_BESIDE_A_MATRIX:
        _print_further(found)
    else:
        terminal.say("summary.csv and the report have the values that each search found.")
    terminal.say(tables.ABOUT_SEARCH)


def _print_further(table: pd.DataFrame) -> None:
    terminal.say("")
    terminal.print_table(list(table.columns), table.to_numpy().tolist())
