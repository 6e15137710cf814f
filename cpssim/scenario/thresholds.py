"""A sensor's threshold: a number, or a quantile of a recorded output."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from cpssim.errors import SettingError
from cpssim.keys.settings import REQUIRED, Number, Probability, checked, fold, key, parsed_by, read
from cpssim.plants.recorded import Recorded
from cpssim.scenario.parts import Part


@dataclass
class QuantileKeys:
    quantile: Probability = key(REQUIRED, "The share of the recorded outputs at or below it.")


def read_threshold(value: Any) -> float | QuantileKeys:
    if isinstance(value, Mapping):
        return read(QuantileKeys, value)
    return QuantileKeys(0.5) if fold(value) == "median" else checked(Number, value)


Threshold = Annotated[
    float | QuantileKeys,
    parsed_by(read_threshold),
    'a finite number; with a recorded plant also "median" or { quantile = … }',
]


def threshold_for(given: float | QuantileKeys | None, plant: Part) -> float:
    if isinstance(given, float):
        return given
    if isinstance(plant.example, Recorded):
        return float(np.quantile(plant.example.outputs, given.quantile if given else 0.5))
    if given:
        raise SettingError(
            "threshold", 'can be a quantile only if the plant is "recorded". Give a number.'
        )
    return 0.0
