"""The parts of one run, fresh and prepared, as both engines start from them."""

from typing import Any

import numpy as np

from cpssim.attackers.base import Insider
from cpssim.attackers.constraints import CONSTRAINT
from cpssim.compiler.reach import is_ours
from cpssim.detectors.loss import Loss
from cpssim.model.draws import NoiseDraws, ProcessNoise, Timetable, first_regressor
from cpssim.model.faults import (
    USER_FAULTS,
    BadAnswer,
    blame,
    estimate_of,
    is_finite,
    refuse_invalid,
)
from cpssim.model.metrics import metrics_of
from cpssim.model.preparation import final_intervals, prepared, roles_within
from cpssim.model.recorder import Outcome, Record, store_estimate
from cpssim.model.route_draws import RouteDraws
from cpssim.model.streams import Source, stream
from cpssim.numerics.arrays import Floats, Integers
from cpssim.part import BuiltIn
from cpssim.scenario.system import System

_NO_COVARIANCE = np.zeros((0, 0))


class Parts:
    def __init__(self, system: System, run: int) -> None:
        self.system, self.run = system, run
        sensors = range(len(system.sensors))
        self.plant = prepared(system, system.plant, run, Source.OWN_PLANT)
        self.truth = system.truth(np.ones(1, np.int64)) if system.placement else None
        """The θ of a user's plant, in one row that the engine keeps current."""
        self.process_noise = ProcessNoise(system, run) if system.dynamics else None
        self.estimator = prepared(system, system.estimator, run, Source.OWN_ESTIMATOR)
        self.detectors = [
            prepared(system, part, run, Source.OWN_DETECTOR, number)
            for number, part in enumerate(system.detectors)
        ]
        self.shown_losses = [type(detector) is Loss for detector in self.detectors]
        """By detector, whether it is also shown the bits that did not come."""
        self.controller = prepared(system, system.controller, run, Source.OWN_CONTROLLER)
        self.controller_rng = stream(system.seed, run, Source.INPUT)
        self.rules = {
            number: prepared(system, part, run, Source.OWN_SENSOR, number, sensor=number)
            for number, part in system.rules.items()
        }
        """By sensor, those of the thresholds that move."""
        self.rule_rngs = {i: stream(system.seed, run, Source.THRESHOLD, i) for i in self.rules}
        self.predictors = {
            number: prepared(system, part, run, Source.OWN_SENSOR, number, sensor=number)
            for number, part in system.predictors.items()
        }
        self.encoders = {
            number: prepared(system, part, run, Source.OWN_ENCODER, number, sensor=number)
            for number, part in system.encoders.items()
        }
        self.encoder_rngs = {i: stream(system.seed, run, Source.ENCODER, i) for i in self.encoders}
        self.first_regressor = first_regressor(system, run)
        self.noises = [NoiseDraws(system, run, sensor) for sensor in sensors]
        self.routes = [RouteDraws(system, run, sensor) for sensor in sensors]
        taps = [tap for route in self.routes for tap in route.taps]
        self.attackers = [tap.attacker for tap in taps]
        self.constraints = np.array([tap.constraint for tap in taps if tap.constraint], CONSTRAINT)
        self.taps = [tap for tap in taps if not tap.drawn_ahead]
        """The attackers that decide bit by bit."""
        self._checked: tuple[Any, ...] = _NO_COVARIANCE, None, None

    def look_ahead(self, table: Timetable) -> None:
        """Show the built-in kinds the steps of a block, and those that delays bring into play."""
        system = self.system
        if self.process_noise:
            self.process_noise.draw(table)
        margin = system.transit + system.downlink.uplink_delay
        first, last = int(table.steps[0]), int(table.steps[-1])
        steps = range(max(first - margin, 1), min(last + margin, system.steps + 1) + 1)
        attackers, truth = [tap.attacker for tap in self.taps], self.truth
        centre = self.estimator, self.controller, *self.rules.values(), *self.detectors
        for part in (self.plant, *centre, *self.predictors.values(), *attackers):
            try:
                for role in [part] if is_ours(type(part)) else roles_within(part):
                    if isinstance(role, Insider):
                        role.truth = system.truth if truth is None else lambda steps: truth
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

    def own(self) -> list[Any]:
        """Those of users' classes. Each sensor's route has its own insertion and attackers."""
        insertions = [route.insertion for route in self.routes if route.insertion is not None]
        every = self.plant, *insertions, *self.attackers, *self.detectors, self.estimator
        return [
            part
            for part in (*every, self.controller, *self.rules.values(), *self.encoders.values())
            if not is_ours(type(part))
        ]

    def outcome(self, record: Record, alarms: Integers) -> Outcome:
        try:
            refuse_invalid(self.estimator)
        except BadAnswer as error:
            raise blame(self.estimator, self.run, (1, self.system.steps), error) from error
        if intervals := final_intervals(self.estimator):
            last = record.scores[-1], record.estimate[-1], record.truth[-1]
            store_estimate(*last, self.estimate(self.system.steps))
        metrics = metrics_of(own := self.own(), self.run, self.system.steps)
        triggers = self.constraints["trigger_step"].tolist()
        trigger = min(filter(None, triggers), default=0)
        return Outcome(record, self.estimator, alarms, metrics, own, intervals, trigger)
