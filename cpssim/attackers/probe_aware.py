"""The attacker that treats probes and measurements differently."""

from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np

from cpssim.attackers.base import Message, RateAttacker, Slots
from cpssim.attackers.traffic import Eavesdropper
from cpssim.insertion.periodic import Period, Positions, ProbeSets
from cpssim.keys.settings import ANY_CASE, Probability, key
from cpssim.numerics.arrays import NO_BIT, Bits, Flags, Floats
from cpssim.part import BuiltIn, Setup

Knowledge = Annotated[
    Literal["timing", "schedule", "traffic"], ANY_CASE, '"timing", "schedule" or "traffic"'
]


@dataclass
class ProbeAware(RateAttacker, BuiltIn):
    """Flips measurements and spares probes, as far as what it `knows` tells them apart."""

    p: Probability = key(0.0, "The chance that a 1 becomes 0, in what it takes for a measurement.")
    q: Probability = key(0.0, "The chance that a 0 becomes 1, in what it takes for a measurement.")
    probe_p: Probability = key(0.0, "As `p`, in what it takes for a probe.")
    probe_q: Probability = key(0.0, "As `q`, in what it takes for a probe.")
    knows: Knowledge = key(
        "timing",
        '"timing" takes the half-step slots for probes; "schedule" counts bits against the '
        'insertion sets; "traffic" learns the sets from the values, on the events engine.',
    )
    period: Period | None = key(
        None,
        'The period that "schedule" assumes. Without this, `zeros` and `ones`, it knows those of '
        "the scenario's insertion.",
    )
    zeros: Positions | None = key(None, 'The positions of 0-probes that "schedule" assumes.')
    ones: Positions | None = key(None, 'The positions of 1-probes that "schedule" assumes.')

    def __post_init__(self) -> None:
        given = {name: getattr(self, name) for name in ("period", "zeros", "ones")}
        given = {name: value for name, value in given.items() if value is not None}
        self._assumed = ProbeSets(**given).pattern
        self._was_told = bool(given)

    @property
    def drawn_ahead(self) -> bool:
        return self.knows != "traffic"

    def settle(self, setup: Setup) -> list[str]:
        if self.knows == "schedule" or not self._was_told:
            return []
        return [
            f'With knows = "{self.knows}", the probe-aware attacker makes no use of period, zeros '
            'and ones. Set knows = "schedule", or leave them out.'
        ]

    def prepare(self, setup: Setup) -> None:
        published = setup.sensors[0].probe_pattern
        if self.knows == "traffic":
            self._eavesdropper = Eavesdropper()
        elif self.knows == "schedule":
            own = published and not self._was_told
            self._is_probe = _in_the_stream(
                np.frombuffer(published, np.int8) if own else self._assumed
            )

    def rates(self, slots: Slots, rng: np.random.Generator) -> tuple[Floats, Floats]:
        if self.knows == "timing":
            probes = slots.half_step
        else:
            probes = self._is_probe[slots.index % len(self._is_probe)]
        return np.where(probes, self.probe_p, self.p), np.where(probes, self.probe_q, self.q)

    def listen(self, message: Message) -> None:
        self._eavesdropper.hear(message.index, message.bit)

    def tamper(self, message: Message, rng: np.random.Generator) -> int | None:
        if self.drawn_ahead:
            return super().tamper(message, rng)
        self.listen(message)
        if self._eavesdropper.takes_for_probe(message.index):
            rate = self.probe_p if message.bit else self.probe_q
        else:
            rate = self.p if message.bit else self.q
        return message.bit ^ (rng.random() < rate)


def _in_the_stream(pattern: Bits) -> Flags:
    """Which bits of one period are probes: a step sends its probe, if any, then its measurement."""
    probed = np.flatnonzero(pattern != NO_BIT)
    is_probe = np.zeros(len(pattern) + len(probed), bool)
    is_probe[probed + np.arange(len(probed))] = True
    return is_probe
