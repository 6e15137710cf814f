"""Centring the belief on the posterior's mode."""

import numpy as np

from cpssim.compiler.jit import formula
from cpssim.estimators.prior import probe_counts, probes_show_contrast, unaided_rates
from cpssim.estimators.region import Region, project
from cpssim.numerics.arrays import Floats, Records
from cpssim.numerics.scoring import TIED

_SETTLED_CONTRAST = 10.0  # standard errors between 1 − p − q and 0


@formula
def adopt(
    theta: Floats,
    covariance: Floats,
    slopes: Floats,
    routes: Records,
    prior: Records,
    region: Region | None,
    point: Floats,
) -> bool:
    """Centre the belief on the mode `point`. Return whether every route's rates are given or
    probed, with a contrast far from 0.

    While every route may be blind, a mode is a pattern in noise, and the prior stands instead.
    """
    size, blind, clear = len(theta), True, True
    for sensor in range(len(routes)):
        route, row = routes[sensor], 2 * sensor
        route["p"], route["q"] = point[size + row], point[size + row + 1]
        # The contrast 1 − p − q has the variance 1ᵀ(D + BPBᵀ)1.
        variance = route["p_variance"] + 2 * route["pq_covariance"] + route["q_variance"]
        for i in range(size):
            for j in range(size):
                left, right = (
                    slopes[row, i] + slopes[row + 1, i],
                    slopes[row, j] + slopes[row + 1, j],
                )
                variance += left * covariance[i, j] * right
        contrast = 1 - route["p"] - route["q"]
        route["trusted"] = route["fitted"] or contrast * contrast >= (12 + 3 * size) * variance
        if route["trusted"] or probes_show_contrast(route):
            blind = False
        if route["fitted"] or not contrast * contrast >= _SETTLED_CONTRAST**2 * variance:
            clear = False
    for i in range(size):
        if blind:
            point[i] = prior[i]["start"]
            for j in range(size):
                covariance[i, j] = prior[i]["variance"] * (i == j)
        theta[i] = point[i]
    if region is not None:
        project(theta, region)
    for sensor in range(len(routes)):
        route, row = routes[sensor], 2 * sensor
        if blind:
            _believe_probes(route)
            point[size + row], point[size + row + 1] = route["p"], route["q"]
        route["p_intercept"], route["q_intercept"] = route["p"], route["q"]
        for i in range(size):
            if blind:
                slopes[row, i] = slopes[row + 1, i] = 0.0
            route["p_intercept"] -= slopes[row, i] * theta[i]
            route["q_intercept"] -= slopes[row + 1, i] * theta[i]
    return clear and not blind


@formula
def _believe_probes(route: np.void) -> None:
    """Give the rates the mean r and the variance r(1 − r)/n of the probes alone."""
    (p, q), (ones, zeros) = unaided_rates(route), probe_counts(route)
    route["p"], route["q"] = p, q
    route["p_variance"], route["q_variance"] = p * (1 - p) / ones, q * (1 - q) / zeros
    route["pq_covariance"] = route["p_variance"] if route["learnt"] == TIED else 0.0
