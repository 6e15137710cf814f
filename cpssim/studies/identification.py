"""Running an estimator over recorded bits."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from warnings import catch_warnings

import numpy as np
from pandas.api.types import is_numeric_dtype
from scipy.special import ndtr

from cpssim.compiler.refusals import Refusal
from cpssim.errors import CpssimWarning, InputError
from cpssim.estimators.base import Estimator, hears_of_losses
from cpssim.estimators.introspection import reads_attribute
from cpssim.estimators.likelihood import Likelihood, identifiability
from cpssim.estimators.likelihood.mle import Axes
from cpssim.estimators.posterior import scaling
from cpssim.estimators.recursive import RecursiveEstimator
from cpssim.estimators.replay import replay
from cpssim.keys.settings import fold
from cpssim.logs import Log
from cpssim.model.faults import USER_FAULTS, as_numbers, blame, refuse_invalid
from cpssim.model.preparation import final_intervals, prepared
from cpssim.model.streams import Source
from cpssim.numerics.arrays import NO_BIT, Bits, Flags, Floats, Integers
from cpssim.scenario.changes import changed_tables
from cpssim.scenario.loading import read_tables
from cpssim.scenario.model import (
    Scenario,
    cell_numbered,
    cells_of,
    refused_cells_of,
)
from cpssim.scenario.system import System
from cpssim.studies.recorded_bits import Columns, Rows
from cpssim.studies.recorded_levels import WORD_COLUMNS, Arrivals, sensor_of
from cpssim.studies.results.rows import FITTED_NOISE, estimate_columns, route_columns
from cpssim.studies.statistics.diagnosis import UNDETERMINED, is_blind

_NO_SCENARIO = {"estimator": {"kind": "likelihood"}}
_PLACE_NOTHING = {"code", "event_trigger"}  # a sensor's keys that leave its thresholds to the log
_MISFIT = 4.0  # standard errors
_MOST_GAPS = 2_000_000  # that the test of fit looks at
_BITS_MISFIT = (
    "The bits fit far better with a constant added to the output, so θ is biased. Check "
    "--threshold,"
)
_LEVELS_MISFIT = (
    "The levels fit far better with a constant added to the output, or with noise of another size, "
    "so θ and its errors may be wrong. Check the thresholds, sensor.code,"
)


@dataclass
class Identification:
    estimate: dict[str, float]
    """theta_1…, p_hat and q_hat, and their standard errors, named as in runs.csv."""
    steps: int
    scenario: dict[str, Any]
    warnings: list[str]
    terms: list[str]
    """What each parameter multiplies, where the log has plain inputs."""
    noise_std: float | None
    """The deviation that was assumed, if it is one for all bits."""
    has_levels: bool = False

    def vector(self, suffix: str = "") -> list[float]:
        pattern = re.compile(rf"theta_\d+{suffix}")
        return [value for name, value in self.estimate.items() if pattern.fullmatch(name)]


def identify(
    log: Log,
    scenario: Path | None,
    changes: dict[str, Any],
    cell: int | None,
    columns: Columns | None = None,
    threshold: float | None = None,
) -> Identification:
    """Run the scenario's estimator over a log, and gather the warnings.

    A `threshold` overrides both the scenario's and the log's. p and q, given or found, are in the
    log's own sense: p is the probability that its 1 arrives as 0.
    """
    columns = columns or Columns()
    rows, source = Rows(log, cell, columns), scenario or Path("the options")
    regressors = rows.regressors()
    sent = np.full(len(regressors), NO_BIT, np.int8)
    if not rows.names.keys() & {"level_received", "word_received", "bit_received_1", "threshold_1"}:
        rows.header("bit_received")  # its absence is the first thing to say
    if rows.names.keys() & {"probe_sent", "probe_received", "probe_received_1"}:
        if rows.names.keys().isdisjoint(WORD_COLUMNS):
            rows.header("bit_received")  # if that is missing too, it is the one to name
        sent = rows.bits("probe_sent")
    if threshold is not None:
        changes = changes | {"sensor.threshold": threshold}
        if unused := rows.names.pop("threshold", None):
            log.notes.append(f"The column {unused} is not used, since --threshold is given.")
    tables = changed_tables(read_tables(scenario) if scenario else _NO_SCENARIO, changes, source)
    given = tables.get("sensor", {})
    unstated = not scenario and isinstance(given, dict) and given.keys() <= _PLACE_NOTHING
    if unstated:
        tables["sensor"] = (sensor_of(rows) or {"threshold": _first_threshold(rows)}) | given
    if not scenario and {"predicted", "packet_received"} <= rows.names.keys():
        tables = changed_tables(tables, {"sensor.event_trigger": "prediction"}, source)
    system, warnings = _system_for(rows, source, tables, regressors, bool((sent != NO_BIT).any()))

    sensors = np.zeros(len(sent), np.int64)
    steps = np.arange(1, len(sent) + 1)
    if len(system.sensors) > 1:
        sensors, steps = rows.whole("sensor", 1) - 1, rows.whole("step", 1)
        rows.refuse(sensors >= len(system.sensors), f"{source} has no such sensor. Check it.")
    elif rows.varies("sensor"):
        but = f", but {source} has one" if scenario else ""
        raise InputError(
            f"{log.path}: holds the bits of several sensors{but}. Give the "
            "scenario that has their [network], or keep the rows of one sensor."
        )
    arrivals = Arrivals(rows, system.setup.sensors, sensors)
    warnings += arrivals.warnings
    if arrivals.moved and not unstated:
        warnings.append("The log's columns threshold_# differ from the scenario's, and are used.")
    stray = (sent == NO_BIT) & (arrivals.probes_received != NO_BIT).any(axis=1)
    rows.refuse(stray, "probe_received has no probe_sent beside it. Fill that in.")
    if not reads_attribute(system.estimator.example, "lost"):
        arrivals.leave_out_partial_words()
    bits, listed = arrivals.bits, ~np.isnan(arrivals.centres)
    # Rows are taken as they come, but a signal varies with the log's own steps.
    steady = all(one.noise.steady_scale and not one.signal for one in system.setup.sensors)
    times = rows.whole("step", 1) if "step" in rows.names and not steady else steps
    scales, planned = np.empty((2, len(bits)))
    for index, sensor in enumerate(system.setup.sensors):
        scales[sensors == index] = sensor.noise.scales(times[sensors == index])
        planned[sensors == index] = sensor.planned.at(times[sensors == index])
    unlisted = (bits != NO_BIT) & ~listed
    thresholds = _thresholds(rows, system, sensors, planned, unlisted, [] if unstated else warnings)
    thresholds = np.where(listed, arrivals.centres, thresholds)
    system = _with_thresholds(system, sensors, thresholds, planned)
    several = any(sensor.levels > 2 for sensor in system.setup.sensors)
    inverted = columns.one_means_above and not several
    estimator = _estimator_of(system, inverted)
    recording = arrivals.recording(
        regressors,
        hears_of_losses(estimator),
        steps=steps,
        scales=scales,
        thresholds=thresholds,
        sensors=sensors,
        probes_sent=sent,
    )
    try:
        with catch_warnings(record=True, action="default", category=CpssimWarning) as raised:
            replay(estimator, recording)
        as_numbers(estimator.theta, system.setup.size, "its theta")
        refuse_invalid(estimator)
    except Refusal as refusal:
        raise refusal.as_error(type(estimator).__name__) from None
    except InputError:
        raise
    except USER_FAULTS as error:
        raise blame(estimator, 0, (1, int(steps.max())), error) from error

    counts, probed = np.zeros((len(system.sensors), 2, 3), int), recording.sent != NO_BIT
    probes = recording.sensors, recording.sent, recording.received
    np.add.at(counts, tuple(column[probed] for column in probes), 1)
    estimate = estimate_columns(estimator, system.setup, final_intervals(estimator))
    estimate |= route_columns(estimator, counts)
    if len(system.sensors) > 1:
        estimate = {
            name: v for name, v in estimate.items() if not re.fullmatch(r"._hat(_se)?", name)
        }
    warnings += [str(warning.message) for warning in raised]
    levels = np.where(bits == NO_BIT, NO_BIT, arrivals.words["level"]) if several else bits
    if not isinstance(estimator, Likelihood):  # which has judged the log by itself
        warnings += _cautions(regressors, levels, estimate)
    noises = {sensor.noise for sensor in system.setup.sensors}
    known = len(noises) == 1 and np.ptp(scales) == 0 and not system.setup.noise_fitted
    assumed = float(system.setup.noise_deviation) if known else None
    if assumed and not scenario and np.isfinite(estimate["theta_1_se"]):
        noise, sensor = noises.pop(), system.setup.sensors[0]
        plain = noise.kind == "gaussian" and not noise.loc and estimator.flip_rates(0) == (0, 0)
        whole = (bits != NO_BIT) & (arrivals.words["lost"] == 0 if several else True)
        seen = np.flatnonzero(whole)[:: len(bits) * len(sensor.offsets) // _MOST_GAPS + 1]
        spacings = np.nan_to_num(arrivals.words["spacing"][seen], nan=assumed) if several else 0.0
        gaps = (thresholds - regressors @ estimator.theta)[seen, None]
        gaps = (gaps + np.outer(spacings, sensor.offsets[::-1])) / assumed
        if plain and not sensor.event_trigger and _misfits(regressors[seen], levels[seen], gaps):
            warnings.append(
                (_LEVELS_MISFIT if several else _BITS_MISFIT)
                + " --one-means and --noise-std, or give the plant an offset"
                + (" with --offset." if rows.inputs else ": a phi column of ones.")
            )
    if inverted:
        other = {"p": "q", "q": "p"}
        estimate = {n: estimate[other.get(n[0], n[0]) + n[1:]] for n in estimate}
    table, last = system.to_table(), int(steps.max())
    return Identification(estimate, last, table, warnings, rows.terms(), assumed, several)


def _first_threshold(rows: Rows) -> float:
    if rows.names.keys() & {"level_received", "word_received"} and not rows.columns.bit:
        raise InputError(
            f"{rows.log.path}: the thresholds between its levels are not known. Give the columns "
            "threshold_1, threshold_2, …, or --set 'sensor.thresholds=[…]', or --scenario."
        )
    bits = rows.bits("bit_received")
    if "threshold" not in rows.names:
        raise InputError(
            f"{rows.log.path}: the level at which the bit switches is not known. Give "
            "--threshold C, a column named threshold, or --scenario."
        )
    return float(
        np.nan_to_num(rows.numbers("threshold", bits != NO_BIT)[np.argmax(bits != NO_BIT)])
    )


def _estimator_of(system: System, inverted: bool) -> Estimator:
    """The prepared estimator. If the log's bits were `inverted`, its given p and q are swapped."""
    if inverted:
        models = (replace(s, rates=s.rates and s.rates[::-1]) for s in system.setup.sensors)
        system = replace(system, setup=replace(system.setup, sensors=tuple(models)))
    estimator = prepared(system, system.estimator, 0, Source.OWN_ESTIMATOR)
    rates: Any = estimator.rates if isinstance(estimator, RecursiveEstimator) else None
    if inverted and hasattr(rates, "p"):
        estimator.rates = replace(rates, p=rates.q, q=rates.p)
        estimator.prepare(system.setup)
    return estimator


