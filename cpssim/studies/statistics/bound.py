"""The Cramér–Rao bound of a scenario."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from cpssim.controllers.excite import Excite
from cpssim.controllers.pattern import Pattern
from cpssim.errors import InputError, RunError
from cpssim.estimators.posterior import PosteriorEstimator, unknown_rates
from cpssim.model.route_draws import RouteDraws
from cpssim.numerics.arrays import Floats, Integers
from cpssim.numerics.scoring import BOTH, NEITHER, ONLY_P, ONLY_Q, TIED
from cpssim.scenario.loading import as_scenario
from cpssim.scenario.model import Scenario, cells_of
from cpssim.scenario.system import SensorNode, System
from cpssim.sensors.adaptive import Adaptive, best_place, candidates, shifts_for
from cpssim.studies.statistics.information import (
    Channel,
    Excitation,
    Information,
    excitation_of,
    information_of,
    outcome_count,
    sample_stretches,
)

_PROBE_BLOCK = 1 << 16
_TAIL, _CANDIDATES = 0.0005, 1999  # for the best place of a threshold
_MOST_TERMS, _MOST_VARYING_TERMS = 1 << 19, 1 << 10  # each takes a few seconds
# The directions in (p, q) that are unknown.
_UNKNOWNS = {
    NEITHER: [],
    BOTH: [(1, 0), (0, 1)],
    TIED: [(1, 1)],
    ONLY_P: [(1, 0)],
    ONLY_Q: [(0, 1)],
}


class Bound(NamedTuple):
    mse: Floats | None
    """The least mean squared error at each step asked for; NaN while θ is undetermined."""
    reason: str | None = None
    """Why the bound does not apply."""
    variances: Floats | None = None
    """The least variance of each parameter, at the last of those steps."""


def cramer_rao_bound(scenario: Scenario | str | Path) -> pd.DataFrame:
    """The least error that an unbiased estimator can have at the last step, without a run.

    Parameters
    ----------
    scenario : Scenario, str or Path
        A scenario with no search, its file, or the name of a bundled one.

    Returns
    -------
    DataFrame
        A row a cell: `cell`, `label`, `mse_bound`, each parameter's least standard error
        `theta_1_se`…, and `no_bound_because`, which says why where the bound does not apply.

    Examples
    --------
    >>> scenario = cpssim.load_scenario("quickstart").replace(sweep={"attacker.p": [0.0, 0.4]})
    >>> mild, strong = cpssim.cramer_rao_bound(scenario).mse_bound
    >>> mild < strong
    True
    """
    rows = []
    for cell in cells_of(as_scenario(scenario)):
        if cell.search:
            raise InputError(
                "This scenario has a search, so its values are not known yet. cpssim.run gives "
                "the bound at the winner, and replace(search=None) removes the search."
            )
        bound = bound_of(cell.system, np.array([cell.system.steps]))
        unknown = np.full(cell.system.setup.size, np.nan)
        variances = unknown if bound.variances is None else bound.variances
        row = {"cell": cell.index, "label": cell.label, "mse_bound": variances.sum()}
        row |= {
            f"theta_{i}_se": error
            for i, error in enumerate(np.sqrt(variances), 1)
            if not cell.system.dynamics
        }
        rows.append(row | {"no_bound_because": bound.reason})
    return pd.DataFrame(rows)


def bound_of(system: System, steps: Integers) -> Bound:
    """The trace of the θ block of the inverse information in all bits up to each of `steps`.

    It is computed at the ends of stretches that grow in proportion, and interpolated between.
    """
    reason = _why_not(system)
    if reason:
        return Bound(None, reason)
    stretches = 64 if system.setup.size <= 32 else 16
    ends = np.unique(np.geomspace(1, steps[-1], stretches).round().astype(np.int64))
    samples, counts = sample_stretches(system, ends)
    excitation = excitation_of(system, samples, counts)
    try:
        information = sum(
            _route_information(system, index, excitation, samples, ends)
            for index in range(len(system.sensors))
        )
    except RunError as error:
        return Bound(None, f"the probes cannot be counted, as {error}".rstrip("."))
    variances = _inverse_diagonals(np.asarray(information))[:, : system.setup.size]
    if np.isnan(variances[-1, 0]):
        return Bound(None, _why_singular(system))
    curve = np.interp(np.log(steps), np.log(ends), np.log(variances.sum(axis=1)))
    return Bound(np.exp(curve), None, variances[-1])


def _why_not(system: System) -> str | None:
    if system.dynamics:
        return "the centre estimates a state, and not a θ"
    if not system.plant.built_in:
        return "the plant is a Python class, which may not be linear in θ"
    if system.plays_recording:
        return "a recorded plant has no true θ"
    if inexact := system.plant.example.why_inexact():
        return str(inexact)
    controller = system.controller.example
    if type(controller) not in (Excite, Pattern):
        return "the input is not open-loop excitation, so it may depend on the estimate"
    if type(controller) is Excite and controller.std == 0 and system.setup.size > 1:
        return "a constant input does not determine θ"
    if system.detectors and system.controller.shared.safe_input is not None:
        return "an alarm may change the input"
    for sensor, model in zip(system.sensors, system.setup.sensors, strict=True):
        rates = sensor.steady_rates(system.steps)
        if model.has_encoder:
            return "a Python class decides what is sent"
        if sensor.steered and type(sensor.rule.example) is not Adaptive:
            return "a Python class sets the threshold"
        if rates is None:
            return "the attacker does not treat all bits alike, at rates that never change"
        if model.event_trigger == "difference" and any(rates):
            return 'under "difference" one lost or flipped packet spoils several steps'
        steady = model.signal is None and model.noise.steady_scale
        terms = outcome_count(model, rates.drop) * model.levels * (model.levels - 1)
        if terms > (_MOST_TERMS if steady else _MOST_VARYING_TERMS):
            return "its words can arrive in too many ways to sum over"
        if _has_sharp_edge(sensor, system.steps):
            return "a bit at the edge of this bounded noise carries unlimited information"
    return None


def _has_sharp_edge(sensor: SensorNode, steps: int) -> bool:
    """Whether ∫f²/(m(1 − m)) diverges. Where F ~ xᵃ it does for a ≤ ½, or a ≤ 1 if m is 0 or 1."""
    noise, rates = sensor.noise.standard.frozen, sensor.steady_rates(steps)
    if noise is None or rates is None:
        return False
    for edge, quantile, rate in zip(
        noise.support(), (noise.ppf, noise.isf), (rates.q, rates.p), strict=True
    ):
        if math.isfinite(edge):
            near, far = np.abs(quantile([1e-5, 1e-3]) - edge)
            if near <= far * 0.01 ** (1 / (1.02 if rate in (0, 1) else 0.51)):
                return True
    return False


def _why_singular(system: System) -> str:
    rates = [sensor.steady_rates(system.steps) for sensor in system.sensors]
    if all(rate and rate.drop == 1 for rate in rates):
        return "no bit arrives"
    if all(rate and (rate.drop == 1 or abs(1 - rate.p - rate.q) < 1e-12) for rate in rates):
        return "with p + q = 1 the bits say nothing about θ"
    if system.setup.noise_fitted:
        return "the bits do not determine both θ and the noise's deviation"
    return "θ is not determined: the input varies too little, or the threshold is out of reach"


def _route_information(
    system: System, index: int, excitation: Excitation, samples: Integers, ends: Integers
) -> Floats:
    """What one route says of θ once its unknown rates are paid for: I_θθ − I_θr·I_rr⁻¹·I_rθ."""
    steady = system.sensors[index].steady_rates(system.steps)
    assert steady is not None
    rates, size = np.array(steady[:2]), system.setup.size + system.setup.noise_fitted
    if abs(1 - rates.sum()) < 1e-12:
        return np.zeros((len(ends), size, size))
    model = system.true_setup.sensors[index]
    channel = Channel(system.true_setup.sensing, index, model, *steady)
    theta, shared, own = _measurements(system, channel, excitation, samples)

    learnt, probed = _learnt(system, index)
    variances = rates * (1 - rates)
    # A rate of exactly 0 or 1 is learnt faster than any other quantity, so it counts as known.
    unknowns = np.array([way for way in _UNKNOWNS[learnt] if variances @ way > 0]).reshape(-1, 2)
    if len(unknowns):
        if probed:
            arrived = _probe_counts(system, index, ends) * model.width * (1 - steady.drop)
            own[:, [0, 1], [0, 1]] += arrived / variances.clip(1e-300)
        shared = shared @ unknowns.T
        cost = shared @ np.linalg.pinv(unknowns @ own @ unknowns.T, hermitian=True) @ shared.mT
        left = np.diagonal(theta - cost, 0, 1, 2) > 1e-9 * np.diagonal(theta, 0, 1, 2)
        theta = (theta - cost) * (left[:, None] & left[..., None])  # the rest is rounding
    return theta


def _measurements(
    system: System, channel: Channel, excitation: Excitation, samples: Integers
) -> Information:
    """The information in the measurements. An adaptive threshold is put where it aims."""
    sensor, truth = system.sensors[channel.sensor], system.truth(samples[0, :1])[0]
    scales = sensor.noise.scales(samples.ravel()).reshape(samples.shape)
    if sensor.steered:
        rows = candidates(sensor.noise.standard.frozen, _TAIL, _CANDIDATES)
        several = channel.model.levels > 2
        best = sensor.noise.standard.median if several else best_place(rows, channel.p, channel.q)
        places = best + sensor.noise.standard.spread * shifts_for(system.setup)
        designs = [(0 * truth, place * scales) for place in places]
    else:
        thresholds = sensor.rule.shared.threshold.at(samples.ravel()).reshape(samples.shape)
        designs = [(truth, thresholds - sensor.noise.loc)]
    inform = _with_the_scale if system.setup.noise_fitted else information_of
    each = [inform(channel, excitation, theta, levels, scales) for theta, levels in designs]
    return Information(*(np.mean(blocks, axis=0) for blocks in zip(*each, strict=True)))


def _with_the_scale(
    channel: Channel, excitation: Excitation, theta: Floats, levels: Floats, scales: Floats
) -> Information:
    """The information with log σ as a last parameter, whose regressor is the level less φᵀθ."""
    means, variances, counts = excitation
    extended = Excitation(np.dstack([means, levels]), np.dstack([variances, 0 * levels]), counts)
    both, shared, rates = information_of(channel, extended, np.append(theta, 0.0), levels, scales)
    change = np.eye(len(theta) + 1)
    change[-1, :-1] = -theta
    return Information(change @ both @ change.T, change @ shared, rates)


def _learnt(system: System, index: int) -> tuple[int, bool]:
    """Which of a route's rates the estimator must learn, and whether it has probes for that."""
    sensor, estimator = system.sensors[index], system.estimator.example
    if isinstance(estimator, PosteriorEstimator):
        return unknown_rates(estimator.rates, system.setup.sensors[index])
    if sensor.insertion and system.rates_source in ("probes", None):
        return TIED if sensor.masked else BOTH, True
    return NEITHER, False


