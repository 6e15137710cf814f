"""How likely a run of coin tosses is, given only how many fell each way."""

import math

from cpssim.compiler.jit import formula


@formula
def log_marginal(heads: float, tails: float) -> float:
    """log[B(h + ½, t + ½)/π]: the run's marginal likelihood, under Jeffreys' prior."""
    if heads + tails == 0:
        return 0.0
    halves = math.lgamma(heads + 0.5) + math.lgamma(tails + 0.5)
    return halves - math.lgamma(heads + tails + 1) - math.log(math.pi)


@formula
def log_max_likelihood(heads: float, tails: float) -> float:
    """h·log(h/n) + t·log(t/n): the most that any one coin gives the run."""
    if heads == 0 or tails == 0:
        return 0.0
    return heads * math.log(heads / (heads + tails)) + tails * math.log(tails / (heads + tails))
