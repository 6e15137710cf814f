"""Opening a log, and telling its format by its first bytes, since extensions are often wrong."""

import bz2
import gzip
import io
import lzma
import zipfile
import zlib
from pathlib import Path
from typing import IO, Literal

from cpssim.errors import suggest
from cpssim.logs.names import is_typo_of
from cpssim.logs.notes import Unreadable, listed

Format = Literal["text", "workbook", "parquet"]

_UNPACKERS = {b"\x1f\x8b": gzip.decompress, b"BZh9": bz2.decompress, b"\xfd7zXZ": lzma.decompress}
_DAMAGE = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, ValueError, RuntimeError)
_SAVE_AGAIN = "Open it in a spreadsheet, and save it as .xlsx or CSV."
_REFUSED = {
    b"\xd0\xcf\x11\xe0": f"is an old .xls workbook, or one with a password. {_SAVE_AGAIN}",
    b"MATLAB": "is a MATLAB file. Save the log as CSV, with writetable.",
    b"\x89HDF": "is an HDF5 file. Save the log as CSV or Parquet.",
    b"MDF     ": "is an MDF measurement file. Export the log as CSV or Parquet.",
    b"ARROW1": "is an Arrow file. Save the log as Parquet.",
}


def _is_typo_of_file(typed: str, name: str) -> bool:
    return is_typo_of(Path(typed).stem, Path(name).stem) or name.startswith(f"{typed}.")


def open_log(path: Path) -> tuple[Format, IO[bytes]]:
    """The format of the log, and its bytes with any compression undone."""
    if path.is_dir():
        inside = sorted(entry.name for entry in path.iterdir() if entry.is_file())
        examples = f", such as {listed(inside)}" if inside else ""
        raise Unreadable(f"is a folder. Name the log files in it{examples}.")
    if not path.exists():
        beside = [entry.name for entry in path.parent.glob("*.*")]
        near = suggest(path.name, beside, _is_typo_of_file).partition(" Choose from")[0]
        raise Unreadable(f"no such file. {near if near.startswith('Did') else 'Check the path.'}")
    # A pipe can be read only once.
    stream = path.open("rb") if path.is_file() else io.BytesIO(path.read_bytes())
    try:
        return _identify(stream)
    except _DAMAGE as error:
        stream.close()
        raise Unreadable(f"is damaged or incomplete ({error}). Copy or export it again.") from error
    except BaseException:
        stream.close()
        raise


def _identify(stream: IO[bytes]) -> tuple[Format, IO[bytes]]:
    start = stream.read(8)
    stream.seek(0)
    for magic, problem in _REFUSED.items():
        if start.startswith(magic):
            raise Unreadable(problem)
    for magic, unpack in _UNPACKERS.items():
        if start.startswith(magic):
            with stream:
                return _identify(io.BytesIO(unpack(stream.read())))
    if start.startswith(b"PK\x03\x04"):
        return _identify_archive(stream)
    return "parquet" if start.startswith(b"PAR1\x15") else "text", stream


def _identify_archive(stream: IO[bytes]) -> tuple[Format, IO[bytes]]:
    archive = zipfile.ZipFile(stream)
    names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
    if "xl/workbook.xml" in names:
        return "workbook", stream
    if {"mimetype", "[Content_Types].xml", "Index/Document.iwa"}.intersection(names):
        raise Unreadable(f"is an office file, but not an .xlsx workbook. {_SAVE_AGAIN}")
    if len(names) != 1:
        raise Unreadable(f"is an archive of {listed(names)}. Unpack it, and name the logs.")
    with stream:
        return _identify(io.BytesIO(archive.read(names[0])))
