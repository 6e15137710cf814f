"""How signals become a true flag, and how a true flag becomes a reported one.

    P(over the limit | x) = F(wᵀx + b)
    P(flag raised | x)    = (1 − p − q)·F + q

p is the share of exceedances reported as compliant, and q the share of compliant rows reported as
over. Swapping the sign of (w, b) and using (1 − q, 1 − p) fits equally well, so p + q < 1 is
assumed throughout.
"""

import numbers
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from cpssim.errors import InputError
from cpssim.numerics.arrays import Floats

LINKS = ("t2", "t4", "gaussian")
"""The noise distributions F, from the heaviest tails: Student's t with 2 and 4 degrees of freedom,
and the normal."""

_LEAST_PROBABILITY = 1e-12


@dataclass(frozen=True, eq=False)
class FlagModel:
    weights: Floats
    intercept: float
    p: float
    q: float
    link: str = "gaussian"
    penalty: float = 0.0

    def scores(self, features: np.ndarray) -> Floats:
        """wᵀx + b, which is positive where a row is more likely over the limit than not."""
        return (features @ self.weights.astype(features.dtype)).astype(float) + self.intercept

    def probability_over(self, scores: Floats) -> Floats:
        return distribution(self.link, scores)[0]


def check_rates(p: object, q: object, prefix: str = "") -> None:
    """Refuse given rates that the model cannot use. `prefix` goes before a rate's name."""
    total = 0.0
    for name, rate in (("p", p), ("q", q)):
        if rate is None:
            continue
        if not isinstance(rate, numbers.Real) or not 0 <= float(rate) < 1:
            raise InputError(
                f"{prefix}{name}: {rate!r} is no rate. Give a share from 0 up to, but not "
                "including, 1, such as 0.3."
            )
        total += float(rate)
    if total >= 1 - 1e-9:
        raise InputError(
            f"{prefix}p and {prefix}q: {p} and {q} add up to 1 or more, where the flags say "
            "nothing or the opposite of the truth. Give rates with p + q < 1."
        )


def distribution(link: str, scores: Floats) -> tuple[Floats, Floats]:
    """F and its density f. With u = z/√(ν + z²), t₂ has F = ½ + u/2 and t₄ F = ½ + ¾u − ¼u³."""
    if link == "gaussian":
        scores = np.clip(scores, -8.0, 8.0)
        return ndtr(scores), np.exp(-0.5 * scores * scores) / np.sqrt(2 * np.pi)
    scores = np.clip(scores, -1e6, 1e6)
    inverse = 1 / ((2 if link == "t2" else 4) + scores * scores)
    root = np.sqrt(inverse)
    u = scores * root
    if link == "t2":
        return 0.5 + 0.5 * u, root * inverse
    return np.clip(0.5 + u * (0.75 - 0.25 * u * u), 0, 1), 12 * root * inverse * inverse


def probability_raised(over: Floats, p: float | Floats, q: float | Floats) -> Floats:
    """(1 − p − q)·F + q, kept off 0 and 1."""
    return np.clip((1 - p - q) * over + q, _LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY)


def log_likelihoods(flags: np.ndarray, raised: Floats) -> Floats:
    """Each reported flag's log-likelihood."""
    return np.log(np.where(flags, raised, 1 - raised))


def probability_hidden(over: Floats, p: float | Floats, q: float) -> Floats:
    """P(over | reported compliant) = p·F / (p·F + (1 − q)·(1 − F))."""
    return np.minimum(p * over / (1 - probability_raised(over, p, q)), 1.0)


def falsify(truth: np.ndarray, p: float | Floats, q: float, rng: np.random.Generator) -> np.ndarray:
    """Lower each raised flag with probability p, and raise each other flag with probability q."""
    draws = rng.random(len(truth))
    return np.where(truth, draws >= p, draws < q)
