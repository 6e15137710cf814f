"""The columns of runs.csv: one run's outcome as a row, and the names that users' metrics get."""

import math
import re
from collections.abc import Collection, Iterable

import numpy as np

from cpssim.errors import RunError
from cpssim.estimators.base import Estimator, Intervals
from cpssim.estimators.posterior.scaling import is_vague, why_unidentifiable
from cpssim.estimators.recursive import RecursiveEstimator
from cpssim.model import recorder as columns
from cpssim.model.recorder import Outcome, Record
from cpssim.numerics.arrays import NO_BIT
from cpssim.part import Setup
from cpssim.scenario.system import System
from cpssim.studies.results.link_rows import LINK_COLUMNS, link_columns

DIVERGENCE = 10.0
"""A run has diverged if its tracking cost is above this many noise variances."""
_OVERFLOW = 1e150  # above any cost that a scenario's numbers allow, and yet safe to square

FITTED_NOISE = ("noise_std_hat", "noise_std_hat_se")
"""Columns of a study in which some cell fits the noise's deviation."""

# The columns in order; # stands for a number.
COLUMNS = (
    *("cell", "run", "theta_#", "theta_#_se", "p_hat", "q_hat", "squared_error", "regret"),
    *("tracking_cost", "alarm_step", "p_hat_se", "q_hat_se", "diverged", "measurements", "probes"),
    *("measurements_below", "measurements_received", "bits_flipped", "bits_dropped", "input_rms"),
    *("alarm_step_#", "p_hat_#", "q_hat_#", "p_hat_#_se", "q_hat_#_se", "links_right"),
    *(f"link_#_{name}" for name in LINK_COLUMNS),
    *FITTED_NOISE,
    "trigger_step",
)
TRAFFIC = ("communication_rate", "bits_injected")
LATER_COLUMNS = ("theta_#_low", "theta_#_high", "theta_#_true", *TRAFFIC)
"""Columns after those. A user's metric of the same name wins, as it did before they existed."""
HARM = ("state_mse", "control_cost", "unsafe_share", "first_unsafe_step")
STATE_COLUMNS = (*HARM, "last_step")
"""Those of a plant with a state. In other studies a user's metric may have such a name."""
_ALL_COLUMNS = (*COLUMNS[:2], *STATE_COLUMNS, *COLUMNS[2:], *LATER_COLUMNS)
METRIC = "metric "
"""The prefix of a user's metric, until the study's columns are known."""
REDONE = "redone in Python"
"""Marks a run for the study's warnings. It is not stored."""
_WHOLE = re.compile(
    r"cell|run|diverged|trigger_step|probes|(alarm_step|measurements|bits_).*|link.*_(right|named|call)"
)
_OF_THE_SUMMARY = re.compile(
    r"label|engine|(failed_)?runs|mse(_bound)?|tracking_(median|worst)|probes_per_measurement"
    r"|(detection_(rate|delay(_median)?)|false_alarm_rate)(_\d+)?|cut_off|step"
    r"|settings|detectors|links|not_compiled_because|no_bound_because|found"
)
_LATER_IN_THE_SUMMARY = re.compile(
    r"coverage(_anytime)?|theta_\d+_coverage|communication_rate|bits_injected"
)
"""Newer columns of the summary. A user's metric of the same name wins, as it always did."""

_STATE_IN_THE_SUMMARY = (
    *STATE_COLUMNS,
    *("state_mse_median", "control_cost_median", "unsafe_rate", "divergence_rate"),
)


def pattern_of(name: str) -> str:
    return re.sub(r"\d+", "#", name)


def in_order(names: Iterable[str]) -> list[str]:
    """Column names in the order of runs.csv. Users' metrics come last, as they were given."""

    def place(name: str) -> tuple[int, list[int]]:
        if (pattern := pattern_of(name)) not in _ALL_COLUMNS:
            return len(_ALL_COLUMNS), []
        return _ALL_COLUMNS.index(pattern), [int(number) for number in re.findall(r"\d+", name)]

    return sorted(names, key=place)


def is_a_column(name: str) -> bool:
    """Whether some study has it, in its runs or its summary, without a user's metrics."""
    return pattern_of(name) in _ALL_COLUMNS or is_of_the_summary(name)


def is_whole(name: str) -> bool:
    return name in (*STATE_COLUMNS[-2:], "bits_injected") or (
        pattern_of(name) in COLUMNS and _WHOLE.fullmatch(name) is not None
    )


