"""What a run needs to know of a plant with a state: its start, its noise and its limits."""

import contextlib
import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from cpssim import limits
from cpssim.controllers.lqr import Lqr, input_ranges
from cpssim.errors import SettingError
from cpssim.keys.matrices import as_covariance, one_each
from cpssim.keys.settings import Count, Positive, checked, inside, keys_of, read
from cpssim.keys.signals import sample_steps, table_of
from cpssim.numerics.arrays import Floats
from cpssim.numerics.state_model import StateModel
from cpssim.part import Setup, as_in_a_table
from cpssim.plants.coefficients import check_size
from cpssim.plants.state import StatePlant, is_continuous
from cpssim.scenario.parts import Part, require_method
from cpssim.scenario.plugins import described_failure
from cpssim.scenario.roles import PlantKeys, StatePlantKeys

STATE_KEYS = [name for name in keys_of(StatePlantKeys) if name not in keys_of(PlantKeys)]
"""The plant's keys that need a state."""
_DEVIATIONS, _NORMAL_SIZES = 1e5, 1e3  # in the default limit of divergence
_UNSTABLE = 1 + 1e-4  # rounding moves the poles of a chain of integrators
_SUBSTEPS_A_TIME_CONSTANT, _MOST_SUBSTEPS = 4, 1000


@dataclass(frozen=True, eq=False)
class Dynamics:
    model: StateModel
    """The plant's own linearisation, in discrete time."""
    initial: Floats
    noise_factor: Floats
    """F, such that FFᵀ is the covariance of the process noise."""
    safe: Floats
    """[low, high] for each state."""
    divergence_limit: float
    substeps: int
    names: tuple[str, ...]


def _keys(plant: Part) -> StatePlantKeys:
    """The scenario's keys, and in the place of those that it leaves out the class's attributes."""
    names = set(STATE_KEYS)
    stated = {name: value for name in names if (value := getattr(plant.shared, name)) is not None}
    own = {name: as_in_a_table(getattr(plant.example, name)) for name in names - stated.keys()}
    return dataclasses.replace(read(StatePlantKeys, own), **stated)


def _attribute(plant: Part, name: str, annotation: Any) -> Any:
    with inside(name):
        value = as_in_a_table(getattr(plant.example, name))
        return None if value is None else checked(annotation, value)


def linearised(plant: Part) -> tuple[StateModel, list[str]]:
    """The model at the operating point, in the time in which the plant is given; and warnings."""
    cls, keys = type(plant.example), _keys(plant)
    if not is_continuous(plant.example):
        require_method(cls, StatePlant, "dynamics", ", and no derivative")
    elif not _attribute(plant, "sample_time", Positive):
        raise SettingError("sample_time", "is missing, and a continuous model needs it.")
    states = _attribute(plant, "states", Count) or len(keys.operating_state or keys.initial or ())
    inputs = _attribute(plant, "inputs", Count) or len(keys.operating_input or [0])
    if not states:
        raise SettingError(
            "kind", f"{cls.__name__} does not say how many states it has. Set `states`."
        )
    check_size(states, "kind")
    check_size(inputs, "kind", "inputs")
    state = one_each("operating_state", keys.operating_state or [0] * states, states, "state")
    held = one_each("operating_input", keys.operating_input or [0] * inputs, inputs, "input")
    try:
        model, warnings = plant.fresh()._linearised(state, held)
    except SettingError:
        raise
    except (Exception, SystemExit) as error:
        raise SettingError(
            "kind",
            f"{cls.__name__} cannot be linearised at its operating point: "
            f"{described_failure(error)}. That is done before prepare, so set its parameters in "
            "__init__, and draw from self.rng only once prepare has switched that on.",
        ) from None
    check_size(len(model.c), "kind", "outputs")
    noise = as_covariance("process_noise", keys.process_noise or 0.0, states)
    if hasattr(plant.example, "state") and keys.initial is None:
        warnings.append(
            f"{cls.__name__} sets `state`, but each run overwrites that with the operating point. "
            "Set `initial` to start elsewhere."
        )
    return dataclasses.replace(model, process_noise=noise), warnings


def sampled(model: StateModel) -> StateModel:
    discrete = model.sampled()
    if not all(np.abs(one).max() <= limits.MAGNITUDE for one in (discrete.a, discrete.b, model.c)):
        raise SettingError(
            "sample_time" * bool(model.sample_time),
            "gives a model whose numbers are too large to compute. Check its units.",
        )
    return discrete


