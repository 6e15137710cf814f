"""The penalised maximum-likelihood fit of the weights, p and q together, by Fisher scoring."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cpssim.audit.model import LINKS, FlagModel, chance_raised, distribution, log_chances
from cpssim.numerics.arrays import Floats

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


def fit_likelihood(
    features: np.ndarray,
    flags: np.ndarray,
    p: Rate = None,
    q: Rate = None,
    *,
    penalty: float | None = None,
    links: Sequence[str] = LINKS,
    start: FlagModel | None = None,
) -> FlagModel:
    """Maximise Σ log P(flag | x) − ½·α·‖w‖² + log(1 − p − q) over standardised features.

    The last term keeps the rates at zero where the flags say nothing about them. Unless it is
    given, α follows MacKay's rule. `links` are tried in order for as long as the fit improves.
    A `start` keeps its link and its penalty.
    """
    design, centre, scale = standardised(features)
    problem = _Problem(design, flags.astype(bool), p, q)
    if start is None:
        model = problem.search(links, penalty)
    else:
        shifted = float(start.intercept + start.weights @ centre)
        start = replace(start, weights=start.weights * scale, intercept=shifted)
        model = problem.climb(start, adapt=False)
    weights = model.weights / scale
    return replace(model, weights=weights, intercept=float(model.intercept - weights @ centre))


def moments(features: np.ndarray) -> tuple[Floats, Floats]:
    """Each column's mean and deviation. A constant column gets a deviation that silences it."""
    centre = features.mean(axis=0, dtype=float)
    squares = sum(np.square(features[rows] - centre).sum(axis=0) for rows in _chunks(len(features)))
    scale = np.sqrt(squares / len(features))
    return centre, np.where(scale > 1e-12 * np.abs(centre), scale, np.maximum(np.abs(centre), 1))


def standardised(features: np.ndarray) -> tuple[np.ndarray, Floats, Floats]:
    """A single-precision copy with mean 0 and deviation 1, and the moments that undo it."""
    centre, scale = moments(features)
    design = np.empty(features.shape, np.float32)
    for rows in _chunks(len(features)):
        design[rows] = (features[rows] - centre) / scale
    return design, centre, scale


def _chunks(count: int) -> list[slice]:
    return [slice(first, first + _CHUNK) for first in range(0, count, _CHUNK)]


