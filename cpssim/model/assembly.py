"""The nodes of one run, joined to each other and to their parts."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cpssim.model import adapters
from cpssim.model.calls import Adapters, Calls
from cpssim.model.centre import CentreNode
from cpssim.model.controller import ControllerNode
from cpssim.model.downlink import DownlinkNode
from cpssim.model.draws import Timetable
from cpssim.model.parts import Parts
from cpssim.model.peaks import Statistics
from cpssim.model.plant import PlantNode
from cpssim.model.recorder import Outcome, Recorder
from cpssim.model.sensors import SensorBank
from cpssim.model.tables import Tables
from cpssim.numerics.arrays import Integers


class Model:
    def __init__(self, parts: Parts, tables: Tables, recorded_steps: Integers) -> None:
        """`recorded_steps` are the steps to record. The last is the run's last."""
        self.parts, self.tables, self.calls = parts, tables, Calls()
        self.recorder = Recorder(parts.system, recorded_steps, self.calls)
        shared = self.recorder, self.calls
        self.centre = CentreNode(parts, tables, *shared)
        self.statistics = Statistics(parts)
        self.controller = ControllerNode(parts.system, self.centre, self.calls)
        self.plant = PlantNode(parts, tables, *shared)
        self.sensors = SensorBank(tables)
        self.downlink = DownlinkNode(parts, tables, self.plant, *shared)
        histories = self.centre.history, self.plant.history
        nodes = self.controller, self.plant, self.sensors, self.centre
        self.stores: tuple[Any, ...] = tables, self.recorder, *histories, *nodes
        """All that hold arrays or counts of their own."""

    def adapters(self, source: Callable[[Any, str], Any]) -> Adapters:
        """`source` gives what a part's method is shown of the estimator."""
        parts, known, placement = self.parts, self.centre.history, self.parts.system.placement
        plant: Any = parts.plant, self.plant.history, self.plant.outputs
        if placement is None or parts.truth is None:
            plant = adapters.PlantAdapter(*plant)
        else:
            own = (
                adapters.OffsetPlantAdapter if placement.offset_apart else adapters.OwnPlantAdapter
            )
            plant = own(*plant, terms=placement.terms, truth=parts.truth[0])
        controller = parts.controller
        return Adapters(
            adapters.ControllerAdapter(
                controller, known, source(controller, "control"), parts.controller_rng
            ),
            [
                adapters.RuleAdapter(
                    rule, known, source(rule, "next_threshold"), parts.rule_rngs[sensor], sensor
                )
                for sensor, rule in parts.rules.items()
            ],
            plant,
            [adapters.AttackerAdapter(tap, self.plant.history) for tap in parts.taps],
            self.statistics.adapters(known, source),
            adapters.EstimatorAdapter(parts.estimator, known, self.recorder.record.sensors),
        )

    def begin_block(self, table: Timetable) -> None:
        """Make all ready for a block of steps, but for the draws."""
        self.parts.look_ahead(table)
        self.tables.begin_block(table)
        self.plant.begin_block(table)

    def outcome(self) -> Outcome:
        outcome = self.parts.outcome(self.recorder.record, np.array(self.centre.alarms, np.int64))
        return outcome._replace(peaks=self.statistics.rows(outcome))
