"""The labels that figures and tables show. The stored ones stay whole, since scripts use them."""

import copy
import re
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from cpssim.studies.results.study import Study

_Word = tuple[int, str]
"""With the place of its table, among those that a label joins by +."""
_ENCLOSING_KEYS = re.compile(r"^(?:[\w.-]+=)+(?=[\w.-]+=)")


def briefly_labelled(study: Study) -> Study:
    """The study with labels that leave out the settings that they share. No table is copied."""
    cells = study.manifest["cells"]
    brief = {
        axis: brief_labels({cell["labels"][axis]: cell["settings"][axis] for cell in cells})
        for axis in study.manifest["axes"]
    }

    def relabelled(cell: dict[str, Any]) -> dict[str, Any]:
        labels = {axis: brief[axis][label] for axis, label in cell["labels"].items()}
        whole = cell["label"]
        for axis, label in labels.items():
            whole = whole.replace(cell["labels"][axis], label, 1)
        return cell | {"labels": labels, "label": whole}

    shown = copy.copy(study)
    shown.manifest = study.manifest | {"cells": [*map(relabelled, cells)]}
    return shown


def brief_labels(settings: Mapping[str, Any]) -> dict[str, str]:
    """For the labels of one axis, given with their values. A user's own labels stay as they are."""
    by_kind: dict[str, dict[str, list[_Word]]] = defaultdict(dict)
    for label, value in settings.items():
        if "=" in label and not _is_given(value):
            words = _words(label)
            by_kind["" if "=" in words[0][1] else words[0][1]][label] = words
    brief = {label: label for label in settings}
    for peers in by_kind.values():
        shared = set.intersection(*map(set, peers.values())) if len(peers) > 1 else set()
        kept = {
            label: [w for place, w in words if "=" not in w or (place, w) not in shared]
            for label, words in peers.items()
        }
        one_kind = len(peers) == len(settings) > 1 and all(
            len(words) > 1 and "=" not in words[0] and "=" in words[1] and "+" not in words
            for words in kept.values()
        )
        for label, own in kept.items():
            brief[label] = " ".join(_ENCLOSING_KEYS.sub("", w) for w in own[one_kind:]) or label
    distinct = len(set(brief.values())) == len(brief)
    return brief if distinct else {label: label for label in settings}


def _is_given(value: Any) -> bool:
    if isinstance(value, list):
        return any(map(_is_given, value))
    if isinstance(value, Mapping):
        return bool(value.get("label"))
    return isinstance(value, str) and "=" in value


def _words(label: str) -> list[_Word]:
    """Parted at the spaces outside square brackets."""
    words: list[_Word] = []
    for piece in label.split(" "):
        if words and words[-1][1].count("[") > words[-1][1].count("]"):
            words[-1] = words[-1][0], f"{words[-1][1]} {piece}"
        else:
            words.append(((words[-1][0] if words else 0) + (piece == "+"), piece))
    return words
