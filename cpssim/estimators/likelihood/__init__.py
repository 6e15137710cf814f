"""The offline reference: a fit of θ, p and q to all of a log's bits at once."""

import math
import warnings
from dataclasses import dataclass

import numpy as np

from cpssim.compiler.jit import kernel
from cpssim.errors import CpssimWarning, InputError
from cpssim.estimators.likelihood.identifiability import HELD, Caveat, Fit, fit_mle
from cpssim.estimators.posterior import PosteriorEstimator
from cpssim.estimators.posterior.log_likelihood import keep_word
from cpssim.estimators.posterior.map_estimate import fit_map
from cpssim.estimators.posterior.prior import unaided_rates
from cpssim.estimators.posterior.scaling import NOT_IDENTIFIED, is_vague
from cpssim.estimators.recording import Recording
from cpssim.numerics.arrays import NO_BIT, Records
from cpssim.part import Reading, Setup
from cpssim.sensors.words import LOST

_TOLERANCE, _MOST_STEPS = 1e-8, 300


@dataclass
class Likelihood(PosteriorEstimator):
    """The maximum-likelihood fit to a whole log, for `identify`."""

    offline = True

    def prepare(self, setup: Setup) -> None:
        super().prepare(setup)
        self._rate_errors = np.full((len(setup.sensors), 2), np.nan)

    def update(self, reading: Reading) -> None:
        raise InputError('"likelihood" fits a whole log at once. For single bits, use "joint".')

    def fit(self, recording: Recording) -> None:
        """Fit to this recording and all earlier ones, and warn of what they leave unknown."""
        self._count_probes(recording)
        self._keep_measurements(recording)
        for route in self._routes:
            route["p"], route["q"] = unaided_rates(route)
        # The MAP estimate lies on the right peak, so it is the start. The prior has no other part.
        mean = self._believed()
        mean[:] = self._prior["start"]
        fit_map(self._posterior, mean, self._points, _TOLERANCE, _MOST_STEPS)
        fit = fit_mle(self._posterior, np.append(mean, self._points[0, len(mean) :]))
        if self._fits_noise:
            self._unscale_fit(fit)
        else:
            self.theta[:], self._posterior.covariance[:] = fit.theta, fit.covariance
        self._routes["p"], self._routes["q"] = fit.rates.T
        self._rate_errors = fit.rate_errors
        for caveat in fit.caveats:
            warnings.warn(caveat.text, CpssimWarning, stacklevel=2)

    def _unscale_fit(self, fit: Fit) -> None:
        """Turn the fit of (θ/s, 1/s) into θ and s. If 1/s is vague, keep the MAP estimate of θ."""
        self._publish(self._scaled, 1.0)
        error = math.sqrt(fit.covariance[-1, -1])
        if math.isnan(error) or is_vague(fit.theta[-1], error):
            self._theta_covariance[:] = self.noise_std_hat = self.noise_std_hat_se = math.nan
            fit.caveats = [one for one in fit.caveats if len(self.theta) not in one.parameters]
            fit.caveats.append(Caveat(f"The {NOT_IDENTIFIED}"))
            return
        unknown = np.isnan(np.diagonal(fit.covariance))
        self._scaled[:] = fit.theta
        self._posterior.covariance[:] = np.nan_to_num(fit.covariance) + np.diag(unknown)
        self._publish(self._scaled, 0.0)
        free = fit.theta[:-1] / fit.theta[-1]
        free[-1] += self._centre
        if not self._region.holds(free):
            fit.caveats.append(Caveat(HELD))
        self._theta_covariance[unknown[:-1]] = self._theta_covariance[:, unknown[:-1]] = math.nan

    def rate_errors(self, sensor: int) -> tuple[float, float]:
        p_error, q_error = self._rate_errors[sensor].tolist()
        return p_error, q_error

    def _count_probes(self, recording: Recording) -> None:
        routes = self._posterior.routes
        probed = routes["probed"]
        for name, value in (("zeros", 0), ("ones", 1)):
            sent = recording.sent == value
            flipped = sent & (recording.received != value)
            for field, chosen in ((name, sent), (f"{name}_flipped", flipped)):
                routes[field] += probed * np.bincount(recording.sensors[chosen], None, len(routes))

    def _keep_measurements(self, recording: Recording) -> None:
        memory, measured = self._posterior, recording.sent == NO_BIT
        bits = np.empty(np.count_nonzero(measured), memory.bits.dtype)
        bits["sensor"], bits["bit"] = recording.sensors[measured], recording.received[measured]
        bits["inverse_scale"], bits["weight"] = 1 / recording.scales[measured], 1.0
        for rate in "pq":
            bits[rate] = self._posterior.routes[rate][bits["sensor"]]
        regressors = recording.regressors[recording.rows[measured]]
        models, given = self._sensing.sensors[bits["sensor"]], recording.thresholds[measured]
        bits["level"] = np.where(np.isnan(given), models["threshold"], given) - models["loc"]
        if self._if_words:
            _keep_words(memory.routes, recording.words[measured], bits)
        if self._fits_noise:
            regressors = np.column_stack([regressors, -bits["level"]])
            bits["level"], bits["inverse_scale"] = 0.0, 1.0
        self._posterior = memory._replace(
            regressors=np.concatenate([memory.regressors, regressors]),
            bits=np.concatenate([memory.bits, bits]),
        )
        memory.progress["kept"] = len(self._posterior.bits)


@kernel
def _keep_words(routes: Records, words: Records, bits: Records) -> None:
    for k in range(len(bits)):
        word = (
            words[k]["word"] | words[k]["lost"] << LOST,
            words[k]["predicted"],
            words[k]["spacing"],
        )
        keep_word(word, routes[bits[k]["sensor"]], bits[k])
