"""The estimation centre's node, which holds the key, the detectors and the estimator."""

import numpy as np

from cpssim.compiler.jit import integer
from cpssim.detectors.base import StatisticDetector
from cpssim.estimators.base import hears_of_losses
from cpssim.model.calls import Calls, invoke
from cpssim.model.history import History
from cpssim.model.messages import ABSENT, Packet
from cpssim.model.parts import Parts
from cpssim.model.recorder import Recorder
from cpssim.model.tables import Tables
from cpssim.numerics.arrays import NO_BIT

EMPTY = -3
Arguments = tuple[int, int, int, int, float, float]
"""Those of a reading: its step, bit, probe or NO_BIT, sensor, noise scale and threshold."""


class CentreNode:
    indexed: tuple[str, ...] = ("alarms", "sees_losses", "keeps_on", "waiting")
    shape = ("detectors", "tells_losses")

    def __init__(self, parts: Parts, tables: Tables, recorder: Recorder, calls: Calls) -> None:
        system = parts.system
        self.tables, self.recorder, self.calls = tables, recorder, calls
        self.history = History(system, parts.first_regressor, system.downlink.uplink_delay)
        self.alarms, self.alarmed = np.zeros(len(system.detectors), np.int64), False
        """Each detector's first alarm step, or 0."""
        self.detectors = len(system.detectors)
        self.sees_losses = np.array(parts.shown_losses, bool)
        self.keeps_on = np.array([isinstance(d, StatisticDetector) for d in parts.detectors], bool)
        """By detector, whether it is still shown the bits after its first alarm."""
        self.tells_losses = int(hears_of_losses(parts.estimator))
        self.waiting = np.full((len(self.history.thresholds), len(system.sensors)), EMPTY, np.int64)
        """By step and sensor, the first of a disguised pair: twice its bit, plus the bit sent."""

    def receive(self, packet: Packet) -> None:
        """Unmask a bit and take it in. A disguised pair waits until both its slots have passed."""
        sensor, slot, _, sent, bit, _ = packet
        step = slot >> 1
        if not (self.tables.disguises and self.tables.routes[sensor].masked):
            self._take_in(sensor, step, 1 - (slot & 1), sent, bit)
            return
        is_probe, mask = self.tables.disguise(sensor, slot)
        bit, row = NO_BIT if bit == NO_BIT else bit ^ mask, step & self.history.ring_mask
        own, other = 2 * bit + sent, integer(self.waiting[row, sensor])
        self.waiting[row, sensor] = own if other == EMPTY else EMPTY
        if other != EMPTY:
            pair = other + is_probe * (own - other)  # the probe goes first, with no random branch
            for probe in range(1, -1, -1):
                self._take_in(sensor, step, probe, pair & 1, pair >> 1)
                pair = own + other - pair

    def _take_in(self, sensor: int, step: int, is_probe: int, sent: int, bit: int) -> None:
        """Show a bit to the detectors, then to the estimator and to its sensor's rule."""
        self.recorder.note_delivery(sensor, step, is_probe, sent, bit)
        reading = self._reading(sensor, step, sent if is_probe else NO_BIT, bit)
        for number in range(self.detectors):
            if bit != NO_BIT or self.sees_losses[number]:
                self._watch(number, reading)
        self._estimate(reading)

    def _reading(self, sensor: int, step: int, probe: int, bit: int) -> Arguments:
        """Pair a bit with its step. Before a measurement, the estimator is told its known rates."""
        tables, route, column = self.tables, self.tables.routes[sensor], step - self.tables.origin
        if tables.tells_rates and route.known != ABSENT and probe == NO_BIT and bit != NO_BIT:
            p, q = tables.known[route.known, 0, column], tables.known[route.known, 1, column]
            invoke(self.calls.tell_rates, (step, sensor, p, q))
        scale = tables.scales[sensor, column] if tables.scales_vary else route.scale
        return step, bit, probe, sensor, scale, self.history.threshold(sensor, step)

    def _watch(self, detector: int, reading: Arguments) -> None:
        silent = not self.alarms[detector]
        if (
            (silent or self.keeps_on[detector])
            and invoke(self.calls.alarm[detector], reading)
            and silent
        ):
            self.alarms[detector], self.alarmed = reading[0], True

    def _estimate(self, reading: Arguments) -> None:
        arrived = reading[1] != NO_BIT
        if arrived or (self.tells_losses and reading[2] == NO_BIT):
            invoke(self.calls.update, reading)
        if self.tables.listeners and arrived:
            listener = self.tables.routes[reading[3]].listener
            if listener != ABSENT:
                invoke(self.calls.listen[listener], reading)
