"""Loading the classifiers that earlier releases pickled.

Such a pickle names `FlagStream` before anything that it holds, so this module is imported in time
to supply the names that have since moved or gone. In the first release all estimators shared one
state type, and in the second the kept bits had no thresholds of their own.
"""

import sys
from collections import namedtuple
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType
from typing import Any

import numpy as np

from cpssim.estimators import Joint, Newton
from cpssim.estimators.posterior.memory import Posterior
from cpssim.estimators.recursive import RecursiveEstimator
from cpssim.estimators.routes import AssumedRates
from cpssim.keys.settings import keys_of
from cpssim.part import Setup

EstimatorState = namedtuple(
    "EstimatorState", "kind theta covariance routes tuning region sensing work memory"
)
Memory = namedtuple("Memory", "regressors bits retired rate_beliefs prior clock")

_FORMER_HOMES: dict[str, tuple[type, ...]] = {
    "cpssim.estimators.base": (AssumedRates,),
    "cpssim.estimators.memory": (Posterior,),
    "cpssim.estimators.state": (EstimatorState, Memory),
}
_FORMER_FIELDS = {"inverse_scale": "sharpness", "tempering": "focus"}


def _supply_former_names() -> None:
    for home, classes in _FORMER_HOMES.items():
        if home not in sys.modules:
            sys.modules[home] = import_module(home) if find_spec(home) else ModuleType(home)
        vars(sys.modules[home]).update({cls.__name__: cls for cls in classes})


_supply_former_names()


def upgraded(old: Any, setup: Setup) -> RecursiveEstimator:
    """An estimator that goes on where `old` stopped. It has one route, and no probes."""
    new: RecursiveEstimator = type(old)(**{name: getattr(old, name) for name in keys_of(type(old))})
    new.prepare(setup)
    if isinstance(new, Joint):
        new._posterior.bits["level"] = 0.0
    if not hasattr(old, "state"):
        for name in vars(old).keys() & {"theta", "_routes", "_gain_matrix", "_posterior"}:
            _copy_into(getattr(new, name), getattr(old, name))
        return new
    new.theta[:] = old.state.theta
    if isinstance(new, Newton):
        new._gain_matrix[:] = old.state.covariance
    if isinstance(new, Joint):
        _copy_belief(old.state, new)
    return new


def _copy_into(new: Any, old: Any) -> None:
    """Arrays, alone or in a tuple. Of records, the fields that both have."""
    if isinstance(new, tuple):
        for pair in zip(new, old, strict=True):
            _copy_into(*pair)
    elif isinstance(new, np.ndarray) and new.dtype.names:
        for name in new.dtype.names:
            for stored in {name, _FORMER_FIELDS.get(name)}.intersection(old.dtype.names):
                new[name] = old[stored]
    elif isinstance(new, np.ndarray):
        new[...] = old


def _copy_belief(state: EstimatorState, joint: Joint) -> None:
    posterior, memory = joint._posterior, state.memory
    posterior.covariance[:] = state.covariance
    posterior.regressors[:], posterior.compressed[:] = memory.regressors, memory.retired
    _copy_into(posterior.bits, memory.bits)
    for name in ("kept", "seen", "next_refit", "next_search"):
        posterior.progress[name] = memory.clock[name]
    for name in ("p", "q", "trusted"):
        posterior.routes[name] = state.routes[name]
    route, beliefs = posterior.routes[0], memory.rate_beliefs  # a row [B, D, a] for p, and for q
    posterior.slopes[:] = beliefs[:, :-3]
    route["p_variance"], route["pq_covariance"], route["p_intercept"] = beliefs[0, -3:]
    route["q_variance"], route["q_intercept"] = beliefs[1, -2:]