@dataclass
class _Problem:
    design: np.ndarray
    flags: np.ndarray
    p: Rate
    q: Rate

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
        return _Problem(np.ascontiguousarray(self.design[::stride]), self.flags[::stride], p, q)

    def _guess(self, link: str, penalty: float) -> FlagModel:
        """Start with p high: from below, the fit can settle on small weights and no tampering."""
        share = float(self.flags.mean())
        p = 0.9 * max(1 - 2 * share, 0.1 * (1 - share))
        q = 0.1 * share
        if self.p is not None:
            q = min(q, 0.5 * (1 - float(np.max(self.p))))
        if self.q is not None:
            p = min(p, 0.9 * (1 - float(np.max(self.q))))
        return FlagModel(np.zeros(self.design.shape[1]), 0.0, p, q, link, penalty)

    def rates(self, model: FlagModel) -> tuple[float | Floats, float | Floats]:
        return model.p if self.p is None else self.p, model.q if self.q is None else self.q

    def contrast(self, model: FlagModel) -> float:
        p, q = self.rates(model)
        return float(np.min(1 - p - q))

    def log_likelihood(self, model: FlagModel) -> float:
        over = model.chance_over(model.scores(self.design))
        return float(log_chances(self.flags, chance_raised(over, *self.rates(model))).sum())

    def objective(self, model: FlagModel) -> float:
        ridge = 0.5 * model.penalty * model.weights @ model.weights
        return float(self.log_likelihood(model) - ridge + np.log(self.contrast(model)))

    def climb(self, model: FlagModel, adapt: bool, cold: bool = False) -> FlagModel:
        """From a cold start, the rates and then the penalty wait until the weights have a shape."""
        free = np.array([self.p is None, self.q is None])
        rates_from, penalty_from = (2, 4) if cold else (0, 0)
        height = self.objective(model)
        for iteration in range(_MAX_ITERATIONS):
            step, freedom = self._scoring_step(model, free & (iteration >= rates_from))
            model, gain = self._line_search(model, step, height)
            height += gain
            change = 0.0
            if adapt and iteration >= penalty_from:
                size = float(model.weights @ model.weights)
                penalty = _PENALTY_FRACTION * freedom / max(size, 1e-12)
                penalty = min(max(penalty, _LEAST_PENALTY), _GREATEST_PENALTY)
                change = abs(np.log(penalty / model.penalty))
                height -= 0.5 * (penalty - model.penalty) * size
                model = replace(model, penalty=penalty)
            if iteration >= penalty_from and gain < _TOLERANCE and change < 0.1:
                break
        p, q = (float(np.mean(rate)) for rate in self.rates(model))
        return replace(model, p=p, q=q)

    def _line_search(
        self, model: FlagModel, step: Floats, height: float
    ) -> tuple[FlagModel, float]:
        for _ in range(12):
            moved = replace(
                model,
                weights=model.weights + step[:-3],
                intercept=model.intercept + step[-3],
                p=model.p + step[-2],
                q=model.q + step[-1],
            )
            gain = self.objective(moved) - height
            if gain >= 0:
                return moved, gain
            step = step / 2
        return model, 0.0

    def _information(self, model: FlagModel) -> tuple[Floats, Floats]:
        """Σ g·gᵀ/(m(1 − m)) and Σ g·(s − m)/(m(1 − m)), where m = P(flag raised) has the
        gradient g = ((1 − p − q)·f·(x, 1), −F, 1 − F) in (w, b, p, q)."""
        p, q = self.rates(model)
        over, density = distribution(model.link, model.scores(self.design))
        raised = chance_raised(over, p, q)
        variance = raised * (1 - raised)
        root = 1 / np.sqrt(variance + 1e-6)
        slope = ((1 - p - q) * density * root).astype(np.float32)
        slope[slope < 1e-10] = 0  # or the products turn subnormal, which is very slow
        residual = (self.flags - raised) / (variance * root)
        tail = np.stack([slope, -over * root, (1 - over) * root, residual], 1, dtype=np.float32)
        size = self.design.shape[1]
        products = np.zeros((size + 4, size + 4))
        buffer = np.empty((min(_CHUNK, len(slope)), size + 4), np.float32)
        for rows in _chunks(len(slope)):
            block = buffer[: len(slope[rows])]
            np.multiply(self.design[rows], slope[rows, None], out=block[:, :size])
            block[:, size:] = tail[rows]
            products += block.T @ block
        return products[:-1, :-1], products[:-1, -1]

    def _scoring_step(self, model: FlagModel, free: np.ndarray) -> tuple[Floats, float]:
        """The step in (w, b, p, q), and the effective number of weights, d − α·tr(H⁻¹)."""
        information, gradient = self._information(model)
        size, contrast = len(model.weights), self.contrast(model)
        gradient[:size] -= model.penalty * model.weights
        gradient[-2:] -= 1 / contrast
        information[-2:, -2:] += 1 / contrast**2
        # The damping covers the rounding of single precision, and leaves the optimum where it is.
        ridge = np.append(np.full(size, model.penalty), 0.0)
        ridge += 2e-6 * information.diagonal()[:-2] + 1e-6
        covariance = np.linalg.inv(information[:-2, :-2] + np.diag(ridge))
        coupling = covariance @ information[:-2, -2:]
        rate_step = _bounded_step(
            information[-2:, -2:] - information[-2:, :-2] @ coupling,
            gradient[-2:] - coupling.T @ gradient[:-2],
            low=-np.minimum(0.8 * np.array([model.p, model.q]), contrast / 2) * free,
            high=contrast / 3 * free,
        )
        step = np.append(covariance @ gradient[:-2] - coupling @ rate_step, rate_step)
        return step, float(size - ridge[:size] @ covariance.diagonal()[:size])


def _bounded_step(curvature: Floats, gradient: Floats, low: Floats, high: Floats) -> Floats:
    """Maximise gᵀu − ½·uᵀHu over a box, a coordinate at a time."""
    step = np.zeros(2)
    for i in (0, 1) * 8:
        move = (gradient[i] - curvature[i] @ step) / max(curvature[i, i], 1e-9)
        step[i] = min(max(step[i] + move, low[i]), high[i])
    return step
