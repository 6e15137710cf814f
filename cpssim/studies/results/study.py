"""A study's tables, and the folder that stores them."""

import functools
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import Any

import pandas as pd

from cpssim.errors import InputError
from cpssim.files.hints import hint_for
from cpssim.files.writing import MANIFEST, atomic_path, read_manifest, write_csv, write_json
from cpssim.studies.results import rows
from cpssim.studies.results.trace import holds_whole_numbers
from cpssim.studies.running.collection import typed_runs, typed_trace
from cpssim.studies.statistics import roc
from cpssim.studies.statistics.summary import (
    links_table,
    summarise,
)

# What readers of a stored study rely on: the manifest's entries with their types, and columns.
_STUDY = {"name": str, "rows": int} | dict.fromkeys(("scenario", "axes", "versions"), dict)
_STUDY |= dict.fromkeys(("cells", "warnings", "failures"), list)
_CELL = {"cell": int, "label": str, "engine": str, "theta": list}
_CELL |= dict.fromkeys(("settings", "labels", "scenario"), dict)
_ALWAYS_STORED = [n for n in rows.COLUMNS[: rows.COLUMNS.index("alarm_step_#")] if "#" not in n]


@dataclass(eq=False, repr=False)
class Study:
    manifest: dict[str, Any]
    runs: pd.DataFrame
    curves: pd.DataFrame
    trace: pd.DataFrame | None
    trials: pd.DataFrame | None = None
    roc: pd.DataFrame | None = None

    @functools.cached_property
    def summary(self) -> pd.DataFrame:
        """A row a cell: means over runs, and their standard errors in the columns ending _se."""
        return summarise(self.runs, self.manifest["cells"], self.failed_runs, self.metrics)

    @property
    def metrics(self) -> list[str]:
        """The columns of `runs` that users' parts gave."""
        return list(self.manifest.get("metrics", ()))

    @functools.cached_property
    def failed_runs(self) -> Counter[int]:
        """The number of runs that failed, by cell."""
        return Counter(failure["cell"] for failure in self.manifest["failures"])

    @functools.cached_property
    def links(self) -> pd.DataFrame | None:
        """A row for each link of each cell, with its true and estimated tampering, or None."""
        return links_table(self.runs, self.manifest["cells"])


def narrowed(study: Study, cells: Any) -> Study:
    """The study with only the cells of these numbers, or with None, all."""
    if cells is None:
        return study
    manifest, chosen = study.manifest, [*cells] if isinstance(cells, Iterable) else [cells]
    known = {cell["cell"] for cell in manifest["cells"]}
    if not chosen or not all(
        type(one) is not bool and isinstance(one, Integral) and one in known for one in chosen
    ):
        raise InputError(
            f"cells: must be numbers from the summary's column cell, which runs from {min(known)} "
            f"to {max(known)}, not {chosen!r:.60}."
        )
    wanted = set(chosen)
    lists = {
        name: [one for one in manifest.get(name, ()) if one["cell"] in wanted]
        for name in ("cells", "failures", "skipped")
    }
    runs, curves = (table[table["cell"].isin(wanted)] for table in (study.runs, study.curves))
    rates = None if study.roc is None else study.roc[study.roc["cell"].isin(wanted)]
    return Study(manifest | lists, runs, curves, None, study.trials, rates)


def write_study(study: Study, folder: Path) -> None:
    """Store a study. The manifest comes last, since it declares the rest complete."""
    write_runs_and_curves(folder, study.runs, study.curves)
    write_csv(folder / "summary.csv", study.summary)
    if study.links is not None:
        write_csv(folder / "links.csv", study.links)
    if study.trace is not None:
        _write_numbers(folder / "trace.csv", study.trace, holds_whole_numbers)
    if study.trials is not None:
        write_csv(folder / "trials.csv", study.trials)
    if study.roc is not None:
        write_csv(folder / "roc.csv", study.roc)
    write_json(folder / MANIFEST, study.manifest)


def write_runs_and_curves(folder: Path, runs: pd.DataFrame, curves: pd.DataFrame) -> None:
    _write_numbers(folder / "runs.csv", runs, rows.is_whole)
    with atomic_path(folder / "curves.parquet") as scratch, scratch.open("wb") as file:
        curves.to_parquet(file, index=False)


def _write_numbers(path: Path, table: pd.DataFrame, is_whole: Callable[[str], bool]) -> None:
    write_csv(path, table.astype({name: "Int64" for name in table.columns if is_whole(name)}))