def _misfits(regressors: Floats, levels: Bits, gaps: Floats) -> bool:
    """Rao's score tests of an ordered probit: for a constant term that the regressors do not span,
    and with several thresholds for the noise's size. A row of `gaps` is (C − φᵀθ)/σ, falling.
    """
    edges = np.pad(gaps.clip(-30, 30), ((0, 0), (1, 1)), constant_values=(40, -40))
    density, seen = np.exp(-0.5 * edges**2) / np.sqrt(2 * np.pi), (np.arange(len(gaps)), levels)
    masses = np.where(edges[:, 1:] > 0, np.diff(ndtr(-edges)), -np.diff(ndtr(edges))).clip(1e-300)
    shift, stretch = np.diff(density), np.diff(edges * density)
    root = np.sqrt((shift**2 / masses).sum(axis=1)).clip(1e-150)
    scaled = regressors / np.abs(regressors).max(axis=0, initial=1e-300)
    for slope in (shift, stretch)[: gaps.shape[1]]:
        along = (shift * slope / masses).sum(axis=1) / root
        rest = slope - shift * (scaled @ np.linalg.lstsq(scaled * root[:, None], along)[0])[:, None]
        score, information = (rest / masses)[seen].sum(), (rest**2 / masses).sum()
        if information > 1e-9 * root @ root and score**2 > _MISFIT**2 * information:
            return True
    return False


