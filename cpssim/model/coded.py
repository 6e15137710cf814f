"""The nodes of a *coded* system, in which a sensor sends words or may stay silent.

A packet holds a whole word. A silent slot travels too, with all its bits missing, so that attackers
can fill it and the centre hears when it is over. Beneath those flags it keeps the sensor's bit, for
the record alone.
"""

from typing import Any

import numpy as np

from cpssim.compiler.jit import apart, integer
from cpssim.estimators.introspection import reads_attribute
from cpssim.model import recorder as columns
from cpssim.model.calls import Calls, invoke
from cpssim.model.centre import EMPTY, CentreNode
from cpssim.model.downlink import ARRIVED, DownlinkNode
from cpssim.model.messages import ABSENT, Packet, Sample
from cpssim.model.parts import Parts
from cpssim.model.plant import PlantNode
from cpssim.model.recorder import UNRECORDED, Recorder
from cpssim.model.sensors import NOTHING, SensorBank
from cpssim.model.tables import Tables
from cpssim.numerics.arrays import NO_BIT, Records
from cpssim.sensors.threshold import sense
from cpssim.sensors.triggers import SILENT_PROBE, bit_under_difference, bit_under_prediction
from cpssim.sensors.words import BITS, LOST, bit_at, codes_of, nearest_levels, quantise, with_bit

UNSENT, INJECTED = range(2)
"""The entries of Record.silences."""
_ALWAYS, _PREDICTION, _DIFFERENCE, _ENCODED = range(4)
_SENDING = np.dtype(
    [
        ("rule", "i8"),  # when it sends
        ("encoder", "i8"),  # the number of its encoder
        ("every", "i8"),  # a word of ones
        ("middle", "i8"),  # the place of a reading's `bit`
        ("first_level", "i8"),  # where its words begin in the table of nearest levels
    ]
)


def _sending(parts: Parts) -> Records:
    rules = {None: _ALWAYS, "prediction": _PREDICTION, "difference": _DIFFERENCE}
    rows, encoders, starts = [], [*parts.encoders], _first_levels(parts)
    for number, sensor in enumerate(parts.system.setup.sensors):
        rule = _ENCODED if sensor.has_encoder else rules[sensor.event_trigger]
        encoder = encoders.index(number) if sensor.has_encoder else 0
        every = (1 << sensor.width) - 1
        rows.append((rule, encoder, every, sensor.middle_place, starts[sensor.words]))
    return np.array(rows, _SENDING)


def _first_levels(parts: Parts) -> dict[tuple[int, ...], int]:
    sizes = {sensor.words: 1 << sensor.width for sensor in parts.system.setup.sensors}
    return dict(zip(sizes, np.cumsum([0, *sizes.values()]).tolist(), strict=False))


class CodedSensorBank(SensorBank):
    indexed = ("states", "sending")

    def __init__(self, parts: Parts, tables: Tables, plant: PlantNode, calls: Calls) -> None:
        super().__init__(parts, tables, plant, calls)
        self.calls, self.silences = calls, plant.recorder.record.silences
        self.sending, self.codes = _sending(parts), codes_of(parts.system.setup.sensors)

    def measure(self, sensor: int, sample: Sample) -> None:
        own, state, history = self.sending[sensor], self.states[sensor], self.plant.history
        step, output, threshold = sample
        spacing = history.spacing(sensor, step)
        if own.rule == _ENCODED:
            level = invoke(self.calls.encode[own.encoder], (step, output, threshold, spacing))
        else:
            level = quantise(self.codes[sensor], output, threshold, spacing)
        silent = level == NO_BIT
        if own.rule == _PREDICTION:
            expected = history.prediction(sensor, step)
            silent = level == sense(expected, threshold)
        elif own.rule == _DIFFERENCE:
            silent = step > 1 and level == state.measurement & BITS
        word = integer(self.codes[sensor]["words"][max(level, 0)])
        state.measurement = word | silent * own.every << LOST
        self.silences[UNSENT] += silent

    def transmit(self, sensor: int, half_steps: int) -> Packet:
        tables, own, state = self.tables, self.sending[sensor], self.states[sensor]
        route = tables.routes[sensor]
        masked = tables.disguises and route.masked
        slot, index = half_steps - 1 - masked, state.bits_sent
        if not 1 <= slot >> 1 <= self.plant.last_step:
            return NOTHING
        probes, mask = (
            tables.disguise(sensor, slot) if masked else (own.every * (1 - (slot & 1)), 0)
        )
        probe, sent = tables.probes[sensor, (slot >> 1) - tables.origin], state.measurement
        if masked:
            sent = sent & ~probes | probes * probe
        elif probes and probe == NO_BIT and own.rule == _ALWAYS:
            return NOTHING
        elif probes:
            silent = probe == NO_BIT or (probe == SILENT_PROBE and own.rule == _PREDICTION)
            sent = own.every << LOST if silent else own.every * probe
        state.bits_sent = index + route.width * (sent <= BITS)
        wire = sent ^ mask if sent <= BITS else own.every << LOST
        return Packet(sensor, slot, index, sent, wire, integer(route.first_hop))


