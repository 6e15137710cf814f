"""When `joint` refits, and when it may stop."""

from cpssim.compiler.jit import kernel
from cpssim.estimators.memory import NEVER
from cpssim.numerics.arrays import Floats, Records

FIRST_REFIT = 128  # measurements
REFIT_DECAY = 0.4  # with forgetting, a refit is due once the last one's weight has fallen to this

_SETTLING = 4096  # the fewest measurements after which the refits may stop
_SETTLED_VARIANCE = 0.125  # the output's under the belief, as a share of the noise's
_LINEARISATION_LOSS = 1.15


@kernel
def stop_if_settled(progress: Records, covariance: Floats, weights: Floats) -> bool:
    """Stop the refits if the belief is so narrow that the filter's linearisations lose nothing
    more. Σ weightᵢ·Pᵢᵢ is the output's variance under the belief, over the noise's.
    """
    now, variance = progress[0], 0.0
    for i in range(len(weights)):
        variance += covariance[i, i] * weights[i]
    if not variance < _SETTLED_VARIANCE or now["seen"] < _SETTLING:
        return False
    now["next_refit"] = NEVER
    for i in range(len(weights)):
        for j in range(len(weights)):
            covariance[i, j] *= _LINEARISATION_LOSS  # the bits so far stay linearised at this θ̂
    return True
