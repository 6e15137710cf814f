"""The user's own modules that a plug-in imports, and loading them afresh once they are edited."""

import ast
import functools
import hashlib
import importlib.util
import site
import sys
import sysconfig
import types
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from typing import Any

imported_plugins: set[str] = set()
"""The file or module of every plug-in that this process has imported."""
_as_loaded: dict[str, str] = {}
"""For each helper, the paths and the digest of it and its imports when it was last loaded."""
_files: set[str] = set()
"""The files of plug-ins and helpers, which are the user's wherever they lie."""


def is_users_module(module: Any) -> bool:
    """Whether it is a module that belongs to no installed package."""
    if not isinstance(module, types.ModuleType):
        return False
    members = vars(module)
    if str(members.get("__name__")).partition(".")[0] == "cpssim":
        return False
    if not isinstance(file := members.get("__file__"), str):
        return members.get("__name__") in _as_loaded  # a folder with no __init__.py
    return file in _files or (file.endswith(".py") and not _is_installed(file))


@functools.cache
def _is_installed(file: str) -> bool:
    return any(map(_holds_packages, Path(file).parents))


@functools.cache
def _holds_packages(folder: Path) -> bool:
    if folder.name in ("site-packages", "dist-packages") or folder in map(Path, _libraries()):
        return True
    return "-packages" in str(folder) and any(folder.glob("*.dist-info"))  # pip's --target


@functools.cache
def _libraries() -> tuple[str, ...]:
    paths = sysconfig.get_paths()
    return paths["stdlib"], paths["platstdlib"], *site.getsitepackages(), site.getusersitepackages()


def mark_as_users(file: str) -> None:
    """Count a file as the user's own, since no worker could import it by name."""
    _files.add(file)


@dataclass(frozen=True)
class _Helper:
    file: str | None
    source: bytes
    imports: frozenset[str]


class Helpers:
    """The user's modules among `names`, and those that they import in turn, as they are on disk."""

    def __init__(self, names: Iterable[str], folder: Path) -> None:
        self._folder = str(folder.resolve())
        self._specs: dict[str, ModuleSpec | None] = {}
        self._found: dict[str, _Helper] = {}
        for name in _with_packages(names):
            self._add(name)

    @property
    def digest(self) -> str:
        """A digest of the modules' sources that does not depend on their folder; "" if none."""
        return self._digest(self._found) if self._found else ""

    def refresh(self) -> None:
        """Unload the modules that were edited, or that came from another folder under this name."""
        states = {name: self._state(name) for name in self._found}
        stale = {name for name, state in states.items() if _as_loaded.get(name, state) != state}
        # A package holds on to its modules, so it goes as a whole.
        packages = {name.partition(".")[0] for name in stale}
        for name, module in list(sys.modules.items()) if packages else ():
            if name.partition(".")[0] in packages and is_users_module(module):
                del sys.modules[name]
        _as_loaded.update(states)
        for name, helper in self._found.items():
            if helper.file and name not in sys.modules:
                # Python trusts its bytecode after an edit of equal length in the same second.
                with suppress(OSError):
                    Path(importlib.util.cache_from_source(helper.file)).unlink()

    def _add(self, name: str) -> None:
        if name in self._found or not (spec := self._spec(name)):
            return
        source = b""
        if spec.origin:
            mark_as_users(spec.origin)
            with suppress(OSError):  # the import will say so
                source = Path(spec.origin).read_bytes()
        imports = _with_packages([name, *imports_in(source, spec.parent)])
        self._found[name] = _Helper(spec.origin, source, imports)
        for other in imports:
            self._add(other)

    def _spec(self, name: str) -> ModuleSpec | None:
        """Where an import would find a module, if it is the user's. No code is run."""
        if name not in self._specs:
            self._specs[name] = self._search(name)
        return self._specs[name]

    def _search(self, name: str) -> ModuleSpec | None:
        package, _, last = name.rpartition(".")
        if package:
            parent = self._spec(package)
            places = list(parent.submodule_search_locations or ()) if parent else []
            spec = PathFinder.find_spec(last, places) if places else None
        elif name in ("cpssim", "__main__") or name in sys.stdlib_module_names:
            return None
        else:
            spec = PathFinder.find_spec(name, [*sys.path, self._folder])
            if spec and not self._is_users(spec):
                return None
        if spec is None or not (spec.origin or ".py").endswith(".py"):
            return None
        found = ModuleSpec(name, None, origin=spec.origin)
        if spec.submodule_search_locations is not None:
            found.submodule_search_locations = list(spec.submodule_search_locations)
        return found

    def _is_users(self, spec: ModuleSpec) -> bool:
        place = next(iter(spec.submodule_search_locations or [spec.origin or ""]))
        beside = str(Path(place).parent) == self._folder and self._folder not in sys.path
        return beside or not _is_installed(place)

    def _state(self, name: str) -> str:
        reached, waiting = set(), [name]
        while waiting:
            if (one := waiting.pop()) in self._found and one not in reached:
                reached.add(one)
                waiting += self._found[one].imports
        return f"{[self._found[one].file for one in sorted(reached)]} {self._digest(reached)}"

    def _digest(self, names: Iterable[str]) -> str:
        sources = [(name, self._found[name].source) for name in sorted(names)]
        return hashlib.sha256(repr(sources).encode()).hexdigest()[:16]


@functools.lru_cache(maxsize=256)
def imports_in(source: bytes, package: str = "") -> tuple[str, ...]:
    """Every name in the source's import statements that may be a module's."""
    names = []
    with suppress(SyntaxError, ValueError, RecursionError):  # the import will say so
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Import):
                names += [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom) and node.level <= len(_with_packages([package])):
                base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
                names += [f"{base}.{alias.name}" for alias in node.names]
    return tuple(names)


def _with_packages(names: Iterable[str]) -> frozenset[str]:
    """With a.b.c come a.b and a."""
    return frozenset(
        name.rsplit(".", cut)[0] for name in names if name for cut in range(name.count(".") + 1)
    )
