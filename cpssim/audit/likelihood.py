"""The penalised maximum-likelihood fit of the weights, p and q together, by Fisher scoring."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from cpssim.audit.model import LINKS, FlagModel, distribution, log_likelihoods, probability_raised
from cpssim.numerics.arrays import Floats
from cpssim.numerics.scoring import (
    BOTH,
    NEITHER,
    ONLY_P,
    ONLY_Q,
    RATE_BLOCK,
    bound_rates,
    climb,
    probability_gradient,
    scoring_step,
)

Rate = float | Floats | None
"""A given rate, for all rows or for each, or None for one that is to be estimated."""

_CHUNK = 4096  # rows, so that the temporary arrays stay in the cache
_PILOT_ROWS = 20_000
_MAX_ITERATIONS = 60
_TOLERANCE = 0.05  # of the log-likelihood, on which one standard error costs 0.5
_FIRST_PENALTY, _LEAST_PENALTY, _GREATEST_PENALTY = 3.0, 1e-3, 1e5
# Shrunken weights and a smaller p explain the same flags, so the penalty that predicts the
# reported flags best drags p towards zero. A fraction of it predicts as well, without that bias.
_PENALTY_FRACTION = 0.4
_LEARNT = {
    (True, True): BOTH,
    (True, False): ONLY_P,
    (False, True): ONLY_Q,
    (False, False): NEITHER,
}


def fit_likelihood(
    features: np.ndarray,
    flags: np.ndarray,
    p: Rate = None,
    q: Rate = None,
    *,
    penalty: float | None = None,
    links: Sequence[str] = LINKS,
    start: FlagModel | None = None,
    counts: Floats | None = None,
) -> FlagModel:
    """Maximise Σ log P(flag | x) − ½·α·‖w‖² + log(1 − p − q) over standardised features.

    The last term keeps the rates at zero where the flags say nothing about them. Unless it is
    given, α follows MacKay's rule. `links` are tried in order for as long as the fit improves.
    A `start` keeps its link and its penalty. A row stands for as many as its `counts` says.
    """
    centre, scale = moments(features, counts)
    design = np.empty(features.shape, np.float32)
    for rows in _chunks(len(features)):
        design[rows] = (features[rows] - centre) / scale
    problem = _Problem(design, flags.astype(bool), p, q, counts)
    if start is None:
        model = problem.search(links, penalty)
    else:
        shifted = float(start.intercept + start.weights @ centre)
        start = replace(start, weights=start.weights * scale, intercept=shifted)
        model = problem.climb(start, adapt=False)
    weights = model.weights / scale
    return replace(model, weights=weights, intercept=float(model.intercept - weights @ centre))


def moments(features: np.ndarray, counts: Floats | None = None) -> tuple[Floats, Floats]:
    """Each column's mean and deviation. A constant column gets a deviation that silences it."""
    chunks = _chunks(len(features))
    if counts is None:
        centre = features.mean(axis=0, dtype=float)
        squares = sum(np.square(features[rows] - centre).sum(axis=0) for rows in chunks)
        scale = np.sqrt(squares / len(features))
    else:
        shares = counts / counts.sum()
        centre = sum(shares[rows] @ features[rows] for rows in chunks)
        scale = np.sqrt(sum(shares[rows] @ np.square(features[rows] - centre) for rows in chunks))
    return centre, np.where(scale > 1e-12 * np.abs(centre), scale, np.maximum(np.abs(centre), 1))


def _chunks(count: int) -> list[slice]:
    return [slice(first, first + _CHUNK) for first in range(0, count, _CHUNK)]


class _Response(NamedTuple):
    over: Floats
    density: Floats
    raised: Floats
    log_likelihood: float


