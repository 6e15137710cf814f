"""`joint`'s refits, which replace the belief by the posterior's mode and inverse information."""

import functools

import numba

from cpssim.compiler.jit import formula, integer, routine
from cpssim.estimators.forgetting import fade
from cpssim.estimators.memory import NEVER, Posterior
from cpssim.estimators.mode import fit_mode
from cpssim.estimators.retirement import retire
from cpssim.numerics.arrays import Floats

FIRST_REFIT = 128  # measurements
REFIT_DECAY = 0.4  # with forgetting, a refit is due once the last one's weight has fallen to this

_TOLERANCE, _MOST_STEPS = 0.5, 30
_SETTLING = 4096  # the fewest measurements after which the refits may stop
_SETTLED_VARIANCE = 0.125  # the output's under the belief, as a share of the noise's
_LINEARISATION_LOSS = 1.15


@formula
def refit(
    posterior: Posterior, theta: Floats, points: Floats, weights: Floats, forgetting: float | None
) -> None:
    """Refit, and plan the next refit.

    Without forgetting there are few, so they go through Python. Numba would otherwise optimise
    them again within each caller, and compile parts that most runs never reach.
    """
    if forgetting is None:
        _call_python(posterior, theta, points, weights)
    else:
        fade(posterior.bits, posterior.retired, posterior.progress)
        posterior.progress[0]["next_search"] = 0
        fit_mode(posterior, theta, points, _TOLERANCE, integer(_MOST_STEPS))
        retire(posterior, theta, points[0])
        _plan_next(posterior)


@functools.partial(routine, nogil=False)
def _call_python(posterior: Posterior, theta: Floats, points: Floats, weights: Floats) -> None:
    with numba.objmode():
        _refit_or_settle(posterior, theta, points, weights)


def _refit_or_settle(posterior: Posterior, theta: Floats, points: Floats, weights: Floats) -> None:
    """The refits stop once the belief is so narrow that the filter's linearisations lose nothing
    more. Σ weightᵢ·Pᵢᵢ is the output's variance under the belief, over the noise's.
    """
    now, covariance = posterior.progress[0], posterior.covariance
    sound = fit_mode(posterior, theta, points, _TOLERANCE, _MOST_STEPS)
    if sound and now["seen"] >= _SETTLING and covariance.diagonal() @ weights < _SETTLED_VARIANCE:
        now["next_refit"] = NEVER
        covariance *= _LINEARISATION_LOSS  # the bits so far stay linearised at this θ̂
        return
    if now["kept"] == len(posterior.bits):
        retire(posterior, theta, points[0])
    _plan_next(posterior)


@formula
def _plan_next(posterior: Posterior) -> None:
    """The next refit is due once the measurements have doubled, or the memory is full."""
    now = posterior.progress[0]
    now["next_refit"] = now["seen"] + min(now["seen"], len(posterior.bits) - now["kept"])
