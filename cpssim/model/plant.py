"""The plant's node, at the far end of the secure uplink."""

import numpy as np

from cpssim.model.calls import Calls, invoke
from cpssim.model.draws import Timetable
from cpssim.model.history import History
from cpssim.model.messages import Command, Sample
from cpssim.model.parts import Parts
from cpssim.model.recorder import Recorder
from cpssim.model.tables import Tables


class PlantNode:
    indexed: tuple[str, ...] = ("outputs",)
    shape = ("thresholds_move", "sensors", "columns")

    def __init__(self, parts: Parts, tables: Tables, recorder: Recorder, calls: Calls) -> None:
        system = parts.system
        self.tables, self.recorder, self.calls = tables, recorder, calls
        self.history = History(system, parts.first_regressor)
        self.outputs = np.empty(len(self.history.regressors))
        """The noiseless output, in the history's rows."""
        self.last_step, self.sensors = system.steps, len(system.sensors)
        self.thresholds_move, self.own_truth = bool(system.rules or system.predictors), parts.truth
        self.columns = len(system.first_thresholds)

    def begin_block(self, table: Timetable) -> None:
        self.first_step, self.target = int(table.steps[0]), table.target
        self.truth = table.truth if self.own_truth is None else self.own_truth

    def respond(self, command: Command) -> None:
        """Apply u_k, and work out the noiseless output."""
        step, history, recorder = command.step, self.history, self.recorder
        history.advance(step)
        for source in range(history.input_count):
            history.set_input(step, source, command.inputs[source])
        if self.thresholds_move:
            self._set_thresholds(step, command)
        if self._take_step(step):
            for sensor in range(self.sensors):
                recorder.note_sample(sensor, self.sample(sensor, step))
        if step == self.last_step:  # a disguised pair's last slot lies in a step with no input
            history.advance(step + 1)
            self._set_thresholds(step + 1, command)

    def _take_step(self, step: int) -> bool:
        """Let the input act, score the step, and return whether it is a recorded one."""
        invoke(self.calls.output, (step,))
        truth = self.truth[step - self.first_step if len(self.truth) > 1 else 0]
        target = self.target[step - self.first_step if len(self.target) > 1 else 0]
        regressor, output = self.history.regressor_at(step), self.output(0, step)
        return self.recorder.note_step(step, regressor, truth, output, target)

    def _noiseless(self, sensor: int, step: int) -> float:
        return self.outputs[step & self.history.ring_mask]  # type: ignore[no-any-return]

    def _set_thresholds(self, step: int, command: Command) -> None:
        thresholds = self.history.thresholds[step & self.history.ring_mask]
        for column in range(self.columns):
            thresholds[column] = command.thresholds[column]

    def output(self, sensor: int, step: int) -> float:
        """y_k as a sensor sees it, with that sensor's noise."""
        noise = self.tables.noise[sensor, step - self.tables.origin]
        return self._noiseless(sensor, step) + noise  # type: ignore[no-any-return]

    def sample(self, sensor: int, step: int) -> Sample:
        return Sample(step, self.output(sensor, step), self.history.threshold(sensor, step))