def _thresholds(
    rows: Rows,
    system: System,
    sensors: Integers,
    planned: Floats,
    measured: Flags,
    warnings: list[str],
) -> Floats:
    """Each row's threshold: the log's where it has one, and else the scenario's."""
    steered = np.array([sensor.steered for sensor in system.sensors])[sensors] & measured
    if "threshold" not in rows.names:
        if steered.any():
            raise InputError(
                f"{rows.log.path}: has no column threshold, which the scenario's sensor moves. Add "
                'the threshold of each row, or set sensor.kind = "fixed".'
            )
        return planned
    header = rows.names["threshold"]
    if not steered.any() and not is_numeric_dtype(rows.log.frame[header]):
        warnings.append(
            f"The column {header} is not all numbers, so the scenario's threshold is used."
        )
        return planned
    logged = rows.numbers("threshold", needed=steered)
    thresholds = np.where(np.isnan(logged), planned, logged)
    unplanned = ~np.array([sensor.steered for sensor in system.sensors])[sensors]
    if not np.allclose(thresholds[unplanned], planned[unplanned], rtol=1e-5, atol=1e-8):
        warnings.append(
            f"The log's column {header} differs from the scenario's threshold, and is used."
        )
    return thresholds


def _with_thresholds(
    system: System, sensors: Integers, thresholds: Floats, planned: Floats
) -> System:
    """The system with the log's thresholds, from which the estimator takes its scale."""
    models = list(system.setup.sensors)
    for index, model in enumerate(models):
        own = thresholds[sensors == index]
        if not model.steered and not np.allclose(own, planned[sensors == index], rtol=1e-5, atol=0):
            first, moves = float(own[0]), bool(np.ptp(own))
            models[index] = replace(model, threshold=first, signal=None, steered=moves)
    if models == list(system.setup.sensors):
        return system
    return replace(system, setup=replace(system.setup, sensors=tuple(models)))


