"""The inputs, thresholds and states of recent steps. The centre and the plant each keep one."""

from typing import Any

import numpy as np

from cpssim.compiler.jit import kernel, natural
from cpssim.numerics.arrays import Floats
from cpssim.scenario.system import System
from cpssim.sensors.words import WORD_FIELDS

SPACINGS, PREDICTIONS = 1, 2
"""Blocks of `History.thresholds`, each with a column for every sensor."""


def ring_mask(steps: int) -> Any:
    """For a ring buffer of more than so many steps, in which step k has the row k & mask.

    It is unsigned, so that compiled code need not check the row for a sign.
    """
    return np.uint32((1 << steps.bit_length()) - 1)


class History:
    """Ring buffers with a row a step, long enough for a step's last bit to arrive."""

    indexed, shape = ("ring_mask", "present"), ("input_count", "coded")

    def __init__(self, system: System, first_regressor: Floats, lead: int = 0) -> None:
        """`lead` is how many steps ahead of the plant it is written."""
        self.ring_mask = ring_mask(system.transit + min(lead, system.steps))
        self.order, length = system.setup.order, int(self.ring_mask) + 1
        self.regressors = np.empty((length, system.setup.size))
        self.regressors[0] = first_regressor
        self.inputs = np.empty((length, system.setup.inputs))
        self.input_count, self.sensor_count = system.setup.inputs, len(system.sensors)
        self.thresholds = np.empty((length, len(system.first_thresholds)))
        """Each sensor's; and in a coded system then their spacings, and the predicted outputs."""
        self.thresholds[:] = system.first_thresholds
        self.coded, self.present = int(system.is_coded), np.zeros(1, WORD_FIELDS)
        """Of the reading or the message that a coded system's node is showing to a part."""
        self.states = np.full((length, system.states), np.nan)
        """The plant's, or at the centre their estimates. The row of step 0 stays NaN at first."""

    def regressor_at(self, step: int) -> Floats:
        return self.regressors[step & self.ring_mask]

    def threshold(self, sensor: int, step: int) -> float:
        return self.thresholds[step & self.ring_mask][sensor]  # type: ignore[no-any-return]

    def spacing(self, sensor: int, step: int) -> float:
        return self.threshold(SPACINGS * self.sensor_count + sensor, step)

    def prediction(self, sensor: int, step: int) -> float:
        return self.threshold(PREDICTIONS * self.sensor_count + sensor, step)

    def advance(self, step: int) -> None:
        """Make φ_k from φ_{k−1}, with 0 in the place of each input."""
        regressors, mask = self.regressors, self.ring_mask
        earlier, later = regressors[(step - 1) & mask], regressors[step & mask]
        _shift(earlier, later, self.order, self.input_count)

    def set_input(self, step: int, source: int, value: float) -> None:
        row = step & self.ring_mask
        self.inputs[row][source] = self.regressors[row][source * self.order] = value


@kernel
def _shift(earlier: Floats, later: Floats, order: int, inputs: int) -> None:
    """Age each input's lags by a step. The offset's 1, if there is one, stays last."""
    later[natural(len(later) - 1)] = 1.0
    for source in range(inputs):
        first = natural(source * order)
        later[first] = 0.0
        for lag in range(order - 1):
            later[natural(first + lag + 1)] = earlier[natural(first + lag)]
