"""A reproduction's tables, and the folder that stores them."""

import functools
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from cpssim.errors import InputError
from cpssim.files.writing import MANIFEST, read_manifest, write_csv, write_json
from cpssim.paper.cases import Case
from cpssim.paper.claims import ROLES
from cpssim.studies.results.study import read_runs_and_curves, read_stored, write_runs_and_curves
from cpssim.studies.statistics.summary import mean_and_error, runs_by_cell, tracking_statistics


@dataclass(eq=False, repr=False)
class Reproduction:
    manifest: dict[str, Any]
    claims: pd.DataFrame
    runs: pd.DataFrame
    curves: pd.DataFrame

    @functools.cached_property
    def cells(self) -> dict[Case, dict[str, Any]]:
        """What the manifest says of each case."""
        return {
            Case(cell["example"], tuple(cell["attack"]), cell["method"], cell["rates"]): cell
            for cell in self.manifest["cells"]
        }

    def curves_of(self, case: Case) -> pd.DataFrame:
        return self.curves[self.curves["cell"] == self.cells[case]["cell"]]

    def runs_of(self, case: Case) -> pd.DataFrame:
        return self.runs[self.runs["cell"] == self.cells[case]["cell"]]

    @functools.cached_property
    def summary(self) -> pd.DataFrame:
        """A row a case, at the last step."""
        rows, by_cell = [], runs_by_cell(self.runs, self.manifest["cells"])
        for (case, cell), runs in zip(self.cells.items(), by_cell, strict=True):
            row = {"cell": cell["cell"], "example": case.example}
            row |= {"p": case.attack[0], "q": case.attack[1], "rates": case.rates}
            row |= {"method": case.method, "runs": len(runs["run"])}
            row["mse"], row["mse_se"] = mean_and_error(runs["squared_error"])
            row["mse_bound"] = self.curves_of(case)["mse_bound"].iloc[-1]
            rows.append(row | tracking_statistics(runs))
        return pd.DataFrame(rows)


def write_reproduction(result: Reproduction, folder: Path) -> None:
    """The manifest comes last, since it declares the rest complete."""
    write_csv(folder / "claims.csv", result.claims)
    write_csv(folder / "summary.csv", result.summary)
    write_runs_and_curves(folder, result.runs, result.curves)
    counts = {"rows": len(result.runs), "claims": len(result.claims)}
    write_json(folder / MANIFEST, result.manifest | counts)


def read_reproduction(folder: Path) -> Reproduction:
    manifest = read_manifest(folder)
    if manifest.get("kind") != "reproduce" or not manifest.get("complete"):
        raise InputError(
            f"{folder}: holds no finished reproduction. Make one with `cpssim reproduce`."
        )
    claims = read_stored(folder / "claims.csv", lambda path: _read_claims(path, manifest["claims"]))
    return Reproduction(manifest, claims, *read_runs_and_curves(folder, manifest))


def _read_claims(path: Path, count: int) -> pd.DataFrame:
    numbers = ["limit", "p", "q", *ROLES, *(f"{role}_se" for role in ROLES)]
    texts = ["statement", "verdict", "measure", *(f"{role}_outcome" for role in ROLES)]
    types = (
        {"claim": int, "example": int} | dict.fromkeys(numbers, float) | dict.fromkeys(texts, str)
    )
    claims = pd.read_csv(path, dtype=types)
    if absent := [name for name in types if name not in claims]:
        raise ValueError(f"it has no column {absent[0]}")
    if len(claims) != count:
        raise ValueError(f"it has {len(claims)} rows, not {count}")
    return claims
