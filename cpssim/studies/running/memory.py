"""The memory that a study needs, estimated before it runs, and what this machine has.

The figures for Python's objects are measured, and a test holds the estimates to real peaks.
"""

import math
import sys
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from cpssim.errors import InputError, RunError
from cpssim.model.preparation import prepared
from cpssim.model.streams import Source
from cpssim.model.tables import LEAST_BLOCK
from cpssim.scenario.model import Cell
from cpssim.scenario.parts import Part
from cpssim.scenario.system import System, is_drawn_ahead
from cpssim.studies.results import curves
from cpssim.studies.results.link_rows import LINK_COLUMNS
from cpssim.studies.running.batches import batch_size, traced_steps
from cpssim.studies.search.evaluation import runs_in
from cpssim.studies.search.trial import PLAY_OFF

Needs = Counter[str]
"""Bytes, by their cause."""
Engines = Mapping[int, tuple[str, Any]]

_IN_FLIGHT = "the bits in flight. Shorten the delays, or use fewer sensors or steps"
_ROUTES = "the routes. Use fewer sensors, shorter routes or fewer attackers"
_PARTS = "what its parts remember. Use fewer sensors, a lower order, or attackers that hold less"
_TRACE = "the steps that are traced. Trace fewer, or use fewer sensors or a lower order"
_ROWS = "the table of runs. Ask for fewer runs, or use fewer sensors or a lower order"
_CURVES = "the curves. Sweep fewer values"