def _system_for(
    rows: Rows, source: Path, tables: dict[str, Any], regressors: Floats, probed: bool
) -> tuple[System, list[str]]:
    """The scenario's system, and warnings about what had to be assumed.

    What only a simulation needs may be left out: the log stands in.
    """
    plant, size = tables.get("plant", {}), regressors.shape[1]
    swept = {axis.partition(".")[0] for axis in tables["sweep"]}
    stand_ins: dict[str, Any] = {}
    if "plant" not in swept and isinstance(plant, dict) and plant.keys() <= {"noise", "label"}:
        stand_ins = {"plant.theta": [0.0] * size, "steps": len(regressors)}
        if "controller" not in tables:
            level = float(np.sqrt(np.mean(regressors**2)))
            stand_ins["controller"] = {"std": level}
            if _estimator_kind(tables) == "empirical":  # which refuses a random input
                stand_ins["controller"] = {"kind": "pattern", "values": [level]}
    if _estimator_kind(tables) == "robust":  # which checks its intervals as the run ends
        networked = {"sensor", "step"} <= {*rows.names}
        stand_ins["steps"] = int(rows.whole("step", 1).max()) if networked else len(regressors)
    if probed and not {"insertion", "network"} & (tables.keys() | swept):
        stand_ins["insertion"] = {"kind": "periodic"}
    scenario = Scenario._from_file(changed_tables(tables, stand_ins, source), source)
    cells = len(cells_of(scenario)) + len(refused_cells_of(scenario))
    cell = cell_numbered(scenario, rows.cell if cells > 1 else 0, str(source))
    if cell.search:
        raise InputError(
            f"{source}: search: leaves {', '.join(cell.search.ranges)} open, and a log was made "
            "with one value of each. Give those values in the place of [search]."
        )
    system = cell.system
    if system.dynamics:
        raise InputError(
            f"{source}: estimates a state, and identify fits a θ. Give a scenario without a state."
        )
    if system.setup.size != size:
        held = (
            f"--inputs and --order make {size} terms" if rows.inputs else f"has {size} phi columns"
        )
        raise InputError(
            f"{rows.log.path}: {held}, but θ in {source} has {system.setup.size} "
            "parameters. Give the scenario that fits the log."
        )
    if system.rates_source == "probes" and not probed:
        raise InputError(
            f'{rows.log.path}: holds no probes, but estimator.rates in {source} is "probes". Add '
            "the columns probe_sent and probe_received, or set rates = { p = …, q = … }."
        )
    if system.rates_source == "known" and not all(one.rates for one in system.setup.sensors):
        raise InputError(
            f'{source}: estimator.rates is "known", but they vary and a log does not hold them. '
            'Use "probes" or { p = …, q = … }.'
        )
    warnings = []
    if cells > 1 and not rows.chosen:
        warnings.append(
            f"{source} has {cells:,} cells, and the first was used ({cell.label}). "
            "Choose one with --cell."
        )
    given = tables.get("estimator")
    stated = "estimator" in swept or (isinstance(given, dict) and "rates" in given)
    if system.rates_source == "ignored" and not (stated or probed):
        warnings.append(
            "The log has no probes, so every bit is trusted. If bits may have been flipped, set "
            'estimator.rates to "fitted" or { p = …, q = … }.'
        )
    return system, warnings


