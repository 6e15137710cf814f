"""Resuming a study that was broken off: finding its folder, and the batches stored there."""

import shutil
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from cpssim.errors import InputError
from cpssim.files.writing import MANIFEST, atomic_path, read_manifest, safe_name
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
        arrays["drift_sum"], arrays["peaks"] = result.drift_sum, result.peaks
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
                drift = stored.get("drift_sum", np.zeros(()))
                return BatchResult(rows, *curves, trace, drift, stored.get("peaks", np.zeros(0)))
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


def folder_to_resume(
    out: Path | None, manifest: dict[str, Any], fingerprints: tuple[str, ...]
) -> Path | None:
    """The folder that holds this very study, or None if nothing was stored yet."""
    if out is None:
        stored = Path("results").glob(f"{safe_name(manifest['name'])}*/{MANIFEST}")
        newest_first = sorted(stored, key=lambda path: path.stat().st_mtime, reverse=True)
        folders = (path.parent for path in newest_first)
        return next((folder for folder in folders if _holds(folder, fingerprints)), None)
    if not (out / MANIFEST).exists():
        return None
    earlier = read_manifest(out)
    if earlier.get("fingerprint") not in fingerprints:
        raise InputError(
            f"{out}: was made from another scenario ({_difference(earlier, manifest)}), so it "
            "cannot be resumed. Repeat the original command, or choose another --out."
        )
    return out


def _holds(folder: Path, fingerprints: tuple[str, ...]) -> bool:
    try:
        return read_manifest(folder).get("fingerprint") in fingerprints
    except InputError:
        return False


def _difference(earlier: dict[str, Any], now: dict[str, Any]) -> str:
    old = earlier.get("scenario") or {}
    changed = [name for name, value in now["scenario"].items() if old.get(name) != value]
    if (version := (earlier.get("versions") or {}).get("cpssim")) != now["versions"]["cpssim"]:
        return f"it was run by cpssim {version}"
    if changed:
        return f"it differs in {', '.join(changed)}"
    if len(earlier.get("cells") or ()) != len(now["cells"]):
        return "it holds other cells"
    return "a class or a file that it names has changed, or --only differs"


def holds_finished(folder: Path, with_trace: bool) -> bool:
    """Whether nothing is left to run. Runs that failed are tried again."""
    manifest = read_manifest(folder)
    traced = not with_trace or (folder / "trace.csv").exists()
    return bool(manifest["complete"] and not manifest["failures"] and traced)
