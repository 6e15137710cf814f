"""The plant, at the far end of the secure uplink."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from cpssim.engines.events.channel import Channel
from cpssim.engines.events.world import World, each
from cpssim.engines.faults import USER_FAULTS, BadAnswer, as_number, as_numbers, blame
from cpssim.engines.record import OUTPUT, THRESHOLD, mark_step, score_step
from cpssim.numerics.arrays import Floats
from cpssim.plants.own import Placement


class Plant:
    """It acts when an input reaches it."""

    def __init__(
        self, world: World, sensors: list[Channel[float]], on_block: Callable[[int], None]
    ) -> None:
        self._world, self._sensors = world, list(enumerate(sensors))
        self._steps = _steps_of(world, on_block)
        self._placement = world.system.placement

    def apply(self, regressor: Floats, thresholds: list[float]) -> None:
        """Take φ_k at time k, and send each sensor its noisy output, to arrive at time k + 1."""
        world, drawn = self._world, next(self._steps, None)
        world.regressor, world.thresholds = regressor, thresholds
        parts, record = world.parts, world.record
        if drawn is None:  # the run is over, but for a disguised pair's last slot
            return
        step, truth, target, noise = drawn
        shown = regressor[self._placement.terms] if self._placement else regressor.copy()
        try:
            clean = as_number(parts.plant.output(step, shown), "its output")
            if self._placement:
                truth = _present_truth(parts.plant, self._placement, parts.truth)
        except USER_FAULTS as error:
            raise blame(parts.plant, world.run, step, error) from error
        score_step(record.totals, regressor, parts.estimate(step), truth, clean + noise[0], target)
        if step in world.rows:
            mark_step(record, world.rows[step], regressor, truth, target)
            record.sensors[world.rows[step], :, OUTPUT] = np.add(clean, noise)
            record.sensors[world.rows[step], :, THRESHOLD] = thresholds
        for number, sensor in self._sensors:
            sensor.send(clean + noise[number])


def _present_truth(plant: Any, placement: Placement, table: Any) -> Floats:
    """Store the θ that a user's plant holds now in the one row of `table`."""
    truth: Floats = table[0]
    theta = np.ravel(plant.theta)
    if len(theta) != len(placement.terms):
        raise BadAnswer(f"its theta must stay {len(placement.terms)} numbers long")
    if theta.dtype != float or not math.isfinite(sum(theta.tolist())):
        theta = as_numbers(theta, len(theta), "its theta")
    truth[placement.terms] = theta
    if placement.offset_apart:
        truth[-1] = as_number(plant.offset, "its offset")
    return truth


def _steps_of(world: World, on_block: Callable[[int], None]) -> Iterator[tuple[Any, ...]]:
    """Each step with its true θ, its y*, and the noise of each sensor."""
    for table in world.timetables():
        steps = table.steps.tolist()
        noises = zip(*(draws.block(table).tolist() for draws in world.parts.noises), strict=True)
        truths, targets = each(table.truth, len(steps)), each(table.target, len(steps))
        yield from zip(steps, truths, targets, noises, strict=True)
        on_block(len(steps))
