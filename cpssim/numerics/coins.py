"""How likely a run of coin tosses is, given only how many fell each way.

A detector divides the probability that some forecaster gave the bits by the most that its null
hypothesis can give them. Under the null that ratio lies below a martingale of mean 1, so by
Ville's inequality it ever reaches 1/α with a chance of at most α.
"""

import math

from cpssim.compiler.jit import formula


@formula
def log_forecast(heads: float, tails: float) -> float:
    """log[B(h + ½, t + ½)/π]: what forecasting each toss as (h + ½)/(h + t + 1) gives the run."""
    if heads + tails == 0:
        return 0.0
    halves = math.lgamma(heads + 0.5) + math.lgamma(tails + 0.5)
    return halves - math.lgamma(heads + tails + 1) - math.log(math.pi)


@formula
def log_hindsight(heads: float, tails: float) -> float:
    """h·log(h/n) + t·log(t/n): the most that any one coin gives the run."""
    if heads == 0 or tails == 0:
        return 0.0
    return heads * math.log(heads / (heads + tails)) + tails * math.log(tails / (heads + tails))


@formula
def pooled(masked: bool, sent: int, bit: int) -> tuple[int, int]:
    """A probe as it is counted. Under a mask both values suffer alike, so all count as 0-probes."""
    return (0, bit ^ sent) if masked else (sent, bit)
