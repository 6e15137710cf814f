"""A whole system, checked and ready to run: what one cell of a scenario describes."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from cpssim.attackers.base import (
    RateAttacker,
    SteadyRates,
    compose_rates,
    is_steady,
    unmasked_rates,
)
from cpssim.attackers.inject import Inject
from cpssim.estimators.recursive import RecursiveEstimator
from cpssim.estimators.state.filters import Soi
from cpssim.insertion.base import DisguisedInsertion, Patterned
from cpssim.numerics.arrays import Floats, Integers
from cpssim.part import Setup
from cpssim.plants.base import ModelPlant
from cpssim.plants.own import Placement, placement_of
from cpssim.scenario.dynamics import Dynamics
from cpssim.scenario.parts import Part
from cpssim.sensors.adaptive import best_offsets
from cpssim.sensors.encoder import Prediction
from cpssim.sensors.fixed import Fixed
from cpssim.sensors.noise import Noise
from cpssim.sensors.predicted import Predicted
from cpssim.sensors.threshold import SensorModel


@dataclass(frozen=True, eq=False)
class Link:
    source: str
    target: str
    attackers: tuple[Part, ...] = ()
    delay: float = 0.0
    jitter: float = 0.0
    """Each bit is delayed further by a uniform draw from 0 to this many steps."""
    loss: float = 0.0


@dataclass(frozen=True, eq=False)
class SensorNode:
    name: str
    rule: Part
    """What sets its threshold."""
    noise: Noise
    insertion: Part | None
    route: tuple[Link, ...]
    output: int = 0

    @functools.cached_property
    def threshold(self) -> float:
        """The threshold at step 1."""
        return float(self.rule.shared.threshold.at(np.ones(1, np.int64))[0])

    @property
    def steered(self) -> bool:
        return not isinstance(self.rule.example, Fixed)

    @property
    def moves(self) -> bool:
        return self.steered or self.rule.shared.threshold.steady is None

    @property
    def masked(self) -> bool:
        return self.insertion is not None and isinstance(self.insertion.example, DisguisedInsertion)

    @property
    def event_trigger(self) -> str | None:
        stated: str | None = self.rule.shared.event_trigger
        return None if stated == "none" else stated

    @functools.cached_property
    def offsets(self) -> tuple[float, ...]:
        keys = self.rule.shared
        if keys.thresholds:
            return tuple(one - self.threshold for one in keys.thresholds)
        if (keys.levels or 2) == 2:
            return (0.0,)
        gaussian = isinstance(self.rule.example, Predicted)  # as the filter's forecast is
        return best_offsets(None if gaussian else self.noise.standard.frozen, keys.levels)

    @property
    def spacing(self) -> float:
        """That of its thresholds at step 1."""
        return float(self.noise.scales(np.ones(1, np.int64))[0]) if self.steered else 1.0

    @property
    def attackers(self) -> list[Part]:
        return [attacker for link in self.route for attacker in link.attackers]

    def steady_rates(self, steps: int) -> SteadyRates | None:
        """The route's probabilities, after unmasking, if they are the same in every slot."""
        rates = steady_rates_of(self.route, steps, self.event_trigger == "prediction")
        if rates is None or not self.masked:
            return rates
        return SteadyRates(*unmasked_rates(rates.p, rates.q), rates.drop)

    def model(self, steps: int) -> SensorModel:
        steady = self.steady_rates(steps)
        rates = None if steady is None else steady[:2]
        probed = self.insertion is not None
        scheme = self.insertion.example if self.insertion else None
        pattern = scheme.pattern.tobytes() if isinstance(scheme, Patterned) else b""
        signal = self.rule.shared.threshold if self.moves and not self.steered else None
        route = probed, self.masked, rates, pattern
        keys = self.rule.shared
        loss = 1.0 - math.prod(1 - link.loss for link in self.route)
        return SensorModel(
            self.threshold,
            self.noise,
            *route,
            signal,
            self.steered,
            loss,
            self.output,
            self.offsets,
            keys.code or "gray",
            self.event_trigger,
            bool(keys.encoder),
        )


