"""The plant, at the far end of the secure uplink."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from cpssim.engines.events.channel import Channel
from cpssim.engines.events.world import World, each
from cpssim.engines.faults import USER_FAULTS, as_number, blame
from cpssim.engines.record import OUTPUT, mark_step, score_step
from cpssim.numerics.arrays import Floats


class Plant:
    """It acts when an input reaches it."""

    def __init__(
        self, world: World, sensors: list[Channel[float]], on_block: Callable[[int], None]
    ) -> None:
        self._world, self._sensors = world, list(enumerate(sensors))
        self._steps = _steps_of(world, on_block)
        self._is_shown_all = world.system.plant_width == world.system.setup.size

    def apply(self, regressor: Floats) -> None:
        """Take φ_k at time k, and send each sensor its noisy output, to arrive at time k + 1."""
        world, drawn = self._world, next(self._steps, None)
        world.regressor, parts, record = regressor, world.parts, world.record
        if drawn is None:  # the run is over, but for a disguised pair's last slot
            return
        step, truth, target, noise = drawn
        shown = regressor if self._is_shown_all else regressor[: world.system.plant_width]
        try:
            clean = as_number(parts.plant.output(step, shown.copy()), "its output")
        except USER_FAULTS as error:
            raise blame(parts.plant, world.run, step, error) from error
        score_step(record.totals, regressor, parts.estimate(step), truth, clean + noise[0], target)
        if step in world.rows:
            mark_step(record, world.rows[step], regressor, truth, target)
            record.sensors[world.rows[step], :, OUTPUT] = np.add(clean, noise)
        for number, sensor in self._sensors:
            sensor.send(clean + noise[number])


def _steps_of(world: World, on_block: Callable[[int], None]) -> Iterator[tuple[Any, ...]]:
    """Each step with its true θ, its y*, and the noise of each sensor."""
    for table in world.timetables():
        steps = table.steps.tolist()
        noises = zip(*(draws.block(table).tolist() for draws in world.parts.noises), strict=True)
        truths, targets = each(table.truth, len(steps)), each(table.target, len(steps))
        yield from zip(steps, truths, targets, noises, strict=True)
        on_block(len(steps))
