"""The sensors' node: it turns outputs into bits, and puts them and the probes into their slots."""

import numpy as np

from cpssim.compiler.jit import integer
from cpssim.model.calls import Calls
from cpssim.model.messages import Packet, Sample
from cpssim.model.parts import Parts
from cpssim.model.plant import PlantNode
from cpssim.model.tables import Tables
from cpssim.numerics.arrays import NO_BIT
from cpssim.sensors.threshold import sense

_STATE = np.dtype([("measurement", "i8"), ("bits_sent", "i8")])
NOTHING = Packet(0, 0, 0, NO_BIT, NO_BIT, 0)


class SensorBank:
    """All the sensors, a row each, so that one compiled class serves any number of them."""

    indexed: tuple[str, ...] = ("states",)

    def __init__(self, parts: Parts, tables: Tables, plant: PlantNode, calls: Calls) -> None:
        self.plant = plant
        self.tables, self.states = tables, np.zeros(len(tables.routes), _STATE)

    def measure(self, sensor: int, sample: Sample) -> None:
        self.states[sensor].measurement = sense(sample.output, sample.threshold)

    def transmit(self, sensor: int, half_steps: int) -> Packet:
        """What a sensor sends at the time half_steps/2: a probe, its measurement, or nothing."""
        tables, state = self.tables, self.states[sensor]
        masked = tables.disguises and tables.routes[sensor].masked
        slot, index = half_steps - 1 - masked, state.bits_sent
        if not 1 <= slot >> 1 <= self.plant.last_step:
            return NOTHING
        is_probe, mask = tables.disguise(sensor, slot) if masked else (1 - (slot & 1), 0)
        probe = tables.probes[sensor, (slot >> 1) - tables.origin]
        sent = state.measurement + is_probe * (probe - state.measurement)  # with no random branch
        if sent == NO_BIT:
            return NOTHING
        state.bits_sent = index + 1
        first_hop = integer(tables.routes[sensor].first_hop) if tables.relays else sensor
        return Packet(sensor, slot, index, sent, sent ^ mask, first_hop)
