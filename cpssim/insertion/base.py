"""The role of an insertion scheme."""

import numpy as np
from numpy.typing import ArrayLike

from cpssim.numerics.arrays import Bits, Flags, Integers
from cpssim.part import Role


class Insertion(Role):
    """Decides which steps carry a probe. It is drawn ahead, so every scheme runs compiled.

    A probe is a bit whose value the centre knows, and from which it learns the attacker's rates.
    A subclass defines `probes`.

    Examples
    --------
    >>> class Sparse(cpssim.Insertion):  # a probe in one step of five, at random
    ...     def probes(self, steps, rng):
    ...         coins = rng.random(len(steps))
    ...         return np.select([coins < 0.1, coins < 0.2], [0, 1], -1)
    >>> cpssim.check_part(Sparse)
    """

    def probes(self, steps: Integers, rng: np.random.Generator) -> ArrayLike:
        """For each of some consecutive steps, the probe to send: 0, 1, or −1 for none.

        `rng` is the key, which the centre shares and attackers cannot reach.

        Parameters
        ----------
        steps : ndarray of int
            The next stretch of steps. The answers must not depend on where the stretches end.
        rng : numpy.random.Generator
            The key's random stream in this run.

        Returns
        -------
        array_like of int
            One value for each step.
        """
        raise NotImplementedError(f"{type(self).__name__} must define probes(steps, rng)")


class Patterned:
    """A built-in scheme with a period, whose settings an attacker may know."""

    pattern: Bits
    """The probe of each position, before any keyed shuffle."""


class DisguisedInsertion(Insertion):
    """A scheme that sends step k's measurement and probe, masked, in the slots k + 1 and k + 1½.

    Subclass it for a scheme of your own that `robust` accepts. Its `probes` must send a probe in
    every step, and `robust` is valid only if an attacker cannot tell `disguise` from fair coins.

    Examples
    --------
    >>> class Hidden(cpssim.DisguisedInsertion):
    ...     def probes(self, steps, rng):
    ...         return steps % 2
    ...     def disguise(self, count, rng):
    ...         coins = rng.random((count, 3)) < 0.5
    ...         return coins[:, 0], coins[:, 1:]
    >>> cpssim.check_part(Hidden)
    """

    def disguise(self, count: int, rng: np.random.Generator) -> tuple[Flags, Bits]:
        """Draw the order and the masks of the next pairs.

        Parameters
        ----------
        count : int
            The number of steps.
        rng : numpy.random.Generator
            The key, which attackers cannot reach.

        Returns
        -------
        probe_first : ndarray of bool, shape (count,)
            Whether each step's probe goes in the first slot.
        masks : ndarray of 0 and 1, shape (count, 2)
            The bit that is XORed over each slot.
        """
        raise NotImplementedError
