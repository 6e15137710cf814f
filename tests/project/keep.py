"""Run a command in format1/inputs, and keep its result folder as a sample for good.

Usage: python tests/project/keep.py NAME run NAME.toml --trace

The archive also holds the command. Of each figure only the name is kept.
"""

import json
import lzma
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

SAMPLES = Path(__file__).parent / "format1"


def anonymous(entry):
    entry.uid = entry.gid = entry.mtime = 0
    entry.uname = entry.gname = ""
    return entry


def keep(name, *arguments):
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        command = [sys.executable, "-m", "cpssim", *arguments, "--out", folder]
        subprocess.run(command, cwd=SAMPLES / "inputs", check=True)
        (folder / "command.json").write_text(json.dumps(arguments))
        for drawn in [*folder.glob("report.html"), *folder.glob("figures/*.pdf")]:
            drawn.unlink()
        for figure in folder.glob("figures/*"):
            figure.write_bytes(b"")
        path = SAMPLES / "folders" / f"{name}.tar.xz"
        with tarfile.open(path, "x:xz", preset=9 | lzma.PRESET_EXTREME) as archive:
            archive.add(folder, ".", filter=anonymous)


if __name__ == "__main__":
    keep(*sys.argv[1:])
