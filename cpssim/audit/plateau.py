"""The test that tells falsified flags from a model that fits imperfectly.

If a share p of exceedances is hidden at random, then *no* choice of rows made without seeing their
own flags can have more than 1 − p of its flags raised. Misfit sets no such ceiling: it fades as
the score grows, and it lasts a while, so the flags of the rows around give it away. The rows are
therefore ranked by their out-of-sample score and their neighbours together, and the question is
whether the share of raised flags levels off in a way that no honest curve can follow.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from cpssim.audit.likelihood import fit_likelihood
from cpssim.audit.model import FlagModel, distribution, log_likelihoods, probability_raised
from cpssim.audit.scanning import block_variance, neighbour_sums
from cpssim.numerics.arrays import Flags, Floats, Integers

Side = Literal["p", "q"]

NEEDED = 3.5
"""The standard errors by which a rate must exceed its margin."""

_REACHES = (1, 4, 16, 64)  # rows on each side
_FLAGS_A_REACH = 4  # with fewer flags, so long a reach has too few windows to learn from
_SURE = 0.9
_LEAST_SURE_ROWS = 20
_LEAST_SURE_SHARE = 0.25  # of the rows that the fit puts on that side of the limit
_LEAST_SKILL = 5.0  # standard errors by which raised flags must outrank the others
# A floor is more often honest than a ceiling: noise around an idle level makes one.
_MARGINS = {"p": (0.04, 0.25), "q": (0.06, 0.6)}
_NEGLIGIBLE = 200.0  # a loss of log-likelihood beyond which a shape is not fitted again
_PENALTY = 0.1
_Z95 = 1.96


@dataclass(frozen=True, eq=False)
class Covariates:
    """What may be used to rank each row. None of it has seen the row's own flag."""

    scores: Floats
    over: Floats
    neighbours: np.ndarray
    flags: Flags

    def __getitem__(self, rows: Flags) -> "Covariates":
        return Covariates(
            self.scores[rows], self.over[rows], self.neighbours[rows], self.flags[rows]
        )


def covariates_of(scores: Floats, over: Floats, flags: Floats, starts: Integers) -> Covariates:
    """Add the means of the flags and of `over` around each row. NaN flags are passed over."""
    known = ~np.isnan(flags)
    neighbours = np.empty((len(flags), 2 * len(_REACHES)), np.float32)
    for index, reach in enumerate(_REACHES):
        count = neighbour_sums(known, starts, reach)
        for column, values in enumerate((flags, over), start=2 * index):
            total = neighbour_sums(np.where(known, values, 0), starts, reach)
            usual = values[known].mean()
            neighbours[:, column] = np.where(count > 0, total / np.maximum(count, 1), usual)
    return Covariates(scores, over, neighbours, flags == 1)


@dataclass(frozen=True, eq=False)
class _Curve:
    features: np.ndarray
    model: FlagModel
    log_likelihood: float


