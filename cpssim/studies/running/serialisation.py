"""Sending a system to another process or machine, with the user's code inside it."""

import functools
import sys
import threading
import types

import cloudpickle

from cpssim.errors import InputError, RunError
from cpssim.scenario.helpers import is_users_module
from cpssim.scenario.system import System
from cpssim.studies.results.manifest import Versions, package_versions
from cpssim.studies.running.batches import Batch, BatchResult, run_batch
from cpssim.studies.running.executors import other_python

_registry_lock = threading.Lock()


def pack(system: System, holder: object = None) -> bytes:
    """Pickle a system, or what holds it. Modules that are not installed go along as code."""
    with _registry_lock:
        registered = cloudpickle.list_registry_pickle_by_value()
        modules = [module for module in _users_modules(system) if module.__name__ not in registered]
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        try:
            return bytes(cloudpickle.dumps(holder or system))
        except Exception as error:
            names = ", ".join(part.kind for part in system.parts() if not part.built_in)
            raise InputError(
                f"{names}: cannot be sent to other processes ({error}). Open files, locks and "
                "connections in prepare(), or run with one worker."
            ) from None
        finally:
            for module in modules:
                cloudpickle.unregister_pickle_by_value(module)


def can_be_packed(system: System) -> bool:
    """And unpacked again."""
    try:
        return all(part.built_in for part in system.parts()) or bool(_unpack(pack(system)))
    except Exception:
        return False


def _users_modules(system: System) -> list[types.ModuleType]:
    if all(part.built_in for part in system.parts()):
        return []
    return [
        module
        for name, module in list(sys.modules.items())
        if is_users_module(module) and module.__name__ == name != "__main__"
    ]


@functools.lru_cache(maxsize=8)
def _unpack(package: bytes) -> System:
    system: System = cloudpickle.loads(package)
    return system


def stamp() -> str:
    """What a worker must share with this process, as text that any release can show."""
    return "{cpssim} on Python {python}".format_map(package_versions())


def run_packed(needed: str, package: bytes, batch: Batch) -> tuple[BatchResult, Versions]:
    """What a worker is asked to do. It also tells which versions it has."""
    here = package_versions()
    version, _, python = needed.partition(" on Python ")
    if here["cpssim"] != version or not python:
        raise RunError(
            f"A worker has cpssim {here['cpssim']}, and the study needs {version}. "
            "Install the same version everywhere."
        )
    # Before unpacking: the bytecode of another Python can crash this one.
    if problem := other_python("A worker", here["python"], python):
        raise RunError(problem)
    return run_batch(_unpack(package), batch), here
