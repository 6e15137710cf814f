"""A whole log's likelihood with no prior, over NumPy arrays.

It works in logarithms, so that a bit far out in the noise's tail counts in full.
"""

import math
from dataclasses import dataclass

import numpy as np

from cpssim.compiler.jit import kernel
from cpssim.estimators.posterior.log_likelihood import (
    LEAST_SOFTENING,
    begin_measurement,
    bit_terms,
    kept_word,
    look_up,
    softened,
)
from cpssim.estimators.posterior.memory import Posterior
from cpssim.numerics.arrays import NO_BIT, Floats, Records
from cpssim.numerics.scoring import NEITHER
from cpssim.sensors.distribution import GAUSSIAN

_TABLE_END = 1e-15  # in place of a tabulated probability of 0
_LARGEST_POWER, _LOG_IMPOSSIBLE = 300.0, -1e200
_LOG_TAIL = math.log(1e-3)


@dataclass
class Terms:
    """The log-likelihood at a point. The arrays have a column a measurement, or a row a route."""

    height: float
    pulls: Floats
    """Its derivative by the output φᵀθ."""
    weights: Floats
    """The information about the output."""
    step_weights: Floats
    """A weight for steps, where the likelihood is far more curved than the information says."""
    couplings: Floats
    """The information between the output and p, and between it and q."""
    rate_score: Floats
    rate_information: Floats
    """A 2 × 2 block a route."""


class LogLikelihood:
    """Σ s·log m + (1 − s)·log(1 − m) over the measurements and probes that a posterior holds."""

    def __init__(self, posterior: Posterior) -> None:
        self.routes, self.tables, bits = posterior.routes, posterior.tables, posterior.bits
        self.sensors = bits["sensor"].astype(np.int64)
        self.inverse_scale = bits["inverse_scale"].copy()
        routes = self.routes
        self.levels, self.numbers = bits["level"].copy(), routes["table"][self.sensors]
        self.spreads = routes["spread"][self.sensors] / self.inverse_scale
        self.neutral = self.levels - routes["median"][self.sensors] / self.inverse_scale
        """The output at which each bit is as likely 0 as 1."""
        self.softening = np.where(routes["softening"] > LEAST_SOFTENING, routes["softening"], 0.0)
        own = self.softening[self.sensors]
        self.bits, self.received = own + (1 - 2 * own) * bits["bit"], bits["bit"]

    def at(self, outputs: Floats, rates: Floats) -> Terms:
        """The terms for each measurement's φᵀθ and each route's (p, q).

        With g the gradient of m, a bit adds g·(s − m)/V to the score and ggᵀ/V to the information,
        where V = m(1 − m). Under Gaussian noise and no flips it adds its own curvature instead, as
        a probit's standard errors have it.
        """
        z = (self.levels - outputs) * self.inverse_scale
        below, above, density = self._log_probabilities(z)
        share = 1 - 2 * self.softening[:, None]
        soft = self.softening[:, None] + share * rates
        with np.errstate(divide="ignore"):
            (lost, gained), (ones, zeros) = (
                logs.T[:, self.sensors] for logs in (np.log(soft), np.log1p(-soft))
            )
        one = np.maximum(np.logaddexp(ones + below, gained + above), _LOG_IMPOSSIBLE)
        zero = np.maximum(np.logaddexp(lost + below, zeros + above), _LOG_IMPOSSIBLE)

        # The gradient by (output, p, q), as a factor and a logarithm.
        shares, contrast = share[self.sensors, 0], (1 - soft.sum(axis=1))[self.sensors]
        factors = np.array([-contrast * self.inverse_scale, -shares, shares])
        logs = np.array([density, below, above])
        over_one, over_zero = (
            factors * np.exp(np.minimum(logs - log_p, _LARGEST_POWER)) for log_p in (one, zero)
        )
        scores = self.bits * over_one - (1 - self.bits) * over_zero
        weights = over_one[0] * over_zero[0]
        tail = np.minimum(below, above)
        hazard = np.exp(np.minimum(density - tail, _LARGEST_POWER)) * self.inverse_scale
        step_weights = np.where(
            tail < _LOG_TAIL, np.maximum(weights, abs(scores[0]) * hazard), weights
        )
        certain = (self.routes["learnt"] == NEITHER) & (abs(1 - rates.sum(axis=1)) == 1)
        probit = certain[self.sensors] & (self.numbers == GAUSSIAN)
        curvature = np.clip(
            scores[0] * (scores[0] - z * self.inverse_scale), 0, self.inverse_scale**2
        )
        weights, step_weights = (
            np.where(probit, curvature, other) for other in (weights, step_weights)
        )

        height = float(self.bits @ one + (1 - self.bits) @ zero)
        information = over_one[:, None] * over_zero
        return self._terms(rates, height, scores, information, weights, step_weights)

    def _terms(
        self, rates: Floats, height: float, scores: Floats, information: Floats, *weights: Floats
    ) -> Terms:
        """Add the probes to the measurements' scores and information, by (output, p, q)."""
        probes_height, rate_score, rate_information = self._probes(rates)
        for i in range(2):
            rate_score[:, i] += self._by_route(scores[1 + i])
            for j in range(2):
                rate_information[:, i, j] += self._by_route(information[1 + i, 1 + j])
        of_outputs = scores[0], weights[0], weights[-1], information[0, 1:]
        return Terms(height + probes_height, *of_outputs, rate_score, rate_information)

    def gaps(self, outputs: Floats) -> Floats:
        """How many noise deviations each output lies below the level where its bit is a toss-up."""
        return (self.neutral - outputs) / self.spreads

    def _by_route(self, values: Floats) -> Floats:
        return np.bincount(self.sensors, values, len(self.routes)).astype(float)

    def _log_probabilities(self, z: Floats) -> tuple[Floats, Floats, Floats]:
        """log F, log(1 − F) and log f."""
        from scipy.special import log_ndtr  # a slow import, which simulations do without

        below, above, density = log_ndtr(z), log_ndtr(-z), -0.5 * (z * z + math.log(2 * math.pi))
        if (others := self.numbers != GAUSSIAN).any():
            cdf, slope = np.empty((2, np.count_nonzero(others)))
            look_up(self.tables, self.numbers[others], z[others], cdf, slope)
            below[others], above[others] = np.log(np.clip([cdf, 1 - cdf], _TABLE_END, 1))
            density[others] = np.log(np.maximum(slope, 1e-300))
        return below, above, density

    def _probes(self, rates: Floats) -> tuple[float, Floats, Floats]:
        """Σ k·log r + (n − k)·log(1 − r) for k flips in n probes; its score and information."""
        counts, flips = (
            np.column_stack([self.routes[f"ones{end}"], self.routes[f"zeros{end}"]])
            for end in ("", "_flipped")
        )
        rates = np.where(counts > 0, rates, 0.5)
        height = np.sum(flips * np.log(rates) + (counts - flips) * np.log1p(-rates))
        variances = rates * (1 - rates)
        information = (counts / variances)[:, :, None] * np.eye(2)
        return float(height), (flips - counts * rates) / variances, information


