"""The compiled engine's schedulers. They call the nodes in the events engine's order."""

import numpy as np

from cpssim.compiler.jit import Constant, apart, integer
from cpssim.engines.compiled.flight import Flight
from cpssim.model.assembly import Model
from cpssim.model.calls import DONE
from cpssim.model.downlink import ARRIVED
from cpssim.model.messages import HALF_STEP, Packet
from cpssim.numerics.arrays import NEVER, NO_BIT


class Loop:
    """For a system in which every bit arrives as soon as it is sent."""

    entries, shape = ("advance",), ("sensors",)

    def __init__(self, model: Model) -> None:
        system = model.parts.system
        self.controller, self.plant, self.bank = model.controller, model.plant, model.sensors
        self.downlink, self.centre, self.recorder = model.downlink, model.centre, model.recorder
        self.lead = system.downlink.uplink_delay
        self.sensors, self.now, self.decided = len(system.sensors), 0, 0
        for owner in (self, *model.stores):
            for name in getattr(owner, "shape", ()):
                if (value := getattr(owner, name)) <= 1:
                    setattr(owner, name, Constant(value))

    def advance(self, last_step: int) -> int:
        """Run to the end of a step. After the run's last, deliver what is still under way.

        It answers with the run's last step, which comes sooner if the plant has diverged.
        """
        step, plant = self.now, self.plant
        while step == plant.last_step or step < min(last_step, plant.last_step):
            step += 1
            while self.decided < min(step + self.lead, plant.last_step):
                self.decided += 1
                self.controller.decide(self.decided)
            if step <= plant.last_step:
                plant.respond(self.controller.command(step))
            self._use_slots(step, integer(1))
            if step <= plant.last_step:
                self._use_slots(step, integer(2))
            if step > plant.last_step or self.recorder.next_estimate_time == step + 1:
                self.recorder.note_estimate(min(step + 1, plant.last_step))
            self.controller.predict(min(self.decided + 1, plant.last_step))
        self.now = min(step, plant.last_step)
        return DONE + plant.last_step

    def _use_slots(self, step: int, half: int) -> None:
        """Those at time k + half/2."""
        for sensor in range(self.sensors):
            packet = self._packet(sensor, step, half)
            if packet.sent != NO_BIT:
                self.centre.receive(self.downlink.carry(packet)[0])

    def _packet(self, sensor: int, step: int, half: int) -> Packet:
        if half == 2:
            self.bank.measure(sensor, self.plant.sample(sensor, step))
        return self.bank.transmit(sensor, 2 * step + half)


class DelayingLoop(Loop):
    """For links that hold bits back. A heap stands in for SimPy's queue of events."""

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.flight = Flight(2 * sum(model.parts.system.transits))
        self.half_turns, self.whole_turn = np.zeros(self.sensors, np.int64), 0
        """When each sensor's next half step was scheduled, and when their next whole step was."""

    @apart
    def _use_slots(self, step: int, half: int) -> None:
        flight, tick = self.flight, (2 * step + half) * HALF_STEP
        if half == 1:
            self.whole_turn = flight.next_turn()
        for sensor in range(self.sensors):
            if flight.flying:
                turn = self.whole_turn if half == 2 else self.half_turns[sensor]
                self._deliver_before(tick, turn)
            packet = self._packet(sensor, step, half)
            if packet.sent != NO_BIT:
                self._carry(packet, tick)
            if half == 2:
                self.half_turns[sensor] = flight.next_turn()
        if half == 2 or step > self.plant.last_step:
            self._deliver_before(tick if half == 2 else NEVER, integer(NEVER))

    @apart
    def _deliver_before(self, tick: int, turn: int) -> None:
        while self.flight.is_due_before(tick, turn):
            due, packet = self.flight.pop()
            self._carry(packet, due)

    def _carry(self, packet: Packet, tick: int) -> None:
        packet, delay = self.downlink.carry(packet)
        if delay == ARRIVED:
            self.centre.receive(packet)
        else:
            self.flight.push(tick + delay, packet)
