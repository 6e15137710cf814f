"""Users' labels for a study's keys, columns and swept values."""

import copy
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import pandas as pd

from cpssim.errors import InputError, SettingError, suggest
from cpssim.keys.settings import dotted, inside
from cpssim.report.common.formulas import marked, written
from cpssim.report.study.cells import headings_of, label_of
from cpssim.report.study.headings import HEADINGS
from cpssim.report.study.naming import brief_axes
from cpssim.scenario.labels import read_labels
from cpssim.scenario.model import Scenario, cells_of
from cpssim.scenario.sweep import cell_label
from cpssim.studies.results.manifest import described_cell
from cpssim.studies.results.rows import is_a_column
from cpssim.studies.results.study import Study

_Cells = list[dict[str, Any]]


def labelled(study: Study, labels: Mapping[Any, str] | None = None) -> Study:
    """The study as figures and tables show it, with its scenario's labels and then `labels`."""
    manifest, cells = study.manifest, study.manifest["cells"]
    chosen = _marked(manifest["scenario"].get("labels", {}))
    chosen |= _marked({} if labels is None else labels)
    values = _values(cells, chosen)
    others = {name for axis in values.values() for name in axis} - values.keys()
    headings = {name: label for name, label in chosen.items() if name not in others}
    for column in HEADINGS.keys() & chosen.keys():
        words = HEADINGS[column].full, HEADINGS[column].brief, HEADINGS[column].drawn
        headings = {w: chosen[column] + " (%)" * w.endswith("(%)") for w in words} | headings
    shown = copy.copy(study)
    shown.summary = study.summary  # which has the stored names
    shown.manifest = manifest | {"headings": headings}

    def relabelled(cell: dict[str, Any]) -> dict[str, Any]:
        own = {axis: values[axis][value] for axis, value in cell["labels"].items()}
        detectors = [d | {"name": chosen.get(d["name"], d["name"])} for d in cell["detectors"]]
        whole = cell_label(cell["settings"], own, own, headings)
        cell = cell | {"labels": own, "label": whole, "detectors": detectors}
        if state := cell.get("state"):
            cell["state"] = state | {"names": [chosen.get(name, name) for name in state["names"]]}
        return cell

    shown.manifest["cells"] = [*map(relabelled, cells)]
    return shown


def headed(study: Study, table: pd.DataFrame) -> pd.DataFrame:
    """A table with labels over its columns, or before its rows if each is a quantity."""
    if [*table.columns] == ["quantity", "value"]:
        return table.assign(quantity=[label_of(study, name) for name in table["quantity"]])
    return table.rename(columns=headings_of(study))


def _marked(labels: Any) -> dict[str, str]:
    chosen = {}
    with inside("labels"):
        for name, label in read_labels(labels).items():
            with inside(name):
                chosen[name] = marked(label)
    return chosen


def _spellings(axis: str, stored: str, brief: str) -> list[str]:
    """The names of a swept value, of which the first that has a label counts."""
    return [f"{axis}={stored}", f"{axis}={brief}", stored, brief]


def _values(cells: _Cells, chosen: Mapping[str, str]) -> dict[str, dict[str, str]]:
    """What each axis shows for each of its stored values."""
    values = brief_axes(cells)
    for axis, own in values.items():
        taken: dict[str, str] = {}
        for stored, brief in own.items():
            names = _spellings(axis, stored, brief)
            own[stored] = label = next((chosen[name] for name in names if name in chosen), brief)
            if (other := taken.setdefault(label, stored)) != stored:
                raise SettingError(
                    "labels",
                    f"{other} and {stored} of {axis} would both read '{written(label)}'. Give each "
                    "a label of its own.",
                )
    return values


def _refuse_unknown(names: Iterable[str], cells: _Cells, columns: Collection[str]) -> None:
    """`columns` are those that only this study may have."""
    listed, others = [], set()
    for axis, own in brief_axes(cells).items():
        listed += [axis, *own.values()]
        others |= {name for pair in own.items() for name in _spellings(axis, *pair)}
    for cell in cells:
        listed += cell.get("search", {}).get("vary", ())
        listed += [one["name"] for one in cell["detectors"]]
        listed += cell.get("state", {}).get("names", ())
        others |= dotted(cell["scenario"]).keys()
    known = [*dict.fromkeys([*listed, *HEADINGS, *columns])]
    for name in names:
        if not (name in others or name in known or is_a_column(name)):
            problem = f"is no key, column or swept value of this study. {suggest(name, known)}"
            raise SettingError(f"labels.{name}", problem)


def check_names(study: Study, labels: Mapping[Any, str] | None) -> None:
    """Refuse a label that names nothing in the study."""
    if labels is not None:
        columns = [*study.summary.columns, *study.runs.columns]
        _refuse_unknown(_marked(labels), study.manifest["cells"], columns)


def check_scenario(scenario: Scenario) -> None:
    """Refuse a scenario's labels before it runs, if its report could not use them."""
    cells = cells_of(scenario)
    described = [described_cell(cell, "", None) for cell in cells]
    own = any(not part.built_in for cell in cells for part in cell.system.parts())
    try:
        chosen = _marked(scenario._labels)
        # Only a run shows which metrics a user's class gives.
        _refuse_unknown(chosen, described, [name for name in chosen if own and "." not in name])
        _values(described, chosen)
    except SettingError as error:
        raise InputError(f"{scenario._source or 'scenario'}: {error}") from None