def probes_per_measurement(system: System) -> float:
    """The probes sent for each measurement in the first run, counted without running it."""
    end, sensors = np.array([system.steps]), range(len(system.sensors))
    return float(np.mean([_probe_counts(system, one, end).sum() / system.steps for one in sensors]))


def _probe_counts(system: System, index: int, ends: Integers) -> Floats:
    """The 1-probes and the 0-probes sent up to each of `ends`, as in the first run."""
    route, counts = RouteDraws(system, 0, index), np.zeros((len(ends), 2))
    for first in range(1, ends[-1] + 1, _PROBE_BLOCK):
        steps = np.arange(first, min(first + _PROBE_BLOCK, ends[-1] + 1))
        probes = route.block(steps).probes
        for column, bit in enumerate((1, 0)):
            counts[:, column] += np.searchsorted(steps[probes == bit], ends, side="right")
    return counts


def _inverse_diagonals(information: Floats) -> Floats:
    """The diagonal of each matrix's inverse; NaN for a singular one."""
    diagonals = np.diagonal(information, 0, 1, 2).clip(1e-300)
    scales = np.sqrt(diagonals)
    values, vectors = np.linalg.eigh(information / scales[:, None] / scales[..., None])
    values[values[:, 0] < 1e-11] = np.nan
    return (vectors**2 / values[:, None]).sum(axis=2) / diagonals