@dataclass
class _Problem:
    design: np.ndarray
    flags: np.ndarray
    p: Rate
    q: Rate
    counts: Floats | None = None
    _last: tuple[tuple[str, bytes], _Response] | None = field(default=None, init=False)

    def search(self, links: Sequence[str], penalty: float | None) -> FlagModel:
        adapt = penalty is None
        stride = len(self.flags) // _PILOT_ROWS
        if stride > 1 and 200 < self.flags[::stride].sum() < len(self.flags) // stride - 200:
            return self.climb(self._every(stride).search(links, penalty), adapt)
        first = self._guess(links[0], _FIRST_PENALTY if penalty is None else penalty)
        best = self.climb(first, adapt, cold=True)
        for link in links[1:]:
            rival = self.climb(replace(best, link=link), adapt)
            if self.log_likelihood(rival) <= self.log_likelihood(best):
                break
            best = rival
        return best

    def _every(self, stride: int) -> "_Problem":
        p, q = (r[::stride] if isinstance(r, np.ndarray) else r for r in (self.p, self.q))
        counts = None if self.counts is None else self.counts[::stride]
        design = np.ascontiguousarray(self.design[::stride])
        return _Problem(design, self.flags[::stride], p, q, counts)

    def _guess(self, link: str, penalty: float) -> FlagModel:
        """Start with p high: from below, the fit can settle on small weights and no tampering."""
        share = float(np.average(self.flags, weights=self.counts))
        p = 0.9 * max(1 - 2 * share, 0.1 * (1 - share))
        q = 0.1 * share
        if self.p is not None:
            q = min(q, 0.5 * (1 - float(np.max(self.p))))
        if self.q is not None:
            p = min(p, 0.9 * (1 - float(np.max(self.q))))
        return FlagModel(np.zeros(self.design.shape[1]), 0.0, p, q, link, penalty)

    def climb(self, model: FlagModel, adapt: bool, cold: bool = False) -> FlagModel:
        """From a cold start, the rates and then the penalty wait until the weights have a shape."""
        rates_from, penalty_from = (2, 4) if cold else (0, 0)
        point, ascent = _point_of(model), _Ascent(self, model.link, model.penalty)
        weights, (trial, step) = point[:-3], np.empty((2, len(point)))
        for iteration in range(_MAX_ITERATIONS):
            ascent.rates_wait = iteration < rates_from
            gain = -ascent.height(point)
            gain += climb(
                _Ascent.height,
                _Ascent.propose,
                ascent,
                len(point) - 2,
                point,
                trial,
                step,
                -np.inf,
                1,
            )
            change = 0.0
            if adapt and iteration >= penalty_from:
                penalty = (
                    _PENALTY_FRACTION * ascent.freedom() / max(float(weights @ weights), 1e-12)
                )
                penalty = min(max(penalty, _LEAST_PENALTY), _GREATEST_PENALTY)
                change, ascent.penalty = abs(np.log(penalty / ascent.penalty)), penalty
            if iteration >= penalty_from and gain < _TOLERANCE and change < 0.1:
                break
        p, q = (float(np.mean(rate)) for rate in self.rates(point))
        return FlagModel(weights, float(point[-3]), p, q, model.link, ascent.penalty)

    def rates(self, point: Floats) -> tuple[float | Floats, float | Floats]:
        return point[-2] if self.p is None else self.p, point[-1] if self.q is None else self.q

    def contrast(self, point: Floats) -> float:
        p, q = self.rates(point)
        return float(np.min(1 - p - q))

    def response(self, link: str, point: Floats) -> _Response:
        """The model's view of each row at (w, b, p, q). A climb asks for the same one in turn."""
        if self._last is None or self._last[0] != (link, point.tobytes()):
            scores = FlagModel(point[:-3], point[-3], *point[-2:]).scores(self.design)
            over, density = distribution(link, scores)
            raised = probability_raised(over, *self.rates(point))
            logs = log_likelihoods(self.flags, raised)
            total = float(logs.sum() if self.counts is None else logs @ self.counts)
            self._last = (link, point.tobytes()), _Response(over, density, raised, total)
        return self._last[1]

    def log_likelihood(self, model: FlagModel) -> float:
        return self.response(model.link, _point_of(model)).log_likelihood

    def terms(self, link: str, point: Floats) -> tuple[Floats, Floats]:
        """The score and the information in (w, b, p, q): `add_bit`'s sums, as matrix products."""
        over, density, raised, _ = self.response(link, point)
        variance = raised * (1 - raised)
        root = 1 / np.sqrt(variance + 1e-6)
        gradient = probability_gradient(over, density, *self.rates(point))
        residual = (self.flags - raised) / (variance * root)
        if self.counts is not None:
            root, residual = root * np.sqrt(self.counts), residual * np.sqrt(self.counts)
        tail = np.stack([*(part * root for part in gradient), residual], 1, dtype=np.float32)
        slope = tail[:, 0]
        slope[slope < 1e-10] = 0  # or the products turn subnormal, which is very slow
        size = self.design.shape[1]
        products = np.zeros((size + 4, size + 4))
        buffer = np.empty((min(_CHUNK, len(slope)), size + 4), np.float32)
        for rows in _chunks(len(slope)):
            block = buffer[: len(slope[rows])]
            np.multiply(self.design[rows], slope[rows, None], out=block[:, :size])
            block[:, size:] = tail[rows]
            products += block.T @ block
        return products[-1, :-1], products[:-1, :-1]


