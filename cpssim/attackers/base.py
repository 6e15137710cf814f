"""The attacker's role, and what it can see."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from cpssim.compat.extended import Extended
from cpssim.compiler.jit import formula
from cpssim.numerics.arrays import NO_BIT, Bits, Flags, Floats, Integers
from cpssim.part import PublicKind, Role, Setup

BitRates = tuple[float, float, float]
"""One bit's p, q and probability of being dropped."""
_NO_STATE = np.zeros(0)


class _MessageItems(NamedTuple):
    bit: int
    """0 or 1, as it reaches this attacker."""
    step: int
    """k, in both of the slots k + ½ and k + 1."""
    time: float
    """The slot's time."""
    index: int  # type: ignore[assignment]
    """The bit's place in its sensor's stream, from 0."""
    half_step: bool
    """Whether the slot is at a half step, such as k + ½."""
    regressor: Floats
    """φ_k, which only an insider would know."""


class Message(Extended, _MessageItems):
    """A bit on the link. No field says whether it is a probe.

    Examples
    --------
    An attacker is shown one message for each bit. Make one to try such a class.

    >>> message = cpssim.Message(1, 7, 8.0, 6, False, np.array([0.5, -1.0]))
    >>> cpssim.attackers.Flip(p=1.0).tamper(message, np.random.default_rng(0))
    0
    """

    threshold: float = math.nan
    """C_k. If it moves, only an insider would know it."""
    output: float = math.nan
    """The latest y that its sensor has measured, for an insider; NaN before the first."""
    state: Floats = _NO_STATE
    """The plant's state when that was measured, for an insider; empty if it has none."""
    word: int = -1
    """All the bits of this slot as they reach the attacker, as a binary number."""
    place: int = 0
    """This bit's place in that word, from 0, the most significant."""
    spacing: float = 1.0
    """The step's thresholds are `threshold` plus this times the sensor's `offsets`."""

    def __new__(
        cls,
        bit: int,
        step: int,
        time: float,
        index: int,
        half_step: bool,
        regressor: Floats,
        threshold: float = math.nan,
        output: float = math.nan,
        state: Floats = _NO_STATE,
        word: int = -1,
        place: int = 0,
        spacing: float = 1.0,
    ) -> "Message":
        message = tuple.__new__(cls, (bit, step, time, index, half_step, regressor))
        message.threshold, message.output, message.state = threshold, output, state
        message.word, message.place, message.spacing = word, place, spacing
        return message


class Slots:
    """A stretch of consecutive slots, with a Message's fields as arrays.

    Empty slots are included: they have the `index` of the next bit, and their rates go unused.
    Where a sensor sends words, each slot has an entry for each place.

    Parameters
    ----------
    first_half_step : int
        Twice the time of the first slot.
    first_index : int
        The number of bits that the sensor has sent before it.
    occupied : ndarray of bool
        Whether each slot carries a bit.
    width : int
        The number of bits in the sensor's word.
    first_place : int
        The place in its word of the first entry.

    Examples
    --------
    A `RateAttacker` is shown them. These are the slots of two steps, the second with no probe.

    >>> slots = cpssim.Slots(3, 0, np.array([True, True, False, True]))
    >>> slots.time, slots.step, slots.index
    (array([1.5, 2. , 2.5, 3. ]), array([1, 1, 2, 2]), array([0, 1, 2, 2]))
    """

    def __init__(
        self,
        first_half_step: int,
        first_index: int,
        occupied: Flags,
        width: int = 1,
        first_place: int = 0,
    ) -> None:
        self._width, self._first_place = width, first_place
        self._first_half_step = first_half_step
        self._first_index = first_index
        self._occupied = occupied

    def __len__(self) -> int:
        return len(self._occupied)

    @functools.cached_property
    def _half_steps(self) -> Integers:
        first = self._first_half_step * self._width + self._first_place
        entries = np.arange(first, first + len(self))
        return entries // self._width if self._width > 1 else entries

    @property
    def place(self) -> Integers:
        """Each entry's place in its word, from 0, the most significant."""
        return (self._first_place + np.arange(len(self))) % self._width

    @property
    def step(self) -> Integers:
        """k, in both of the slots k + ½ and k + 1."""
        return (self._half_steps - 1) >> 1

    @property
    def time(self) -> Floats:
        """Each slot's time."""
        return self._half_steps / 2

    @property
    def half_step(self) -> Flags:
        """Whether each slot is at a half step."""
        return (self._half_steps & 1).astype(bool)

    @property
    def index(self) -> Integers:
        """Each bit's position in its sensor's stream, from 0."""
        return self._first_index + np.cumsum(self._occupied) - self._occupied