_BYTES_A_HOP, _BYTES_A_STREAM = {"compiled": 800, "events": 1400}, 1000
_BYTES_AN_EVENT, _BYTES_A_ROW = 750, 900  # on the events engine
_BYTES_A_BATCH_COLUMN = 200
_COPIES = 3  # of a table, while its batches are joined
_WORTH_MEASURING = 10**7  # sensors × (steps + 1,000 × parameters), below which parts are small
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def machine_memory() -> int:
    """The bytes that a process may use here, swap included, or a container's or shell's limit."""
    limits = [psutil.virtual_memory().total]
    with suppress(OSError, RuntimeError):
        limits[0] += psutil.swap_memory().total
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_bytes()))
    if sys.platform != "win32":
        import resource

        limits += [resource.getrlimit(one)[0] for one in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return int(min(limit for limit in limits if limit > 0))


def runs_that_fit(source: str, cells: Sequence[Cell], engines: Engines, options: Any) -> int:
    """How many runs can be under way at once. Raises InputError if not even one can."""
    results = results_needs(cells, engines, options.trace, options.only is not None)
    run, where = Needs(), ""
    for cell in cells if options.cluster is None else ():  # its workers' memory is not known
        for system in (cell.system, *(cell.search.at_the_ends if cell.search else ())):
            if (needs := run_needs(system, engines[cell.index][0])).total() > run.total():
                run, where = needs, cell.where
    needs, memory = results + run, machine_memory()
    if needs.total() > memory:
        ((cause, _),) = needs.most_common(1)
        raise InputError(
            f"{source}: needs about {needs.total() / 1e9:,.1f} GB of memory, and there are "
            f"{memory / 1e9:,.1f} GB here. Most is for {cause}.{where if cause in run else ''}"
        )
    # Half is left for the workers themselves, and for other programs.
    return max((memory - results.total()) // max(2 * run.total(), 1), 1)


def run_needs(system: System, engine: str) -> Needs:
    """The memory for one run under way, without what a user's class allocates."""
    sensors, size = system.sensors, system.setup.size + system.states
    loads = Counter(link for sensor in sensors for link in sensor.route)
    streams = sum(
        load * (len(link.attackers) + bool(link.loss) + bool(link.jitter))
        for link, load in loads.items()
    )
    drawn_a_step = 9 * len(sensors) + sum(
        load * (16 * bool(link.delay or link.jitter) + 4 * sum(map(is_drawn_ahead, link.attackers)))
        for link, load in loads.items()
    )
    drawn_a_step *= max(sensor.width for sensor in system.setup.sensors)
    held_steps = system.transit + min(system.downlink.uplink_delay, system.steps)
    a_row = 8 * (size + system.setup.inputs + len(sensors) + 1) + len(sensors)
    in_flight = 128 * sum(system.transits)
    if engine == "events":
        bits = [2 if one.masked else 1.5 if one.insertion else 1 for one in sensors]
        events = np.dot(bits, system.transits) + held_steps
        in_flight, a_row = int(_BYTES_AN_EVENT * events), a_row + _BYTES_A_ROW
    in_flight += sum(a_row << steps.bit_length() for steps in (system.transit, held_steps))
    in_flight += drawn_a_step * system.transit
    routes = (
        _BYTES_A_HOP[engine] * loads.total()
        + _BYTES_A_STREAM * streams
        + LEAST_BLOCK * drawn_a_step
    )
    return Needs({_IN_FLIGHT: in_flight, _ROUTES: routes, _PARTS: sum(_parts_bytes(system, loads))})


def _parts_bytes(system: System, loads: Mapping[Any, int]) -> Iterator[int]:
    """For each built-in part, the arrays of one prepared instance, times its instances."""
    size = 1000 * system.setup.size + system.setup.lateness * system.states**2
    if len(system.sensors) * (system.steps + size) < _WORTH_MEASURING:
        return
    for part in (system.estimator, *system.detectors):
        yield _prepared_bytes(system, part, Source.OWN_ESTIMATOR, None)
    for link, load in loads.items():
        for part in link.attackers:
            yield load * _prepared_bytes(system, part, Source.OWN_ATTACKER, 0)


def _prepared_bytes(system: System, part: Part, source: Source, sensor: int | None) -> int:
    if not part.built_in or is_drawn_ahead(part):
        return 0
    try:
        role = prepared(system, part, 0, source, sensor=sensor)
    except RunError as error:  # NumPy names an array that it is refused; the run tells other faults
        refused: Any = error.__cause__
        return math.prod(refused.shape) * refused.dtype.itemsize if hasattr(refused, "shape") else 0
    return _array_bytes(tuple(vars(role).values()))


def _array_bytes(value: Any) -> int:
    if isinstance(value, tuple):
        return sum(map(_array_bytes, value))
    return value.nbytes if isinstance(value, np.ndarray) else 0


def results_needs(cells: Sequence[Cell], engines: Engines, trace: bool, one_run: bool) -> Needs:
    """The memory for the study's tables, each of which is as wide as its widest cell."""
    systems = [cell.system for cell in cells]
    size = max(system.setup.size + 2 * system.states for system in systems)
    columns = 20 + 2 * size + max(map(_network_columns, systems))
    runs = [1 if one_run else system.runs for system in systems]
    batches = sum(
        count // batch_size(cell.system, count, engines[cell.index][0], 1)
        for cell, count in zip(cells, runs, strict=True)
    )
    trial = max((runs_in(cell.search, PLAY_OFF) for cell in cells if cell.search), default=0)
    quantities = len(curves.QUANTITIES) + min(size, curves.CURVED_PARAMETERS)
    points = sum(len(curves.curve_steps(system.steps)) for system in systems)
    sensors = (sensor for one in systems if one.is_coded for sensor in one.setup.sensors)
    coded = max((sensor.levels + 2 * sensor.width + 4 for sensor in sensors), default=0)
    traced = [
        traced_steps(one, trace) * len(one.sensors) * (2 * size + 10 + coded) for one in systems
    ]
    a_column = 8 * _COPIES * max(sum(runs), trial) + _BYTES_A_BATCH_COLUMN * batches
    return Needs(
        {
            _ROWS: columns * a_column,
            _CURVES: 8 * 2 * points * quantities * (len(curves.QUANTILES) + 2),
            _TRACE: 8 * (_COPIES * sum(traced) if trace else max(traced)),
        }
    )


def _network_columns(system: System) -> int:
    links = len(system.downlink.links) if system.downlink.listed_links else 0
    return 4 * len(system.sensors) + len(LINK_COLUMNS) * links
