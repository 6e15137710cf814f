"""Running a scenario's estimator over recorded bits."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from warnings import catch_warnings

import numpy as np
from pandas.api.types import is_numeric_dtype

from cpssim import limits
from cpssim.compiler.refusals import Refusal
from cpssim.engines.faults import USER_FAULTS, as_numbers, blame, refuse_void
from cpssim.engines.preparation import prepared
from cpssim.engines.streams import Source
from cpssim.errors import CpssimWarning, InputError
from cpssim.estimators import determination, scaling
from cpssim.estimators.likelihood import Likelihood
from cpssim.estimators.maximum import Axes
from cpssim.estimators.replay import recording_of, replay
from cpssim.keys.settings import fold
from cpssim.logs import Log
from cpssim.numerics.arrays import NO_BIT, Bits, Flags, Floats, Integers
from cpssim.scenario.loading import read_tables
from cpssim.scenario.model import Scenario, cells_of, changed_tables
from cpssim.scenario.system import System
from cpssim.studies.results.rows import FITTED_NOISE, estimate_columns, route_columns
from cpssim.studies.statistics.diagnosis import is_blind

_EXPECTED = "phi_1, phi_2, …, bit_received, and for probes probe_sent and probe_received"


@dataclass
class Identification:
    estimate: dict[str, float]
    """theta_1…, p_hat and q_hat, and their standard errors, named as in runs.csv."""
    steps: int
    scenario: dict[str, Any]
    warnings: list[str]

    def vector(self, suffix: str = "") -> list[float]:
        pattern = re.compile(rf"theta_\d+{suffix}")
        return [value for name, value in self.estimate.items() if pattern.fullmatch(name)]


class _Rows:
    """The rows of a log that belong to one cell."""

    def __init__(self, log: Log, cell: int | None) -> None:
        self.log = log
        self.names = {_plain_name(name): name for name in log.frame.columns}
        self.kept = np.ones(len(log.frame), bool)
        self.cell, self.chosen = cell or 0, cell is not None or "cell" in self.names
        if "cell" in self.names:
            cells = self.whole("cell", 0)
            if cell is None and len(set(cells.tolist())) > 1:
                raise InputError(f"{log.path}: holds several cells. Choose one with --cell.")
            self.cell = int(cells[0]) if cell is None else cell
            self.kept = cells == self.cell
        if not self.kept.any():
            raise InputError(f"{log.path}: has no rows of cell {cell}. Choose another --cell.")

    def refuse(self, bad: np.ndarray, problem: str) -> None:
        if bad.any():
            line = self.log.lines[self.kept][bad.argmax()]
            raise InputError(f"{self.log.path}: line {line}: {problem}")

    def header(self, name: str) -> str:
        cure = f"Add it, or rename the column that holds it. A log needs {_EXPECTED}."
        return self.log.column(self.names.get(name, name), cure)

    def numbers(self, name: str, needed: Flags | bool = True) -> Floats:
        values = self.log.numbers(self.header(name))[self.kept]
        if unread := self.log.unread(self.header(name), np.flatnonzero(self.kept)):
            raise unread
        self.refuse(
            np.isnan(values) & needed, f"{name} has no value. Fill it in, or delete the row."
        )
        too_large = f"{name} exceeds {limits.MAGNITUDE:g}. Use other units, or --missing."
        self.refuse(np.abs(values) > limits.MAGNITUDE, too_large)
        return values

    def whole(self, name: str, least: int) -> np.ndarray:
        values = self.numbers(name)
        self.refuse((values % 1 != 0) | (values < least), f"{name} must be whole, from {least}.")
        return values.astype(np.int64)

    def bits(self, name: str) -> Bits:
        flags = self.log.flags(self.header(name))[self.kept]
        return np.nan_to_num(flags, nan=NO_BIT).astype(np.int8)

    def varies(self, name: str) -> bool:
        return name in self.names and self.log.frame[self.names[name]][self.kept].nunique() > 1

    def regressors(self) -> Floats:
        count = sum(bool(re.fullmatch(r"phi_\d+", name)) for name in self.names)
        if "phi_0" in self.names:
            raise InputError(f"{self.log.path}: has a column phi_0. Number them from phi_1.")
        if not count:
            raise InputError(f"{self.log.path}: has no column phi_1. A log needs {_EXPECTED}.")
        return np.column_stack([self.numbers(f"phi_{i + 1}") for i in range(count)])


def _plain_name(header: str) -> str:
    """A header in our spelling, so that 'Probe sent' and 'PHI1 (V)' are not passed over."""
    words = re.findall(r"[^\W\d_]+|\d+", re.sub(r"[(\[].*", "", header).casefold())
    return re.sub(r"^(probe|bit)(sent|received)$", r"\1_\2", "_".join(words))


def identify(log: Log, source: Path, changes: dict[str, Any], cell: int | None) -> Identification:
    rows = _Rows(log, cell)
    regressors, bits = rows.regressors(), rows.bits("bit_received")
    sent = received = np.full(len(bits), NO_BIT, np.int8)
    if rows.names.keys() & {"probe_sent", "probe_received"}:
        sent, received = rows.bits("probe_sent"), rows.bits("probe_received")
        stray = (sent == NO_BIT) & (received != NO_BIT)
        rows.refuse(stray, "probe_received has no probe_sent beside it. Fill that in.")
    tables = changed_tables(read_tables(source), changes, source)
    system, warnings = _system_for(rows, source, tables, regressors, bool((sent != NO_BIT).any()))

    sensors = np.zeros(len(bits), np.int64)
    steps = np.arange(1, len(bits) + 1)
    if len(system.sensors) > 1:
        sensors, steps = rows.whole("sensor", 1) - 1, rows.whole("step", 1)
        rows.refuse(sensors >= len(system.sensors), f"{source} has no such sensor. Check it.")
    elif rows.varies("sensor"):
        raise InputError(
            f"{log.path}: holds the bits of several sensors, but {source} has one. Give the "
            "scenario that has their [network], or keep the rows of one sensor."
        )
    # Rows are taken as they come, but a signal varies with the log's own steps.
    steady = all(one.noise.steady_scale and not one.signal for one in system.setup.sensors)
    times = rows.whole("step", 1) if "step" in rows.names and not steady else steps
    scales, planned = np.empty((2, len(bits)))
    for index, sensor in enumerate(system.setup.sensors):
        scales[sensors == index] = sensor.noise.scales(times[sensors == index])
        planned[sensors == index] = sensor.planned.at(times[sensors == index])
    thresholds = _thresholds(rows, system, sensors, planned, bits != NO_BIT, warnings)
    system = _with_thresholds(system, sensors, thresholds, planned)
    probes = {"probes_sent": sent, "probes_received": received}
    recording = recording_of(
        regressors,
        bits,
        steps=steps,
        scales=scales,
        thresholds=thresholds,
        sensors=sensors,
        **probes,
    )
    estimator = prepared(system, system.estimator, 0, Source.OWN_ESTIMATOR)
    try:
        with catch_warnings(record=True, action="default", category=CpssimWarning) as raised:
            replay(estimator, recording)
        as_numbers(estimator.theta, system.setup.size, "its theta")
        refuse_void(estimator)
    except Refusal as refusal:
        raise refusal.as_error(type(estimator).__name__) from None
    except InputError:
        raise
    except USER_FAULTS as error:
        raise blame(estimator, 0, (1, int(steps.max())), error) from error

    counts, probed = np.zeros((len(system.sensors), 2, 3), int), sent != NO_BIT
    np.add.at(counts, (sensors[probed], sent[probed], received[probed]), 1)
    estimate = estimate_columns(estimator, system.setup) | route_columns(estimator, counts)
    if len(system.sensors) > 1:
        estimate = {
            name: v for name, v in estimate.items() if not re.fullmatch(r"._hat(_se)?", name)
        }
    warnings += [str(warning.message) for warning in raised]
    if not isinstance(estimator, Likelihood):  # which has judged the log by itself
        warnings += _cautions(regressors, bits, estimate)
    return Identification(estimate, int(steps.max()), system.to_table(), warnings)


def _thresholds(
    rows: _Rows,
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
    """The estimator takes its scale from the thresholds, and must know whether they move."""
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
    rows: _Rows, source: Path, tables: dict[str, Any], regressors: Floats, probed: bool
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
    cells = cells_of(Scenario._from_file(changed_tables(tables, stand_ins, source), source))
    if len(cells) > 1 and rows.cell >= len(cells):
        raise InputError(f"{source}: has no cell {rows.cell}. Its cells are 0 to {len(cells) - 1}.")
    cell = cells[rows.cell if len(cells) > 1 else 0]
    if cell.search:
        raise InputError(
            f"{source}: search: leaves {', '.join(cell.search.ranges)} open, and a log was made "
            "with one value of each. Give those values in the place of [search]."
        )
    system = cell.system
    if system.setup.size != size:
        raise InputError(
            f"{rows.log.path}: has {size} phi columns, but θ in {source} has {system.setup.size} "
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
    if len(cells) > 1 and not rows.chosen:
        warnings.append(
            f"{source} has {len(cells):,} cells, and the first was used ({cells[0].label}). "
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
        return [determination.ALL_MISSING]
    warnings = []
    if np.ptp(bits) == 0:
        warnings.append(determination.ALL_ALIKE)
    elif determination.is_separated(regressors, bits):
        warnings.append(
            f"{determination.SEPARATED} The length given, and any standard errors, come from the "
            "estimator's settings and not from the log."
        )
    if Axes(regressors).rank < regressors.shape[1]:
        warnings.append(determination.COLLINEAR)
    rates = (estimate.get(name, np.nan) for name in ("p_hat", "q_hat", "p_hat_se", "q_hat_se"))
    if is_blind(*rates):
        warnings.append(determination.BLIND)
    deviation, error = (estimate.get(name, 0) for name in FITTED_NOISE)
    if np.isnan(deviation) or scaling.is_vague(deviation, error):
        warnings.append(f"The {scaling.NOT_IDENTIFIED}")
    return warnings