class CodedDownlinkNode(DownlinkNode):
    indexed = ("sending",)

    def __init__(
        self, parts: Parts, tables: Tables, plant: PlantNode, recorder: Recorder, calls: Calls
    ) -> None:
        super().__init__(parts, tables, plant, recorder, calls)
        self.sending, self.silences = _sending(parts), recorder.record.silences

    def _cross(self, hop: Any, packet: Packet, entered: int) -> int:
        """Each attacker in turn meets the word's bits, most significant first."""
        tables, history, word = self.tables, self.plant.history, entered
        width, now = tables.routes[packet.sensor].width, history.present[0]
        first = (packet.slot - 2 * tables.origin) * width
        for number in range(integer(hop.first_tap), integer(hop.end_tap)):
            tap = tables.taps[number]
            if tables.bit_by_bit:
                step = (packet.slot + tables.routes[packet.sensor].masked) >> 1
                now.spacing = history.spacing(packet.sensor, step)
                now.word = word & BITS
            for place in range(width):
                bit, index, now.place = bit_at(word, width, place), packet.index + place, place
                if bit != NO_BIT:
                    bit = self._tapped(tap, packet, first + place, index, bit)
                elif tables.bit_by_bit and tap.injects and packet.sent > BITS:
                    bit = self._attacked(tap, packet, index, bit, bit)
                    self.silences[INJECTED] += bit != NO_BIT
                word = with_bit(word, width, place, bit)
        for place in range(width):
            before, after = bit_at(entered, width, place), bit_at(word, width, place)
            left = self._leaves(hop, first + place, before, after)
            word = with_bit(word, width, place, left) if tables.losses else word
        return word

    def _delay(self, hop: Any, packet: Packet, word: int) -> int:
        """The centre takes a slot for silent only once its route's greatest delay has passed."""
        own, delay = self.sending[packet.sensor], super()._delay(hop, packet, word)
        if own.rule == _ALWAYS or hop.onward != ABSENT or word >> LOST != own.every:
            return delay
        wait, number = 0, integer(self.tables.routes[packet.sensor].first_hop)
        while number != ABSENT:
            crossed = self.tables.hops[number]
            wait += crossed.longest - max(super()._delay(crossed, packet, word), 0)
            number = integer(crossed.onward)
        return max(delay, 0) + wait if wait > 0 or delay != ARRIVED else ARRIVED


