"""Sending a system to another process or machine, with the user's code inside it."""

import functools
import sys
import threading
import types

import cloudpickle

import cpssim
from cpssim.errors import InputError, RunError
from cpssim.scenario.plugins import is_users_module
from cpssim.scenario.system import System
from cpssim.studies.running.batches import Batch, BatchResult, run_batch

_registry_lock = threading.Lock()


def pack(system: System) -> bytes:
    """Pickle a system. Modules that are not installed packages go along as code, not as names."""
    with _registry_lock:
        registered = cloudpickle.list_registry_pickle_by_value()
        modules = [module for module in _users_modules(system) if module.__name__ not in registered]
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        try:
            return bytes(cloudpickle.dumps(system))
        except Exception as error:
            names = ", ".join(part.kind for part in system.parts() if not part.built_in)
            raise InputError(
                f"{names}: cannot be sent to other processes ({error}). Open files, locks and "
                "connections in prepare(), or run with one worker."
            ) from None
        finally:
            for module in modules:
                cloudpickle.unregister_pickle_by_value(module)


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


def run_packed(version: str, package: bytes, batch: Batch) -> BatchResult:
    """What a worker is asked to do."""
    if version != cpssim.__version__:
        raise RunError(
            f"A worker has cpssim {cpssim.__version__}, and the study needs {version}. Install "
            "the same version everywhere."
        )
    return run_batch(_unpack(package), batch)
