"""The maximum-likelihood estimate (MLE) from a log, and which parameters the log identifies."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cpssim.estimators.likelihood.log_likelihood import likelihood_of
from cpssim.estimators.likelihood.mle import Ascent, Axes
from cpssim.estimators.posterior.memory import Posterior
from cpssim.estimators.posterior.prior import probes_show_contrast
from cpssim.numerics.arrays import Bits, Floats

_LEAST_WEIGHT = 1e-6  # of a bit that says something; one at the threshold has about 0.6
_FAR = 1e6
_OUT_OF_REACH = 5.0  # noise deviations
_BEYOND_RATES = 200.0  # a fall in the log-likelihood that other rates will not make good
_NEGLIGIBLE = 1e-6
_SHORT, _SAMPLE = 5000, 2000  # bits

ALL_MISSING = "Every measurement is missing, so the estimate is where it started."
ALL_ALIKE = "All the bits are alike: the threshold is never crossed, so θ is unknown."
COLLINEAR = "The input does not vary enough, so θ cannot be identified."
BLIND = "p + q cannot be told from 1, so θ cannot be identified."
SEPARATED = (
    "The bits are perfectly separated: a plane through the regressors has the 1s on one side and "
    "the 0s on the other. Only θ's direction is known, and not its length."
)
HELD = (
    "θ is held by estimator.bounds: the bits alone would take it further. Standard errors take no "
    "account of the bounds."
)
_MORE_BITS = "Record more bits near the threshold."
_NO_ERRORS = f"The size given is arbitrary, and has no standard errors. {_MORE_BITS}"
_REDUNDANT = COLLINEAR + (
    " Columns of phi follow from one another, which leaves {} arbitrary and without standard "
    "errors. Remove such a column."
)
_FLAT = (
    "The bits that bear on {} are perfectly separated, or never near the threshold, so the "
    "likelihood is flat there. Those sizes are arbitrary, and have no standard errors. "
) + _MORE_BITS


class Caveat(NamedTuple):
    """A warning about a fit."""

    text: str
    parameters: tuple[int, ...] = ()
    """The indices in θ of the parameters that it names."""


@dataclass
class Fit:
    theta: Floats
    rates: Floats
    """A row (p, q) a route."""
    covariance: Floats
    """Of θ, with NaN for the parameters that the log does not determine."""
    rate_errors: Floats
    caveats: list[Caveat]


def fit_mle(posterior: Posterior, start: Floats) -> Fit:
    """Maximise the likelihood from the MAP estimate `start`, and check what is identifiable."""
    likelihood = likelihood_of(posterior)
    regressors, region = posterior.regressors, posterior.region
    size, rows = regressors.shape[1], regressors / likelihood.spreads[:, None]
    ascent = Ascent(likelihood, regressors, Axes(rows))
    free = _best_maximum(ascent, start)
    point = free if region is None or region.holds(free[:size]) else ascent.maximise(start, region)

    # The bounds have no say in what the bits determine.
    seen = Axes(rows[_informative(ascent, free)])
    at = _off_the_edges(point, start, size)
    covariance, rate_covariances = Ascent(likelihood, regressors, seen).covariances(at)
    if reason := _wholly_unknown(ascent, free, rate_covariances):
        unknown, caveats = np.ones(size, bool), [Caveat(reason)]
    else:
        unknown, caveats = seen.unseen, [*_partly_unknown(ascent.axes, seen)]
    if point is not free and ascent.height(point) < ascent.height(free) - _NEGLIGIBLE:
        caveats.append(Caveat(HELD))
    covariance[unknown] = covariance[:, unknown] = math.nan
    variances = np.diagonal(rate_covariances, axis1=1, axis2=2)
    errors = np.sqrt(np.where(variances > 0, variances, math.nan))
    rates = point[size:].reshape(-1, 2)
    arrived = np.abs(rates - rates.round()) < 1e-9  # the search only ever nears an edge
    return Fit(point[:size], np.where(arrived, rates.round(), rates), covariance, errors, caveats)


def _best_maximum(ascent: Ascent, start: Floats) -> Floats:
    """The highest of a few local maxima, where one may not be enough.

    With flips a short log's likelihood may have several peaks, and far from every threshold it is
    flat. So a second search starts from the θ whose outputs are nearest to the thresholds. If these
    move, they may have found the output only late, and a third goes by the log's second half.
    """
    best, neutral, thetas = ascent.maximise(start), ascent.likelihood.neutral, []
    if len(neutral) <= _SHORT or not _informative(ascent, best).any():
        thetas.append(ascent.nearest(neutral))
    if len(np.unique(neutral)) > len(ascent.blocks):
        late = slice(len(neutral) // 2, None)
        thetas.append(ascent.axes.to_theta @ np.linalg.lstsq(ascent.design[late], neutral[late])[0])
    for theta in thetas:
        other = ascent.maximise(np.append(theta, start[ascent.size :]))
        best = other if ascent.height(other) > ascent.height(best) + _NEGLIGIBLE else best
    return best


def _informative(ascent: Ascent, point: Floats) -> np.ndarray:
    """Which bits are near enough to their threshold to say how large the output is."""
    return ascent.terms(point).weights * ascent.likelihood.spreads**2 > _LEAST_WEIGHT


def _off_the_edges(point: Floats, start: Floats, size: int) -> Floats:
    """`point`, with the MAP estimate's rate in the place of any that is near 0 or 1.

    There a rate's information is infinite, however few the bits. The prior keeps `start` off them.
    """
    room, start_room = (np.minimum(one, 1 - one) for one in (point, start))
    return np.where((np.arange(len(point)) >= size) & (room < start_room / 2), start, point)


def _wholly_unknown(ascent: Ascent, point: Floats, rate_covariances: Floats) -> str | None:
    """Why no parameter's size is known, if that is so."""
    likelihood, contrasts = ascent.likelihood, 1 - ascent.rates(point).sum(axis=1)
    if not len(likelihood.bits):
        return ALL_MISSING
    if np.ptp(likelihood.received) == 0:
        return ALL_ALIKE
    if _is_blind(ascent, contrasts, rate_covariances.sum(axis=(1, 2))):
        return BLIND
    if _may_never_cross(ascent, point):
        return (
            "Flips alone can explain the bits: the threshold may never be crossed, so θ is unknown."
        )
    centre = ascent.nearest(likelihood.neutral)  # a direction is measured from here
    endless = centre + _FAR * (point[: ascent.size] - centre)
    gaps = likelihood.gaps(ascent.regressors @ endless)
    if np.median(np.abs(gaps)) > _OUT_OF_REACH and _is_accepted(ascent, endless, point, 1):
        # Some bits may lie on the plane itself.
        if np.all(gaps * contrasts[likelihood.sensors] * (likelihood.bits - 0.5) > -1):
            return f"{SEPARATED} The likelihood has no maximum. {_NO_ERRORS}"
        return (
            "The bits are perfectly separated but for those that flips can explain, so at most "
            f"θ's direction is known, and not its length. {_NO_ERRORS}"
        )
    # The likelihood of bounded noise has corners, where the search ends without levelling out.
    if not (likelihood.softening.any() or ascent.is_level(point)):
        return f"The search found no maximum. {_NO_ERRORS}"
    return None


