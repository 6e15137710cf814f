"""Whatever does not depend on the feedback loop, drawn ahead in blocks for both engines."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cpssim.model.faults import USER_FAULTS, as_numbers, blame
from cpssim.model.streams import Source, stream
from cpssim.numerics.arrays import Floats, Integers
from cpssim.scenario.system import System


class Timetable(NamedTuple):
    """What is the same in every run, for one block of steps."""

    steps: Integers
    truth: Floats
    """One row, or a row a step."""
    scales: tuple[Floats, ...]
    """Each sensor's noise scale: one value, or one a step."""
    believed_scales: tuple[Floats, ...]
    """The same, of the noise that the centre believes in."""
    target: Floats
    """y*, a value a step; or a single NaN."""


@functools.lru_cache(maxsize=8)
def timetable(system: System, first: int, count: int) -> Timetable:
    steps = np.arange(first, first + count)
    scales, believed = (
        tuple(one.noise.scale_table(steps) for one in sensors)
        for sensors in (system.true_setup.sensors, system.setup.sensors)
    )
    controller = system.controller.fresh()
    try:
        target = controller.target(steps.copy())
        target = np.full(1, np.nan) if target is None else as_numbers(target, count, "its target")
    except USER_FAULTS as error:
        raise blame(controller, 0, (first, first + count - 1), error) from error
    return Timetable(steps, system.truth(steps), scales, believed, target)


def timetables(system: System, block: int) -> Iterator[Timetable]:
    for first in range(1, system.steps + 1, block):
        yield timetable(system, first, min(block, system.steps + 1 - first))


def first_regressor(system: System, run: int) -> Floats:
    """φ₀: the inputs before step 1, and the offset's 1."""
    setup, past = system.setup, system.controller.shared.past_inputs
    lags = np.zeros((setup.inputs, setup.order))
    if past == "random":
        rng = stream(system.seed, run, Source.PAST_INPUTS)
        lags[:] = system.controller.example.input_scale * rng.standard_normal(lags.shape)
    elif past:
        lags[:, : len(past)] = past
    return np.append(lags, 1.0) if setup.offset else lags.ravel()


class NoiseDraws:
    """What one sensor sees on top of the plant's noiseless output."""

    def __init__(self, system: System, run: int, sensor: int) -> None:
        self._system, self._sensor = system, sensor
        self._noise = system.sensors[sensor].noise
        self._sample = self._noise.sampler(stream(system.seed, run, Source.NOISE, sensor))

    def block(self, table: Timetable) -> Floats:
        """w_k = loc + scale_k·ξ_k. A recording has its noise in it already."""
        if self._system.plays_recording:
            return np.zeros(len(table.steps))
        noise = self._sample(len(table.steps))
        if self._noise.steady_scale != 1:
            noise = noise * table.scales[self._sensor]
        return noise + self._noise.loc if self._noise.loc else noise


class ProcessNoise:
    """w_k = factor·ξ_k, with the draws ξ of the present block, a row a step."""

    def __init__(self, system: System, run: int) -> None:
        assert system.dynamics is not None
        self.factor = system.dynamics.noise_factor
        self._rng = stream(system.seed, run, Source.PROCESS_NOISE)

    def draw(self, table: Timetable) -> None:
        self.first_step = int(table.steps[0])
        self.draws = self._rng.standard_normal((len(table.steps), len(self.factor)))