def cap_overflow(record: Record) -> None:
    """Keep the numbers of a tracking run that overflowed finite, so that it counts as diverged."""
    last = record.scores[-1]
    if not (math.isnan(last[columns.TARGET]) or last[columns.TRACKING_COST] <= _OVERFLOW):
        for values in (record.scores, record.sensors[..., columns.OUTPUT]):
            values[:] = np.fmin(values, _OVERFLOW).clip(-_OVERFLOW)


def row_of(system: System, run: int, outcome: Outcome) -> dict[str, float]:
    """A run's row, with its values at the last step. NaN stands for one that does not apply."""
    record, estimator, alarms = outcome[:3]
    scores = (
        _harm_columns(system, record) if system.dynamics else _theta_columns(system, run, outcome)
    )
    row = {"run": run, **scores}
    probes = record.delivered[:, columns.PROBES]
    unsent, injected = record.silences.tolist()
    row |= route_columns(estimator, probes)
    row |= link_columns(system.downlink, probes, record.carried, injected)
    energy = record.scores[-1, columns.INPUT_ENERGY]
    row["input_rms"] = math.sqrt(energy / row.get("last_step", system.steps))
    steps = alarms.tolist()
    row["alarm_step"] = min(filter(None, steps), default=math.nan)
    row |= {f"alarm_step_{i}": step or math.nan for i, step in enumerate(steps, start=1)}
    if system.is_triggered:
        row["trigger_step"] = outcome.trigger_step or math.nan
    row["communication_rate"] = 1 - unsent / (
        row.get("last_step", system.steps) * len(system.sensors)
    )
    if system.is_coded:
        row["bits_injected"] = injected
    row |= _traffic_columns(outcome) | ({REDONE: 1} if outcome.redone else {})
    return row | {METRIC + name: value for name, value in outcome.metrics.items()}


def _theta_columns(system: System, run: int, outcome: Outcome) -> dict[str, float]:
    regret, cost, _, target, squared_error = outcome.record.scores[-1].tolist()
    tracking = not math.isnan(target)
    if not math.isfinite(regret + squared_error + (cost if tracking else 0)):
        raise RunError(
            f"The numbers overflowed in run {run}. Lower the input's size or limit, or set "
            "estimator.bounds."
        )
    row = estimate_columns(outcome.estimator, system.setup, outcome.intervals)
    if system.placement:
        row |= _numbered("theta_#_true", outcome.record.truth[-1].tolist())
    return row | {
        "squared_error": squared_error,
        "regret": regret,
        "tracking_cost": cost,
        "diverged": cost > DIVERGENCE * system.noise_variance if tracking else math.nan,
    }


def _harm_columns(system: System, record: Record) -> dict[str, float]:
    """Means are over the steps that were run. Those after a divergence count as unsafe."""
    error, cost, unsafe, first_unsafe, last = np.fmin(record.harm, _OVERFLOW).tolist()
    diverged = last < system.steps
    return {
        "state_mse": error / last,
        "control_cost": cost / last,
        "unsafe_share": (unsafe + system.steps - last) / system.steps,
        "first_unsafe_step": first_unsafe or (last + 1 if diverged else math.nan),
        "last_step": last,
        "squared_error": error / last,
        "regret": math.nan,
        "tracking_cost": math.nan,
        "diverged": diverged,
    }


def estimate_columns(
    estimator: Estimator, setup: Setup, intervals: Intervals | None
) -> dict[str, float]:
    theta = np.asarray(estimator.theta, dtype=float).tolist()
    covariance = estimator.theta_covariance
    variances = [math.nan] * len(theta) if covariance is None else np.diagonal(covariance).tolist()
    errors = [math.sqrt(variance) if variance >= 0 else math.nan for variance in variances]
    if intervals and covariance is not None:
        errors = np.fmax(errors, intervals.errors).tolist()
    noise = {name: float(getattr(estimator, name)) for name in FITTED_NOISE if setup.noise_fitted}
    if noise and why_unidentifiable(setup):  # the numbers would be the prior's alone
        errors, noise = [math.nan] * len(theta), dict.fromkeys(noise, math.nan)
    elif noise and is_vague(*noise.values()):
        errors = [error if math.isinf(error) else math.nan for error in errors]
    row = _numbered("theta_#", theta) | _numbered("theta_#_se", errors) | noise
    if intervals and intervals.low is not None and intervals.high is not None:
        row |= _numbered("theta_#_low", intervals.low) | _numbered("theta_#_high", intervals.high)
    return row


def _numbered(pattern: str, values: Iterable[float]) -> dict[str, float]:
    return {pattern.replace("#", str(i)): float(value) for i, value in enumerate(values, start=1)}


