"""One sensor's route, drawn ahead: its probes, its disguise, and what each link does to each bit.

Arrays over slots have the entries 2i and 2i + 1 for step i of a block. Those over bits have, for
each slot, an entry for each place of the sensor's word.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from cpssim.attackers.base import (
    InjectingAttacker,
    Slots,
    compose_rates,
    draw_outcomes,
    is_steady,
    unmasked_rates,
)
from cpssim.attackers.constraints import constraint_of
from cpssim.model.faults import (
    USER_FAULTS,
    BadAnswer,
    as_disguise,
    as_probabilities,
    as_probes,
    blame,
)
from cpssim.model.messages import STEP
from cpssim.model.preparation import prepared
from cpssim.model.streams import Source, stream
from cpssim.numerics.arrays import NEVER, NO_BIT, Bits, Flags, Floats, Integers
from cpssim.scenario.parts import Part
from cpssim.scenario.system import System, is_drawn_ahead

_DIRECT_HOPS = 32


class HopBlock(NamedTuple):
    outcomes: list[Bits]
    """What becomes of a 0 and of a 1, at each of the link's attackers that is drawn ahead."""
    lost: Flags | None
    ticks: Integers | None
    """How long each bit takes to cross; None if it arrives at once."""


class RouteBlock(NamedTuple):
    probes: Bits
    probe_first: Flags | None
    """None without a disguise, as is `mask`."""
    mask: Bits | None
    known: Floats | None
    """(p, q) on each step's measurement, where the estimator is told rates that vary."""
    hops: list[HopBlock]


class Tap:
    """One attacker's hold on one sensor's stream."""

    def __init__(self, system: System, run: int, part: Part, place: tuple[int, int, int]) -> None:
        self._seed, self._run, self.drawn_ahead = system.seed, run, is_drawn_ahead(part)
        # A drawn-ahead attacker is in the same state, such as a burst, for all of a link's sensors.
        self._place = place[1:] if self.drawn_ahead else place
        own = Source.OWN_ATTACKER, *self._place
        self.attacker = prepared(system, part, run, *own, sensor=place[0])
        self.injects = isinstance(self.attacker, InjectingAttacker)
        self.start, self.stop = part.shared.start, part.shared.stop or NEVER
        self.constraint = None
        """A row of CONSTRAINT, if anything holds it back."""
        if part.shared.constrained:
            self.constraint = constraint_of(
                part.shared.budget, part.shared.when, self.start, self.stop
            )
        self._coins = stream(system.seed, run, Source.COINS, *place)

    @functools.cached_property
    def rng(self) -> np.random.Generator:
        return stream(self._seed, self._run, Source.ATTACKER, *self._place)

    def draw(self, slots: Slots) -> tuple[Bits, tuple[Any, Any]]:
        """The outcomes of a stretch of slots, and the rates behind them."""
        p, q, drop = self.probabilities(slots)
        return draw_outcomes(self._coins.random(len(slots)), p, q, drop), (p, q)

    def probabilities(self, slots: Slots) -> tuple[Any, ...]:
        """(p, q, drop), each a number or one a slot. They are 0 outside the window."""
        probabilities = self._own_probabilities(slots)
        if self.start == 1 and self.stop == NEVER:
            return probabilities
        active = (self.start <= (step := slots.step)) & (step <= self.stop)
        return tuple(one * active for one in probabilities)

    def _own_probabilities(self, slots: Slots) -> tuple[Any, ...]:
        if is_steady(self.attacker):
            return self.attacker.steady_rates()
        try:
            return checked_probabilities(self.attacker, slots, self.rng)
        except USER_FAULTS as error:
            steps = int(slots.step[0]), int(slots.step[-1])
            raise blame(self.attacker, self._run, steps, error) from error


def checked_probabilities(
    attacker: Any, slots: Slots, rng: np.random.Generator
) -> tuple[Floats, ...]:
    """An attacker's (p, q, drop) for each slot."""
    rates = attacker.rates(slots, rng)
    if not isinstance(rates, tuple | list | np.ndarray) or len(rates) != 2:
        raise BadAnswer(f"rates must return the pair (p, q), not {rates!r:.60}")
    named = ("p", rates[0]), ("q", rates[1]), ("its drop rate", attacker.drop_rate(slots))
    return tuple(as_probabilities(answer, len(slots), name) for name, answer in named)