class Attacker(Role):
    """Tampers with the bits on a link, one at a time.

    A subclass defines `tamper`. The arguments of its ``__init__`` are the keys of its table.

    Examples
    --------
    >>> class Sticky(cpssim.Attacker):  # now and then, it repeats the last bit
    ...     def __init__(self, probability=0.3):
    ...         self.probability, self.last = probability, 0
    ...     def tamper(self, message, rng):
    ...         if rng.random() >= self.probability:
    ...             self.last = message.bit
    ...         return self.last
    ...     def listen(self, message):
    ...         self.last = message.bit
    >>> cpssim.check_part(Sticky)
    """

    def tamper(self, message: Message, rng: np.random.Generator) -> int | None:
        """The bit to pass on: 0, 1, or None to drop it. Draw at random only from `rng`.

        Parameters
        ----------
        message : Message
            The bit, with its slot and what an insider would know.
        rng : numpy.random.Generator
            The attacker's random stream in this run.

        Returns
        -------
        int or None
            What goes on along the link.
        """
        raise NotImplementedError(f"{type(self).__name__} must define tamper(message, rng)")

    def listen(self, message: Message) -> None:
        """Called in place of `tamper` outside its window, and while its `when` does not hold.

        Parameters
        ----------
        message : Message
            The bit, which passes unchanged.
        """


class InjectingAttacker(Attacker):
    """An attacker that may also put packets into the slots that a sensor has left silent.

    Examples
    --------
    >>> class Chatter(InjectingAttacker):
    ...     def inject(self, message, rng):
    ...         return 1 if rng.random() < 0.05 else None
    """

    def tamper(self, message: Message, rng: np.random.Generator) -> int | None:
        return message.bit  # by default, the sensor's own bits pass

    def inject(self, message: Message, rng: np.random.Generator) -> int | None:
        """Decide whether to fill a silent slot.

        Parameters
        ----------
        message : Message
            The slot, whose `bit` is −1.
        rng : numpy.random.Generator
            The only source of random numbers that it may use.

        Returns
        -------
        int or None
            The bit to put into it, or None to leave it silent.
        """
        raise NotImplementedError


class Insider(Attacker, PublicKind):
    """A built-in attacker that knows the plant."""

    truth: Callable[[Integers], Floats]
    """The true θ at some steps: one row, or a row a step. The engine sets it before the run."""

    def prepare(self, setup: Setup) -> None:
        super().prepare(setup)
        self._noise, self._masked = setup.sensors[0].noise, setup.sensors[0].masked

    def look_ahead(self, steps: range) -> None:
        self._first_step, at = steps.start, np.arange(steps.start, steps.stop)
        self._truth, self._scales = self.truth(at), self._noise.scale_table(at)


class SteadyRates(NamedTuple):
    """Probabilities that are the same in every slot."""

    p: float = 0.0
    q: float = 0.0
    drop: float = 0.0


