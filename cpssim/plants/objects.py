"""The system objects of SciPy and python-control, known by their attributes alone."""

from typing import Any

import numpy as np

from cpssim.errors import SettingError
from cpssim.plants.base import Plant

_FORMS = (("A", "B", "C", "D"), ("num", "den"), ("zeros", "poles", "gain", "to_tf"))


def is_system(value: Any) -> bool:
    if isinstance(value, type | Plant) or not hasattr(value, "dt"):
        return False
    return any(all(hasattr(value, name) for name in form) for form in _FORMS)


def keys_of_system(system: Any) -> dict[str, Any]:
    """The keys of the `linear` plant that is the same system. `time` is left out if it is open."""
    return _time(system) | _model(system)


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


def _model(system: Any) -> dict[str, Any]:
    """The keys of the model in the system's own form, since a conversion would round it."""
    if hasattr(system, "A"):
        a, b, c, d = (_real(getattr(system, name)) for name in "ABCD")
        _check_outputs(len(d))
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
        raise SettingError("", f"has {outputs} outputs. Select the one that the sensors see.")
