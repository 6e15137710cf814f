"""What `joint` and `likelihood` believe before the first measurement: the prior, and the probes."""

import math

import numpy as np

from cpssim.compiler.jit import formula
from cpssim.estimators.region import Region
from cpssim.numerics.arrays import Floats, Records
from cpssim.numerics.scoring import NEITHER, ONLY_P, ONLY_Q, TIED
from cpssim.part import Setup

_PARAMETER = np.dtype(
    [
        ("start", "f8"),
        ("origin", "f8"),  # the point of Θ nearest to 0
        ("precision", "f8"),  # of the heavy-tailed factor, at its centre
        ("middle", "f8"),  # of Θ
        ("region_precision", "f8"),
        ("variance", "f8"),  # of both factors together
    ]
)

_OUTPUT_REACH = 6.0  # noise deviations
_TAIL = 3.0
_HALF_COUNT = 0.5  # keeps a rate off 0 and 1, where its information is infinite
_CONTRAST_COUNT = 2.0
FITTED_START = 0.1
PROOF = 2.5  # standard errors


def prior_of(setup: Setup, initial: list[float], region: Region) -> Records:
    """A heavy-tailed factor about `initial`, and a Gaussian with the moments of Θ."""
    reach = math.hypot(setup.reach, _OUTPUT_REACH * setup.noise_deviation)
    variance = (reach / setup.regressor_scale) ** 2
    variance[: setup.order * setup.inputs] /= math.sqrt(max(setup.order * setup.inputs, 1))
    prior = np.zeros(setup.size, _PARAMETER)
    prior["start"], prior["origin"] = initial, np.clip(0.0, region.lower, region.upper)
    prior["precision"], prior["region_precision"] = 1 / variance, 3 / region.radius**2
    if np.isfinite(region.lower).all():
        prior["middle"] = (region.lower + region.upper) / 2
        prior["region_precision"] = 12 / (region.upper - region.lower) ** 2
    prior["variance"] = 1 / (prior["precision"] + prior["region_precision"])
    return prior


@formula
def add_prior(
    prior: Records, routes: Records, point: Floats, score: Floats, information: Floats
) -> float:
    """Add the terms of the prior and of the probes at `point`, and return their log density.

    For θ it is −(ν/2)·log(1 + Q/ν) − ½Σ(θ_i − middle_i)²/variance_i, where Q is
    Σ precision_i·(θ_i − centre_i)². The first part widens with θ, so a wrong scale costs little.
    Its centre is the nearer of `initial` and 0, so a wild guess costs little too.

    Probes are binomial, with half a count on each side. Fitted rates have √(pq)·(1 − p − q)².
    """
    size, from_start, from_origin = len(prior), 0.0, 0.0
    for i in range(size):
        own, entry = prior[i], point[i]
        from_start += own["precision"] * (entry - own["start"]) * (entry - own["start"])
        from_origin += own["precision"] * (entry - own["origin"]) * (entry - own["origin"])
    tail = _TAIL + 0.5 * size
    widening = 1 + min(from_start, from_origin) / tail
    value = -0.5 * tail * math.log(widening)
    for i in range(size):
        own, entry = prior[i], point[i]
        centre = own["start"] if from_start <= from_origin else own["origin"]
        precision, offset = own["precision"] / widening, entry - own["middle"]
        information[i, i] += precision + own["region_precision"]
        score[i] -= precision * (entry - centre) + own["region_precision"] * offset
        value -= 0.5 * own["region_precision"] * offset * offset
    for row in range(size, len(point)):
        is_q = (row - size) & 1
        route, rate = routes[(row - size) >> 1], point[row]
        pull = curvature = shared = 0.0
        if route["learnt"] != NEITHER and route["learnt"] != (ONLY_P if is_q else ONLY_Q):
            flipped = route["zeros_flipped"] if is_q else route["ones_flipped"]
            count = route["zeros"] if is_q else route["ones"]
            intact = 0.0 if route["fitted"] else count - flipped + _HALF_COUNT
            flipped += _HALF_COUNT
            value += flipped * math.log(rate) + intact * math.log(1 - rate)
            pull = flipped / rate - intact / (1 - rate)
            observed = flipped / (rate * rate) + intact / ((1 - rate) * (1 - rate))
            curvature = max(observed, (flipped + intact) / (rate * (1 - rate)))
        if route["fitted"]:
            contrast = 1 - rate - point[row + 1 - 2 * is_q]
            if contrast <= 0:
                return -math.inf
            value += 0.5 * _CONTRAST_COUNT * math.log(contrast)  # half for p, and half for q
            pull -= _CONTRAST_COUNT / contrast
            shared = _CONTRAST_COUNT / (contrast * contrast)
        score[row] += pull
        information[row, size + is_q] += curvature + shared
        information[row, size] += is_q * shared
    return value


@formula
def unaided_rates(route: np.void) -> tuple[float, float]:
    """A route's (p, q) without the measurements: as given, as probed, or a mild guess."""
    p, q = route["p"], route["q"]
    if route["probed"]:
        ones, zeros = probe_counts(route)
        lost, gained = route["ones_flipped"] + _HALF_COUNT, route["zeros_flipped"] + _HALF_COUNT
        if route["learnt"] == TIED:
            lost = gained = lost + gained
        p, q = lost / ones, gained / zeros
    elif route["learnt"] == ONLY_P:
        p = FITTED_START * (1 - q)
    elif route["learnt"] == ONLY_Q:
        q = FITTED_START * (1 - p)
    elif route["fitted"]:
        p = q = FITTED_START
    return p, q


@formula
def probe_counts(route: np.void) -> tuple[float, float]:
    """How many probes, the prior's among them, stand behind p and behind q."""
    ones, zeros = route["ones"] + 2 * _HALF_COUNT, route["zeros"] + 2 * _HALF_COUNT
    return (ones + zeros, ones + zeros) if route["learnt"] == TIED else (ones, zeros)


@formula
def probes_show_contrast(route: np.void) -> bool:
    """Whether the probes alone put 1 − p − q enough standard errors from 0."""
    p, q = unaided_rates(route)
    blind = 0.5 * (1 - p + q)  # the share of ones received, were the route blind
    variance = blind * (1 - blind) * (1 / (route["ones"] + 1) + 1 / (route["zeros"] + 1))
    return (1 - p - q) * (1 - p - q) > route["proof"] ** 2 * variance  # type: ignore[no-any-return]
