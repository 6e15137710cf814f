"""The channel that joins SimPy processes."""

from collections import deque
from typing import Generic, TypeVar

import simpy

Item = TypeVar("Item")


class Channel(Generic[Item]):
    """A one-way connection to one receiver, which waits with `item = yield channel.get()`.

    Items wait their turn in a store. One that finds the receiver idle is handed straight over,
    which takes a quarter of the time.
    """

    def __init__(self, env: simpy.Environment) -> None:
        self._env, self._store = env, simpy.Store(env)
        self._receipts: deque[simpy.Event | None] = deque()
        self._awaited: simpy.Event | None = None

    def put(self, item: Item, receipt: simpy.Event | None = None) -> None:
        """A `receipt` is triggered once the receiver has dealt with the item."""
        if self._awaited is None:
            self._store.items.append(item)  # `put` would add an event that nothing waits for
            self._receipts.append(receipt)
            return
        self._awaited.succeed(item)
        self._awaited = None
        if receipt:
            receipt.succeed()

    def put_after(self, delay: float, item: Item) -> None:
        """Any number of items can be on their way at once."""
        simpy.Timeout(self._env, delay).callbacks.append(lambda _: self.put(item))

    def get(self) -> simpy.Event:
        if not self._receipts:
            self._awaited = simpy.Event(self._env)
            return self._awaited
        arrival = self._store.get()
        if receipt := self._receipts.popleft():
            receipt.succeed()
        return arrival


class DelayLine(Generic[Item]):
    """A channel on which every item takes the same time. Each is sent before it is waited for."""

    def __init__(self, env: simpy.Environment, delay: float) -> None:
        self._env, self._delay, self._arrivals = env, delay, deque[simpy.Timeout]()

    def put(self, item: Item) -> None:
        self._arrivals.append(simpy.Timeout(self._env, self._delay, item))

    def get(self) -> simpy.Event:
        return self._arrivals.popleft()
