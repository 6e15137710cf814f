"""The insider who makes the plant look like another."""

from dataclasses import dataclass

import numpy as np

from cpssim.attackers.base import Insider, Message
from cpssim.compiler.jit import formula, kernel
from cpssim.errors import SettingError
from cpssim.keys.settings import Numbers, Probability, key, one_a_parameter
from cpssim.numerics.arrays import Floats, Records
from cpssim.numerics.linalg import dot
from cpssim.part import Setup, compiled, row_in
from cpssim.sensors.distribution import cdf
from cpssim.sensors.threshold import standardised
from cpssim.sensors.words import place_probability, with_codes

_STEPS_REMEMBERED = 64  # a link's jitter may reorder the slots
_TINY = 1e-300


@compiled
@dataclass
class Steer(Insider):
    """Drags θ̂ towards a target. It knows φ, θ, the noise, the threshold and the timing, but no
    key.

    It spares the probes where their timing shows them. Under a mask it cannot, and gives both
    slots of a step the same rate. In a word it imitates each place by itself.

    Examples
    --------
    The true θ is [3, −1], and the centre comes to believe in the target.

    >>> attacker = cpssim.attackers.Steer(target=[1.0, 1.0])
    >>> scenario = cpssim.load_scenario("quickstart").replace(attacker=attacker)
    >>> simulation = cpssim.Simulation(scenario)
    >>> simulation.step(4000)
    >>> simulation.estimator.theta.round()
    array([1., 1.])
    """

    target: Numbers | None = key(None, "The θ that it imitates. Default: zero.")
    budget: Probability = key(
        1.0, "The largest share of the bits so far in its window that it may have flipped."
    )

    def _settle(self, setup: Setup) -> list[str]:
        if setup.model:
            raise SettingError(
                "kind", '"steer" imitates another θ, and a plant with a state has none. Use "bias".'
            )
        self.target = one_a_parameter("target", self.target, setup.size)
        return []

    def prepare(self, setup: Setup) -> None:
        super().prepare(setup)
        self._tables, self._target = setup.sensing.tables, np.array(self.target, float)
        self._models = with_codes(setup.sensing.sensors[:1], setup.sensors[:1])
        # For each place, a step and its p and q.
        self._plans = np.zeros((_STEPS_REMEMBERED, setup.sensors[0].width, 3))
        self._seen = self._flipped = 0

    def listen(self, message: Message) -> None:
        if message.half_step:
            return
        if len(message.regressor) != len(self._target):
            raise ValueError("message.regressor must have one entry for each parameter of θ")
        row = message.step - self._first_step
        truth, scale = (
            self._truth[row_in(self._truth, row)],
            self._scales[row_in(self._scales, row)],
        )
        bit = message.place, message.threshold, message.spacing, scale
        true = _probability(self._models, self._tables, message.regressor, truth, *bit)
        wanted = _probability(self._models, self._tables, message.regressor, self._target, *bit)
        plan = self._plans[message.step % _STEPS_REMEMBERED, message.place]
        plan[0] = message.step
        plan[1], plan[2] = steering_rates(true, wanted, self._masked)

    def tamper(self, message: Message, rng: np.random.Generator) -> int:
        self.listen(message)
        self._seen += 1
        if message.half_step and not self._masked:
            return message.bit
        step = message.step - message.half_step  # a disguised pair ends in the next step's slot
        plan = self._plans[step % _STEPS_REMEMBERED, message.place]
        wanted = rng.random() < plan[1 if message.bit else 2] and plan[0] == step
        if wanted and self._flipped + 1 <= self.budget * self._seen:
            self._flipped += 1
            return 1 - message.bit
        return message.bit


@kernel
def _probability(
    models: Records,
    tables: Floats,
    regressor: Floats,
    theta: Floats,
    place: int,
    threshold: float,
    spacing: float,
    scale: float,
) -> float:
    """That a 1 is sent in a place, which for one threshold is F(C − φᵀθ)."""
    model = models[0]
    z = standardised(model, threshold, dot(regressor, theta), scale)
    if model["levels"] == 2:
        return cdf(tables, model["table"], z)
    return place_probability(model, place, tables, model["table"], z, spacing / scale)[0]


@formula
def steering_rates(true: float, wanted: float, masked: bool) -> tuple[float, float]:
    """The least (p, q) that turn the probability F of a 1 into F*, or come nearest.

    In the clear p = max(0, 1 − F*/F) and q = max(0, (F* − F)/(1 − F)). Under a mask only
    p = q = (F* − F)/(1 − 2F) is possible, clipped to [0, 1].
    """
    if masked:
        rate = min(max((wanted - true) / (1 - 2 * true), 0.0), 1.0) if true != 0.5 else 0.0
        return rate, rate
    excess = true - wanted  # its sign is random, so a branch on it would be slow
    return max(excess, 0.0) / max(true, _TINY), max(-excess, 0.0) / max(1 - true, _TINY)