def _point_of(model: FlagModel) -> Floats:
    return np.append(model.weights, [model.intercept, model.p, model.q])


@dataclass
class _Ascent:
    """The penalised log-likelihood under one link, as `climb` sees it."""

    problem: _Problem
    link: str
    penalty: float
    rates_wait: bool = False
    freedom: Callable[[], float] = field(init=False)
    """Gives the effective number of weights at the last step's start."""

    def height(self, point: Floats) -> float:
        fit, weights = self.problem.response(self.link, point).log_likelihood, point[:-3]
        ridge = 0.5 * self.penalty * weights @ weights
        return float(fit - ridge + np.log(self.problem.contrast(point)))

    def propose(self, point: Floats, step: Floats) -> float:
        """The scoring step that keeps p, q and 1 − p − q above 0."""
        score, information = self.problem.terms(self.link, point)
        size, contrast = len(point) - 2, self.problem.contrast(point)
        score[:-3] -= self.penalty * point[:-3]
        score[-2:] -= 1 / contrast
        information[-2:, -2:] += 1 / contrast**2
        # The damping covers the rounding of single precision, and leaves the optimum where it is.
        ridge = 2e-6 * information.diagonal() + 1e-6
        ridge[:-3] += self.penalty
        information += np.diag(ridge)

        blocks, covariance = np.zeros(1, RATE_BLOCK), np.empty((size, size))
        slopes, work = np.empty((2, 2, size))
        unknown = self.problem.p is None, self.problem.q is None
        blocks["learnt"] = NEITHER if self.rates_wait else _LEARNT[unknown]
        promise = scoring_step(score, information, blocks, covariance, slopes, step)
        low, high = -np.minimum(0.8 * point[-2:], contrast / 2), contrast / 3
        promise -= bound_rates(blocks[0], covariance, slopes, tuple(low), (high, high), step, work)
        self.freedom = partial(_freedom, ridge[:-3], blocks[0], covariance, slopes)
        return promise


def _freedom(ridge: Floats, block: np.void, covariance: Floats, slopes: Floats) -> float:
    """d − Σ ridgeᵢ·varianceᵢ over the d weights, with their variances given the rates: the diagonal
    of P − PBᵀ(D + BPBᵀ)⁺BP.
    """
    cross, shared = slopes @ covariance, block["pq_covariance"]
    rates = cross @ slopes.T + [[block["p_variance"], shared], [shared, block["q_variance"]]]
    variances = covariance.diagonal() - np.sum(cross * (np.linalg.pinv(rates) @ cross), axis=0)
    return float(len(ridge) - ridge @ variances[:-1])
