"""The packets in flight, in the order in which the events engine would deliver them."""

import numpy as np

from cpssim.compiler.jit import apart, integer
from cpssim.model.messages import Packet

_DUE, _TURN = range(2)
_COLUMNS = 2 + len(Packet._fields)


class Flight:
    """A binary heap of packets, by the tick at which each is due and then by its turn."""

    def __init__(self, capacity: int) -> None:
        self.heap = np.empty((capacity + 1, _COLUMNS), np.int64)
        self.flying, self.turns = 0, 0

    def next_turn(self) -> int:
        """A place in the order of scheduling, for a packet or for a sensor's next slot."""
        self.turns += 1
        return self.turns

    def is_due_before(self, tick: int, turn: int) -> bool:
        if not self.flying:
            return False
        due = self.heap[0, _DUE]
        return due < tick or (due == tick and self.heap[0, _TURN] < turn)

    @apart
    def push(self, due: int, packet: Packet) -> None:
        place = self.flying
        self.flying += 1
        while place and due < self.heap[(place - 1) >> 1, _DUE]:  # its turn is the latest
            self._move((place - 1) >> 1, place)
            place = (place - 1) >> 1
        row = self.heap[place]
        row[_DUE], row[_TURN] = due, self.next_turn()
        for field in range(len(packet)):
            row[2 + field] = packet[field]

    def pop(self) -> tuple[int, Packet]:
        row = self.heap[0]
        first = row[_DUE], Packet(row[2], row[3], row[4], row[5], row[6], row[7])
        self.flying -= 1
        last, place = self.flying, integer(0)
        while 2 * place + 1 < last:
            left, right = 2 * place + 1, 2 * place + 2
            child = right if right < last and self._precedes(right, left) else left
            if self._precedes(last, child):
                break
            self._move(child, place)
            place = child
        self._move(last, place)
        return first

    def _precedes(self, one: int, other: int) -> bool:
        heap = self.heap
        if heap[one, _DUE] != heap[other, _DUE]:
            return heap[one, _DUE] < heap[other, _DUE]
        return heap[one, _TURN] < heap[other, _TURN]

    def _move(self, source: int, target: int) -> None:
        for column in range(_COLUMNS):
            self.heap[target, column] = self.heap[source, column]
