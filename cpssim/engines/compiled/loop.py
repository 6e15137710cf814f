"""The compiled engine's loop. It keeps the events engine's order, and knows no kind of part."""

import math

import numpy as np

from cpssim.compiler.jit import formula, integer
from cpssim.compiler.program import call
from cpssim.engines import record as columns
from cpssim.engines.compiled.answers import DONE, FAILED
from cpssim.engines.compiled.flight import Flight, Packet
from cpssim.engines.compiled.routes import ABSENT, Routes
from cpssim.engines.compiled.steps import Published, regressor_of
from cpssim.engines.draws import Timetable
from cpssim.engines.faults import is_finite
from cpssim.engines.parts import Parts, shift_regressor
from cpssim.engines.record import Record, mark_estimate, mark_step, score_step
from cpssim.engines.route_draws import TICKS_PER_STEP
from cpssim.numerics.arrays import NO_BIT
from cpssim.part import row_in
from cpssim.sensors.threshold import sense

_NEVER = 2**62
_WAITING = -2
# Of a sensor: the bits that it has sent, and the turn of its next half step.
_SENT, _TIMER = range(2)
# Of a sensor and a recent step: its measurement, and the first of a disguised pair to arrive.
_MEASURED, _HALF = range(2)

Step = tuple[int, int]
"""The addresses of an adapter's compiled method, and of the adapter."""