def route_columns(estimator: Estimator, probes: np.ndarray) -> dict[str, float]:
    """p̂ and q̂ of the only route, or else of each route under its sensor's number."""
    if len(probes) == 1:
        return rate_columns(estimator, 0, probes[0])
    row = dict.fromkeys(("p_hat", "q_hat", "p_hat_se", "q_hat_se"), math.nan)
    for sensor, counts in enumerate(probes):
        for name, value in rate_columns(estimator, sensor, counts).items():
            row[name.replace("_hat", f"_hat_{sensor + 1}")] = value
    return row


def rate_columns(estimator: Estimator, sensor: int, probes: np.ndarray) -> dict[str, float]:
    """A route's p̂ and q̂, given its probes counted by value sent and received.

    A rate is undefined where it is ignored, or is probed and no probe for it has arrived.
    """
    rates, errors = estimator.flip_rates(sensor), (math.nan, math.nan)
    defined = [True, True]
    if isinstance(estimator, RecursiveEstimator):
        errors = estimator.rate_errors(sensor)
        if estimator.rates in ("ignored", "probes"):
            zeros, ones = probes.tolist()
            defined = [estimator.rates == "probes" and sum(sent[:2]) > 0 for sent in (ones, zeros)]
    row = {}
    for name, known, rate, error in zip(("p_hat", "q_hat"), defined, rates, errors, strict=True):
        row[name], row[f"{name}_se"] = (float(rate), error) if known else (math.nan, math.nan)
    return row


def _traffic_columns(outcome: Outcome) -> dict[str, float]:
    (measurements, probes), (zeros, ones) = (
        (counts[0] if len(counts) == 1 else counts.sum(axis=0)).tolist()
        for counts in (outcome.record.delivered, outcome.record.carried)
    )
    sent = sum(map(sum, measurements))
    return {
        "measurements": sent,
        "probes": sum(map(sum, probes)),
        "measurements_below": sum(measurements[1]),
        "measurements_received": sent - measurements[0][NO_BIT] - measurements[1][NO_BIT],
        "bits_flipped": zeros[1] + ones[0],
        "bits_dropped": zeros[NO_BIT] + ones[NO_BIT],
    }


def without_places(keys: Iterable[str]) -> dict[str, str]:
    """New keys for the metrics in all of a cell's rows. A name that parts share gets _1, _2, …"""
    places: dict[str, set[int]] = {}
    for key in keys:
        if key.startswith(METRIC):
            place, name = key.removeprefix(METRIC).split(" ", 1)
            places.setdefault(name, set()).add(int(place))
    renamed: dict[str, str] = {}
    for name, givers in places.items():
        for number, giver in enumerate(sorted(givers), start=1):
            key = METRIC + (f"{name}_{number}" if len(givers) > 1 else name)
            while key in renamed.values():
                key += "_"
            renamed[f"{METRIC}{giver} {name}"] = key
    return renamed


def metric_columns(keys: Collection[str], axes: Collection[str]) -> dict[str, str]:
    """The column for each metric among the keys of rows. A name that is taken gets "own_"."""
    names = [key.removeprefix(METRIC) for key in keys if key.startswith(METRIC)]
    columns: dict[str, str] = {}
    axes = [*axes, *_STATE_IN_THE_SUMMARY * ("state_mse" in keys)]
    for name in sorted(names, key=lambda name: name.endswith("_se")):
        column, taken = name, {*axes, *columns.values()}
        while _is_taken(column, taken) or (column != name and column in names):
            column = f"own_{column}"
        columns[name] = column
    return {METRIC + name: columns[name] for name in names}


def is_of_the_summary(name: str) -> bool:
    """Whether a study with no metrics may have such a column."""
    later = _LATER_IN_THE_SUMMARY.fullmatch(name.removesuffix("_se"))
    return later is not None or _is_taken(name, {*_STATE_IN_THE_SUMMARY})


def _is_taken(name: str, taken: set[str]) -> bool:
    """Whether a name is already that of a column, or of a column's standard error."""
    return any(
        one in taken or pattern_of(one) in COLUMNS or _OF_THE_SUMMARY.fullmatch(one)
        for one in (name, name.removesuffix("_se"))
    )


def renamings(columns: dict[str, str]) -> list[str]:
    """A warning for each metric whose column has another name."""
    return [
        f"The metric {name} is stored as {column}, since a column has that name. Rename it."
        for key, column in columns.items()
        if (name := key.removeprefix(METRIC)) != column
    ]