class Hop:
    """One link of one sensor's route."""

    def __init__(self, system: System, run: int, sensor: int, position: int) -> None:
        self.link = link = system.sensors[sensor].route[position]
        # On a very long route, bits now and then queue behind what else is due in their tick.
        self.queued = bool(link.delay or link.jitter or (position + 1) % _DIRECT_HOPS == 0)
        self.longest = round((link.delay + link.jitter) * STEP)
        self.number = system.downlink.links.index(link)
        place = sensor, self.number
        self.taps = [Tap(system, run, part, (*place, i)) for i, part in enumerate(link.attackers)]
        self._losses = stream(system.seed, run, Source.LOSS, *place) if link.loss else None
        self._jitters = stream(system.seed, run, Source.JITTER, *place) if link.jitter else None

    def draw(self, slots: Slots, width: int) -> tuple[HopBlock, list[tuple[Any, Any]]]:
        drawn = [tap.draw(slots) for tap in self.taps if tap.drawn_ahead]
        lost = self._losses.random(len(slots)) < self.link.loss if self._losses else None
        ticks = self._ticks(len(slots) // width) if self.queued else None
        return HopBlock([pair[0] for pair in drawn], lost, ticks), [pair[1] for pair in drawn]

    def _ticks(self, slots: int) -> Integers:
        if self._jitters is None:
            return np.full(slots, round(self.link.delay * STEP))
        steps = self.link.delay + self._jitters.random(slots) * self.link.jitter
        return (steps * STEP).round().astype(np.int64)


def _occupied(probed: Flags) -> Flags:
    """Which slots hold a bit: the first of each two if there is a probe, and every second one."""
    pairs = probed.astype("<u2")  # as pairs of bytes, since strided writes are slow
    pairs |= 1 << 8
    return pairs.view(bool)


class RouteDraws:
    def __init__(self, system: System, run: int, sensor: int) -> None:
        self._run, self._sensor = run, system.sensors[sensor]
        self.hops = [Hop(system, run, sensor, i) for i in range(len(self._sensor.route))]
        self.taps = [tap for hop in self.hops for tap in hop.taps]
        self.tells_rates = system.rates_source == "known" and not system.setup.sensors[sensor].rates
        model = system.true_setup.sensors[sensor]
        self.width, self._may_be_silent, self._bits_sent = model.width, model.may_be_silent, 0
        self.insertion: Any = None
        if self._sensor.insertion:
            own = Source.OWN_INSERTION, sensor
            self.insertion = prepared(system, self._sensor.insertion, run, *own, sensor=sensor)
            self._key = stream(system.seed, run, Source.PROBES, sensor)
        if self._sensor.masked:
            self._disguise_key = stream(system.seed, run, Source.DISGUISE, sensor)

    def block(self, steps: Integers) -> RouteBlock:
        masked, (probes, slots) = self._sensor.masked, self.probes_and_slots(steps)
        probe_first, mask = self._disguise(steps, probes) if masked else (None, None)
        drawn, known = [hop.draw(slots, self.width) for hop in self.hops], None
        if self.tells_rates:
            every = [rates for _, link_rates in drawn for rates in link_rates]
            rates = functools.reduce(compose_rates, every, (np.zeros(len(slots)),) * 2)
            rates = unmasked_rates(*rates) if masked else rates
            by_slot = np.reshape(rates, (2, len(steps), 2, self.width))
            second = True if probe_first is None else probe_first.reshape(len(steps), -1)
            known = np.where(second, by_slot[:, :, 1], by_slot[:, :, 0]).mean(axis=2)
        if probe_first is not None and mask is not None and self.width > 1:
            values = 1 << np.arange(self.width)[::-1]
            probe_first = probe_first.reshape(-1, self.width) @ values
            mask = (mask.reshape(-1, self.width, 2).mT @ values).ravel()
        return RouteBlock(probes, probe_first, mask, known, [block for block, _ in drawn])

    def probes_and_slots(self, steps: Integers) -> tuple[Bits, Slots]:
        """Which slots a silent sensor will use is not known ahead, so all then count in `index`."""
        probes = self._probes(steps)
        probed, first = probes != NO_BIT, 2 * int(steps[0]) + 1 + self._sensor.masked
        probed = np.ones_like(probed) if self._may_be_silent else probed
        occupied = _occupied(probed).repeat(self.width) if self.width > 1 else _occupied(probed)
        slots = Slots(first, self._bits_sent, occupied, self.width)
        self._bits_sent += self.width * (len(steps) + int(np.count_nonzero(probed)))
        return probes, slots

    def _disguise(self, steps: Integers, probes: Bits) -> tuple[Flags, Bits]:
        """Each place of each step is a pair of its own."""
        probes = probes.repeat(self.width) if self.width > 1 else probes
        try:
            return as_disguise(self.insertion.disguise(len(probes), self._disguise_key), probes)
        except USER_FAULTS as error:
            raise blame(self.insertion, self._run, (steps[0], steps[-1]), error) from error

    def _probes(self, steps: Integers) -> Bits:
        if self._sensor.insertion is None:
            return np.full(len(steps), NO_BIT, np.int8)
        try:
            answer = self.insertion.probes(steps.copy(), self._key)
            return as_probes(answer, len(steps))
        except USER_FAULTS as error:
            raise blame(self.insertion, self._run, (steps[0], steps[-1]), error) from error
