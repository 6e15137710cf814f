"""Finding users' classes: in a file beside the scenario, in a module, or by entry point."""

import hashlib
import importlib
import importlib.metadata
import sys
import traceback
import types
import weakref
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from cpssim.errors import SettingError, suggest
from cpssim.files.hints import cannot_be
from cpssim.keys.settings import path_from
from cpssim.scenario.helpers import Helpers, imported_plugins, imports_in, mark_as_users

_OWN_FOLDER = str(Path(__file__).parent.parent)
_helpers_digests: weakref.WeakKeyDictionary[type, str] = weakref.WeakKeyDictionary()


def entry_points(group: str) -> dict[str, importlib.metadata.EntryPoint]:
    """Installed plug-ins of a group such as "attackers", by name."""
    return {point.name: point for point in importlib.metadata.entry_points(group=f"cpssim.{group}")}


def load_entry_point(point: importlib.metadata.EntryPoint) -> Any:
    with _importing(point.value):
        return point.load()


def load_named(reference: str, folder: Path) -> Any:
    """The object that "file.py:Class" or "package.module:Class" names."""
    source, _, name = (word.strip() for word in reference.rpartition(":"))
    if not (source and name):
        raise SettingError("kind", f'{reference!r} names no class. Write it as "file.py:Class".')
    if source.casefold().endswith(".py"):
        module, helpers = _load_file(path_from(folder, source))
    else:
        with _importing(source), _searching(folder, [source]):
            module = importlib.import_module(source)
        helpers = Helpers([source], folder).digest
    found: Any = module
    for attribute in name.split("."):
        if not hasattr(found, attribute):
            classes = [label for label, item in vars(module).items() if isinstance(item, type)]
            hint = suggest(name, classes) if classes else "Define it there."
            raise SettingError("kind", f"{source} has no class '{name}'. {hint}")
        found = getattr(found, attribute)
    if isinstance(found, type):
        _helpers_digests[found] = helpers
    return found


def source_digest(cls: type) -> str:
    """A fingerprint of the file that holds `cls`, unless that is the script being run."""
    module = sys.modules.get(cls.__module__) if cls.__module__ != "__main__" else None
    if digest := getattr(module, "__cpssim_digest__", None):
        return str(digest)
    try:
        return hashlib.sha256(Path(getattr(module, "__file__", "") or "").read_bytes()).hexdigest()
    except OSError:
        return ""


def helpers_digest(cls: type) -> str:
    """A fingerprint of the user's modules that were loaded with `cls`, or ""."""
    return _helpers_digests.get(cls, "")


def described_failure(error: BaseException) -> str:
    """An exception in one line, with the last place in the user's own code."""
    places = [(_file_of(frame), line) for frame, line in traceback.walk_tb(error.__traceback__)]
    places = [one for one in places if not one[0].startswith((_OWN_FOLDER, "<frozen"))]
    places = [one for one in places if "site-packages" not in one[0]] or places
    place = ""
    if places and not isinstance(error, SyntaxError):
        place = f" ({Path(places[-1][0]).name}, line {places[-1][1]})"
    return f"{type(error).__name__}: {error}{place}"


def _file_of(frame: types.FrameType) -> str:
    """Code that cloudpickle has sent to a worker may have lost its file's name."""
    name = frame.f_code.co_filename
    return str(frame.f_globals.get("__file__", name)) if name == "<dynamic-code>" else name


def _load_file(path: Path) -> tuple[types.ModuleType, str]:
    """The module, and the digest of its helpers."""
    try:
        source = path.read_bytes()
    except OSError as error:
        problem = cannot_be("read", error, "Give its path from the scenario's folder.")
        raise SettingError("kind", f"{path} {problem}") from None
    imports = imports_in(source)
    helpers = Helpers(imports, path.parent).digest
    # Named by content, so that an edited file, or another of the same name, is loaded afresh.
    identity = hashlib.sha256(bytes(path.resolve()) + source + helpers.encode()).hexdigest()[:16]
    name = f"cpssim_plugin_{identity}"
    if name not in sys.modules:
        module = sys.modules[name] = types.ModuleType(name)
        module.__file__ = str(path.resolve())
        mark_as_users(module.__file__)
        module.__dict__["__cpssim_digest__"] = hashlib.sha256(source).hexdigest()[:16]
        try:
            with _importing(path.name), _searching(path.parent, imports):
                exec(compile(source, module.__file__, "exec", dont_inherit=True), module.__dict__)
        except SettingError:
            del sys.modules[name]
            raise
        helpers = Helpers(imports, path.parent).digest  # it may have added to sys.path
    return sys.modules[name], helpers


@contextmanager
def _importing(source: str) -> Iterator[None]:
    imported_plugins.add(source)
    try:
        yield
    except (Exception, SystemExit) as error:
        raise SettingError(
            "kind",
            f"{source} cannot be imported: {described_failure(error)}. Mend or install it; a file "
            'beside the scenario is named as "file.py:Class".',
        ) from None


@contextmanager
def _searching(folder: Path, imports: Iterable[str]) -> Iterator[None]:
    """Let imports find the modules that lie in `folder`, as they now are."""
    importlib.invalidate_caches()
    Helpers(imports, folder).refresh()
    entry = str(folder.resolve())
    sys.path.append(entry)
    try:
        yield
    finally:
        del sys.path[len(sys.path) - 1 - sys.path[::-1].index(entry)]
        Helpers(imports, folder).refresh()  # for those on a path that the import has added
