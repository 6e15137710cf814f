"""Finished batches on disk, from which a broken study is resumed."""

import shutil
import zipfile
from pathlib import Path

import numpy as np

from cpssim.files.writing import atomic_path
from cpssim.studies.running.batches import Batch, BatchResult


class Checkpoints:
    """A file for each batch in which no run failed. With no folder, nothing is kept."""

    def __init__(self, folder: Path | None) -> None:
        self._parts = folder / "parts" if folder else None

    def _path(self, batch: Batch) -> Path | None:
        return self._parts and self._parts / ("-".join(map(str, batch)) + ".npz")

    def save(self, batch: Batch, result: BatchResult) -> None:
        path = self._path(batch)
        if path is None or result.failures:
            return
        arrays = {"curve_sum": result.curve_sum, "curve_samples": result.curve_samples}
        arrays["drift_sum"] = result.drift_sum
        for name, table in (("rows", result.rows), ("trace", result.trace)):
            arrays[f"{name}_names"] = np.array(list(table), dtype=str)
            arrays[name] = np.array(list(table.values()))
        with atomic_path(path) as scratch, scratch.open("wb") as file:
            np.savez(file, **arrays)  # type: ignore[arg-type]

    def load(self, batch: Batch) -> BatchResult | None:
        """A stored batch; None if it is absent, or was damaged and so must be run again."""
        path = self._path(batch)
        if path is None:
            return None
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
                rows, trace = (
                    dict(zip(stored[f"{name}_names"].tolist(), stored[name], strict=True))
                    for name in ("rows", "trace")
                )
                curves = stored["curve_sum"], stored["curve_samples"]
                return BatchResult(rows, *curves, trace, stored.get("drift_sum", np.zeros(())))
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return None

    def exist(self) -> bool:
        return self._parts is not None and any(self._parts.glob("[!.]*"))

    def discard_batches(self) -> None:
        for path in self._parts.glob("*.npz") if self._parts else ():
            path.unlink(missing_ok=True)

    def discard(self) -> None:
        if self._parts:
            shutil.rmtree(self._parts, ignore_errors=True)