class CodedCentreNode(CentreNode):
    indexed = (*CentreNode.indexed, "sending", "held", "nearest", "sees_parts", "heard")

    def __init__(self, parts: Parts, tables: Tables, recorder: Recorder, calls: Calls) -> None:
        super().__init__(parts, tables, recorder, calls)
        self.sending, self.held = _sending(parts), np.full_like(self.waiting, NO_BIT)
        """By step and sensor, the bit that `difference` has left the centre with."""
        codes = _first_levels(parts)
        self.nearest = np.concatenate([nearest_levels(one, max(one).bit_length()) for one in codes])
        readers = *parts.detectors, parts.estimator
        self.sees_parts = np.array([reads_attribute(one, "lost") for one in readers])
        """By detector, and last for the estimator, whether it takes a word that lacks some bits."""
        self.heard = np.zeros_like(recorder.delivered)
        """For a player, `delivered` as the centre has it, not knowing what an encoder sent."""

    def receive(self, packet: Packet) -> None:
        sensor, slot, _, sent, word, _ = packet
        step, is_probe = slot >> 1, not slot & 1
        probe, measurement = (sent, word), (sent, word)
        masked = self.tables.disguises and self.tables.routes[sensor].masked
        if masked:
            probes, mask = self.tables.disguise(sensor, slot)
            word, row = word ^ (mask & ~(word >> LOST)), step & self.history.ring_mask
            other = integer(self.waiting[row, sensor])
            self.waiting[row, sensor] = word << LOST | sent if other == EMPTY else EMPTY
            if other == EMPTY:
                return
            swapped = (sent ^ other) & probes, (word ^ other >> LOST) & (probes << LOST | probes)
            probe = other & BITS ^ swapped[0], other >> LOST ^ swapped[1]
            measurement = sent ^ swapped[0], word ^ swapped[1]
        if masked or is_probe:
            self._take_probe(sensor, step, probe[0], probe[1])
        if masked or not is_probe:
            self._take_measurement(sensor, step, measurement[0], measurement[1])

    def _take_probe(self, sensor: int, step: int, sent: int, word: int) -> None:
        """Each of its bits is a reading."""
        tables, now, width = self.tables, self.history.present[0], self.tables.routes[sensor].width
        probe = integer(tables.probes[sensor, step - tables.origin])
        if probe == NO_BIT:
            return
        self.recorder.write_delivery(sensor, step, integer(1), sent, word)
        now.lost, now.predicted, now.spacing = 0, NO_BIT, 1.0
        for place in range(width):
            bit = bit_at(word, width, place)
            if sent <= BITS:
                self._watch_losses(sensor, step, probe, bit)
            if self.sending[sensor].rule == _PREDICTION:
                bit = bit_under_prediction(SILENT_PROBE, bit != NO_BIT)
            self.recorder.count_delivery(sensor, integer(1), probe, bit)
            now.level, now.word, now.place = bit, bit, place
            self._show(sensor, step, probe, bit)

    @apart
    def _take_measurement(self, sensor: int, step: int, sent: int, word: int) -> None:
        own, history, now = self.sending[sensor], self.history, self.history.present[0]
        width, came = self.tables.routes[sensor].width, word >> LOST != own.every
        now.spacing = history.spacing(sensor, step)
        now.place, now.predicted, decoded = 0, NO_BIT, word
        if own.rule == _PREDICTION:
            expected = history.prediction(sensor, step)
            now.predicted = sense(expected, history.threshold(sensor, step))
            decoded = bit_under_prediction(now.predicted, came)
        elif own.rule == _DIFFERENCE:
            last = self.held[(step - 1) & history.ring_mask, sensor] if step > 1 else NO_BIT
            bit = bit_under_difference(last, bit_at(word, width, now.place))
            self.held[step & history.ring_mask, sensor] = bit
            decoded = word if bit == NO_BIT else bit
        self._record(sensor, step, sent, decoded | word & ~BITS)
        for place in range(width):
            bit = bit_at(decoded, width, place)
            if own.rule == _ALWAYS:
                self._watch_losses(sensor, step, integer(NO_BIT), bit)
            self.heard[12 * sensor + (bit & 1) + (bit < 0)] += 1
            if own.rule != _ENCODED or sent <= BITS:
                self.recorder.count_delivery(
                    sensor, integer(0), bit_at(sent & BITS, width, place), bit
                )
        now.word = integer(came) if own.rule == _PREDICTION else decoded & BITS
        now.lost, now.level = decoded >> LOST, self.nearest[own.first_level + (decoded & BITS)]
        bit = NO_BIT if now.lost == own.every else bit_at(decoded & BITS, width, own.middle)
        self._show(sensor, step, integer(NO_BIT), bit)

    def _record(self, sensor: int, step: int, sent: int, word: int) -> None:
        recorder, now = self.recorder, self.history.present[0]
        recorder.write_delivery(sensor, step, integer(0), sent, word)
        row = recorder.rows[step & recorder.ring_mask]
        if row != UNRECORDED:
            recorder.sensed[row, sensor, columns.SPACING] = now.spacing
            recorder.sensed[row, sensor, columns.PREDICTED] = now.predicted

    def _watch_losses(self, sensor: int, step: int, probe: int, bit: int) -> None:
        """`loss` is shown each bit that is known to have been sent."""
        for number in range(self.detectors):
            if self.sees_losses[number]:
                self._watch(number, (step, bit, probe, sensor, 1.0, 0.0))

    def _show(self, sensor: int, step: int, probe: int, bit: int) -> None:
        """To a part that does not read `lost`, a word that lacks a bit has not come."""
        whole, reading = not self.history.present[0].lost, self._reading(sensor, step, probe, bit)
        for number in range(self.detectors):
            if (
                bit != NO_BIT
                and not self.sees_losses[number]
                and (whole or self.sees_parts[number])
            ):
                self._watch(number, reading)
        shown = bit if whole or self.sees_parts[self.detectors] else NO_BIT
        self._estimate((step, shown, probe, sensor, reading[4], reading[5]))
