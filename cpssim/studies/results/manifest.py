"""What a result folder says about itself: enough to draw its report without the scenario."""

import functools
import hashlib
import importlib.metadata
import json
import platform
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import cpssim
from cpssim.files.writing import FORMAT, MANIFEST, plain, read_manifest, write_json
from cpssim.model.onsets import described_detectors
from cpssim.scenario.dynamics import Dynamics
from cpssim.scenario.fingerprints import fingerprint
from cpssim.scenario.model import Cell, Scenario, cells_of, refused_cells_of
from cpssim.scenario.plant import plant_facts
from cpssim.studies.results.link_rows import described_links

_PACKAGES = ("numpy", "scipy", "numba", "simpy", "pandas")
Versions = dict[str, str]


@functools.cache
def _library_versions() -> dict[str, str]:
    return {name: importlib.metadata.version(name) for name in _PACKAGES}


def package_versions() -> dict[str, str]:
    versions = _library_versions()
    return {"cpssim": cpssim.__version__, "python": platform.python_version(), **versions}


def study_fingerprint(
    described: list[dict[str, Any]],
    cells: list[Cell],
    only: Any,
    of_part: Callable = fingerprint,
    version: str = "",
) -> str:
    """The digest of a study's scenarios and users' code, which --resume compares."""
    code = [of_part(part) for cell in cells for part in cell.system.parts()]
    meaning = [[cell["scenario"] for cell in described], code, only, version or cpssim.__version__]
    meaning += [cell["search"] for cell in described if "search" in cell]
    return hashlib.sha256(json.dumps(plain(meaning)).encode()).hexdigest()


def planned_manifest(
    scenario: Scenario, cells: list[Cell], engines: dict[int, tuple[str, str | None]], only: Any
) -> dict[str, Any]:
    """The manifest of a study that has not run yet."""
    described = [described_cell(cell, *engines[cell.index]) for cell in cells]
    skipped = [
        {"cell": one.cell, "labels": one.labels, "reason": str(one.error())}
        for one in refused_cells_of(scenario)
    ]
    return {
        "format": FORMAT,
        "kind": "run",
        "name": scenario.name,
        "complete": False,
        "fingerprint": study_fingerprint(described, cells, only),
        "versions": package_versions(),
        "scenario": scenario.to_dict(),
        "axes": {
            axis: list(dict.fromkeys(cell.labels[axis] for cell in cells_of(scenario)))
            for axis in cells[0].labels
        },
        "cells": described,
        "skipped": skipped,
        "warnings": [],
        "failures": [],
    }


def described_cell(cell: Cell, engine: str, why: str | None) -> dict[str, Any]:
    system = cell.system
    attackers = [part.shared for link in system.downlink.links for part in link.attackers]
    starts = [keys.start for keys in attackers if not keys.when]
    return {
        "cell": cell.index,
        "label": cell.label,
        "settings": cell.settings,
        "labels": cell.labels,
        "engine": engine,
        "not_compiled_because": why,
        "theta": system.truth(np.array([system.steps]))[-1],
        "rates": system.setup.sensors[0].rates if len(system.sensors) == 1 else None,
        "noise_variance": system.noise_variance,
        "disguised": system.sensors[0].masked,
        "attack_start": min(starts, default=None),
        "detectors": described_detectors(system),
        "links": described_links(system.downlink),
        **plant_facts(system.plant, system.setup),
        **({"state": _described_state(system.dynamics, attackers)} if system.dynamics else {}),
        "scenario": system.to_table(),
        **({"search": cell.search.to_table(), "found": cell.found} if cell.search else {}),
    }


def _described_state(dynamics: Dynamics, attackers: list[Any]) -> dict[str, Any]:
    return {
        "names": dynamics.names,
        "safe": dynamics.safe,
        "divergence_limit": dynamics.divergence_limit,
        "attack_windows": [[keys.start, keys.stop] for keys in attackers if not keys.when],
    }


class Provenance:
    """Every set of versions that made runs of a study: before it was resumed, or on its workers.

    It keeps the folder's manifest up to date, since the study may be broken off again.
    """

    def __init__(self, ours: Versions, folder: Path | None, has_work: bool) -> None:
        """`has_work` says whether the folder holds batches that will be used."""
        self._ours, self._folder = ours, folder
        self._others: list[Versions] = []
        if folder is None:
            return
        earlier = read_manifest(folder)
        if has_work:
            stored = [*earlier.get("other_versions", ()), earlier.get("versions") or ours]
            self._others = [versions for versions in stored if versions != ours]
        # The tables of a finished study stand, with their versions, until they are replaced.
        if earlier.get("versions") != ours and (has_work or not earlier["complete"]):
            self._store()

    def note(self, versions: Versions) -> None:
        if versions != self._ours and versions not in self._others:
            self._others.append(versions)
            self._store()

    def fields(self) -> dict[str, Any]:
        """What the manifest gains."""
        return {"other_versions": self._others} if self._others else {}

    def warnings(self) -> list[str]:
        differences = (
            ", ".join(
                f"{name} {version} (now {self._ours.get(name)})"
                for name, version in versions.items()
                if version != self._ours.get(name)
            )
            for versions in self._others
        )
        return [
            f"Some runs were made with {text}, before a resume or on a worker, so their numbers "
            "may not repeat. For one set of versions, run the whole study again."
            for text in differences
        ]

    def _store(self) -> None:
        if self._folder:
            manifest = read_manifest(self._folder) | {"versions": self._ours}
            manifest.pop("other_versions", None)
            write_json(self._folder / MANIFEST, manifest | self.fields())
