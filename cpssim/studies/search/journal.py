"""Finished trials on disk, from which a broken search is resumed.

The optimiser is simply run again, and is answered from here as far as possible.
"""

import json
from contextlib import suppress
from pathlib import Path

from cpssim.errors import RunError
from cpssim.files.cures import cure_for
from cpssim.studies.search.trial import Request, Trial


class Journal:
    """A line of JSON for each trial that has no fault. With no folder, nothing is kept."""

    def __init__(self, folder: Path | None) -> None:
        self._path = folder / "parts" / "trials.jsonl" if folder else None
        self.stored: dict[Request, Trial] = {}
        for line in self._lines():
            with suppress(ValueError, TypeError, AttributeError):  # cut short, and so tried again
                (cell, stage, values), measured = json.loads(line)
                request = Request(cell, stage, tuple(values))
                pairs = {name: (float(mean), float(se)) for name, (mean, se) in measured.items()}
                self.stored[request] = Trial(request, pairs)

    def _lines(self) -> list[bytes]:
        with suppress(OSError):
            return self._path.read_bytes().splitlines() if self._path else []
        return []

    def add(self, trial: Trial) -> None:
        if self._path is None or trial.fault:
            return
        try:
            self._path.parent.mkdir(exist_ok=True)
            with self._path.open("a", encoding="ascii") as file:
                file.write("\n" + json.dumps(trial[:2]))
        except OSError as error:
            cure = cure_for(error, "Check the path and the disk.")
            raise RunError(f"{self._path}: cannot be written ({error.strerror}). {cure}") from error
