"""The system objects of SciPy and python-control, known by their attributes alone."""

from typing import Any

import numpy as np

from cpssim.errors import SettingError
from cpssim.numerics.arrays import Floats
from cpssim.plants.base import ESTIMATE_THE_STATE, Plant
from cpssim.plants.state import StatePlant

_FORMS = (("A", "B", "C", "D"), ("num", "den"), ("zeros", "poles", "gain", "to_tf"))


def is_system(value: Any) -> bool:
    if isinstance(value, type | Plant) or not hasattr(value, "dt"):
        return False
    return any(all(hasattr(value, name) for name in form) for form in _FORMS)


def is_nonlinear_system(value: Any) -> bool:
    members = "dt", "nstates", "dynamics", "output"
    foreign = not (isinstance(value, type | Plant) or is_system(value))
    return foreign and all(hasattr(value, name) for name in members)


def keys_of_system(system: Any, outputs_allowed: bool = False) -> dict[str, Any]:
    """The keys of the `linear` plant that is the same system. `time` is left out if it is open."""
    return _time(system) | ({} if is_nonlinear_system(system) else _model(system, outputs_allowed))


class NonlinearSystem(StatePlant):
    """A nonlinear system of python-control, in discrete time. Its clock is 0 in step 1."""

    def __init__(self, system: Any, sample_time: float | None) -> None:
        if not (system.nstates and system.ninputs):
            raise SettingError("system", "must have states and inputs. Give nlsys their numbers.")
        self._system, self.sample_time = system, sample_time
        self.states, self.inputs = system.nstates, system.ninputs
        self.state_names, self.definition = system.state_labels, _definition(system)

    def dynamics(self, step: int, state: Floats, inputs: Floats) -> Any:
        return self._system.dynamics((step - 1) * (self.sample_time or 1), state, inputs)

    def output(self, step: int, state: Floats, inputs: Floats) -> Any:  # type: ignore[override]
        return self._system.output((step - 1) * (self.sample_time or 1), state, inputs)


def _definition(system: Any) -> tuple[Any, ...]:
    """Its functions and numbers, by which a resumed study knows it again."""
    names = (
        "updfcn",
        "outfcn",
        "params",
        "A",
        "B",
        "C",
        "D",
        "connect_map",
        "input_map",
        "output_map",
    )
    parts = map(_definition, getattr(system, "syslist", ()))
    return *(getattr(system, name, None) for name in names), *parts


class ContinuousNonlinearSystem(NonlinearSystem):
    derivative = NonlinearSystem.dynamics


def is_static(keys: dict[str, Any]) -> bool:
    """Whether the keys that a system gave are those of a plain gain."""
    return "denominator" in keys and all(len(terms) == 1 for terms in keys["denominator"])


def _time(system: Any) -> dict[str, Any]:
    if system.dt is None and hasattr(system, "noutputs"):  # to python-control, either time
        return {}
    discrete = system.dt or any(cls.__name__ == "dlti" for cls in type(system).__mro__)
    keys: dict[str, Any] = {"time": "discrete" if discrete else "continuous"}
    # Both libraries mark a discrete system of unstated sample time with True.
    if system.dt and system.dt is not True:
        keys["sample_time"] = float(system.dt)
    return keys


def _model(system: Any, outputs_allowed: bool) -> dict[str, Any]:
    """The keys of the model in the system's own form, since a conversion would round it."""
    if hasattr(system, "A"):
        a, b, c, d = (_real(getattr(system, name)) for name in "ABCD")
        _check_outputs(1 if outputs_allowed and a else len(d))
        if not a:
            return {"numerator": [[gain] for gain in d[0]], "denominator": [[1.0]]}
        return {"a": a, "b": b, "c": c, "d": d}
    if hasattr(system, "num"):
        return _fractions(system)
    zeros = np.atleast_2d(system.zeros)
    _check_outputs(len(zeros))
    poles, gain = np.ravel(system.poles).tolist(), _real(np.ravel(system.gain))
    return {"zeros": zeros[0].tolist(), "poles": poles, "gain": gain}


def _fractions(system: Any) -> dict[str, Any]:
    if hasattr(system, "noutputs"):  # python-control: by output, then by input
        _check_outputs(system.noutputs)
        tops, bottoms = system.num[0], system.den[0]
    else:
        tops, bottoms = np.atleast_2d(system.num), [system.den]
        _check_outputs(len(tops))
    return {"numerator": list(map(_real, tops)), "denominator": list(map(_real, bottoms))}


def _real(values: Any) -> list[Any]:
    values = np.real_if_close(values)
    if np.iscomplexobj(values):
        raise SettingError("", "has complex coefficients. Give its poles in conjugate pairs.")
    return list(values.astype(float).tolist())


def _check_outputs(outputs: int) -> None:
    if outputs != 1:
        raise SettingError(
            "",
            f"has {outputs} outputs. Select the one that the sensors see. Or give it in "
            f"state-space form, and {ESTIMATE_THE_STATE}.",
        )
