"""The controller's node, which also sets the sensors' thresholds."""

import math

import numpy as np

from cpssim.model.calls import Calls, invoke
from cpssim.model.centre import CentreNode
from cpssim.model.messages import Command
from cpssim.scenario.system import System


class ControllerNode:
    """It sits at the centre, and writes what it decides into the centre's history."""

    shape = ("rules",)

    def __init__(self, system: System, centre: CentreNode, calls: Calls) -> None:
        self.centre, self.history, self.calls = centre, centre.history, calls
        safe_input = system.controller.shared.safe_input
        self.safe_input = np.full(
            system.setup.inputs, math.nan if safe_input is None else safe_input
        )
        self.rules = len(system.rules) + len(system.predictors)

    def predict(self, step: int) -> None:
        """Move an estimate of the state on to a step, if it is not there yet."""

    def decide(self, step: int) -> None:
        """Choose u_k, which is the safe input after an alarm, and then each C_k that moves."""
        history = self.history
        self.predict(step)
        history.advance(step)
        invoke(self.calls.control, (step,))
        if self.centre.detectors and self.centre.alarmed and not math.isnan(self.safe_input[0]):
            for source in range(history.input_count):
                history.set_input(step, source, self.safe_input[source])
        if self.rules and step > 1:
            for rule in range(self.rules):
                invoke(self.calls.next_threshold[rule], (step,))

    def command(self, step: int) -> Command:
        """What it has decided for a recent step."""
        row = step & self.history.ring_mask
        return Command(step, self.history.inputs[row], self.history.thresholds[row])
