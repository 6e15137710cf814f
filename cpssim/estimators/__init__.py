"""Estimators: from the bits that arrive they find θ or the state, and the attacker's rates."""

from cpssim.estimators.base import Estimator
from cpssim.estimators.empirical import Empirical
from cpssim.estimators.gradient import Gradient
from cpssim.estimators.joint import Joint
from cpssim.estimators.likelihood import Likelihood
from cpssim.estimators.newton import Newton
from cpssim.estimators.robust import Robust
from cpssim.estimators.state.filters import Filter, Soi

KINDS: dict[str, type[Estimator]] = {
    "joint": Joint,
    "robust": Robust,
    "gradient": Gradient,
    "newton": Newton,
    "empirical": Empirical,
    "likelihood": Likelihood,
    "filter": Filter,
    "soi": Soi,
}
DEFAULT = "joint"

__all__ = ["Gradient", "Joint", "Newton", "Robust"]
