"""Our estimator: one Gaussian belief over θ, p and q, filtered bit by bit and refitted at times."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from cpssim.compiler.jit import kernel
from cpssim.estimators.base import check_reading
from cpssim.estimators.belief import age, update_belief
from cpssim.estimators.evidence import keep
from cpssim.estimators.memory import NEVER, Posterior
from cpssim.estimators.posterior import PosteriorEstimator
from cpssim.estimators.prior import probes_show_contrast
from cpssim.estimators.refit import refit
from cpssim.estimators.routes import tally_probe
from cpssim.keys.settings import key, real
from cpssim.keys.signals import sample_steps
from cpssim.numerics.arrays import NO_BIT, Floats
from cpssim.part import Reading, Setup, compiled

_FIRST_REFIT = 128  # measurements
_REFIT_DECAY = 0.4  # with forgetting, a refit is due once the last one's weight has fallen to this


@compiled
@dataclass
class Joint(PosteriorEstimator):
    """Learns θ and the attacker's rates together, with standard errors. It needs no tuning."""

    forgetting: Annotated[float, real(ge=0.9, le=1), "a number from 0.9 to 1"] = key(
        1.0, "What a bit's weight is multiplied by at each step: 0.999 remembers about 1,000 steps."
    )

    def prepare(self, setup: Setup) -> None:
        super().prepare(setup)
        clock = self._posterior.memory.clock[0]
        clock["next_refit"], clock["forgetting"] = _FIRST_REFIT, self.forgetting
        clock["next_ageing"] = NEVER if self.forgetting == 1 else 0

    def update(self, reading: Reading) -> None:
        sent = check_reading(reading, len(self.theta), len(self._routes))
        bit, _, step, regressor, sensor, scale = reading
        if _take_bit(self._posterior, sensor, step, regressor, sent, bit, scale):
            refit(self._posterior, self._variance_weights)

    def _settle(self, setup: Setup) -> list[str]:
        self._variance_weights = _variance_weights(setup)
        return super()._settle(setup)

    def _capacity(self, setup: Setup) -> int:
        wanted = max(8192, min(1024 * setup.size, 32768), 512 * len(setup.sensors))
        return min(wanted, 2**23 // (setup.size + 5))  # 64 MiB


def _variance_weights(setup: Setup) -> Floats:
    """The w for which Σ wᵢ·Pᵢᵢ is the output's variance under the belief, over the noise's.

    They are infinite for noise that is not Gaussian, which gains from refits for much longer.
    """
    noises = {sensor.noise for sensor in setup.sensors}
    if any(noise.kind != "gaussian" for noise in noises):
        return np.full(setup.size, np.inf)
    quietest = min(noise.scales(sample_steps(setup.steps)).min() for noise in noises)
    return (setup.regressor_scale / quietest) ** 2


@kernel
def _take_bit(
    state: Posterior,
    sensor: int,
    step: int,
    regressor: Floats,
    sent: int,
    bit: int,
    scale: float,
) -> bool:
    """Update the belief with one bit, and say whether a refit is due."""
    clock, route = state.memory.clock[0], state.routes[sensor]
    if step >= clock["next_ageing"]:
        age(state, step)
    if sent == NO_BIT:
        if clock["next_refit"] != NEVER:
            keep(state, sensor, regressor, bit, 1 / scale)
        # Until the sign of 1 − p − q is clear, a measurement waits in memory for a refit.
        usable = route["trusted"] != 0 or probes_show_contrast(state, sensor)
    else:
        usable = route["probed"] != 0
        if usable:
            tally_probe(route, sent, bit)
    if usable:
        update_belief(state, sensor, regressor, sent, bit, 1 / scale)
    return bool(clock["seen"] >= clock["next_refit"] or clock["decay"] < _REFIT_DECAY)