def read_study(folder: Path) -> Study:
    manifest = read_manifest(folder)
    if manifest.get("kind") != "run":
        raise InputError(
            f"{folder}: holds the results of `cpssim {manifest.get('kind')}`, not of a simulation. "
            "Open its tables with pandas."
        )
    if not manifest.get("complete"):
        raise InputError(
            f"{folder}: holds a study that was not finished. Repeat its `cpssim run` command with "
            "--resume and this folder as --out."
        )
    _check_entries(folder / MANIFEST, manifest, _STUDY)
    for cell in manifest["cells"] or [None]:
        _check_entries(folder / MANIFEST, cell, _CELL)
    runs, curves = read_runs_and_curves(folder, manifest)
    _check_tables(folder, manifest, runs, curves)
    trace = None
    if (folder / "trace.csv").exists():
        trace = read_stored(folder / "trace.csv", lambda path: typed_trace(_read_csv(path)))
    trials = None
    if any("search" in cell for cell in manifest["cells"]):
        trials = read_stored(folder / "trials.csv", lambda path: _read_trials(path, manifest))
    rates = None
    if (folder / "roc.csv").exists():
        rates = read_stored(folder / "roc.csv", lambda path: _read_roc(path, manifest))
    return Study(manifest, runs, curves, trace, trials, rates)


def _check_entries(path: Path, table: Any, types: dict[str, Any]) -> None:
    for name, kind in types.items():
        if not isinstance(table, dict) or not isinstance(table.get(name), kind):
            raise _changed(path, f"it has no valid '{name}'")


def _check_tables(folder: Path, manifest: dict, runs: pd.DataFrame, curves: pd.DataFrame) -> None:
    orders = {cell["cell"]: len(cell["theta"]) for cell in manifest["cells"]}
    finished = set(runs["cell"].unique())
    if not finished <= orders.keys():
        raise _changed(folder / "runs.csv", f"it has a cell that {MANIFEST} lacks")
    thetas = [f"theta_{i + 1}" for i in range(max(map(orders.__getitem__, finished), default=0))]
    _require(folder / "runs.csv", runs, [*_ALWAYS_STORED, *thetas, *manifest.get("metrics", ())])
    if finished:
        _require(folder / "curves.parquet", curves, ["cell", "step", "squared_error_mean"])
        if set(curves["cell"].unique()) != finished:
            raise _changed(folder / "curves.parquet", "its cells are not those of runs.csv")


def _require(path: Path, table: pd.DataFrame, columns: Iterable[str]) -> None:
    for name in columns:
        if name not in table:
            raise _changed(path, f"it has no column {name}")


def _read_trials(path: Path, manifest: dict[str, Any]) -> pd.DataFrame:
    trials = _read_csv(path)
    searches = [cell["search"] for cell in manifest["cells"] if "search" in cell]
    named = [name for one in searches for name in (objective_of(one), *one["vary"], *one["keep"])]
    _require(path, trials, ("cell", "trial", "stage", "eligible", "fault", *named))
    return trials.assign(fault=[text if isinstance(text, str) else "" for text in trials["fault"]])


def _read_roc(path: Path, manifest: dict[str, Any]) -> pd.DataFrame:
    table = _read_csv(path)
    _require(path, table, roc.COLUMNS)
    table = roc.typed_roc(table)
    known = {(c["cell"], n + 1) for c in manifest["cells"] for n in range(len(c["detectors"]))}
    if not known.issuperset(zip(table["cell"], table["detector"], strict=True)):
        raise ValueError(f"it has a detector that {MANIFEST} lacks")
    return table.sort_values(["cell", "detector", "own_limit", "threshold"], ignore_index=True)


def objective_of(search: dict[str, Any]) -> str:
    """The column that a search optimises, from a cell's `search` in the manifest."""
    return str(search.get("maximise") or search["minimise"])


def read_runs_and_curves(
    folder: Path, manifest: dict[str, Any]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    runs = read_stored(folder / "runs.csv", lambda path: _read_runs(path, manifest))
    return runs, read_stored(folder / "curves.parquet", pd.read_parquet)


def _read_csv(path: Path) -> pd.DataFrame:
    # pyarrow reads back every digit; the default parser of pandas 2 does not.
    return pd.read_csv(path, engine="pyarrow")


def _read_runs(path: Path, manifest: dict[str, Any]) -> pd.DataFrame:
    runs = _read_csv(path)
    _require(path, runs, (name for name in rows.COLUMNS[:10] if "#" not in name))
    if len(runs) != manifest["rows"]:
        raise ValueError(f"it has {len(runs)} rows, not {manifest['rows']}")
    return typed_runs(runs.sort_values(["cell", "run"], ignore_index=True))


def read_stored(path: Path, read: Callable[[Path], pd.DataFrame]) -> pd.DataFrame:
    try:
        return read(path)
    except InputError:
        raise
    except (OSError, ValueError, KeyError) as error:
        reason = getattr(error, "strerror", None) or str(error).strip()
        if hint := hint_for(error, ""):
            raise InputError(f"{path}: cannot be read ({reason}). {hint}") from None
        raise _changed(path, reason) from None


def _changed(path: Path, reason: str) -> InputError:
    return InputError(
        f"{path}: is missing or was changed ({reason}). Restore it, or run the study again."
    )
