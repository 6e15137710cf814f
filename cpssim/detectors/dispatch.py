"""The one entry through which both engines reach the detectors' formulas."""

import math

from cpssim.compiler.jit import kernel
from cpssim.compiler.jit_linking import inner, separate
from cpssim.detectors.base import CHANGE, CONSISTENCY, PLUG_IN, DetectorBank
from cpssim.detectors.blinding import is_blind
from cpssim.detectors.change import rates_moved
from cpssim.detectors.coins import pooled
from cpssim.detectors.consistency import is_inconsistent
from cpssim.detectors.splits import NOW, SPACING, keep_split
from cpssim.numerics.arrays import NO_BIT, Floats


@kernel
def watch(
    bank: DetectorBank,
    sensor: int,
    step: int,
    regressor: Floats,
    sent: int,
    bit: int,
    scale: float,
    theta: Floats,
) -> None:
    """Show a bit to each built-in detector that is still silent, and note the alarms.

    `sent` is a probe's value, or NO_BIT for a measurement. The estimate predates the bit.
    """
    _show(bank, sensor, step, regressor, sent, bit, scale, theta)


@separate
def _show(
    bank: DetectorBank,
    sensor: int,
    step: int,
    regressor: Floats,
    sent: int,
    bit: int,
    scale: float,
    theta: Floats,
) -> None:
    for index, kind in enumerate(bank.kinds):
        if bank.alarms[index] or kind == PLUG_IN:
            continue
        if kind == CONSISTENCY:
            alarmed = is_inconsistent(bank, index, sensor, regressor, sent, bit, scale, theta)
        else:
            alarmed = sent != NO_BIT and _take_probe(bank, index, sensor, sent, bit)
        if alarmed:
            bank.alarms[index] = step


@inner
def _take_probe(bank: DetectorBank, index: int, sensor: int, sent: int, bit: int) -> bool:
    """Count a probe for `change` or `blinding`, and test at each split."""
    state, tallies = bank.watches[index, sensor], bank.tallies[index, sensor]
    seeks_change = bank.kinds[index] == CHANGE
    if seeks_change:
        sent, bit = pooled(bank.sensing, sensor, sent, bit)
    tallies[NOW, sent, bit] += 1
    state["seen"] += 1
    if state["seen"] % SPACING:
        return False
    limit = state["limit"] + math.log(state["trials"])
    if rates_moved(tallies, limit) if seeks_change else is_blind(tallies, state["margin"], limit):
        return True
    keep_split(tallies, state["seen"] // SPACING)
    return False
