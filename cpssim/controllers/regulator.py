"""The input that minimises the expected squared error over all steps to come, given the belief."""

from typing import NamedTuple

from cpssim.compiler.jit import formula
from cpssim.numerics.arrays import Floats

INPUT_PENALTY = 0.01
"""ε. It keeps the poles about √ε inside the unit circle when the plant has a zero on it."""
_LEAST_GAIN_VARIANCE = 1e-9  # of E‖θ‖², since a sum of covariances can round to 0 or below
_LEAST_ENERGY = 1e-290


class StaticBelief(NamedTuple):
    """The moments of the static gain g = Σθ_i and of the offset b."""

    gain: float
    gain_variance: float
    offset: float
    offset_variance: float
    covariance: float
    energy: float
    """E Σθ_i² over the lags."""
    measured: bool
    """Whether the variances are the estimator's own, rather than a stand-in."""


@formula
def static_belief(order: int, theta: Floats, covariance: Floats, stand_in: float) -> StaticBelief:
    """With an empty `covariance`, each lag has the variance `stand_in`."""
    measured = len(covariance) > 0
    gain, variance, energy = 0.0, order * stand_in, order * stand_in + _LEAST_ENERGY
    for i in range(order):
        gain += theta[i]
        energy += theta[i] * theta[i]
        if measured:
            energy += max(covariance[i, i], 0.0)
            for j in range(order):
                variance += covariance[i, j]
    offset, offset_variance, shared = 0.0, 0.0, 0.0
    if len(theta) > order:
        offset = theta[order]
        if measured:
            offset_variance = covariance[order, order]
            for i in range(order):
                shared += covariance[order, i]
    variance = max(variance, _LEAST_GAIN_VARIANCE * energy)
    return StaticBelief(gain, variance, offset, offset_variance, shared, energy, measured)


@formula
def steady_input(belief: StaticBelief, wanted: float) -> tuple[float, float]:
    """The constant ū that minimises V = E(gū + b − wanted)², and that V.

    ū = ((wanted − b̂)·ĝ − cov(g, b)) / (ĝ² + var g).
    """
    gap = wanted - belief.offset
    pull = gap * belief.gain - belief.covariance
    level = pull / (belief.gain * belief.gain + belief.gain_variance)
    return level, max(gap * gap + belief.offset_variance - level * pull, 0.0)


@formula
def feedback(
    cost: Floats,
    level: float,
    regressor: Floats,
    theta: Floats,
    covariance: Floats,
    stand_in: float,
    energy: float,
) -> tuple[float, float]:
    """Σ K_i·(u_{k−i} − ū) and Q₁₁, from one step of the Riccati recursion for S in `cost`:

        Q = θ̂θ̂ᵀ + P + S + ε·E‖θ‖²·e₁e₁ᵀ;   K = Q₁,₂: / Q₁₁;   S ← Q₂:,₂: − Q₁₁·KKᵀ.

    Its limit factorises a positive spectrum, so the loop is stable whatever θ̂ is: a zero outside
    the unit circle is mirrored, and a delay is waited out. For P = 0, ε = 0 and a stable inverse,
    K_i = θ̂_{i+1}/θ̂₁, which is the paper's law.
    """
    order, measured = cost.shape[1], len(covariance) > 0
    first = cost[order]
    for j in range(order):
        first[j] = theta[0] * theta[j] + cost[0, j] + (covariance[0, j] if measured else 0.0)
    price = max(first[0], 0.0) + stand_in + INPUT_PENALTY * energy
    correction = 0.0
    for i in range(1, order):
        gain = first[i] / price
        correction += gain * (regressor[i] - level)
        for j in range(1, order):
            spread = covariance[i, j] if measured else stand_in * (i == j)
            cost[i - 1, j - 1] = theta[i] * theta[j] + spread + cost[i, j] - gain * first[j]
    return correction, price
