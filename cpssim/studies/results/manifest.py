"""What a result folder says about itself: enough to draw its report without the scenario."""

import functools
import hashlib
import importlib.metadata
import json
import platform
from typing import Any

import numpy as np

import cpssim
from cpssim.files.writing import FORMAT, plain
from cpssim.scenario.fingerprints import fingerprint
from cpssim.scenario.model import Cell, Scenario, cells_of, refused_cells_of
from cpssim.scenario.plant import plant_facts
from cpssim.studies.results.link_rows import described_links
from cpssim.studies.statistics.onsets import described_detectors

_PACKAGES = ("numpy", "scipy", "numba", "simpy", "pandas")


@functools.cache
def _library_versions() -> dict[str, str]:
    return {name: importlib.metadata.version(name) for name in _PACKAGES}


def package_versions() -> dict[str, str]:
    versions = _library_versions()
    return {"cpssim": cpssim.__version__, "python": platform.python_version(), **versions}


def study_fingerprint(
    described: list[dict[str, Any]], cells: list[Cell], only: Any, narrow: bool = False
) -> str:
    """What --resume compares. Folders of the first release hold the `narrow` one."""
    code = [fingerprint(part, narrow) for cell in cells for part in cell.system.parts()]
    meaning = [[cell["scenario"] for cell in described], code, only, cpssim.__version__]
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
        "scenario": system.to_table(),
        **({"search": cell.search.to_table(), "found": cell.found} if cell.search else {}),
    }