class WordLikelihood(LogLikelihood):
    """The same for words, each of whose bits is taken given the earlier ones."""

    def __init__(self, posterior: Posterior) -> None:
        super().__init__(posterior)
        self._words = words = posterior.bits
        self.received = words["word"] ^ (words["predicted"] > 0)
        self.bits = self.bits / words["arrived"]

    def at(self, outputs: Floats, rates: Floats) -> Terms:
        scores, information = np.zeros((3, len(outputs))), np.zeros((3, 3, len(outputs)))
        words = self.routes, self.tables, self._words
        height = _add_words(*words, outputs, np.ascontiguousarray(rates), scores, information)
        return self._terms(rates, height, scores, information, information[0, 0])


def likelihood_of(posterior: Posterior) -> LogLikelihood:
    has_words = "word" in (posterior.bits.dtype.names or ())
    return (WordLikelihood if has_words else LogLikelihood)(posterior)


@kernel
def _add_words(
    routes: Records,
    tables: Floats,
    words: Records,
    outputs: Floats,
    rates: Floats,
    scores: Floats,
    information: Floats,
) -> float:
    """Add each word's terms by (output, p, q), and return their log-likelihood."""
    height = 0.0
    for k in range(len(words)):
        kept, sensor = words[k], words[k]["sensor"]
        route, p, q = routes[sensor], rates[sensor, 0], rates[sensor, 1]
        word, softening = kept_word(route, kept), route["softening"]
        below, slope, width = begin_measurement(
            word, route, tables, kept["level"], outputs[k], kept["inverse_scale"], 1.0
        )
        for place in range(width):
            own, p_one, gradient = bit_terms(word, route, place, 0, below, slope, p, q)
            if own != NO_BIT:
                p_one, bit = softened(p_one, softening), softened(1.0 * own, softening)
                height += bit * math.log(p_one) + (1 - bit) * math.log1p(-p_one)
                for i in range(3):
                    weighted = gradient[i] / (p_one * (1 - p_one))
                    scores[i, k] += weighted * (bit - p_one)
                    for j in range(3):
                        information[i, j, k] += weighted * gradient[j]
    return height
