"""Forgetting: at each step, the weight of all earlier bits is multiplied by λ."""

import math

from cpssim.compiler.jit import formula
from cpssim.numerics.arrays import Floats, Records

_AGEING = 0.02  # forgetting is applied whenever about this share is due


@formula
def age(
    covariance: Floats,
    routes: Records,
    prior: Records,
    progress: Records,
    growth: Floats,
    forgetting: float,
    step: int,
) -> None:
    """Forget up to `step`: P and D grow by λ^−steps, though not past the prior's variances."""
    now = progress[0]
    decay = max(math.exp(math.log(forgetting) * (step - now["aged_at"])), 1e-12)
    now["decay"] = max(now["decay"] * decay, 1e-100)
    now["aged_at"] = step
    now["next_ageing"] = step + int(max(1.0, _AGEING / (1 - forgetting)))
    for i in range(len(prior)):
        growth[i] = math.sqrt(max(1.0, min(1 / decay, prior[i]["variance"] / covariance[i, i])))
        for j in range(i + 1):
            covariance[j, i] = covariance[i, j] = covariance[i, j] * (growth[i] * growth[j])
    for sensor in range(len(routes)):
        route = routes[sensor]
        route["ones"] *= decay
        route["zeros"] *= decay
        route["ones_flipped"] *= decay
        route["zeros_flipped"] *= decay
        widest = max(max(route["p_variance"], route["q_variance"]), 1e-300)
        factor = max(1.0, min(1 / decay, 1 / (12 * widest)))
        route["p_variance"] *= factor
        route["q_variance"] *= factor
        route["pq_covariance"] *= factor


@formula
def fade(bits: Records, retired: Floats, progress: Records) -> None:
    """Apply the forgetting since the last refit to the measurements, kept and retired."""
    now = progress[0]
    for k in range(now["kept"]):
        bits[k]["weight"] *= now["decay"]
    for row in range(len(retired)):
        for column in range(retired.shape[1] - 1):
            retired[row, column] *= now["decay"]
    now["decay"] = 1.0
