"""The nodes and the recorder that differ where the plant has a state."""

import math

import numpy as np

from cpssim.compiler.jit import apart, kernel
from cpssim.model import recorder as columns
from cpssim.model.calls import Calls, invoke
from cpssim.model.centre import CentreNode
from cpssim.model.controller import ControllerNode
from cpssim.model.draws import Timetable
from cpssim.model.history import History
from cpssim.model.parts import Parts
from cpssim.model.plant import PlantNode
from cpssim.model.recorder import Recorder
from cpssim.model.tables import Tables
from cpssim.numerics.arrays import Floats, Integers
from cpssim.numerics.linalg import copy
from cpssim.scenario.system import System

# The entries of Record.harm.
STATE_ERROR, CONTROL_COST, UNSAFE_STEPS, FIRST_UNSAFE_STEP, LAST_STEP = range(5)


class StateControllerNode(ControllerNode):
    def __init__(self, system: System, centre: CentreNode, calls: Calls) -> None:
        super().__init__(system, centre, calls)
        self.predicted = 0

    def predict(self, step: int) -> None:
        if self.predicted < step:
            self.predicted = step
            invoke(self.calls.predict, (step,))


class StateRecorder(Recorder):
    """It scores x_k against the x̂_k from which u_k was chosen."""

    known: History
    """The centre's."""

    def __init__(self, system: System, recorded_steps: Integers, calls: Calls) -> None:
        super().__init__(system, recorded_steps, calls)
        assert system.dynamics is not None and system.setup.objective is not None
        self.scores[:], self.safe = math.nan, system.dynamics.safe
        self.state_weight = system.setup.objective.state_weight
        self.input_weight = system.setup.objective.input_weight
        self.harm = np.zeros(LAST_STEP + 1)
        self.record = self.record._replace(harm=self.harm)

    def note_state(self, step: int, inputs: Floats, state: Floats, point: Floats) -> bool:
        """As `note_step`. `point` is the set point [x*, u*]."""
        estimate = self.known.states[step & self.known.ring_mask]
        weights = self.state_weight, self.input_weight
        _score(self.harm, self.safe, *weights, step, inputs, state, estimate, point)
        self.totals[columns.INPUT_ENERGY] += inputs[0] * inputs[0]
        if not self.takes_row(step):
            return False
        self._store(self.recorded - 1, inputs, state, estimate)
        return True

    def _store(self, row: int, inputs: Floats, state: Floats, estimate: Floats) -> None:
        copy(inputs, self.regressors[row])
        copy(state, self.truths[row])
        columns.store_estimate(self.scores[row], self.estimates[row], state, estimate)
        self.scores[row, columns.INPUT_ENERGY] = self.totals[columns.INPUT_ENERGY]

    @apart
    def note_estimate(self, step: int) -> None:
        self.note_rates(step)

    def close(self, actual: History, step: int) -> None:
        """Where a run has diverged, the rows that it did not reach hold those of its last step."""
        row, known = step & actual.ring_mask, self.known.states[step & self.known.ring_mask]
        for later in range(self.recorded, len(self.scores)):
            self._store(later, actual.regressors[row], actual.states[row], known)
        rates = self.sensed[:, :, columns.P_HAT :]
        rates[self.estimated :] = rates[self.estimated - 1]
        samples = self.sensed[:, :, : columns.PROBE_SENT]
        samples[self.recorded :] = samples[self.recorded - 1]


@kernel
def _score(
    harm: Floats,
    safe: Floats,
    state_weight: Floats,
    input_weight: Floats,
    step: int,
    inputs: Floats,
    state: Floats,
    estimate: Floats,
    point: Floats,
) -> None:
    """Add ‖x̂ − x‖² and (x − x*)ᵀQ(x − x*) + (u − u*)ᵀR(u − u*), and count an unsafe step."""
    size, error, cost, unsafe = len(state), 0.0, 0.0, False
    for i in range(size):
        error += (estimate[i] - state[i]) * (estimate[i] - state[i])
        unsafe |= (state[i] < safe[i, 0]) | (state[i] > safe[i, 1])
        weighted = 0.0
        for j in range(size):
            weighted += state_weight[i, j] * (state[j] - point[j])
        cost += weighted * (state[i] - point[i])
    for i in range(len(inputs)):
        for j in range(len(inputs)):
            cost += (
                (inputs[i] - point[size + i]) * input_weight[i, j] * (inputs[j] - point[size + j])
            )
    harm[STATE_ERROR] += error
    harm[CONTROL_COST] += cost
    harm[UNSAFE_STEPS] += unsafe
    harm[LAST_STEP] = step
    if unsafe and not harm[FIRST_UNSAFE_STEP]:
        harm[FIRST_UNSAFE_STEP] = step


class StatePlantNode(PlantNode):
    """If the next state would diverge, the present step becomes the run's last."""

    indexed = ("outputs", "measured")
    recorder: StateRecorder

    def __init__(self, parts: Parts, tables: Tables, recorder: Recorder, calls: Calls) -> None:
        super().__init__(parts, tables, recorder, calls)
        setup = parts.system.setup
        assert setup.model is not None and setup.objective is not None
        self.outputs = np.empty((len(self.outputs), len(setup.model.c)))
        self.output_rows, self._objective = self.outputs, setup.objective
        self.measured = np.array([sensor.output for sensor in setup.sensors], np.uint32)

    def begin_block(self, table: Timetable) -> None:
        self.first_step = int(table.steps[0])
        self.points = self._objective.set_points(range(self.first_step, int(table.steps[-1]) + 1))

    def _take_step(self, step: int) -> bool:
        if invoke(self.calls.output, (step,)):
            self.last_step = step
        row = step & self.history.ring_mask
        point = self.points[step - self.first_step if len(self.points) > 1 else 0]
        inputs, state = self.history.regressors[row], self.history.states[row]
        return self.recorder.note_state(step, inputs, state, point)

    def _noiseless(self, sensor: int, step: int) -> float:
        return self.outputs[step & self.history.ring_mask, self.measured[sensor]]  # type: ignore[no-any-return]
