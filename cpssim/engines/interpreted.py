"""The model as Python runs it: with its parts called directly, and their faults explained."""

import functools
from dataclasses import make_dataclass
from typing import Any

from cpssim.compiler.reach import is_ours
from cpssim.engines.view import shown
from cpssim.errors import RunError
from cpssim.model.adapters import EstimatorAdapter
from cpssim.model.assembly import Model
from cpssim.model.faults import blame
from cpssim.model.parts import Parts
from cpssim.model.tables import Tables
from cpssim.numerics.arrays import Integers
from cpssim.scenario.system import System


def interpreted_model(system: System, run: int, recorded_steps: Integers, block: int) -> Model:
    parts = Parts(system, run)
    model = Model(parts, Tables(parts, block), recorded_steps)
    for owner in model.stores:
        for name in getattr(owner, "indexed", ()):
            setattr(owner, name, _quick_to_index(getattr(owner, name)))
    history: Any
    for history in (model.centre.history, model.plant.history):
        history.regressors = [*history.regressors]  # rows that are ready made
        history.states = [*history.states]
        history.inputs = [memoryview(row) for row in history.inputs]
        history.thresholds = [memoryview(row) for row in history.thresholds]
    model.recorder.source = _Unchecked(parts.estimator) if system.estimator.built_in else parts
    adapters = model.adapters(lambda part, method: _Source(part, parts.estimator))
    model.calls.bind(adapters, lambda adapter, name: _entry(adapter, name, parts), list)
    return model


def _quick_to_index(array: Any) -> Any:
    """Indexed alike, but giving Python's own numbers, which are far quicker than NumPy's."""
    if names := array.dtype.names:
        return [_row_class(names)(*row) for row in array.tolist()]
    return memoryview(array) if array.ndim else array.item()


@functools.cache
def _row_class(names: tuple[str, ...]) -> type:
    return make_dataclass("Row", names, slots=True)


class _Unchecked:
    """The recorder's source of θ̂ for a built-in estimator, which needs no check at every step.

    It holds the estimator and not the array, which a Simulation's user may replace.
    """

    def __init__(self, estimator: Any) -> None:
        self._estimator = estimator

    def estimate(self, step: int) -> Any:
        return self._estimator.theta


class _Source:
    """What a part is shown of the estimator: itself if the part is built in, and else a view."""

    def __init__(self, part: Any, estimator: Any) -> None:
        self._guarded = not is_ours(type(part))
        self._shown = shown(estimator) if self._guarded else estimator

    def shown_to(self, reader: Any) -> Any:
        if self._guarded:
            vars(self._shown).clear()  # the copies that it made for the last call
        return self._shown


def _entry(adapter: Any, name: str, parts: Parts) -> tuple[Any, Any]:
    """A method, and the function that makes the error for a fault in it."""
    method, has_theta = getattr(adapter, name), not parts.system.dynamics

    def after_a_check(step: int) -> Any:
        parts.estimate(step)  # a built-in rule would read beyond a θ̂ that is too short
        return method(step)

    def explain(step: int, error: BaseException) -> RunError:
        if has_theta and not isinstance(adapter, EstimatorAdapter):
            parts.estimate(step)  # so that the estimator's fault is not laid on its reader
        return blame(adapter.part, parts.run, step, error)

    return after_a_check if has_theta and name == "call_next_threshold" else method, explain