def _is_blind(ascent: Ascent, contrasts: Floats, variances: Floats) -> bool:
    """Whether every route's 1 − p − q lies within two standard errors of 0.

    A fit can make a contrast out of a pattern in noise, so more is asked if the probes show none.
    """
    routes = ascent.likelihood.routes
    doubted = [route["probed"] and not probes_show_contrast(route) for route in routes]
    needed = np.where(doubted, 12 + 3 * ascent.size, 4)
    return bool(np.all(contrasts**2 <= needed * variances + 1e-24))


def _may_never_cross(ascent: Ascent, point: Floats) -> bool:
    """Whether the bits allow a θ that keeps each sensor's output far to one side."""
    likelihood = ascent.likelihood
    far = _FAR * ascent.nearest(likelihood.spreads)
    for theta in (0 * far, far, -far):
        gaps = likelihood.gaps(ascent.regressors @ theta)
        below, above = (set(likelihood.sensors[side].tolist()) for side in (gaps > 0, gaps < 0))
        clear = np.abs(gaps).min() > _OUT_OF_REACH and not below & above
        if clear and _is_accepted(ascent, theta, point, max(ascent.axes.rank, 1)):
            return True
    return False


def _is_accepted(ascent: Ascent, theta: Floats, best: Floats, freedom: int) -> bool:
    """Whether the likelihood-ratio test at 5% accepts a θ that is far from the thresholds."""
    from scipy.special import chdtri

    other, least = np.append(theta, best[ascent.size :]), ascent.height(best)
    least -= 0.5 * chdtri(freedom, 0.05)
    if ascent.learnt.any() and ascent.height(other) > least - _BEYOND_RATES:
        other[ascent.size :] = ascent.maximise(other, steps=20)[ascent.size :]
    return ascent.height(other) > least


def _partly_unknown(axes: Axes, seen: Axes) -> Iterator[Caveat]:
    if axes.unseen.any():
        yield _naming(axes.unseen, _REDUNDANT)
    if seen.rank < axes.rank:
        yield _naming(seen.unseen, _FLAT)


def _naming(chosen: np.ndarray, template: str) -> Caveat:
    indices = tuple(np.flatnonzero(chosen).tolist())
    names = ", ".join(f"theta_{i + 1}" for i in indices[:10]) + ", …" * (len(indices) > 10)
    return Caveat(template.format(names), indices)


def is_separated(regressors: Floats, bits: Bits) -> bool:
    """Whether some d has φᵀd < 0 for every 1 and φᵀd > 0 for every 0, by linear programming."""
    from scipy.optimize import linprog  # a slow import, which simulations do without

    signed = (regressors * (2.0 * bits - 1)[:, None])[regressors.any(axis=1)]
    # A sample nearly always settles it.
    for rows in (signed[:: len(signed) // _SAMPLE + 1], signed):
        axes = Axes(rows)
        design = rows @ axes.to_theta[:, : axes.rank]
        if not axes.rank:
            return False
        margins = np.full(len(rows), -1.0)
        if not linprog(np.zeros(axes.rank), design, margins, bounds=(None, None)).success:
            return False
    return True