class Loop:
    entries = ("advance",)

    def __init__(self, parts: Parts, routes: Routes, record: Record) -> None:
        system, sensors = parts.system, len(parts.system.sensors)
        self.routes, self.record = routes, record
        self.steps, self.lag, self.lead = system.steps, system.lag, system.downlink.uplink_delay
        self.order, self.inputs = system.setup.order, system.setup.inputs
        safe_input = system.controller.shared.safe_input
        self.safe_input = math.nan if safe_input is None else safe_input
        self.alarms, self.alarmed = np.zeros(len(system.detectors), np.int64), False

        ring = 1 << (system.transit + min(self.lead, system.steps)).bit_length()
        self.regressors = np.empty((ring, system.setup.size))
        self.regressors[0] = parts.first_regressor
        self.ring_mask, self.rows = ring - 1, np.empty(ring, np.int64)
        self.pairs = np.empty((sensors, ring, 2), np.int8)
        self.streams = np.zeros((sensors, 2), np.int64)
        self.flight = Flight(2 * sensors * system.transit)
        self.output, self.output_turn = 0.0, 0
        self.marked, self.estimated = 0, 0  # rows of the record

    def set_block(self, table: Timetable, published: Published, steps: list[Step]) -> None:
        """`steps` are the controller's, the plant's, the estimator's two, and then the rest."""
        self.first_step, self.truth, self.target = int(table.steps[0]), table.truth, table.target
        self.theta, self.covariance = published.theta, published.covariance
        self.control, self.respond, self.update, self.note_rates = steps[:4]
        others = np.array(steps[4:], np.int64).reshape(-1, 2)
        self.detectors, self.attackers = others[: len(self.alarms)], others[len(self.alarms) :]

    def advance(self, last_step: int) -> float:
        """Run the block's steps. After the run's last, deliver what is still in flight."""
        try:
            start = self.first_step - (self.lead if self.first_step == 1 else 0)
            ends = last_step == self.steps
            for time in range(start, last_step + 1 + ends):
                for half in range(2):
                    self._pass_half_step(time, half)
            if ends:
                self._deliver_before(_NEVER, self.output_turn)
                self._write_estimate()
            return DONE
        except Exception:
            return FAILED

    def _pass_half_step(self, time: int, half: int) -> None:
        """Each sensor uses its slot. At a whole time, the observer, controller and plant follow."""
        tick = time * TICKS_PER_STEP + half * (TICKS_PER_STEP // 2)
        for sensor in range(len(self.streams)):
            self._deliver_before(tick, self.streams[sensor, _TIMER] if half else self.output_turn)
            self._send(sensor, 2 * time + half, tick)
        if half:
            return
        self._deliver_before(tick, integer(_NEVER))
        marks = self.record.marks
        if self.estimated < len(marks) - 1 and marks[self.estimated] + 1 + self.lag == time:
            self._write_estimate()
        if not is_finite(self.theta, self.covariance):
            raise RuntimeError
        if time + self.lead <= self.steps + 1:
            self._choose_input(time + self.lead)
        if 1 <= time <= self.steps:
            self._apply_input(time)

    def _choose_input(self, step: int) -> None:
        regressor = regressor_of(self.regressors, step)
        shift_regressor(regressor_of(self.regressors, step - 1), regressor, self.order, self.inputs)
        if step > self.steps:  # a disguised pair's last slot lies there, but no input
            return
        _checked(call(self.control[0], (self.control[1], step)))
        if self.alarmed and not math.isnan(self.safe_input):
            for source in range(self.inputs):
                regressor[source * self.order] = self.safe_input

    def _apply_input(self, step: int) -> None:
        self.output = _checked(call(self.respond[0], (self.respond[1], step)))
        self.output_turn = self.flight.next_turn()
        record, noise, column = self.record, self.routes.noise, step - self.routes.origin
        regressor, row = regressor_of(self.regressors, step), step - self.first_step
        truth, target = self.truth[row_in(self.truth, row)], self.target[row_in(self.target, row)]
        seen = self.output + noise[0, column]
        score_step(record.totals, regressor, self.theta, truth, seen, target)
        self.rows[step & self.ring_mask] = ABSENT
        if step == record.marks[self.marked]:
            mark_step(record, self.marked, regressor, truth, target)
            for sensor in range(len(noise)):
                seen = self.output + noise[sensor, column]
                record.sensors[self.marked, sensor, columns.OUTPUT] = seen
            self.rows[step & self.ring_mask] = self.marked
            self.marked += 1

    def _write_estimate(self) -> None:
        if not is_finite(self.theta, self.covariance):
            raise RuntimeError
        mark_estimate(self.record, self.estimated, self.theta)
        _checked(call(self.note_rates[0], (self.note_rates[1], self.estimated)))
        self.estimated += 1

    def _send(self, sensor: int, half_steps: int, tick: int) -> None:
        routes, own = self.routes, self.routes.sensors[sensor]
        slot = half_steps - 1 - own["masked"]
        step, whole = slot >> 1, half_steps & 1 == 0
        if not 1 <= step <= self.steps:
            return
        if whole:
            pair, noise = self._pair(sensor, step), routes.noise[sensor, step - routes.origin]
            pair[_MEASURED], pair[_HALF] = sense(self.output + noise, own["threshold"]), _WAITING
        bit = self._sent(sensor, step, self._holds_probe(sensor, slot))
        if bit != NO_BIT:
            index, bit = self.streams[sensor, _SENT], bit ^ self._mask(sensor, slot)
            self.streams[sensor, _SENT] += 1
            self._carry(Packet(own["first_hop"], sensor, slot, index, bit), tick)
        if whole:
            self.streams[sensor, _TIMER] = self.flight.next_turn()

    def _pair(self, sensor: int, step: int) -> np.ndarray:
        return self.pairs[sensor, step & self.ring_mask]

    def _holds_probe(self, sensor: int, slot: int) -> bool:
        routes = self.routes
        if routes.sensors[sensor]["masked"]:
            return routes.probe_first[sensor, (slot >> 1) - routes.origin] != slot & 1
        return slot & 1 == 0

    def _sent(self, sensor: int, step: int, is_probe: bool) -> int:
        if is_probe:
            return integer(self.routes.probes[sensor, step - self.routes.origin])
        return integer(self._pair(sensor, step)[_MEASURED])

    def _mask(self, sensor: int, slot: int) -> int:
        routes = self.routes
        masked = routes.sensors[sensor]["masked"]
        return integer(routes.mask[sensor, slot - 2 * routes.origin]) if masked else 0

    def _deliver_before(self, tick: int, turn: int) -> None:
        while self.flight.is_due_before(tick, turn):
            due, packet = self.flight.pop()
            self._carry(packet, due)

    def _carry(self, packet: Packet, tick: int) -> None:
        """Take a packet over its links, to the centre or to the next one with a delay."""
        routes, (onward, sensor, slot, index, bit) = self.routes, packet
        column = slot - 2 * routes.origin
        while onward != ABSENT:
            hop, entered = routes.hops[onward], bit
            for place in range(hop["first_stage"], hop["end_stage"]):
                stage = routes.stages[place]
                if bit == NO_BIT:
                    break
                if stage["attacker"] == ABSENT:
                    bit = integer(routes.fates[stage["fates"], bit, column])
                else:
                    tamper = self.attackers[stage["attacker"]]
                    half_steps = slot + 1 + routes.sensors[sensor]["masked"]
                    bit = int(_checked(call(tamper[0], (tamper[1], bit, half_steps, index))))
            if entered != NO_BIT:
                self.record.carried[hop["link"], entered, bit] += 1
            if hop["lost"] != ABSENT and routes.lost[hop["lost"], column]:
                bit = NO_BIT
            onward = hop["onward"]
            if hop["ticks"] != ABSENT:
                due = tick + routes.ticks[hop["ticks"], column]
                self.flight.push(due, Packet(onward, sensor, slot, index, bit))
                return
        self._arrive(sensor, slot, bit)

    def _arrive(self, sensor: int, slot: int, bit: int) -> None:
        """Unmask a bit and take it in. A disguised pair waits until both its slots have passed."""
        step, is_probe = slot >> 1, self._holds_probe(sensor, slot)
        masked, other = self.routes.sensors[sensor]["masked"], integer(NO_BIT)
        if masked:
            bit = NO_BIT if bit == NO_BIT else bit ^ self._mask(sensor, slot)
            pair = self._pair(sensor, step)
            other, pair[_HALF] = pair[_HALF], bit
            if other == _WAITING:
                return
            if not is_probe:
                is_probe, bit, other = True, other, bit
        for _ in range(1 + masked):
            self._take_in(sensor, step, is_probe, bit)
            is_probe, bit = False, other

    def _take_in(self, sensor: int, step: int, is_probe: bool, bit: int) -> None:
        """Count a bit, then show it to the detectors, and last to the estimator."""
        routes, record, sent = self.routes, self.record, self._sent(sensor, step, is_probe)
        record.delivered[sensor, int(is_probe), sent, bit] += 1
        row = self.rows[step & self.ring_mask]
        if row != ABSENT:
            place = columns.PROBE_SENT if is_probe else columns.BIT_SENT
            record.sensors[row, sensor, place], record.sensors[row, sensor, place + 1] = sent, bit
        if bit == NO_BIT:
            return
        column, probe = step - routes.origin, sent if is_probe else NO_BIT
        scale = routes.scales[sensor, column if routes.scales.shape[1] > 1 else 0]
        for number in range(len(self.alarms)):
            alarm = self.detectors[number]
            if not self.alarms[number] and _checked(
                call(alarm[0], (alarm[1], bit, probe, step, sensor, scale))
            ):
                self.alarms[number], self.alarmed = step, True
        known, p, q = routes.sensors[sensor]["known"], math.nan, math.nan
        if known != ABSENT and not is_probe:
            p, q = routes.known[known, 0, column], routes.known[known, 1, column]
        _checked(call(self.update[0], (self.update[1], bit, probe, step, sensor, scale, p, q)))


@formula
def _checked(answer: float) -> float:
    if math.isnan(answer):
        raise RuntimeError
    return answer
