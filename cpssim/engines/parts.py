"""The parts of one run, fresh and prepared, as both engines start from them."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from cpssim.attackers.base import Insider
from cpssim.compiler.jit import kernel, natural
from cpssim.compiler.reach import is_ours
from cpssim.engines.draws import NoiseDraws, Timetable, first_regressor, prepared
from cpssim.engines.faults import USER_FAULTS, blame, estimate_of, is_finite
from cpssim.engines.route_draws import RouteDraws
from cpssim.engines.streams import Source, stream
from cpssim.numerics.arrays import Floats
from cpssim.part import BuiltIn, Role
from cpssim.scenario.parts import attributes_of
from cpssim.scenario.system import System

_NO_COVARIANCE = np.zeros((0, 0))


class Parts:
    def __init__(self, system: System, run: int) -> None:
        self.system, self.run = system, run
        setup, sensors = system.setup, range(len(system.sensors))
        self.plant = prepared(system.plant, setup, run)
        self.estimator = prepared(system.estimator, setup, run)
        self.detectors = [prepared(part, setup, run) for part in system.detectors]
        self.controller = prepared(system.controller, setup, run)
        self.controller_rng = stream(system.seed, run, Source.INPUT)
        self.first_regressor = first_regressor(system, run)
        self.noises = [NoiseDraws(system, run, sensor) for sensor in sensors]
        self.routes = [RouteDraws(system, run, sensor) for sensor in sensors]
        taps = (tap for route in self.routes for hop in route.hops for tap in hop.taps)
        self.taps = [tap for tap in taps if not tap.drawn_ahead]
        """The attackers that decide bit by bit."""
        self._checked: tuple[Any, ...] = _NO_COVARIANCE, None, None

    def look_ahead(self, table: Timetable) -> None:
        """Show the built-in kinds the steps of a block, and those that delays bring into play."""
        system = self.system
        margin = system.transit + system.downlink.uplink_delay
        first, last = int(table.steps[0]), int(table.steps[-1])
        steps = range(max(first - margin, 1), min(last + margin, system.steps + 1) + 1)
        attackers = [tap.attacker for tap in self.taps]
        for part in (self.plant, self.estimator, self.controller, *self.detectors, *attackers):
            try:
                for role in [part] if is_ours(type(part)) else _roles_within(part, set()):
                    if isinstance(role, Insider):
                        role.truth = system.truth
                    if isinstance(role, BuiltIn):
                        role.look_ahead(steps)
            except USER_FAULTS as error:
                raise blame(part, self.run, (first, last), error) from error

    def estimate(self, step: int) -> Floats:
        """θ̂, checked. Arrays that were checked before can only have stopped being finite."""
        estimator, (theta, covariance, as_matrix) = self.estimator, self._checked
        try:
            same = getattr(estimator, "theta", None) is theta
            if same and estimator.theta_covariance is covariance and is_finite(theta, as_matrix):
                return theta
            theta, covariance = (
                estimate_of(estimator, self.system.setup.size),
                estimator.theta_covariance,
            )
            as_matrix = _NO_COVARIANCE if covariance is None else np.require(covariance, float, "C")
        except USER_FAULTS as error:
            raise blame(estimator, self.run, step, error) from error
        self._checked = theta, None if covariance is None else as_matrix, as_matrix
        return theta


def _roles_within(part: Role, seen: set[int]) -> Iterator[Role]:
    """A part, and the parts that it holds."""
    seen.add(id(part))
    yield part
    held: Any = attributes_of(part) if hasattr(part, "__slots__") else vars(part)
    for value in list(held.values()):
        several = value.values() if type(value) is dict else value
        for item in several if type(value) in (tuple, list, dict) else (value,):
            if isinstance(item, Role) and id(item) not in seen:
                yield from _roles_within(item, seen)


@kernel
def shift_regressor(earlier: Floats, later: Floats, order: int, inputs: int) -> None:
    """Store in `later` every lag aged by a step, with 0 in the place of each new input."""
    for source in range(inputs):
        first = natural(source * order)
        later[first] = 0.0
        for lag in range(order - 1):
            later[natural(first + lag + 1)] = earlier[natural(first + lag)]
    if len(later) > order * inputs:
        later[-1] = 1.0  # the offset's