def dynamics_of(plant: Part, model: StateModel, setup: Setup, controller: Part) -> Dynamics:
    """`model` is as `linearised` gives it."""
    assert setup.model is not None
    keys, states, centre = _keys(plant), len(model.a), model.operating_state
    initial = one_each("initial", keys.initial or centre, states, "state")
    safe = one_each("safe", keys.safe or [[-math.inf, math.inf]] * states, states, "state")
    names = keys.state_names or [f"state {number + 1}" for number in range(states)]
    one_each("state_names", np.zeros(len(names)), states, "state")
    start = float(np.linalg.norm(initial - centre))
    if keys.divergence_limit and keys.divergence_limit <= start:
        raise SettingError(
            "divergence_limit", f"is passed at the start, which lies {start:.4g} away. Raise it."
        )
    bounds = np.abs(safe.T - centre)
    points = np.vstack([np.append(initial, model.operating_input), _set_points(setup)])
    normal = max(start, bounds[np.isfinite(bounds)].max(initial=0), np.abs(centre).max())
    normal = max(normal, _steered_size(setup, points), _driven_size(setup, controller))
    factor = _square_root(model.process_noise)
    normal = max(normal, setup.model.peak_response(np.eye(states), factor).max())
    limit = max(_DEVIATIONS * math.sqrt(model.process_noise.trace()), _NORMAL_SIZES * normal)
    return Dynamics(
        setup.model,
        initial,
        factor,
        safe,
        keys.divergence_limit or limit,
        (_attribute(plant, "substeps", Count) or _substeps(plant, model, points))
        if is_continuous(plant.example)
        else 1,
        tuple(names),
    )


def _set_points(setup: Setup) -> Floats:
    """Those [x*, u*] at which some reference is least or greatest."""
    objective = setup.objective
    assert objective is not None
    if not objective.reference:
        return objective.base[None]
    wanted = table_of(objective.reference, sample_steps(setup.steps))
    extremes = wanted[np.unique([wanted.argmin(axis=0), wanted.argmax(axis=0)])]
    return objective.base + extremes @ objective.gains.T


def _steered_size(setup: Setup, points: Floats) -> float:
    """How far the state moves as the outputs are steered to these points, or by their noise."""
    model = setup.model
    assert model is not None
    moves = points[:, : len(model.a)] - model.operating_state
    output = max(np.abs(moves @ model.c.T).max(), setup.noise_deviation)
    by_state, by_output = (
        model.peak_response(rows, model.b).max(axis=0) for rows in (np.eye(len(model.a)), model.c)
    )
    ratio = min((x / y for x, y in zip(by_state, by_output, strict=True) if y), default=0.0)
    noise = setup.noise_deviation / (np.abs(model.c).max() or 1)
    return float(max(np.abs(moves).max(), min(ratio * output, limits.MAGNITUDE), noise))


def _driven_size(setup: Setup, controller: Part) -> float:
    """How far the drift, and the inputs that `lqr` does not choose, may carry the state."""
    model = setup.model
    assert model is not None
    law, resting = controller.example, model.operating_input
    memory = 1 / max(1 - model.spectral_radius, 1 / setup.steps)
    if controller.kind in ("excite", "pattern"):
        pushed = np.abs(model.b * setup.regressor_scale).max()
        return float((np.abs(model.drift).max() + pushed) * memory)
    ranges = np.full((len(resting), 2), [-math.inf, math.inf])
    with contextlib.suppress(SettingError):  # the controller will refuse it under its own key
        ranges = input_ranges(law.limit if controller.built_in else None, len(resting))
    held = resting.clip(*ranges.T), controller.shared.safe_input or resting
    sizes = np.max([np.abs(inputs - resting) for inputs in held], axis=0)
    if not isinstance(law, Lqr):
        reach = np.abs(np.where(np.isfinite(ranges.T), ranges.T - resting, 0.0)).max(axis=0)
        sizes = np.max([sizes, reach, np.abs(resting), setup.regressor_scale], axis=0)
    pushed = model.peak_response(np.eye(len(model.a)), model.b * sizes).max()
    lasting = 1.0 if model.spectral_radius > _UNSTABLE else memory  # no input is held for long
    return float(np.abs(model.drift).max() * memory + pushed * lasting)


def _square_root(covariance: Floats) -> Floats:
    """The symmetric one, which is unique, so a seed's noise does not depend on the library."""
    if not np.any(covariance - np.diag(np.diagonal(covariance))):
        return np.sqrt(covariance)
    variances, directions = np.linalg.eigh(covariance)
    return np.ascontiguousarray(directions * np.sqrt(variances.clip(0)) @ directions.T)


def _substeps(plant: Part, model: StateModel, points: Floats) -> int:
    """A nonlinear plant may be much faster at the other `points` than at its operating point."""
    time_constants = model.spectral_radius * (model.sample_time or 0)
    if time_constants > 2 * _MOST_SUBSTEPS:  # the Runge–Kutta method would be unstable
        raise SettingError(
            "sample_time",
            f"spans {time_constants:.3g} of the plant's fastest time constant, which is too stiff "
            "to integrate. Shorten it, or leave that mode out.",
        )
    for point in points[(points != model.operating_point).any(axis=1)]:
        with contextlib.suppress(Exception):  # it need not be smooth there
            there = plant.fresh()._linearised(*np.split(point, [len(model.a)]))[0]
            time_constants = max(time_constants, there.spectral_radius * there.sample_time)
    return min(max(math.ceil(_SUBSTEPS_A_TIME_CONSTANT * time_constants), 1), _MOST_SUBSTEPS)