def steady_rates_of(
    route: tuple[Link, ...], steps: int, by_presence: bool = False
) -> SteadyRates | None:
    """The composed probabilities of some links in a row, if they are the same in every slot.

    `by_presence`, a bit is whether there is a packet. Its loss is then p, and its injection q.
    """
    rates, kept, injected = (0.0, 0.0), 1.0, 0.0
    for link in route:
        for attacker in link.attackers:
            kind, keys = attacker.example, attacker.shared
            if keys.constrained or keys.start > 1 or (keys.stop or steps) < steps:
                return None
            if by_presence and type(kind) is Inject:
                injected += (1 - injected) * kind.rate
            elif is_steady(kind):
                p, q, drop = kind.steady_rates()
                rates, kept, injected = (
                    compose_rates(rates, (p, q)),
                    kept * (1 - drop),
                    injected * (1 - drop),
                )
            else:
                return None
        kept, injected = kept * (1 - link.loss), injected * (1 - link.loss)
    return SteadyRates(1 - kept, injected) if by_presence else SteadyRates(*rates, 1 - kept)


def is_drawn_ahead(attacker: Part) -> bool:
    """Whether an attacker amounts to probabilities for each slot."""
    return isinstance(attacker.example, RateAttacker) and attacker.example.drawn_ahead


def has_rates(attacker: Part) -> bool:
    """Whether an attacker's flips depend on its rates alone, so that an estimator can know them."""
    return is_drawn_ahead(attacker) and not attacker.shared.constrained


@dataclass(frozen=True, eq=False)
class Downlink:
    """The sensors, and the links that their routes use."""

    sensors: tuple[SensorNode, ...]
    links: tuple[Link, ...]
    tables: dict[str, Any]
    """The scenario's tables for all this, with defaults filled in."""
    uplink_delay: int = 0
    listed_links: tuple[Link, ...] = ()
    """Every link of a [network], used or not, in the order given. Empty if there is no network."""

    def transits(self, steps: int) -> tuple[int, ...]:
        """For each sensor, the most steps from a step's start until the centre has both bits."""
        routes = (sensor.route for sensor in self.sensors)
        # Each link's delay is rounded to a tick.
        delays = (sum(link.delay + link.jitter + 0.001 for link in route) for route in routes)
        return tuple(min(int(delay), steps) + 3 for delay in delays)


