"""Every set of versions that had a hand in a study: before it was resumed, or on its workers."""

from pathlib import Path
from typing import Any

from cpssim.files.writing import MANIFEST, read_manifest, write_json

Versions = dict[str, str]


class Provenance:
    """Keeps the folder's manifest up to date, since the study may be broken off again."""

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
