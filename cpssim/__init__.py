"""Simulate attack and defence in cyber-physical systems seen through one-bit sensors.

The names in `__all__` are the public interface. Everything else may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"

if TYPE_CHECKING:
    from cpssim import attackers as attackers
    from cpssim import estimators as estimators
    from cpssim.api import Result as Result
    from cpssim.api import load_result as load_result
    from cpssim.api import run as run
    from cpssim.attackers.base import Attacker as Attacker
    from cpssim.attackers.base import InjectingAttacker as InjectingAttacker
    from cpssim.attackers.base import Message as Message
    from cpssim.attackers.base import RateAttacker as RateAttacker
    from cpssim.attackers.base import Slots as Slots
    from cpssim.audit.api import AuditResult as AuditResult
    from cpssim.audit.api import audit_log as audit_log
    from cpssim.audit.classifier import TamperAwareClassifier as TamperAwareClassifier
    from cpssim.controllers.base import Controller as Controller
    from cpssim.detectors.base import Detector as Detector
    from cpssim.detectors.base import StatisticDetector as StatisticDetector
    from cpssim.engines.checker import check_attacker as check_attacker
    from cpssim.engines.checker import check_part as check_part
    from cpssim.errors import CpssimWarning as CpssimWarning
    from cpssim.errors import InputError as InputError
    from cpssim.errors import RunError as RunError
    from cpssim.estimators.base import Estimator as Estimator
    from cpssim.estimators.base import LossAwareEstimator as LossAwareEstimator
    from cpssim.estimators.state.base import StateEstimator as StateEstimator
    from cpssim.insertion.base import DisguisedInsertion as DisguisedInsertion
    from cpssim.insertion.base import Insertion as Insertion
    from cpssim.part import Reading as Reading
    from cpssim.part import Setup as Setup
    from cpssim.part import compiled as compiled
    from cpssim.plants.base import Plant as Plant
    from cpssim.plants.state import StatePlant as StatePlant
    from cpssim.scenario.loading import load_scenario as load_scenario
    from cpssim.scenario.model import Scenario as Scenario
    from cpssim.sensors.base import Sensor as Sensor
    from cpssim.sensors.encoder import Encoder as Encoder
    from cpssim.simulation import Simulation as Simulation
    from cpssim.studies.statistics.bound import cramer_rao_bound as cramer_rao_bound

# Each name is imported on first use, so that the command line starts at once.
_HOMES = {
    "api": ("Result", "load_result", "run"),
    "attackers.base": ("Attacker", "InjectingAttacker", "Message", "RateAttacker", "Slots"),
    "audit.classifier": ("TamperAwareClassifier",),
    "audit.api": ("AuditResult", "audit_log"),
    "part": ("Reading", "Setup", "compiled"),
    "controllers.base": ("Controller",),
    "detectors.base": ("Detector", "StatisticDetector"),
    "engines.checker": ("check_attacker", "check_part"),
    "errors": ("CpssimWarning", "InputError", "RunError"),
    "estimators.base": ("Estimator", "LossAwareEstimator"),
    "estimators.state.base": ("StateEstimator",),
    "insertion.base": ("DisguisedInsertion", "Insertion"),
    "plants.base": ("Plant",),
    "plants.state": ("StatePlant",),
    "scenario.loading": ("load_scenario",),
    "scenario.model": ("Scenario",),
    "sensors.base": ("Sensor",),
    "sensors.encoder": ("Encoder",),
    "simulation": ("Simulation",),
    "studies.statistics.bound": ("cramer_rao_bound",),
}
_KINDS = ("attackers", "estimators")

if not TYPE_CHECKING:
    __all__ = sorted([*_KINDS, *(name for names in _HOMES.values() for name in names)])

    def __getattr__(name: str) -> Any:
        if name in _KINDS:
            return importlib.import_module(f"cpssim.{name}")
        for home, names in _HOMES.items():
            if name in names:
                return getattr(importlib.import_module(f"cpssim.{home}"), name)
        raise AttributeError(f"module 'cpssim' has no attribute '{name}'")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
