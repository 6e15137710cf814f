"""How compiled parts are shown the estimator."""

import math
from typing import Any, NamedTuple

import numpy as np

from cpssim.compiler.jit import FAILED, lent
from cpssim.compiler.showing import unalterable
from cpssim.engines.compiled.answers import number_of, store_matrix
from cpssim.model.adapters import EstimatorAdapter, LossAwareAdapter
from cpssim.model.calls import DONE
from cpssim.model.faults import is_finite
from cpssim.numerics.arrays import Flags, Floats


class Estimate(NamedTuple):
    """What another part is shown of the estimator, unless it asks for more."""

    theta: Floats
    theta_covariance: Floats | None
    noise_std_hat: float


class Published:
    """The estimate, in one type for all estimators, so that its readers are compiled once."""

    def __init__(
        self, theta: Floats, covariance: Floats, has_covariance: Flags, deviation: Floats
    ) -> None:
        self.theta, self.covariance, self.has_covariance = theta, covariance, has_covariance
        self.deviation = deviation
        """The noise's, in an array of one; NaN unless it is fitted."""
        self.spare_theta, self.spare_covariance = np.empty_like(theta), np.empty_like(covariance)

    def without_covariance(self) -> "Published":
        return Published(self.theta, np.zeros((0, 0)), np.zeros(1, bool), self.deviation)

    def shown_to(self, reader: Any) -> Estimate:
        covariance = None
        if self.has_covariance[0]:
            covariance = lent(reader, self.covariance, self.spare_covariance)
        return Estimate(lent(reader, self.theta, self.spare_theta), covariance, self.deviation[0])


class Whole:
    """The estimator itself, for a reader that is compiled together with it."""

    def __init__(self, estimator: Any) -> None:
        self.estimator = estimator

    def shown_to(self, reader: Any) -> Any:
        return self.estimator


class Guarded(Whole):
    """The same for a user's class, which must not change it."""

    def shown_to(self, reader: Any) -> Any:
        return unalterable(self.estimator)


class Current:
    """The recorder's source of θ̂: an array that the estimator, or its adapter, keeps current."""

    def __init__(self, theta: Floats) -> None:
        self.theta = theta

    def estimate(self, step: int) -> Floats:
        return self.theta


class PublishingAdapter(EstimatorAdapter):
    """For an estimator whose own arrays cannot be published, or that fits the noise."""

    def __init__(self, plain: EstimatorAdapter, published: Published, copies: bool) -> None:
        """`copies` is false where the published arrays are the estimator's own."""
        vars(self).update(vars(plain))
        self.published, self.copies = published, copies
        self.publishes_noise = not math.isnan(published.deviation[0])

    def call_update(
        self, step: int, bit: int, sent: int, sensor: int, scale: float, threshold: float
    ) -> int:
        super().call_update(step, bit, sent, sensor, scale, threshold)
        if self.publishes_noise:
            deviation = self.published.deviation[0] = number_of(self.part.noise_std_hat, 0, 1)
            if not 0 < deviation < math.inf:
                return FAILED
        if self.copies:
            published, size = self.published, len(self.published.theta)
            if len(self.part.theta) != size:
                return FAILED
            for place in range(size):
                published.theta[place] = number_of(self.part.theta, place, size)
            stored = store_matrix(self.part.theta_covariance, published.covariance)
            published.has_covariance[0] = stored
            if not is_finite(published.theta, published.covariance):
                return FAILED
        return DONE


class LossPublishingAdapter(PublishingAdapter, LossAwareAdapter):
    pass
