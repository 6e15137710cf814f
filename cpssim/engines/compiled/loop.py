"""The compiled engine's loop. It keeps the events engine's order, and knows no kind of part."""

import math
from typing import Any

import numpy as np

from cpssim.attackers.restraint import afforded, is_free
from cpssim.compiler.jit import apart, formula, integer, natural
from cpssim.compiler.program import FAILED, call
from cpssim.engines import record as columns
from cpssim.engines.compiled.answers import ALARM, BITS, DONE
from cpssim.engines.compiled.flight import Flight, Packet
from cpssim.engines.compiled.routes import ABSENT, Routes
from cpssim.engines.compiled.steps import regressor_of
from cpssim.engines.draws import Timetable
from cpssim.engines.parts import Parts
from cpssim.engines.record import Record, mark_estimate, mark_step, score_step
from cpssim.engines.route_draws import TICKS_PER_STEP
from cpssim.numerics.arrays import NO_BIT, Floats
from cpssim.part import row_in
from cpssim.sensors.threshold import sense

_NEVER = 2**62
_STRIDE = 64
_WAITING, _UNMARKED = -3, -1

Step = tuple[int, int]
"""The addresses of an adapter's compiled method, and of the adapter."""


class PartFailed(Exception):
    """A part raised an exception, or gave an answer that may be bad."""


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

        ring = 1 << (system.transit + _STRIDE + min(self.lead, system.steps)).bit_length()
        self.regressors = np.empty((ring, system.setup.size))
        self.regressors[0] = parts.first_regressor
        self.ring_mask, self.rows = ring - 1, np.empty(ring, np.int64)
        self.sensors, self.hops = routes.sensors.copy(), routes.hops.copy()
        self.thresholds = np.empty((len(system.rules), ring))
        """Those that move, in a ring like that of the regressors."""
        self.thresholds[:, 1] = [system.sensors[number].threshold for number in system.rules]
        self.halves = np.empty((sensors, ring), np.int8)
        """Of each recent disguised pair, the first to arrive: twice its bit, plus the bit sent."""
        self.flight = Flight(2 * sensors * system.transit)
        self.outputs, self.output, self.output_turn = np.empty(ring), 0.0, 0
        self.chosen, self.responded = 0, 0  # the last steps with an input, and with an output
        self.own_truth, self.restraints = parts.truth, parts.restraints
        self.marked, self.estimated = 0, 0  # rows of the record

    def set_block(self, table: Timetable, theta: Floats, steps: list[Step], feedback: bool) -> None:
        """`steps` are the controller's, the plant's, the estimator's two, each rule's two, each
        detector's and each attacker's.

        Inputs that depend on neither the estimate nor an alarm are chosen a stride ahead.
        """
        self.stride = 1 if feedback or not math.isnan(self.safe_input) else _STRIDE
        self.first_step, self.target = int(table.steps[0]), table.target
        # A user's plant says what θ is at the step that it is asked for, so it cannot run ahead.
        self.truth = table.truth if self.own_truth is None else self.own_truth
        self.plant_stride = _STRIDE if self.own_truth is None else 1
        self.theta, self.origin = theta, self.first_step - self.routes.past
        self.control, self.respond, self.update, self.note_rates = steps[:4]
        rules, others = np.split(np.array(steps[4:], np.int64), [2 * len(self.thresholds)])
        self.rules, others = rules.reshape(-1, 4), others.reshape(-1, 2)
        self.detectors, self.attackers = others[: len(self.alarms)], others[len(self.alarms) :]

    def finished_record(self) -> Record:
        self.record.delivered[:] = self.sensors["delivered"].reshape(-1, 2, 2, 3)
        np.add.at(self.record.carried, self.hops["link"], self.hops["carried"].reshape(-1, 2, 3))
        return self.record

    def advance(self, last_step: int) -> int:
        """Run the block's steps. After the run's last, deliver what is still in flight.

        At each half step the sensors use their slots. At a whole time the observer, the controller,
        the thresholds' rules and the plant follow.
        """
        start = self.first_step - (self.lead if self.first_step == 1 else 0)
        ends = last_step == self.steps
        for half_steps in range(2 * start, 2 * (last_step + 1 + ends)):
            tick, whole = half_steps * (TICKS_PER_STEP // 2), not half_steps & 1
            for sensor in range(len(self.sensors)):
                if self.flight.flying:
                    turn = self.output_turn if whole else self.sensors[sensor].turn
                    self._deliver_before(tick, turn)
                self._send(sensor, half_steps, tick)
            if not whole:
                continue
            if self.flight.flying:
                self._deliver_before(tick, integer(_NEVER))
            time, marks, row = half_steps >> 1, self.record.marks, natural(self.estimated)
            if marks[row] + 1 + self.lag == time and row < len(marks) - 1:
                self._write_estimate()
            if self.chosen < time + self.lead <= self.steps + 1:
                self._choose_inputs(time + self.lead, last_step)
            if 1 < time + self.lead <= self.steps + 1:
                for rule in self.rules:
                    _checked(call(rule[0], (rule[1], time + self.lead)))
            if 1 <= time <= self.steps:
                self._apply_input(time, last_step)
        if ends:
            self._deliver_before(integer(_NEVER), integer(_NEVER))
            self._write_estimate()
        return DONE

    def _choose_inputs(self, step: int, last_step: int) -> None:
        self.chosen = min(step + self.stride - 1, last_step + self.lead + 1, self.steps + 1)
        _checked(call(self.control[0], (self.control[1], step, self.chosen)))
        if self.alarmed and step <= self.steps and not math.isnan(self.safe_input):
            for source in range(self.inputs):
                regressor_of(self.regressors, step)[source * self.order] = self.safe_input

    def _apply_input(self, step: int, last_step: int) -> None:
        if step > self.responded:
            self.responded = min(self.chosen, last_step, step + self.plant_stride - 1)
            _checked(call(self.respond[0], (self.respond[1], step, self.responded)))
        self.output = self.outputs[natural(step & self.ring_mask)]
        self.output_turn = self.flight.next_turn()
        record, noise, column = self.record, self.routes.noise, natural(step - self.origin)
        regressor, row = regressor_of(self.regressors, step), natural(step - self.first_step)
        truth, target = self.truth[row_in(self.truth, row)], self.target[row_in(self.target, row)]
        seen = self.output + noise[0, column]
        score_step(record.totals, regressor, self.theta, truth, seen, target)
        self.rows[natural(step & self.ring_mask)] = _UNMARKED
        if step == record.marks[natural(self.marked)]:
            self._write_step(step, target)

    @apart
    def _write_step(self, step: int, target: float) -> None:
        record, noise = self.record, self.routes.noise
        truth = self.truth[row_in(self.truth, step - self.first_step)]
        mark_step(record, self.marked, regressor_of(self.regressors, step), truth, target)
        for sensor in range(len(noise)):
            seen = self.output + noise[sensor, step - self.origin]
            record.sensors[self.marked, sensor, columns.OUTPUT] = seen
            record.sensors[self.marked, sensor, columns.THRESHOLD] = self._threshold(sensor, step)
        self.rows[step & self.ring_mask] = self.marked
        self.marked += 1

    @apart
    def _write_estimate(self) -> None:
        mark_estimate(self.record, self.estimated, self.theta)
        _checked(call(self.note_rates[0], (self.note_rates[1], self.estimated)))
        self.estimated += 1

    def _threshold(self, sensor: int, step: int) -> float:
        own = self.sensors[sensor]
        if own.rule == ABSENT:
            return float(own.threshold)
        return float(self.thresholds[own.rule, natural(step & self.ring_mask)])

    def _send(self, sensor: int, half_steps: int, tick: int) -> None:
        routes, own = self.routes, self.sensors[sensor]
        slot = half_steps - 1 - own.masked
        step, is_probe = slot >> 1, not slot & 1
        if not 1 <= step <= self.steps:
            return
        column, whole, mask = natural(step - self.origin), not half_steps & 1, integer(0)
        if whole:
            seen = self.output + routes.noise[sensor, column]
            own.measurement = sense(seen, self._threshold(sensor, step))
        if own.masked:
            is_probe = routes.probe_first[sensor, column] != slot & 1
            mask = routes.mask[sensor, 2 * column + (slot & 1)]
            if whole:
                self.halves[sensor, step & self.ring_mask] = _WAITING
        sent = routes.probes[sensor, column] if is_probe else own.measurement
        if sent != NO_BIT:
            own.bits_sent += 1
            label = sensor, slot, own.bits_sent - 1, int(is_probe), sent, mask
            self._carry(Packet(integer(own.first_hop), sent ^ mask, *label), tick)
        if whole:
            own.turn = self.flight.next_turn()

    def _latest_output(self, sensor: int, half_steps: int) -> float:
        step = (half_steps >> 1) - 1
        if step < 1:
            return math.nan
        noise = self.routes.noise[sensor, natural(step - self.origin)]
        return float(self.outputs[natural(step & self.ring_mask)] + noise)

    def _attacked(self, stage: Any, packet: Packet, bit: int, column: int) -> int:
        """What becomes of a bit at an attacker that decides bit by bit, or is held back."""
        half_steps = packet.slot + 1 + self.sensors[packet.sensor].masked
        step, output = (half_steps - 1) >> 1, self._latest_output(packet.sensor, half_steps)
        held = stage.restraint != ABSENT
        free = not held or is_free(self.restraints[stage.restraint], step, output)
        if stage.attacker == ABSENT:
            wanted = self._fate(stage, bit, column) if free else bit
        else:
            tamper, inside = (
                self.attackers[stage.attacker],
                (self._threshold(packet.sensor, step), output),
            )
            seen = tamper[1], bit, half_steps, packet.index, integer(free), *inside
            wanted = _checked(call(tamper[0], seen)) - BITS
        return afforded(self.restraints[stage.restraint], bit, wanted) if held else wanted

    def _fate(self, stage: Any, bit: int, column: int) -> int:
        return integer(self.routes.fates[2 * integer(stage.fates) + (bit & 1), column])

    @apart
    def _deliver_before(self, tick: int, turn: int) -> None:
        while self.flight.is_due_before(tick, turn):
            due, packet = self.flight.pop()
            self._carry(packet, due)

    def _carry(self, packet: Packet, tick: int) -> None:
        """Take a packet over its links, to the centre or to the next one with a delay."""
        routes, onward, bit = self.routes, packet.hop, packet.bit
        column = natural(packet.slot - 2 * self.origin)
        while onward != ABSENT:
            hop, entered = self.hops[natural(onward)], bit
            for place in range(integer(hop.first_stage), integer(hop.end_stage)):
                stage = routes.stages[place]
                if bit == NO_BIT:
                    break
                if stage.attacker == ABSENT and stage.restraint == ABSENT:
                    bit = self._fate(stage, bit, column)
                else:
                    bit = self._attacked(stage, packet, bit, column)
            if entered != NO_BIT:
                hop.carried[_place(entered, bit)] += 1
            if hop.lost != ABSENT and routes.lost[hop.lost, column]:
                bit = NO_BIT
            onward = integer(hop.onward)
            if hop.ticks != ABSENT:
                due = tick + routes.ticks[hop.ticks, column]
                self.flight.push(due, Packet(onward, bit, *packet[2:]))
                return
        self._arrive(packet, bit)

    def _arrive(self, packet: Packet, bit: int) -> None:
        """Unmask a bit and take it in. A disguised pair waits until both its slots have passed."""
        sensor, step = natural(packet.sensor), packet.slot >> 1
        if not self.sensors[sensor].masked:
            self._take_in(sensor, step, packet.is_probe, packet.sent, bit)
            return
        bit = NO_BIT if bit == NO_BIT else bit ^ packet.mask
        other = self.halves[sensor, natural(step & self.ring_mask)]
        if other == _WAITING:
            self.halves[sensor, step & self.ring_mask] = 2 * bit + packet.sent
            return
        for is_probe in range(1, -1, -1):
            if is_probe == packet.is_probe:
                sent, received = packet.sent, bit
            else:
                sent, received = other & 1, other >> 1
            self._take_in(sensor, step, is_probe, sent, received)

    def _take_in(self, sensor: int, step: int, is_probe: int, sent: int, bit: int) -> None:
        """Count a bit, then show it to the detectors, the estimator, and its sensor's rule."""
        routes, record, own = self.routes, self.record, self.sensors[sensor]
        own.delivered[6 * (is_probe & 1) + _place(sent, bit)] += 1
        row = self.rows[natural(step & self.ring_mask)]
        if row != _UNMARKED:
            place = columns.PROBE_SENT if is_probe else columns.BIT_SENT
            record.sensors[row, sensor, place], record.sensors[row, sensor, place + 1] = sent, bit
        if bit == NO_BIT:
            return
        column, probe = natural(step - self.origin), sent if is_probe else NO_BIT
        scale = routes.scales[sensor, column] if routes.scales.shape[1] else own.scale
        reading = bit, probe, step, sensor, scale, self._threshold(sensor, step)
        for number in range(len(self.alarms)):
            alarm = self.detectors[number]
            if not self.alarms[number] and _checked(call(alarm[0], (alarm[1], *reading))) == ALARM:
                self.alarms[number], self.alarmed = step, True
        known, p, q = own.known, math.nan, math.nan
        if known != ABSENT and not is_probe:
            p, q = routes.known[known, 0, column], routes.known[known, 1, column]
        _checked(call(self.update[0], (self.update[1], *reading, p, q)))
        if own.listener != ABSENT:
            rule = self.rules[own.listener]
            _checked(call(rule[2], (rule[3], *reading)))


@formula
def _place(sent: int, received: int) -> int:
    """In a flattened table of counts, by the bit sent and then by 0, 1 or NO_BIT."""
    return 3 * (sent & 1) + (2 if received == NO_BIT else received & 1)


@formula
def _checked(answer: int) -> int:
    if answer == FAILED:
        raise PartFailed
    return answer
