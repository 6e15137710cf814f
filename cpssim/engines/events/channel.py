"""The channel that carries items to a process."""

from collections import deque
from typing import Generic, TypeVar

import simpy

Item = TypeVar("Item")


class Channel(Generic[Item]):
    """A one-way connection, whose receiver waits with `item = yield channel.receive()`.

    It is a simpy.Store at half the events. What is sent while the receiver is busy waits its turn.
    """

    def __init__(self, env: simpy.Environment, delay: float = 0) -> None:
        self._env, self._delay = env, delay
        self._under_way: deque[simpy.Event] = deque()
        self._awaited: simpy.Event | None = None

    def send(self, item: Item) -> None:
        if self._awaited is None:
            self._under_way.append(simpy.Timeout(self._env, self._delay, item))
            return
        awaited, self._awaited = self._awaited, None
        if self._delay:
            simpy.Timeout(self._env, self._delay, item).callbacks.append(awaited.trigger)
        else:
            awaited.succeed(item)

    def receive(self) -> simpy.Event:
        if self._under_way:
            return self._under_way.popleft()
        self._awaited = simpy.Event(self._env)
        return self._awaited
