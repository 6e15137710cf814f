"""The attacker that treats probes and measurements differently."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np

from cpssim.attackers.base import Message, RateAttacker, Slots
from cpssim.attackers.traffic import Eavesdropper
from cpssim.insertion.periodic import Period, Positions, ProbeSets
from cpssim.keys.settings import ANY_CASE, Probability, key
from cpssim.numerics.arrays import NO_BIT, Bits, Flags, Floats
from cpssim.part import PublicKind, Setup, compiled

Knowledge = Annotated[
    Literal["timing", "schedule", "traffic"], ANY_CASE, '"timing", "schedule" or "traffic"'
]


@compiled
@dataclass
class ProbeAware(RateAttacker, PublicKind):
    """Flips measurements and spares probes, as far as what it `knows` tells them apart."""

    p: Probability = key(0.0, "The chance that a 1 becomes 0, in what it takes for a measurement.")
    q: Probability = key(0.0, "The chance that a 0 becomes 1, in what it takes for a measurement.")
    probe_p: Probability = key(0.0, "As `p`, in what it takes for a probe.")
    probe_q: Probability = key(0.0, "As `q`, in what it takes for a probe.")
    knows: Knowledge = key(
        "timing",
        '"timing" takes the half-step slots for probes; "schedule" counts bits against the '
        'insertion sets; "traffic" learns the sets from the values.',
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
        return super().drawn_ahead and self.knows != "traffic"

    def _settle(self, setup: Setup) -> list[str]:
        if self.knows == "schedule" or not self._was_told:
            return []
        return [
            f'With knows = "{self.knows}", the probe-aware attacker makes no use of period, zeros '
            'and ones. Set knows = "schedule", or leave them out.'
        ]

    def prepare(self, setup: Setup) -> None:
        super().prepare(setup)
        published = setup.sensors[0].probe_pattern
        own = published and not self._was_told
        self._is_probe = _in_the_stream(np.frombuffer(published, np.int8) if own else self._assumed)
        self._by_timing, self._by_traffic = self.knows == "timing", self.knows == "traffic"
        self._eavesdropper = Eavesdropper()

    def rates(self, slots: Slots, rng: np.random.Generator) -> tuple[Floats, Floats]:
        probes = slots.half_step if self._by_timing else self._is_scheduled(slots.index)
        return np.where(probes, self.probe_p, self.p), np.where(probes, self.probe_q, self.q)

    def listen(self, message: Message) -> None:
        if self._by_traffic:
            self._eavesdropper.hear(message.index, message.bit)

    def _bit_chances(
        self, message: Message, rng: np.random.Generator
    ) -> tuple[float, float, float]:
        if self._by_traffic:
            self.listen(message)
            probe = self._eavesdropper.takes_for_probe(message.index)
        else:
            probe = message.half_step if self._by_timing else self._is_scheduled(message.index)
        return (self.probe_p, self.probe_q, 0.0) if probe else (self.p, self.q, 0.0)

    def _is_scheduled(self, index: Any) -> Any:
        return self._is_probe[index % len(self._is_probe)]


def _in_the_stream(pattern: Bits) -> Flags:
    """Which bits of one period are probes: a step sends its probe, if any, then its measurement."""
    probed = np.flatnonzero(pattern != NO_BIT)
    is_probe = np.zeros(len(pattern) + len(probed), bool)
    is_probe[probed + np.arange(len(probed))] = True
    return is_probe
