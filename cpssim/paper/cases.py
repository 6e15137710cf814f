"""The simulations that a reproduction runs: each example, under each attack, by each method."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from cpssim.scenario.loading import bundled_scenarios, load_changed
from cpssim.scenario.model import Cell, cells_of

MILD, INVERTING, LIGHT = (0.2, 0.3), (0.8, 0.9), (0.1, 0.2)
ATTACKS = {1: (MILD, INVERTING), 2: (LIGHT,), 3: (MILD, INVERTING)}
GAMMAS = {"gradient, γ = 1": 1.0, "gradient, γ = 0.8": 0.8}
RATES = {"known": "known rates", "probes": "probes"}
JOINT = "joint"
PUBLISHED_GAIN, OUR_GAIN = "newton, published gain", "newton, our gain"
ALL_PUBLISHED, PUBLISHED_LAW = "newton, published gain and law", "newton, our gain, published law"
OUR_LAW, JOINT_OUR_LAW = "newton, our gain and law", "joint, our law"


def _published_gain(regressor_bound: float) -> dict[str, Any]:
    return {"estimator.gain": "published", "estimator.regressor_bound": regressor_bound}


_JOINT, _PUBLISHED_LAW = {"estimator.kind": "joint"}, {"controller.law": "published"}
METHODS: dict[int, dict[str, dict[str, Any]]] = {
    1: {name: {"estimator.gamma": gamma} for name, gamma in GAMMAS.items()} | {JOINT: _JOINT},
    # A Gaussian input has no bound. A larger one than this would only lower the gain further.
    2: {PUBLISHED_GAIN: _published_gain(3.0), OUR_GAIN: {}, JOINT: _JOINT},
    3: {
        ALL_PUBLISHED: _published_gain(10 * math.sqrt(2)) | _PUBLISHED_LAW,
        PUBLISHED_LAW: _PUBLISHED_LAW,
        OUR_LAW: {},
        JOINT_OUR_LAW: _JOINT,
    },
}
"""Each method's changes to the example's bundled scenario."""


class Case(NamedTuple):
    example: int
    attack: tuple[float, float]
    method: str
    rates: str = "probes"

    @property
    def label(self) -> str:
        setting = f"{attack_text(self.attack)}, {RATES[self.rates]}"
        return f"Example {self.example}, {setting}: {self.method}"


def attack_text(attack: tuple[float, float]) -> str:
    return f"p = {attack[0]:g}, q = {attack[1]:g}"


def all_cases() -> Iterator[Case]:
    for example, methods in METHODS.items():
        for rates in RATES if example == 1 else ("probes",):
            for attack in ATTACKS[example]:
                yield from (Case(example, attack, method, rates) for method in methods)


def cell_of(case: Case, index: int, sizes: dict[str, int]) -> Cell:
    """`sizes` holds steps, runs and seed. All cases share the seed, and so their noise."""
    changes: dict[str, Any] = {"attacker.p": case.attack[0], "attacker.q": case.attack[1]}
    changes |= {"estimator.rates": case.rates, **METHODS[case.example][case.method], **sizes}
    if case.rates == "known":
        changes["insertion"] = None
    # By path, since a file of the same name in the working folder would come before a name.
    scenario = load_changed(bundled_scenarios()[f"example{case.example}"], changes)
    return Cell(index, {}, {}, cells_of(scenario)[0].system)
