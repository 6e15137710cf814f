"""The regressor's distribution under an open-loop controller, at steps that stand for a run."""

import math

import numpy as np

from cpssim.controllers.pattern import Pattern
from cpssim.keys.signals import Power
from cpssim.numerics.arrays import Floats, Integers
from cpssim.scenario.system import System
from cpssim.studies.statistics.information import Excitation

_GOLDEN = (math.sqrt(5) - 1) / 2
_LONGEST_PERIOD = 1024  # whose phases are all sampled


def sample_stretches(system: System, ends: Integers) -> tuple[Integers, Floats]:
    """Steps that stand for each stretch, and for how many steps each stands.

    They are spread unevenly, or a periodic noise or threshold could be caught always in one phase.
    Under a pattern they come in whole periods.
    """
    steady = all(
        sensor.noise.steady_scale and sensor.signal is None for sensor in system.true_setup.sensors
    )
    controller, wanted = system.controller.example, 8 if steady else 256
    period = len(controller.values) if isinstance(controller, Pattern) else 1
    if period > _LONGEST_PERIOD:
        period, wanted, steady = 1, _LONGEST_PERIOD, False
    lengths = np.diff(ends, prepend=0)[:, None]
    index = np.arange(math.ceil(wanted / period) * period)
    group, phase = np.divmod(index, period)
    used = np.minimum(lengths, len(index))
    place = (group + (0.5 if steady else group * _GOLDEN % 1)) * (lengths // period)
    offsets = (place * period / len(index)).astype(np.int64) * period + phase
    offsets = np.where(used < lengths, offsets, np.minimum(index, lengths - 1))
    # A stretch's last, broken period counts for its own phases.
    repeats = (lengths - phase + period - 1) // period * period / len(index)
    counts = np.where(used < lengths, repeats, index < used)
    return ends[:, None] - lengths + 1 + offsets, counts


def excitation_of(system: System, steps: Integers, counts: Floats) -> Excitation:
    """The mean and the variance of each entry of φ at `steps`. The entries are independent."""
    setup, controller = system.setup, system.controller.example
    past = system.controller.shared.past_inputs
    sent_at = steps[..., None] - np.arange(setup.order)
    if isinstance(controller, Pattern):
        levels = [column[(sent_at - 1) % len(column)] for column in controller.rows.T]
        deviations = np.zeros(sent_at.shape)
    else:
        levels = [controller.mean] * setup.inputs
        deviations = Power(value=controller.std, decay=controller.decay).at(np.maximum(sent_at, 1))
    given = np.pad([] if past == "random" else past or [], (0, setup.order))
    earlier = given[np.clip(-sent_at, 0, setup.order - 1)]
    deviations = np.where(sent_at > 0, deviations, controller.input_scale * (past == "random"))
    offset = np.ones((*steps.shape, int(setup.offset)))
    return Excitation(
        np.dstack([*(np.where(sent_at > 0, level, earlier) for level in levels), offset]),
        np.dstack([deviations**2] * setup.inputs + [0 * offset]),
        counts,
    )
