"""The events engine: each node runs in a SimPy process, and channels join the processes.

    controller → uplink → plant → sensors → downlink → centre

The controller sits at the centre, and so reads the estimate with no channel between them.
SimPy's clock counts ticks. What falls in one tick happens in the order in which it was scheduled.
"""

from collections.abc import Callable, Generator
from contextlib import suppress
from typing import Any

import simpy

from cpssim.engines.channel import Channel, DelayLine
from cpssim.engines.interpreted import interpreted_model
from cpssim.model.downlink import ARRIVED
from cpssim.model.draws import timetables
from cpssim.model.messages import HALF_STEP, STEP, Command, Packet, Sample
from cpssim.model.recorder import Outcome
from cpssim.numerics.arrays import NO_BIT, Integers
from cpssim.scenario.system import System

Process = Generator[simpy.Event, Any, None]

BLOCK = 2048
_OBSERVE, _OTHERS, _PAUSE, _CONTROL = 0.25, 0.5, 0.625, 0.75
"""Moments within the tick that ends one step and begins the next, after its bits have moved.

The estimate is recorded, users' own processes resume, `advance` stops, and the controller acts.
"""


class EventsRun:
    """One run, which can be advanced step by step."""

    def __init__(
        self,
        system: System,
        run: int,
        recorded_steps: Integers,
        on_block: Callable[[int], None] = lambda steps: None,
        block: int = BLOCK,
    ) -> None:
        self._system, self._on_block = system, on_block
        self.model = interpreted_model(system, run, recorded_steps, block)
        # The controller plans ahead by the uplink's delay, so that u₁ acts at time 1.
        self.env = env = simpy.Environment((1 - system.downlink.uplink_delay) * STEP + _PAUSE)
        self._to_uplink, self._to_plant = Channel[Command](env), Channel[Command](env)
        self._to_sensors = [DelayLine[Sample](env, STEP - _CONTROL) for _ in system.sensors]
        self._to_downlink, self._to_centre = Channel[Packet](env), Channel[Packet](env)
        self._under_way, self._finished = 0, False

        self._blocks = timetables(system, self.model.tables.block)
        self._next_block()
        nodes = self._controller, self._uplink, self._plant, self._downlink, self._centre
        self._processes = [env.process(process()) for process in (*nodes, self._observer)]
        self._processes += [env.process(self._policies())] if self.model.policies else []
        for number in range(len(system.sensors)):
            env.process(self._sensor(number))
        self.advance(0)

    def _controller(self) -> Process:
        controller, plant = self.model.controller, self.model.plant
        for step in range(1, self._system.steps + 1):
            wait = STEP if step > 1 else _CONTROL - _PAUSE
            if self._system.dynamics and step > 1:  # users' processes are to see the new estimate
                yield simpy.Timeout(self.env, wait - (wait := _CONTROL - _OBSERVE))
                if step > plant.last_step:
                    return
                controller.predict(step)
            yield simpy.Timeout(self.env, wait)
            controller.decide(step)
            self._to_uplink.put(controller.command(step))

    def _uplink(self) -> Process:
        delay = self._system.downlink.uplink_delay * STEP
        while True:
            command = yield self._to_uplink.get()
            if delay:
                self._to_plant.put_after(delay, command)
            else:
                self._to_plant.put(command)

    def _plant(self) -> Process:
        plant = self.model.plant
        while True:
            command = yield self._to_plant.get()
            if command.step > plant.last_step:  # it was on its way when the plant diverged
                return
            plant.respond(command)
            for number, sensor in enumerate(self._to_sensors):
                sensor.put(plant.sample(number, command.step))

    def _sensor(self, number: int) -> Process:
        """It has a slot at every half step, and measures y_k at time k + 1.

        `transmit` takes the time in half steps, so 2k + 1 stands for k + ½.
        """
        sensors, delays = self.model.sensors, len(self.model.tables.delays)
        yield self._at(STEP + HALF_STEP)
        for step in range(1, self._system.steps + 1):
            self._send(sensors.transmit(number, 2 * step + 1))
            sensors.measure(number, (yield self._to_sensors[number].get()))
            # A delay could make this bit due at the sensor's next slot. It then goes first, so
            # the sensor waits until the downlink has scheduled it.
            receipt = simpy.Event(self.env) if delays else None
            self._send(sensors.transmit(number, 2 * step + 2), receipt)
            if receipt:
                yield receipt
            yield simpy.Timeout(self.env, HALF_STEP)
            if step == self.model.plant.last_step:
                break
        self._send(sensors.transmit(number, 2 * step + 3))  # the last of a disguised pair

    def _send(self, packet: Packet, receipt: simpy.Event | None = None) -> None:
        if packet.sent != NO_BIT:
            self._under_way += 1
            self._to_downlink.put(packet, receipt)

    def _downlink(self) -> Process:
        """A packet on a link with a delay comes back here when it has crossed that link."""
        while True:
            packet, delay = self.model.downlink.carry((yield self._to_downlink.get()))
            if delay == ARRIVED:
                self._to_centre.put(packet)
            else:
                self._to_downlink.put_after(delay, packet)

    def _centre(self) -> Process:
        while True:
            self.model.centre.receive((yield self._to_centre.get()))
            self._under_way -= 1

    def _observer(self) -> Process:
        """It stands outside the system. It records the estimate, and has each block drawn."""
        recorder, steps = self.model.recorder, self._system.steps
        while True:
            recording = recorder.next_estimate_time
            drawing = self._drawn + 1 if self._drawn < steps else 0
            if not (time := min(filter(None, (recording, drawing)), default=0)):
                return
            yield self._at(time * STEP + _OBSERVE)
            last_step = self.model.plant.last_step
            if time == recording and time <= last_step + 1:
                recorder.note_estimate(min(time, last_step))
            if time > last_step:
                return
            if time == drawing:
                self._on_block(self.model.tables.block)
                self._next_block()

    def _policies(self) -> Process:
        """Trained policies act between two steps, as a user's own process would."""
        step = 0
        while step < self.model.plant.last_step:
            step = self.model.play(step)
            yield self._at((step + 1) * STEP + _OTHERS)

    def _next_block(self) -> None:
        table = next(self._blocks)
        self.model.begin_block(table)
        self.model.tables.draw(self.model.parts, table)
        self._before, self._drawn = int(table.steps[0]) - 1, int(table.steps[-1])

    def _at(self, time: float) -> simpy.Timeout:
        return simpy.Timeout(self.env, time - self.env.now)

    @property
    def now(self) -> int:
        """The steps that have ended."""
        return min(int((self.env.now - _OBSERVE) // STEP) - 1, self.model.plant.last_step)

    def timeout(self, steps: float) -> simpy.Timeout:
        """For a user's process."""
        due = int(self.env.now) + round(steps * STEP) + _OTHERS
        return self._at(max(due, self.env.now))

    def advance(self, last_step: int) -> None:
        """Run to the end of a step. After the run's last, deliver what is still under way."""
        for process in self._processes:  # a user may have run `env`, and caught a part's fault
            if process.triggered and not process.ok:
                raise process.value  # type: ignore[misc]
        self._run_until((last_step + 1) * STEP + _PAUSE)
        if last_step >= self.model.plant.last_step and not self._finished:
            self._run_until((self.model.plant.last_step + 1) * STEP + HALF_STEP + _PAUSE)
            while self._under_way:
                with suppress(simpy.core.StopSimulation):  # from such an `until`
                    self.env.step()
            self.model.recorder.note_estimate(self.model.plant.last_step)
            self._on_block(self._system.steps - self._before)
            self._finished = True

    def _run_until(self, time: float) -> None:
        while time > self.env.now and not self._finished:  # a user's `until` may stop it early
            self.env.run(time)


def run_events(
    system: System,
    run: int,
    recorded_steps: Integers,
    on_block: Callable[[int], None],
    block: int = BLOCK,
) -> Outcome:
    whole = EventsRun(system, run, recorded_steps, on_block, block)
    whole.advance(system.steps)
    return whole.model.outcome()
