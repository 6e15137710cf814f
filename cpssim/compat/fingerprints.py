"""The fingerprint that the first release stored, so that its folders can still be resumed."""

from typing import Any

from cpssim.scenario.fingerprints import digest_of
from cpssim.scenario.helpers import is_users_module
from cpssim.scenario.parts import Part

FIRST_VERSION = "0.1.0"


def first_fingerprint(part: Part) -> str | None:
    """It covered neither a plug-in's imports, nor any file with "-packages" in its path."""
    return digest_of(part, "", _was_users_module)


def _was_users_module(module: Any) -> bool:
    file = is_users_module(module) and vars(module).get("__file__")
    return bool(file and "-packages" not in file)