def _estimator_kind(tables: dict[str, Any]) -> Any:
    given = tables.get("estimator")
    return fold(given.get("kind") if isinstance(given, dict) else given)


def _cautions(regressors: Floats, bits: Bits, estimate: dict[str, float]) -> list[str]:
    regressors, bits = regressors[bits != NO_BIT], bits[bits != NO_BIT]
    if not len(bits):
        return [identifiability.ALL_MISSING]
    warnings = []
    if np.ptp(bits) == 0:
        warnings.append(identifiability.ALL_ALIKE)
    elif bits.max() == 1 and identifiability.is_separated(regressors, bits):
        warnings.append(
            f"{identifiability.SEPARATED} The length given, and any standard errors, come from the "
            "estimator's settings and not from the log."
        )
    elif any(np.isinf(estimate[f"theta_{i + 1}_se"]) for i in range(regressors.shape[1])):
        warnings.append(f"In this log {UNDETERMINED}")
    if Axes(regressors).rank < regressors.shape[1]:
        warnings.append(identifiability.COLLINEAR)
    rates = (estimate.get(name, np.nan) for name in ("p_hat", "q_hat", "p_hat_se", "q_hat_se"))
    if is_blind(*rates):
        warnings.append(identifiability.BLIND)
    deviation, error = (estimate.get(name, 0) for name in FITTED_NOISE)
    if np.isnan(deviation) or scaling.is_vague(deviation, error):
        warnings.append(f"The {scaling.NOT_IDENTIFIED}")
    return warnings
