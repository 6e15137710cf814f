"""Our estimator: one Gaussian belief over θ, p and q, filtered bit by bit and refitted at times."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from cpssim.compiler.jit_linking import inner
from cpssim.estimators.belief import age, update_belief
from cpssim.estimators.evidence import keep
from cpssim.estimators.posterior import PosteriorEstimator
from cpssim.estimators.prior import probes_show_contrast
from cpssim.estimators.refit import refit
from cpssim.estimators.state import NEITHER, NEVER, EstimatorState, tally_probe
from cpssim.keys.settings import key, real
from cpssim.keys.signals import sample_steps
from cpssim.numerics.arrays import NO_BIT, Floats
from cpssim.part import Setup

_FIRST_REFIT = 128  # measurements
_REFIT_DECAY = 0.4  # with forgetting, a refit is due once the last one's weight has fallen to this


@dataclass
class Joint(PosteriorEstimator):
    """Learns θ and the attacker's rates together, with standard errors. It needs no tuning."""

    forgetting: Annotated[float, real(ge=0.9, le=1), "a number from 0.9 to 1"] = key(
        1.0, "What a bit's weight is multiplied by at each step: 0.999 remembers about 1,000 steps."
    )

    def settle(self, setup: Setup) -> list[str]:
        self._doubt_weights = _doubt_weights(setup)
        return super().settle(setup)

    def capacity(self, setup: Setup) -> int:
        wanted = max(8192, min(1024 * setup.size, 32768), 512 * len(setup.sensors))
        return min(wanted, 2**23 // (setup.size + 5))  # 64 MiB

    def initial_state(self, setup: Setup) -> EstimatorState:
        state = super().initial_state(setup)
        clock = state.memory.clock[0]
        clock["next_refit"], clock["forgetting"] = _FIRST_REFIT, self.forgetting
        clock["next_ageing"] = NEVER if self.forgetting == 1 else 0
        return state._replace(tuning=self._doubt_weights)


def _doubt_weights(setup: Setup) -> Floats:
    """The w for which Σ wᵢ·Pᵢᵢ is the output's variance under the belief, over the noise's.

    They are infinite for noise that is not Gaussian, which gains from refits for much longer.
    """
    noises = {sensor.noise for sensor in setup.sensors}
    if any(noise.kind != "gaussian" for noise in noises):
        return np.full(setup.size, np.inf)
    quietest = min(noise.scales(sample_steps(setup.steps)).min() for noise in noises)
    return (setup.regressor_scale / quietest) ** 2


@inner
def joint_step(
    state: EstimatorState,
    sensor: int,
    step: int,
    regressor: Floats,
    sent: int,
    bit: int,
    scale: float,
) -> None:
    """Update the belief with one bit, and refit when that is due."""
    clock, route = state.memory.clock[0], state.routes[sensor]
    if step >= clock["next_ageing"]:
        age(state, step)
    if sent == NO_BIT:
        if clock["next_refit"] != NEVER:
            keep(state, sensor, regressor, bit, 1 / scale)
        # Until the sign of 1 − p − q is clear, a measurement waits in memory for a refit.
        usable = route["trusted"] != 0 or probes_show_contrast(state, sensor)
    else:
        usable = route["learnt"] != NEITHER and not route["fitted"]
        if usable:
            tally_probe(state, sensor, sent, bit)
    if usable:
        update_belief(state, sensor, regressor, sent, bit, 1 / scale)
    if clock["seen"] >= clock["next_refit"] or clock["decay"] < _REFIT_DECAY:
        refit(state)
