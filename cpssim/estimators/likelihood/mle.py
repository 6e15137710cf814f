"""Fisher scoring to the maximum-likelihood estimate, and the covariance there."""

import math

import numpy as np

from cpssim.estimators.likelihood.log_likelihood import LogLikelihood, Terms
from cpssim.estimators.region import Region, project, project_weighted
from cpssim.numerics.arrays import Floats
from cpssim.numerics.scoring import NEITHER, RATE_BLOCK, TIED, climb, scoring_step

_MOST_STEPS = 300
_LEVEL = 0.05  # of the log-likelihood, on which a standard error costs 0.5
_COLLINEAR = 1e-11  # of the largest singular value
_DAMPING = 1e-13  # keeps a singular information invertible, and leaves the maximum where it is
_INSIDE = 1e-13  # a learnt rate stays this far from 0 and 1


class Axes:
    """Coordinates β, with θ = Tβ, in which some rows of regressors are orthonormal.

    Sums of products would lose what sets a column apart from a large mean, or from another column.
    """

    def __init__(self, rows: Floats) -> None:
        size = rows.shape[1]
        norms = np.linalg.norm(rows, axis=0)
        norms[norms == 0] = 1.0
        factor = np.linalg.qr(np.vstack([rows / norms, np.zeros((1, size))]), mode="r")
        _, values, directions = np.linalg.svd(factor)
        self.rank = int(np.count_nonzero(values > _COLLINEAR * values[0]))
        lengths = np.append(values[: self.rank], np.ones(size - self.rank))
        self.to_theta = directions.T / lengths / norms[:, None]
        """T. Its columns after the first `rank` are the directions that the rows do not see."""
        self.unseen = np.linalg.norm(directions[self.rank :], axis=0) > math.sqrt(_COLLINEAR)
        """The parameters that move along those."""


class Ascent:
    """The maximisation problem for `climb`: a point is θ, followed by each route's p and q.

    Steps are solved for in the coordinates `axes`, and only in the directions that the rows span.
    """

    def __init__(self, likelihood: LogLikelihood, regressors: Floats, axes: Axes) -> None:
        self.likelihood, self.regressors, self.axes = likelihood, regressors, axes
        self.design = regressors @ axes.to_theta
        self.design[:, axes.rank :] = 0.0
        self.size, routes = regressors.shape[1], likelihood.routes
        self.blocks = np.zeros(len(routes), RATE_BLOCK)
        self.blocks["learnt"] = routes["learnt"]
        self.learnt = routes["learnt"] != NEITHER
        self.covariance = np.empty((self.size, self.size))
        self.slopes = np.empty((2 * len(routes), self.size))
        self.region: Region | None = None

    def rates(self, point: Floats) -> Floats:
        rates = point[self.size :].reshape(-1, 2)
        return np.where(self.learnt[:, None], rates.clip(_INSIDE, 1 - _INSIDE), rates)

    def terms(self, point: Floats) -> Terms:
        return self.likelihood.at(self.regressors @ point[: self.size], self.rates(point))

    def nearest(self, outputs: Floats) -> Floats:
        """The θ whose outputs are nearest to these, by least squares in noise deviations."""
        return self.axes.to_theta @ (self.design.T @ (outputs / self.likelihood.spreads**2))

    def maximise(
        self, start: Floats, region: Region | None = None, steps: int = _MOST_STEPS
    ) -> Floats:
        """The local maximum that is reached from `start`, within `region`."""
        point, (trial, step), self.region = start.copy(), np.empty((2, len(start))), region
        tolerance = 1e-11 + 1e-14 * len(self.design)  # a smaller rise is lost in rounding
        work = point, trial, step, tolerance, steps
        climb(Ascent.height, Ascent._propose, self, self.size, *work)
        if region is not None:
            project(point[: self.size], region)
        return point

    def is_level(self, point: Floats) -> bool:
        """Whether `point` is stationary: an unbounded step from it predicts next to no rise."""
        self.region, self._last = None, self.terms(point)
        return self._propose(point, np.empty(len(point))) < _LEVEL

    def height(self, point: Floats) -> float:
        if np.any(self.rates(point)[self.likelihood.routes["fitted"] == 1].sum(axis=1) >= 1):
            return -math.inf
        self._last = self.terms(point)
        return self._last.height

    def _propose(self, point: Floats, step: Floats) -> float:
        """The scoring step. A rate's information gains |score| / (its room in that direction), so
        that it settles on an edge without holding θ back (Coleman and Li's scaling).
        """
        terms, rates, size = self._last, self.rates(point), self.size
        tied = (self.blocks["learnt"] == TIED)[:, None]
        pull = np.where(tied, terms.rate_score.mean(axis=1, keepdims=True), terms.rate_score)
        room = np.maximum(np.where(pull > 0, 1 - rates, rates), _INSIDE)
        promise = self._solve(terms, terms.step_weights, np.abs(pull) / room, step)
        to_theta = self.axes.to_theta
        step[:size] = to_theta @ step[:size]
        if self.region is None:
            return promise
        goal = point[:size] + step[:size]
        project_weighted(goal, to_theta @ self.covariance @ to_theta.T, self.region)
        step[size:] += self.slopes @ np.linalg.solve(to_theta, goal - point[:size] - step[:size])
        step[:size] = goal - point[:size]
        along = terms.pulls @ (self.regressors @ step[:size])
        return 0.5 * abs(float(along + terms.rate_score.ravel() @ step[size:]))

    def _solve(self, terms: Terms, weights: Floats, stiffness: Floats, step: Floats) -> float:
        """Invert the information about β and the rates, and store the step in those."""
        size, sensors = self.size, self.likelihood.sensors
        information = np.zeros((len(step), size + 2))
        information[:size, :size] = self.design.T @ (weights[:, None] * self.design)
        diagonal = np.arange(size)
        information[diagonal, diagonal] += _DAMPING * (
            information[diagonal, diagonal] + 1e-3 + 1e4 * (diagonal >= self.axes.rank)
        )
        blocks = terms.rate_information * (1 + _DAMPING * np.eye(2))
        blocks += (stiffness + 1e-9)[:, :, None] * np.eye(2)
        information[size:, size:] = blocks.reshape(-1, 2)
        for route in np.flatnonzero(self.learnt):
            rows, first = sensors == route, size + 2 * route
            information[first : first + 2, :size] = terms.couplings[:, rows] @ self.design[rows]
        score = np.append(terms.pulls @ self.design, terms.rate_score)
        return scoring_step(score, information, self.blocks, self.covariance, self.slopes, step)

    def covariances(self, point: Floats) -> tuple[Floats, Floats]:
        """The inverse information at `point`: θ's covariance, and that of each route's (p, q)."""
        terms, seen = self.terms(point), slice(self.axes.rank)
        self._solve(terms, terms.weights, np.zeros_like(terms.rate_score), np.empty(len(point)))
        to_theta, covariance = self.axes.to_theta[:, seen], self.covariance[seen, seen]
        slopes = self.slopes[:, seen].reshape(len(self.blocks), 2, self.axes.rank)
        given_theta = self.blocks[["p_variance", "pq_covariance", "q_variance"]].tolist()
        own = np.array([[[pp, pq], [pq, qq]] for pp, pq, qq in given_theta])
        return to_theta @ covariance @ to_theta.T, own + slopes @ covariance @ slopes.mT
