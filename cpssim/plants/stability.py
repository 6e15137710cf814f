"""Whether a linear model's response dies away, and whether its numbers can hold its poles."""

import numpy as np

from cpssim.errors import SettingError
from cpssim.plants.base import ESTIMATE_THE_STATE
from cpssim.plants.state_space import StateSpace

_MARGIN = 1e-9
_SPLITS = (_MARGIN, 1e-6, 1e-4)  # how far rounding may move a single, double and triple pole
_POLES_TRIED = 16
_POOR, _HOPELESS = 1e-3, 0.5  # sensitivities
_USE_ROOTS = (
    "Give the design's own zeros, poles and gain instead, as SciPy's filters return them with "
    'output="zpk".'
)


def is_stable(model: StateSpace, continuous: bool) -> bool:
    return not _unstable(model.poles, continuous).any()


def _unstable(poles: np.ndarray, continuous: bool) -> np.ndarray:
    if continuous:
        return poles.real >= -_MARGIN * np.abs(poles.imag)
    return np.abs(poles) >= 1 - _MARGIN


def _inside_edge(poles: np.ndarray, continuous: bool, depth: float) -> np.ndarray:
    """The points of the edge of stability that are nearest to `poles`, moved in by a share."""
    if continuous:
        return 1j * poles.imag - depth * np.abs(poles).max()
    return (1 - depth) * np.exp(1j * np.angle(poles))


def _sensitivity_of(model: StateSpace, continuous: bool) -> float:
    """The share by which rounding can change the frequency response, beside the slowest poles."""
    poles = model.poles[model.poles.imag >= 0]
    points = _inside_edge(poles, continuous, 0.0)
    slowest = points[np.argsort(np.abs(points - poles))[:_POLES_TRIED]]
    return max(map(model.sensitivity, np.unique(slowest)), default=0.0)


def check_precision(model: StateSpace, continuous: bool) -> list[str]:
    """Refuse a model whose stability is a matter of rounding, and warn if its response is."""
    if integrates(model, continuous):
        return []
    outside = model.poles[_unstable(model.poles, continuous)]
    if len(outside):
        # A true integrator is sharp: a little way inside the edge, there is clearly no pole.
        points = _inside_edge(outside[:_POLES_TRIED], continuous, _SPLITS[-1])
        sensitivity = max(map(model.sensitivity, points))
    else:
        sensitivity = _sensitivity_of(model, continuous)
    if sensitivity < _POOR:
        return []
    if len(outside) or sensitivity >= _HOPELESS:
        raise SettingError(
            "",
            "cannot hold this system in double precision: its poles lie so close together that "
            f"rounding the numbers decides whether it is stable. {_USE_ROOTS}",
        )
    return [
        "The plant's coefficients hold it poorly in double precision: rounding alone can change "
        f"its response by about {100 * sensitivity:.2g}%. {_USE_ROOTS}"
    ]


def unsupported(model: StateSpace, continuous: bool) -> str:
    """What is wrong with a model that is not stable, and what can be simulated in its place."""
    poles = model.poles
    pole = poles[np.argmax(poles.real if continuous else np.abs(poles))]
    rest, hint = 0 if continuous else 1, "Give the closed loop with a controller that stabilises it"
    if integrates(model, continuous):
        fault = f"has a pole at {rest}, so the system integrates"
        hint += ", or take the output's rate of change as the output"
    else:
        on_edge = abs(pole.real / abs(pole) if continuous else abs(pole) - 1) <= _MARGIN
        real = 0.0 if abs(pole.real) <= _MARGIN * abs(pole) else pole.real
        shown = f"{real:.6g}" + (f" ± {abs(pole.imag):.6g}j" if pole.imag else "")
        fault = f"has a pole at {shown}, so the system is {'undamped' if on_edge else 'unstable'}"
    place = "in the left half-plane" if continuous else "inside the unit circle"
    return (
        f"{fault}. Identification of integrating, undamped and unstable plants is not supported, "
        "even under feedback: θ is the impulse response, which dies away only if every pole lies "
        f"{place}. {hint}. Or {ESTIMATE_THE_STATE}."
    )


def integrates(model: StateSpace, continuous: bool) -> bool:
    """Whether the least stable pole is at s = 0 or z = 1, to within rounding."""
    poles = model.poles
    offsets = poles / (model.speed or 1.0) if continuous else poles - 1
    worst = offsets[np.argmax(poles.real if continuous else np.abs(poles))]
    nearest = offsets[np.argsort(np.abs(offsets))]
    # Rounding splits a repeated pole, but leaves the mean of its parts in place.
    return any(
        abs(worst) <= split and abs(nearest[:count].mean()) <= _MARGIN
        for count, split in enumerate(_SPLITS, 1)
    )
