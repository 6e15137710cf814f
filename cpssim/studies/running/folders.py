"""Finding the folder that a study is to be resumed in."""

from pathlib import Path
from typing import Any

from cpssim.errors import InputError
from cpssim.files.writing import MANIFEST, read_manifest, safe_name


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
