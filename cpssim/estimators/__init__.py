"""Estimators: from the bits that arrive they find θ or the state, and the attacker's rates.

The built-in kinds here may be used in a scenario, subclassed, or held by a class of your own. Their
arguments are their keys.

Examples
--------
>>> class Wary(cpssim.estimators.Gradient):  # passes over measurements while the input is large
...     def update(self, reading):
...         if reading.probe is not None or abs(reading.regressor[0]) < 2:
...             super().update(reading)
>>> cpssim.check_part(Wary)
"""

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
