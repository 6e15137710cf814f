"""The compiled engine's loop: the feedback path of one sensor and one link."""

import math
from typing import NamedTuple

import numpy as np

from cpssim.compiler.jit import integer, kernel
from cpssim.compiler.jit_linking import inner
from cpssim.controllers.base import OPEN_LOOP, Law
from cpssim.controllers.dispatch import apply_law, hold_inputs
from cpssim.detectors.base import DetectorBank
from cpssim.detectors.dispatch import watch
from cpssim.engines import record as columns
from cpssim.engines.record import Record, mark_estimate, mark_step, score_step
from cpssim.estimators.dispatch import observe
from cpssim.estimators.state import GRADIENT, EstimatorState
from cpssim.numerics.arrays import NO_BIT, Bits, Flags, Floats, Integers
from cpssim.numerics.linalg import copy
from cpssim.plants.base import Dynamics, plant_output, shift_regressor
from cpssim.sensors.threshold import sense

TALLIES = 32


class Loop(NamedTuple):
    """What lasts from one block to the next."""

    order: int
    threshold: float
    safe_input: float
    """NaN if there is none."""
    regressor: Floats
    covariance: Floats
    """That of θ̂, or empty."""
    seen_theta: Floats
    """The estimate that the controller sees: under a disguise a copy, one step old."""
    seen_covariance: Floats
    tally: Integers
    """TALLIES counts of the bits of a block, by category, mask, value and fate."""


class Block(NamedTuple):
    first_step: int
    first_row: int
    drive: Floats
    target: Floats
    truth: Floats
    noise: Floats
    scales: Floats
    probes: Bits
    probe_first: Flags
    mask: Bits
    fates: Bits
    known: Floats


@kernel
def advance(
    loop: Loop,
    block: Block,
    plant: Dynamics,
    law: Law,
    estimator: EstimatorState,
    detectors: DetectorBank,
    record: Record,
) -> int:
    """Run a block of steps, and return the record's next row.

    The three calls are alike. Each is inlined, and the compiler then strips out what the conditions
    above it exclude, which takes a third off the time of the commonest studies.
    """
    if not _is_plain(loop, block, plant, law, estimator, detectors):
        return _steps(loop, block, plant, law, estimator, detectors, record)
    if estimator.kind == GRADIENT:
        return _steps(loop, block, plant, law, estimator, detectors, record)
    return _steps(loop, block, plant, law, estimator, detectors, record)


@inner
def _is_plain(
    loop: Loop,
    block: Block,
    plant: Dynamics,
    law: Law,
    estimator: EstimatorState,
    detectors: DetectorBank,
) -> bool:
    """Whether this is a steady open loop of order two, with no disguise and no detector."""
    return (
        plant.finite
        and law.kind == OPEN_LOOP
        and 0 == len(detectors.kinds) == len(detectors.alarms) == len(block.mask)
        and 0 == len(block.target) == block.known.shape[1]
        and 1 == block.drive.shape[1] == len(block.truth) == len(block.scales)
        and 2 == loop.order == len(loop.regressor) == len(estimator.theta) == block.truth.shape[1]
        and 2 == estimator.covariance.shape[0] == estimator.covariance.shape[1]
        and len(estimator.routes) == 1
    )


