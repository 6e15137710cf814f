"""Estimators: they identify θ, and with it the attacker's rates, from the bits that arrive."""

from cpssim.estimators.base import Estimator
from cpssim.estimators.empirical import Empirical
from cpssim.estimators.gradient import Gradient
from cpssim.estimators.joint import Joint
from cpssim.estimators.likelihood import Likelihood
from cpssim.estimators.newton import Newton
from cpssim.estimators.robust import Robust

KINDS: dict[str, type[Estimator]] = {
    "joint": Joint,
    "robust": Robust,
    "gradient": Gradient,
    "newton": Newton,
    "empirical": Empirical,
    "likelihood": Likelihood,
}
DEFAULT = "joint"

__all__ = ["Gradient", "Joint", "Newton", "Robust"]