class RateAttacker(Attacker):
    """An attacker that is a pair of flip probabilities for each slot. It runs compiled.

    Its methods are called on one stretch of slots after another, of any length.

    A subclass defines `rates`, which is drawn ahead, so it may use any Python and needs no
    decorator. Its answers must not depend on where the stretches end.

    Examples
    --------
    >>> class NightShift(cpssim.RateAttacker):
    ...     def rates(self, slots, rng):
    ...         night = slots.step % 1000 >= 500
    ...         return np.where(night, 0.4, 0.0), 0.1
    ...     def drop_rate(self, slots):
    ...         return 0.05
    >>> cpssim.check_part(NightShift)
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if vars(cls).keys() & {"rates", "drop_rate"} and "_bit_rates" not in vars(cls):
            cls._bit_rates = RateAttacker._bit_rates  # type: ignore[method-assign]

    @property
    def drawn_ahead(self) -> bool:
        """Whether `rates` decides every flip. It does not if a subclass has its own `tamper`."""
        return type(self).tamper is RateAttacker.tamper

    def rates(self, slots: Slots, rng: np.random.Generator) -> tuple[ArrayLike, ArrayLike]:
        """(p, q): the probabilities of flipping a 1 and a 0. Each is a number, or one a slot.

        Parameters
        ----------
        slots : Slots
            The next stretch.
        rng : numpy.random.Generator
            The attacker's random stream in this run.

        Returns
        -------
        p, q : float or ndarray
            From 0 to 1. An array has the length of `slots`.
        """
        raise NotImplementedError(f"{type(self).__name__} must define rates(slots, rng)")

    def drop_rate(self, slots: Slots) -> ArrayLike:
        """The probability that a bit is dropped before it can be flipped. Called after `rates`.

        Parameters
        ----------
        slots : Slots
            The stretch that `rates` was just shown.

        Returns
        -------
        float or ndarray
            A number, or one for each slot. By default it is 0.
        """
        return 0.0

    def tamper(self, message: Message, rng: np.random.Generator) -> int | None:
        p, q, drop = self._bit_rates(message, rng)
        coin = rng.random()
        if _is_dropped(coin, drop):
            return None
        return 1 if _values_after(coin, p, q, drop)[message.bit] else 0

    def _bit_rates(self, message: Message, rng: np.random.Generator) -> BitRates:
        """(p, q, drop) for one bit. Built-in kinds say it in a way that can be compiled."""
        slot = Slots(
            round(2 * message.time),
            message.index,
            np.ones(1, bool),
            message.place + 1,
            message.place,
        )
        p, q, drop = (np.asarray(x).item() for x in (*self.rates(slot, rng), self.drop_rate(slot)))
        return p, q, drop


class SteadyAttacker(RateAttacker, PublicKind):
    """A built-in attacker that treats every slot alike, so that the bound applies to it."""

    def steady_rates(self) -> SteadyRates:
        raise NotImplementedError

    def rates(self, slots: Slots, rng: np.random.Generator) -> tuple[float, float]:
        return self.steady_rates()[:2]

    def drop_rate(self, slots: Slots) -> float:
        return self.steady_rates().drop

    def _bit_rates(self, message: Message, rng: np.random.Generator) -> BitRates:
        return self.steady_rates()


def is_steady(attacker: Attacker) -> TypeGuard[SteadyAttacker]:
    """Whether `steady_rates` describes the attacker fully: a subclass may have overridden it."""
    kept = getattr(type(attacker), "_bit_rates", None) is SteadyAttacker._bit_rates
    return kept and isinstance(attacker, SteadyAttacker) and attacker.drawn_ahead


@formula
def _is_dropped(coin: Any, drop: Any) -> Any:
    """A uniform U drops the bit if U ≥ 1 − d."""
    return coin >= 1 - drop


@formula
def _values_after(coin: Any, p: Any, q: Any, drop: Any) -> tuple[Any, Any]:
    """What a 0 and a 1 become. A bit that is not dropped is flipped if U < (1 − d)·rate."""
    return coin < (1 - drop) * q, coin >= (1 - drop) * p


def draw_outcomes(coins: Floats, p: Any, q: Any, drop: Any) -> Bits:
    """Channel outcomes: what a 0 (row 0) and a 1 (row 1) become in each slot, from its uniform."""
    outcomes = np.array(_values_after(coins, p, q, drop)).view(np.int8)
    if isinstance(drop, np.ndarray) or drop:
        outcomes[:, _is_dropped(coins, drop)] = NO_BIT
    return outcomes


def compose_rates(first: tuple[Any, Any], second: tuple[Any, Any]) -> tuple[Any, Any]:
    """Two channels in a row: p = p₁(1 − q₂) + (1 − p₁)p₂ and q = q₁(1 − p₂) + (1 − q₁)q₂."""
    (p1, q1), (p2, q2) = first, second
    return p1 * (1 - q2) + (1 - p1) * p2, q1 * (1 - p2) + (1 - q1) * q2


def unmasked_rates(p: Any, q: Any) -> tuple[Any, Any]:
    """Under a fair mask each value is sent half the time, so both rates are (p + q)/2."""
    return (p + q) / 2, (p + q) / 2