@inner
def _steps(
    loop: Loop,
    block: Block,
    plant: Dynamics,
    law: Law,
    estimator: EstimatorState,
    detectors: DetectorBank,
    record: Record,
) -> int:
    regressor, row, masked = loop.regressor, block.first_row, len(block.mask) > 0
    for i in range(len(block.noise)):
        step = block.first_step + i
        target = block.target[i] if len(block.target) else math.nan
        truth = block.truth[min(i, len(block.truth) - 1)]
        _control(loop, law, block.drive[i], target, detectors.alarms, step - 1 - masked)
        output = plant_output(plant, truth, regressor, loop.order) + block.noise[i]
        score_step(record.totals, regressor, loop.seen_theta, truth, output, target)
        if masked:
            _publish(loop, estimator.theta)

        probe, bit = integer(block.probes[i]), sense(output, loop.threshold)
        probe_slot = 2 * i + (masked and not block.probe_first[i])
        probe_received = _transmit(block, probe_slot, probe, loop.tally, integer(columns.PROBES))
        received = _transmit(block, probe_slot ^ 1, bit, loop.tally, integer(columns.MEASUREMENTS))
        if probe != NO_BIT and probe_received != NO_BIT:
            _receive(loop, block, i, probe, probe_received, estimator, detectors)
        if received != NO_BIT:
            _receive(loop, block, i, integer(NO_BIT), received, estimator, detectors)

        if step == record.marks[np.uint64(row)]:
            mark_step(record, row, regressor, target)
            mark_estimate(record, row, estimator.theta, truth)
            route, seen = estimator.routes[0], record.sensors[row, 0]
            seen[columns.OUTPUT] = output
            seen[columns.PROBE_SENT], seen[columns.PROBE_RECEIVED] = probe, probe_received
            seen[columns.BIT_SENT], seen[columns.BIT_RECEIVED] = bit, received
            seen[columns.P_HAT], seen[columns.Q_HAT] = route["p"], route["q"]
            row += 1
    _count_traffic(loop.tally, record)
    return row


@inner
def _control(
    loop: Loop, law: Law, drive: Floats, target: float, alarms: Integers, last_decoded: int
) -> None:
    regressor, order = loop.regressor, loop.order
    shift_regressor(regressor, order, len(drive))
    apply_law(law, drive, target, regressor, order, loop.seen_theta, loop.seen_covariance)
    for i in range(len(alarms)):
        if 0 < alarms[i] <= last_decoded and not math.isnan(loop.safe_input):
            hold_inputs(regressor, order, len(drive), loop.safe_input)


@inner
def _publish(loop: Loop, theta: Floats) -> None:
    copy(theta, loop.seen_theta)
    for i in range(len(loop.covariance)):
        copy(loop.covariance[i], loop.seen_covariance[i])


@inner
def _transmit(block: Block, slot: int, bit: int, tally: Integers, category: int) -> int:
    """The unmasked bit that the centre gets, or NO_BIT. Unsigned indices need no wrapping."""
    if bit == NO_BIT:
        return NO_BIT
    mask = int(block.mask[slot]) if len(block.mask) else 0
    fate = int(block.fates[np.uint64(bit ^ mask), np.uint64(slot)])
    tally[np.uint64(16 * category + 8 * mask + 4 * bit + (fate & 3))] += 1
    return _unmasked(fate, mask)


@inner
def _unmasked(fate: int, mask: int) -> int:
    return NO_BIT if fate == NO_BIT else fate ^ mask


@inner
def _count_traffic(tally: Integers, record: Record) -> None:
    """Move the tally, which is cheaper to keep, into the record's two tables."""
    for place in range(TALLIES):
        category, mask, bit = place >> 4, place >> 3 & 1, place >> 2 & 1
        fate = NO_BIT if place & 2 else place & 1
        record.carried[0, bit ^ mask, fate] += tally[place]
        record.delivered[0, category, bit, _unmasked(fate, mask)] += tally[place]
        tally[place] = 0


@inner
def _receive(
    loop: Loop,
    block: Block,
    i: int,
    sent: int,
    bit: int,
    estimator: EstimatorState,
    detectors: DetectorBank,
) -> None:
    sensor, step = integer(0), block.first_step + i
    regressor, scale = loop.regressor, block.scales[min(i, len(block.scales) - 1)]
    if block.known.shape[1] and sent == NO_BIT:
        estimator.routes[0]["p"], estimator.routes[0]["q"] = block.known[0, i], block.known[1, i]
    if len(detectors.kinds):
        watch(detectors, sensor, step, regressor, sent, bit, scale, estimator.theta)
    observe(estimator, sensor, step, regressor, sent, bit, scale)
