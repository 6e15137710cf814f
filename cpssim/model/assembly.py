"""The nodes of one run, joined to each other and to their parts."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from cpssim.estimators.base import hears_of_losses
from cpssim.model import adapters, coded, state_adapters
from cpssim.model.calls import Adapters, Calls
from cpssim.model.centre import CentreNode
from cpssim.model.controller import ControllerNode
from cpssim.model.downlink import DownlinkNode
from cpssim.model.draws import Timetable
from cpssim.model.history import PREDICTIONS
from cpssim.model.parts import Parts
from cpssim.model.peaks import Statistics
from cpssim.model.plant import PlantNode
from cpssim.model.players import players_of
from cpssim.model.recorder import Outcome, Recorder
from cpssim.model.sensors import SensorBank
from cpssim.model.state import StateControllerNode, StatePlantNode, StateRecorder
from cpssim.model.tables import Tables
from cpssim.numerics.arrays import Integers
from cpssim.plants.state import is_continuous

_NODES: dict[bool, Any] = {
    False: (Recorder, ControllerNode, PlantNode),
    True: (StateRecorder, StateControllerNode, StatePlantNode),
}
"""By whether the plant has a state."""
_CARRIERS: dict[bool, Any] = {
    False: (SensorBank, DownlinkNode, CentreNode),
    True: (coded.CodedSensorBank, coded.CodedDownlinkNode, coded.CodedCentreNode),
}
"""By whether any sensor sends words, or may be silent."""


class Model:
    def __init__(self, parts: Parts, tables: Tables, recorded_steps: Integers) -> None:
        """`recorded_steps` are the steps to record. The last is the run's last."""
        self.parts, self.tables, self.calls = parts, tables, Calls()
        recorder, controller, plant = _NODES[parts.system.dynamics is not None]
        self.recorder = recorder(parts.system, recorded_steps, self.calls)
        sensors, downlink, centre = _CARRIERS[parts.system.is_coded]
        if parts.system.is_coded:
            self.recorder.record = self.recorder.record._replace(silences=np.zeros(2, np.int64))
        shared = self.recorder, self.calls
        self.centre = centre(parts, tables, *shared)
        self.statistics = Statistics(parts)
        self.recorder.known = self.centre.history
        self.controller = controller(parts.system, self.centre, self.calls)
        self.plant = plant(parts, tables, *shared)
        self.sensors = sensors(parts, tables, self.plant, self.calls)
        self.downlink = downlink(parts, tables, self.plant, *shared)
        histories = self.centre.history, self.plant.history
        nodes = self.controller, self.plant, self.sensors, self.downlink, self.centre
        self.stores: tuple[Any, ...] = tables, self.recorder, *histories, *nodes
        """All that hold arrays or counts of their own."""
        self.players = players_of(self)
        self.policies = [player for player in self.players if player.policy]

    def play(self, step: int) -> int:
        """Let the policies act whose turn it is after a step. Returns when the next one's is."""
        return min([player.play(step) for player in self.policies])

    def adapters(self, source: Callable[[Any, str], Any]) -> Adapters:
        """`source` gives what a part's method is shown of the estimator."""
        parts, known = self.parts, self.centre.history
        estimating: Any = adapters.EstimatorAdapter
        if parts.system.dynamics:
            estimating = state_adapters.StateEstimatorAdapter
        elif hears_of_losses(parts.estimator):
            estimating = adapters.LossAwareAdapter
        controller = parts.controller
        return Adapters(
            adapters.ControllerAdapter(
                controller, known, source(controller, "control"), parts.controller_rng
            ),
            [*self._rule_adapters(source)],
            self._plant_adapter(),
            [
                (adapters.InjectorAdapter if tap.injects else adapters.AttackerAdapter)(
                    tap, self.plant.history
                )
                for tap in parts.taps
            ],
            self.statistics.adapters(known, source),
            estimating(parts.estimator, known, self.recorder.record.sensors),
            [
                adapters.EncoderAdapter(
                    one,
                    self.plant.history,
                    parts.system.true_setup.sensors[i],
                    parts.encoder_rngs[i],
                )
                for i, one in parts.encoders.items()
            ],
        )

    def _rule_adapters(self, source: Callable[[Any, str], Any]) -> Iterator[Any]:
        parts, known, sensors = self.parts, self.centre.history, self.parts.system.setup.sensors
        for sensor, rule in parts.rules.items():
            kind = adapters.SpacingAdapter if sensors[sensor].levels > 2 else adapters.RuleAdapter
            yield kind(rule, known, source(rule, "next_threshold"), parts.rule_rngs[sensor], sensor)
        for sensor, rule in parts.predictors.items():  # which draws nothing
            shown, column = source(rule, "next_threshold"), PREDICTIONS * len(sensors) + sensor
            yield adapters.RuleAdapter(rule, known, shown, parts.controller_rng, column)

    def _plant_adapter(self) -> Any:
        parts, placement = self.parts, self.parts.system.placement
        if (dynamics := parts.system.dynamics) and parts.process_noise:
            kind = state_adapters.DiscretePlantAdapter
            kind = state_adapters.ContinuousPlantAdapter if is_continuous(parts.plant) else kind
            common = parts.plant, self.plant.history, self.plant.output_rows
            return kind(*common, dynamics, parts.process_noise)
        common = parts.plant, self.plant.history, self.plant.outputs
        if placement is None or parts.truth is None:
            return adapters.PlantAdapter(*common)
        own = adapters.OffsetPlantAdapter if placement.offset_apart else adapters.OwnPlantAdapter
        return own(*common, terms=placement.terms, truth=parts.truth[0])

    def begin_block(self, table: Timetable) -> None:
        """Make all ready for a block of steps, but for the draws."""
        self.parts.look_ahead(table)
        self.tables.begin_block(table)
        self.plant.begin_block(table)

    def outcome(self) -> Outcome:
        if self.plant.last_step < self.parts.system.steps:
            self.recorder.close(self.plant.history, self.plant.last_step)
        outcome = self.parts.outcome(self.recorder.record, np.array(self.centre.alarms, np.int64))
        return outcome._replace(peaks=self.statistics.rows(outcome, self.plant.last_step))
