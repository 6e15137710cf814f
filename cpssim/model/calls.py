"""How a node calls the parts that it holds, whatever their classes.

Each part sits in an adapter, whose *entries* take a step and further plain numbers. The events
engine calls an entry as a Python method. The compiled engine calls it by its address, so that nodes
and parts are compiled apart, and each only once.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from cpssim.model.faults import USER_FAULTS

DONE = 2
"""An entry returns this plus its answer, which is 0 if it has none. That leaves 0 for a fault."""


class Adapters(NamedTuple):
    controller: Any
    rules: list[Any]
    plant: Any
    attackers: list[Any]
    detectors: list[Any]
    estimator: Any
    encoders: list[Any]


class Calls:
    """The entries of one run. Where a role may have several parts, they are indexed."""

    def bind(
        self, adapters: Adapters, entry: Callable[[Any, str], Any], gather: Callable[..., Any]
    ) -> None:
        """`entry` finds an adapter's entry by its name, and `gather` makes a table of a list."""
        self.control = entry(adapters.controller, "call_control")
        self.next_threshold = gather([entry(one, "call_next_threshold") for one in adapters.rules])
        self.listen = gather([entry(one, "call_listen") for one in adapters.rules])
        self.output = entry(adapters.plant, "call_output")
        self.tamper = gather([entry(one, "call_tamper") for one in adapters.attackers])
        self.alarm = gather([entry(one, "call_alarm") for one in adapters.detectors])
        self.encode = gather([entry(one, "call_encode") for one in adapters.encoders])
        self.update = entry(adapters.estimator, "call_update")
        self.tell_rates = entry(adapters.estimator, "call_tell_rates")
        self.note_rates = entry(adapters.estimator, "call_note_rates")
        if "call_predict" in adapters.estimator.entries:
            self.predict = entry(adapters.estimator, "call_predict")


def invoke(entry: Any, arguments: tuple[Any, ...]) -> int:
    """Call an entry for its answer. In Python it is a method, paired with its error's maker."""
    try:
        return entry[0](*arguments) - DONE  # type: ignore[no-any-return]
    except USER_FAULTS as error:
        raise entry[1](arguments[0], error) from error
