"""The protocol, written plainly and apart from the package's nodes, for the engines to agree with.

It borrows only a system's description, its random streams, and the parts' own classes.
"""

import heapq
import itertools
import math
from collections import Counter

import numpy as np

import cpssim
from cpssim.model.streams import Source, stream

TICKS = 1000
BITS, CONTROL = 0, 1  # within a tick


class Reference:
    """One run of a FIR plant with unit Gaussian noise, and attackers that decide bit by bit."""

    def __init__(self, system, theta):
        self.system, self.theta, self.queue, self.turns = system, theta, [], itertools.count()
        self.estimator, self.controller, *self.detectors = (
            self.fresh(part) for part in (system.estimator, system.controller, *system.detectors)
        )
        self.rules = {number: self.fresh(part) for number, part in system.rules.items()}
        self.alarms = [None] * len(self.detectors)
        self.regressors, self.outputs = {0: np.zeros(len(theta))}, {}
        self.thresholds, self.halves, self.attackers = {}, {}, {}
        self.sent, self.seen, self.spent, self.counts = (Counter() for _ in range(4))

    def fresh(self, part):
        made = part.fresh()
        made.prepare(self.system.setup)
        return made

    def draw(self, source, place, position, how="random"):
        return getattr(stream(self.system.seed, 0, source, *place), how)(position + 1)[-1]

    def at(self, tick, action, *arguments, phase=BITS):
        heapq.heappush(self.queue, (tick, phase, next(self.turns), action, arguments))

    def run(self):
        system, lead = self.system, self.system.downlink.uplink_delay
        for step in range(1, system.steps + 1):
            self.at((step - lead) * TICKS, self.decide, step, phase=CONTROL)
        for step in range(1, system.steps + 1):
            self.at(step * TICKS, self.respond, step, phase=CONTROL)
        for sensor in range(len(system.sensors)):
            self.at(1500, self.use_slot, sensor, 3)
        while self.queue:
            self.now, _, _, action, arguments = heapq.heappop(self.queue)
            action(*arguments)
        return self

    def decide(self, step):
        regressor = np.append(0.0, self.regressors[step - 1][:-1])
        regressor[0] = self.controller.control(step, regressor.copy(), self.estimator, None)
        safe = self.system.controller.shared.safe_input
        if safe is not None and any(self.alarms):
            regressor[0] = safe
        self.regressors[step] = regressor
        for number, sensor in enumerate(self.system.sensors):
            threshold = sensor.threshold
            if step > 1 and number in self.rules:
                threshold = self.rules[number].next_threshold(step, regressor, self.estimator, None)
            self.thresholds[number, step] = threshold
            self.thresholds[number, step + 1] = threshold  # which stands if this step is the last
        self.regressors[step + 1] = np.append(0.0, regressor[:-1])

    def respond(self, step):
        for sensor in range(len(self.system.sensors)):
            noise = self.draw(Source.NOISE, [sensor], step - 1, "standard_normal")
            self.outputs[sensor, step] = self.regressors[step] @ self.theta + noise
            self.at((step + 1) * TICKS, self.use_slot, sensor, 2 * step + 2)

    def use_slot(self, sensor, half_steps):
        own = self.system.sensors[sensor]
        step, second = divmod(half_steps - 1 - own.masked, 2)
        if 1 <= step <= self.system.steps:
            scheme = own.insertion and own.insertion.example
            probe = int(scheme.probes(np.array([step]), None)[0]) if scheme else -1
            is_probe, mask = not second, 0
            if own.masked:
                first, masks = scheme.key_of(np.array([step]))
                is_probe, mask = bool(first[0]) != bool(second), int(masks[0, second])
            if probe >= 0 or not is_probe:
                below = is_probe or self.outputs[sensor, step] <= self.thresholds[sensor, step]
                sent = probe if is_probe else int(below)
                packet = {"sensor": sensor, "step": step, "second": second, "mask": mask}
                packet |= {"half_steps": half_steps, "index": self.sent[sensor]}
                self.sent[sensor] += 1
                self.cross(packet | {"probe": sent if is_probe else None}, sent ^ mask, 0)
        if half_steps % 2 == 0:
            self.at(self.now + TICKS // 2, self.use_slot, sensor, half_steps + 1)

    def cross(self, packet, bit, hop):
        route = self.system.sensors[packet["sensor"]].route
        if hop == len(route):
            return self.arrive(packet, bit)
        link, slot = route[hop], 2 * (packet["step"] - 1) + packet["second"]
        place, entered = (packet["sensor"], self.system.downlink.links.index(link)), bit
        for number, part in enumerate(link.attackers):
            if bit is not None:
                bit = self.attack((*place, number), part, packet, bit)
        if entered is not None and bit != entered:
            self.counts["bits_dropped" if bit is None else "bits_flipped"] += 1
        if link.loss and self.draw(Source.LOSS, place, slot) < link.loss:
            bit = None
        if not (link.delay or link.jitter):
            return self.cross(packet, bit, hop + 1)
        delay = link.delay + link.jitter * self.draw(Source.JITTER, place, slot)
        return self.at(self.now + round(delay * TICKS), self.cross, packet, bit, hop + 1)

    def attack(self, place, part, packet, bit):
        if place not in self.attackers:
            self.attackers[place] = self.fresh(part)
        sensor, time, keys = packet["sensor"], packet["half_steps"] / 2, part.shared
        step, output = math.ceil(time) - 1, self.outputs.get((sensor, int(time) - 1), math.nan)
        inside = self.regressors[step], self.thresholds[sensor, step], output
        message = cpssim.Message(bit, step, time, packet["index"], time % 1 > 0, *inside)
        self.seen[place] += 1
        waiting = keys.when and not output > keys.when.above
        if waiting or not keys.start <= step <= (keys.stop or math.inf):
            self.attackers[place].listen(message)
            return bit
        wanted = self.attackers[place].tamper(message, None)
        if wanted == bit or self.spent[place] + 1 > (keys.budget or 1) * self.seen[place]:
            return bit
        self.spent[place] += 1
        return wanted

    def arrive(self, packet, bit):
        pair = [(packet, None if bit is None else bit ^ packet["mask"])]
        if self.system.sensors[packet["sensor"]].masked:
            pair = self.halves.setdefault((packet["sensor"], packet["step"]), []) + pair
            self.halves[packet["sensor"], packet["step"]] = pair
            if len(pair) < 2:
                return
        for one, value in sorted(pair, key=lambda item: item[0]["probe"] is None):
            if value is not None:
                self.take_in(one["sensor"], one["step"], one["probe"], value)

    def take_in(self, sensor, step, probe, bit):
        self.counts["measurements_received"] += probe is None
        threshold = self.thresholds[sensor, step]
        reading = cpssim.Reading(bit, probe, step, self.regressors[step], sensor, 1.0, threshold)
        for number, detector in enumerate(self.detectors):
            if not self.alarms[number] and detector.alarm(reading, self.estimator):
                self.alarms[number] = step
        self.estimator.update(reading)
        if sensor in self.rules:
            self.rules[sensor].listen(reading)