@dataclass(frozen=True, eq=False)
class System:
    steps: int
    runs: int
    seed: int
    plant: Part
    downlink: Downlink
    estimator: Part
    controller: Part
    detectors: tuple[Part, ...]
    setup: Setup
    """As the centre believes it to be."""
    true_setup: Setup
    warnings: tuple[str, ...]
    dynamics: Dynamics | None = None
    """Set where the centre estimates the plant's state, and not a θ."""

    @functools.cached_property
    def states(self) -> int:
        return len(self.dynamics.initial) if self.dynamics else 0

    @property
    def sensors(self) -> tuple[SensorNode, ...]:
        return self.downlink.sensors

    @functools.cached_property
    def lag(self) -> int:
        """The extra steps by which decoding in pairs holds back the estimate."""
        return int(any(sensor.masked for sensor in self.sensors))

    @functools.cached_property
    def noise_variance(self) -> float:
        """The first sensor's noise variance, which the tracking cost is measured against."""
        return self.sensors[0].noise.deviation(self.steps) ** 2

    @functools.cached_property
    def rates_source(self) -> Any:
        return rates_source_of(self.estimator, self.downlink)

    @property
    def plays_recording(self) -> bool:
        return isinstance(self.plant.example, ModelPlant) and self.plant.example.plays_recording

    @functools.cached_property
    def placement(self) -> Placement | None:
        """Where a user's plant has its parameters in θ; None for any other plant."""
        own = not (self.plant.built_in or self.dynamics)
        return placement_of(self.plant.example, self.setup.order) if own else None

    @functools.cached_property
    def transits(self) -> tuple[int, ...]:
        return self.downlink.transits(self.steps)

    @functools.cached_property
    def transit(self) -> int:
        return max(self.transits)

    @functools.cached_property
    def rules(self) -> dict[int, Part]:
        """The rule of each threshold that moves, by its sensor's number."""
        return {number: one.rule for number, one in enumerate(self.sensors) if one.moves}

    @functools.cached_property
    def is_coded(self) -> bool:
        """Whether any sensor sends words of several bits, or may stay silent."""
        return any(one.levels > 2 or one.may_be_silent for one in self.setup.sensors)

    @functools.cached_property
    def predictors(self) -> dict[int, Part]:
        """What predicts the output, by the number of each sensor whose trigger needs that."""
        kind = Predicted if self.dynamics else Prediction
        part = Part("prediction", kind(), kind, None)
        return {i: part for i, one in enumerate(self.sensors) if one.event_trigger == "prediction"}

    @functools.cached_property
    def encoders(self) -> dict[int, Part]:
        return {i: own for i, one in enumerate(self.sensors) if (own := one.rule.shared.encoder)}

    @functools.cached_property
    def first_thresholds(self) -> Floats:
        """The first row of `History.thresholds`. The first bit is predicted to be 1."""
        thresholds = [sensor.threshold for sensor in self.sensors]
        if self.is_coded:
            thresholds += [*(sensor.spacing for sensor in self.sensors), *thresholds]
        return np.array(thresholds)

    @functools.cached_property
    def estimands(self) -> tuple[str, ...]:
        """The names of what is estimated, from which the results' columns are made."""
        name = "state" if self.dynamics else "theta"
        return tuple(f"{name}_{number + 1}" for number in range(self.states or self.setup.size))

    @functools.cached_property
    def is_triggered(self) -> bool:
        """Whether an attacker waits on the plant."""
        return any(part.shared.when for link in self.downlink.links for part in link.attackers)

    def parts(self) -> list[Part]:
        insertions = [sensor.insertion for sensor in self.sensors if sensor.insertion]
        attackers = [attacker for link in self.downlink.links for attacker in link.attackers]
        roles = [self.plant, self.estimator, self.controller]
        return [
            *roles,
            *insertions,
            *attackers,
            *self.detectors,
            *self.rules.values(),
            *self.encoders.values(),
        ]

    def truth(self, steps: Integers) -> Floats:
        return np.zeros((1, 0)) if self.dynamics else truth_of(self.plant, self.setup, steps)

    def to_table(self) -> dict[str, Any]:
        order = {} if self.dynamics else {"order": self.setup.order}
        return {
            "steps": self.steps,
            "runs": self.runs,
            "seed": self.seed,
            "plant": self.plant.to_table(),
            **self.downlink.tables,
            "estimator": self.estimator.to_table() | order,
            "controller": self.controller.to_table(),
            "detectors": [detector.to_table() for detector in self.detectors],
        }


def rates_source_of(estimator: Part, downlink: Downlink) -> Any:
    """The estimator's `rates` key. A user's class may take it too, and then only "known" counts."""
    if isinstance(estimator.example, RecursiveEstimator | Soi):
        return getattr(estimator.example, "rates", "ignored")
    own = (estimator.options or {}).get("rates")
    attackers = (part for link in downlink.links for part in link.attackers)
    knowable = all(has_rates(part) or part.kind == "inject" for part in attackers)
    return "known" if own == "known" and knowable else estimator.shared.rates


def truth_of(plant: Part, setup: Setup, steps: Integers) -> Floats:
    """The true θ: one row, or a row for each of `steps`. A user's plant gives its initial θ."""
    if isinstance(plant.example, ModelPlant):
        return plant.example.truth(steps)
    return placement_of(plant.example, setup.order).truth(plant.example)[None]
