"""The attacker that treats probes and measurements differently, and its traffic analysis."""

import functools
import math
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numba
import numpy as np
from scipy.special import rel_entr

from cpssim.attackers.base import BitRates, Message, RateAttacker, Slots
from cpssim.compiler.jit import routine
from cpssim.insertion.periodic import Period, Positions, ProbeSets
from cpssim.keys.settings import ANY_CASE, Probability, key
from cpssim.numerics.arrays import NO_BIT, Bits, Flags, Floats, Integers
from cpssim.part import PublicKind, Setup, compiled

Knowledge = Annotated[
    Literal["timing", "schedule", "traffic"], ANY_CASE, '"timing", "schedule" or "traffic"'
]
_FIRST_LOOK, _LAST_LOOK = 256, 32_768  # bits; the stream is studied whenever its length doubles
_FEWEST_REPEATS = 16
_COST_OF_A_POSITION = 3.0  # in χ², of which noise alone gives each position 1


@compiled
@dataclass
class ProbeAware(RateAttacker, PublicKind):
    """Flips measurements and spares probes, as far as what it `knows` tells them apart.

    Examples
    --------
    The paper's estimator takes its rates from the probes, and so sees no attack.

    >>> attacker = cpssim.attackers.ProbeAware(p=0.4, q=0.4)
    >>> scenario = cpssim.load_scenario("example1").replace(attacker=attacker)
    >>> simulation = cpssim.Simulation(scenario)
    >>> simulation.step(4000)
    >>> np.round(simulation.estimator.flip_rates(0), 1)
    array([0., 0.])
    """

    p: Probability = key(
        0.0, "The probability that a 1 becomes 0, in what it takes for a measurement."
    )
    q: Probability = key(
        0.0, "The probability that a 0 becomes 1, in what it takes for a measurement."
    )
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
        pattern = np.frombuffer(published, np.int8) if own else self._assumed
        self._is_probe = _in_the_stream(pattern).repeat(setup.sensors[0].width)
        self._by_timing, self._by_traffic = self.knows == "timing", self.knows == "traffic"
        self._eavesdropper = Eavesdropper()

    def rates(self, slots: Slots, rng: np.random.Generator) -> tuple[Floats, Floats]:
        probes = slots.half_step if self._by_timing else self._is_scheduled(slots.index)
        return np.where(probes, self.probe_p, self.p), np.where(probes, self.probe_q, self.q)

    def listen(self, message: Message) -> None:
        if self._by_traffic:
            self._eavesdropper.hear(message.index, message.bit)

    def _bit_rates(self, message: Message, rng: np.random.Generator) -> BitRates:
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


class Eavesdropper:
    """Collects a stream, and keeps its best guess of where the probes lie."""

    def __init__(self) -> None:
        self._places, self._bits = np.empty((2, _LAST_LOOK), np.int64)
        self._heard, self._next_look = 0, _FIRST_LOOK
        self._period, self._is_probe = 1, np.zeros(_LAST_LOOK // _FEWEST_REPEATS, bool)

    def hear(self, index: int, bit: int) -> None:
        if self._next_look > _LAST_LOOK:
            return
        self._places[self._heard], self._bits[self._heard] = index, bit
        self._heard += 1
        if self._heard == self._next_look:
            self._period = _look(self._places, self._bits, self._heard, self._is_probe)
            self._next_look *= 2

    def takes_for_probe(self, index: int) -> bool:
        return bool(self._is_probe[index % self._period])


@functools.partial(routine, nogil=False)
def _look(places: Integers, bits: Integers, heard: int, is_probe: Flags) -> int:
    """Store the guess, and return its period. Numba has no FFT, so this returns to Python."""
    with numba.objmode(period="int64"):
        found = find_probes(places[:heard], bits[:heard])
        is_probe[: len(found)], period = found, len(found)
    return period


def find_probes(places: Integers, bits: Integers) -> Flags:
    """For each position in the stream's period, whether it holds a probe.

    At least half of the positions hold measurements, so the median share of ones, m, is theirs.
    A position with n bits and a share r is a probe if n·KL(r ‖ m) > log(length of the stream).
    """
    if bits.min() == bits.max():
        return np.zeros(1, bool)
    period = _period(places, (bits - bits.mean()) / bits.std())
    counts = np.bincount(places % period, minlength=period)
    shares = np.bincount(places % period, bits, period) / np.maximum(counts, 1)
    usual = np.clip(np.median(shares), 1 / len(bits), 1 - 1 / len(bits))
    surprise = counts * (rel_entr(shares, usual) + rel_entr(1 - shares, 1 - usual))
    return np.asarray(surprise > math.log(len(bits)))


def _period(places: Integers, scores: Floats) -> int:
    """The period L whose positions differ most: χ² = (L/n)·Σ_m r(mL), with r the correlogram."""
    series = np.zeros(places.max() + 1)
    series[places] = scores
    power = np.abs(np.fft.rfft(series, 2 * len(series))) ** 2
    correlogram = np.fft.irfft(power)[: len(series)]

    def merit(period: int) -> float:
        between = period * (2 * correlogram[::period].sum() - correlogram[0]) / len(scores)
        return float(between - _COST_OF_A_POSITION * period)

    return max(range(1, len(scores) // _FEWEST_REPEATS + 1), key=merit)
