"""The labels that figures and tables show. The stored ones stay whole, since scripts use them."""

import copy
import re
from collections import defaultdict
from collections.abc import Mapping
from itertools import takewhile
from typing import Any

from cpssim.keys.settings import dotted
from cpssim.scenario.sweep import labels_of
from cpssim.studies.results.study import Study

_Table = dict[str, str]
"""A table's values as text, by their dotted keys."""


def briefly_labelled(study: Study) -> Study:
    """The study with labels that leave out the settings that they share. No table is copied."""
    cells = study.manifest["cells"]
    brief = brief_axes(cells)

    def relabelled(cell: dict[str, Any]) -> dict[str, Any]:
        labels = {axis: brief[axis][label] for axis, label in cell["labels"].items()}
        whole = cell["label"]
        for axis, label in labels.items():
            whole = whole.replace(cell["labels"][axis], label, 1)
        return cell | {"labels": labels, "label": whole}

    shown = copy.copy(study)
    shown.manifest = study.manifest | {"cells": [*map(relabelled, cells)]}
    return shown


def brief_axes(cells: list[dict[str, Any]]) -> dict[str, dict[str, str]]:
    """For each axis of a manifest's cells, the brief label of each stored one."""
    return {
        axis: brief_labels({cell["labels"][axis]: cell["settings"][axis] for cell in cells})
        for axis in cells[0]["labels"]
    }


def brief_labels(settings: Mapping[str, Any]) -> dict[str, str]:
    """A shorter label for each of an axis's {label: value}. A user's own labels are kept."""
    tables = {label: _tables_of(label, value) for label, value in settings.items()}
    spelt_out = [label for label in tables if "=" in label and not _is_given(settings[label])]
    if len(tables) < 2 or not spelt_out:
        return {label: label for label in tables}
    by_place = defaultdict(list)
    for own in tables.values():
        for place, table in enumerate(own):
            by_place[place].append(table)
    shared = {place: _shared(peers) for place, peers in by_place.items()}
    kept = {
        label: [{k: v for k, v in one.items() if k not in shared[at]} for at, one in enumerate(own)]
        for label, own in tables.items()
    }
    paths = [name.split(".")[:-1] for label in spelt_out for one in kept[label] for name in one]
    levels = zip(*paths, strict=False)  # the tables that hold all that is left need no mention
    depth = len([*takewhile(lambda names: len(set(names)) == 1, levels)])
    # A kind goes too, if all have it and every label has a setting left.
    bare = len(by_place) == 1 and len(spelt_out) == len(tables) and all(k[0] for k in kept.values())
    brief = {label: label for label in tables}
    for label in spelt_out:
        pairs = zip(tables[label], kept[label], strict=True)
        words = (_text(own if bare else _kind_of(whole) | own, depth) for whole, own in pairs)
        brief[label] = " + ".join(words) or label
    return brief if len(set(brief.values())) == len(brief) else {label: label for label in tables}


def _is_given(value: Any) -> bool:
    if isinstance(value, list):
        return any(map(_is_given, value))
    if isinstance(value, Mapping):
        return bool(value.get("label"))
    return isinstance(value, str) and "=" in value


def _tables_of(label: str, value: Any) -> list[_Table]:
    if isinstance(value, list) and value and all(isinstance(one, Mapping) for one in value):
        return [table for one in value for table in _tables_of("", one)]
    if isinstance(value, Mapping):
        texts = {name: labels_of([one])[0] for name, one in dotted(value).items()}
        texts.pop("label", None)
        return [texts | {name: kind.rpartition(":")[2] for name, kind in _kind_of(texts).items()}]
    # An instance is stored as its class's name, so its attributes are in its label alone.
    kind, *pieces = re.split(r" (\w+)=", label)
    return [{"kind": kind} | dict(zip(pieces[::2], pieces[1::2], strict=True))]


def _shared(peers: list[_Table]) -> set[str]:
    """The keys that have the same value in every table of the kinds that use them."""
    shared = set()
    for name in {name for table in peers for name in table}:
        having = [table for table in peers if name in table]
        kinds = {table.get("kind") for table in having}
        lacking = any(name not in table and table.get("kind") in kinds for table in peers)
        if len({table[name] for table in having}) == 1 and len(having) > 1 and not lacking:
            shared.add(name)
    return shared


def _kind_of(table: _Table) -> _Table:
    return {"kind": table["kind"]} if "kind" in table else {}


def _text(table: _Table, depth: int) -> str:
    names = {name: ".".join(name.split(".")[depth:]).removesuffix(".kind") for name in table}
    return " ".join(
        text if "kind" in (name, names[name]) else f"{names[name]}={text}"
        for name, text in table.items()
    )