class Plateau:
    """The rates, fitted to the covariates of some rows under every shape of curve that is allowed.

    A shape is a noise distribution, and a scale for the score: its own, or that of its rank.
    """

    def __init__(self, covariates: Covariates) -> None:
        self.flags = covariates.flags
        ranks = rankdata(covariates.over) / (len(self.flags) + 1)
        self._skill = float(
            (ranks - 0.5) @ self.flags / np.sqrt(len(ranks) * self.flags.var() / 12)
        )
        scales = (
            np.clip(covariates.scores, *np.quantile(covariates.scores, [0.001, 0.999])),
            ndtri(ranks),
        )
        rarer = min(self.flags.sum(), (~self.flags).sum())
        reaches = max(sum(_FLAGS_A_REACH * reach <= rarer for reach in _REACHES), 1)
        neighbours = covariates.neighbours[:, : 2 * reaches]
        self._curves = []
        for scale in scales:
            features = np.column_stack([scale.astype(np.float32), neighbours])
            heavy = fit_likelihood(features, self.flags, penalty=_PENALTY, links=["t2"])
            self._curves.append(self._curve(features, heavy))
            for link in ("t4", "gaussian"):
                start = replace(self._curves[-1].model, link=link)
                model = fit_likelihood(features, self.flags, start=start)
                self._curves.append(self._curve(features, model))
        self._best = max(self._curves, key=lambda curve: curve.log_likelihood)
        self.model = self._best.model
        self.scores = self.model.scores(self._best.features)
        self._errors, self._dispersions = self._sampling_errors()

    def rate(self, side: Side) -> float:
        return float(getattr(self.model, side))

    def is_reached(self, side: Side) -> bool:
        """Whether enough rows are so clearly over (for p) or under (for q) that a level shows."""
        probabilities = self._probabilities(side)
        needed = max(_LEAST_SURE_ROWS, _LEAST_SURE_SHARE * probabilities.sum())
        return self._skill >= _LEAST_SKILL and bool((probabilities > _SURE).sum() >= needed)

    def margin(self, side: Side) -> float:
        """The rate that is put down to misfit, however many rows show it: a + b·(1 − ΣF²/ΣF).

        The bracket is the share of that side's rows which the fit expects to get wrong.
        """
        probabilities = self._probabilities(side)
        least, growth = _MARGINS[side]
        return least + growth * float(
            1 - probabilities @ probabilities / max(probabilities.sum(), 1e-300)
        )

    def strength(self, side: Side) -> float:
        """√(2·Δℓ/dispersion), where Δℓ is what the best shape loses with the rate at its margin."""
        margin = self.margin(side)
        if self.rate(side) <= margin or not self.is_reached(side):
            return 0.0
        return min(self._distance(curve, side, margin, afresh=True) for curve in self._curves)

    def _probabilities(self, side: Side) -> Floats:
        over = self.model.probability_over(self.scores)
        return over if side == "p" else 1 - over

    def interval(self, side: Side) -> tuple[float, float]:
        """The 95% profile-likelihood interval, stretched to the estimates of the other shapes."""
        estimates = [getattr(curve.model, side) for curve in self._curves]
        low = self._interval_end(side, 0.0) if self.is_reached(side) else 0.0
        return min(low, *estimates), max(self._interval_end(side, 0.99), *estimates)

    def _interval_end(self, side: Side, limit: float) -> float:
        """Where the distance reaches 1.96 on the way to `limit`. It grows about linearly."""
        rate = self.rate(side)
        room = abs(limit - rate)
        inside, outside, step = 0.0, room, min(max(_Z95 * self._errors[side], 1e-4), room)
        for _ in range(8):
            distance = self._distance(self._best, side, rate + np.sign(limit - rate) * step)
            if abs(distance - _Z95) < 0.1 or (step == room and distance < _Z95):
                break
            inside, outside = (step, outside) if distance < _Z95 else (inside, step)
            guess = min(step * _Z95 / max(distance, 0.5), room)
            untried = inside < guess < outside or step < guess == outside == room
            step = guess if untried else (inside + outside) / 2
        return float(max(rate + np.sign(limit - rate) * step, 0.0))

    def _distance(self, curve: _Curve, side: Side, rate: float, afresh: bool = False) -> float:
        """How many standard errors the fit with one rate held lies from the best fit.

        `afresh` also fits from scratch, lest a poor local optimum pass for evidence.
        """
        heights = [curve.log_likelihood]
        if curve.log_likelihood > self._best.log_likelihood - _NEGLIGIBLE:
            other = min(curve.model.q if side == "p" else curve.model.p, 0.9 * (1 - rate))
            p, q = (rate, other) if side == "p" else (other, rate)
            held = (rate, None) if side == "p" else (None, rate)
            starts = [replace(curve.model, p=p, q=q), *([None] if afresh else [])]
            fit = partial(fit_likelihood, penalty=_PENALTY, links=[curve.model.link])
            models = (fit(curve.features, self.flags, *held, start=start) for start in starts)
            heights = [self._curve(curve.features, model).log_likelihood for model in models]
        loss = max(self._best.log_likelihood - max(heights), 0.0)
        return float(np.sqrt(2 * loss / self._dispersions[side]))

    def _curve(self, features: np.ndarray, model: FlagModel) -> _Curve:
        raised = probability_raised(
            model.probability_over(model.scores(features)), model.p, model.q
        )
        return _Curve(features, model, float(log_likelihoods(self.flags, raised).sum()))

    def _sampling_errors(self) -> tuple[dict[str, float], dict[str, float]]:
        """Each rate's standard error, and how much serial dependence multiplies its variance.

        A row moves the estimate by H⁻¹·g·(s − m)/(m(1 − m)). The variance of the sum of these is
        taken over long blocks, and compared with its value for independent rows.
        """
        p, q = self.model.p, self.model.q
        over, density = distribution(self.model.link, self.scores)
        raised = probability_raised(over, p, q)
        deviation = np.sqrt(raised * (1 - raised) + 1e-6)
        slope = (1 - p - q) * density
        gradients = np.column_stack([self._best.features * slope[:, None], slope, -over, 1 - over])
        gradients /= deviation[:, None]
        information = gradients.T @ gradients
        covariance = np.linalg.inv(information + 1e-6 * np.diag(information.diagonal() + 1))
        errors, dispersions = {}, {}
        for side, index in (("p", -2), ("q", -1)):
            moves = gradients @ covariance[index] * (self.flags - raised) / deviation
            dispersions[side] = max(block_variance(moves) / max(moves @ moves, 1e-300), 1.0)
            errors[side] = float(np.sqrt(covariance[index, index] * dispersions[side]))
        return errors, dispersions
