"""A sensor's threshold: a number, a signal, or a quantile of a recorded output."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from cpssim.errors import SettingError
from cpssim.keys.settings import REQUIRED, Probability, fold, key, parsed_by, read
from cpssim.keys.signals import Constant, Signal, read_signal
from cpssim.plants.recorded import Recorded


@dataclass
class QuantileKeys:
    quantile: Probability = key(REQUIRED, "The share of the recorded outputs at or below it.")


def read_threshold(value: Any) -> Signal | QuantileKeys:
    if isinstance(value, Mapping) and not value.keys() & {"kind", "value"}:
        if "quantile" not in value and value.keys() & {"amplitude", "period", "start", "stop"}:
            raise SettingError("kind", 'is missing. A signal needs one, such as kind = "sine".')
        return read(QuantileKeys, value)
    return QuantileKeys(0.5) if fold(value) == "median" else read_signal(value)


Threshold = Annotated[
    Signal | QuantileKeys,
    parsed_by(read_threshold),
    'a number or a signal; with a recorded plant also "median" or { quantile = … }',
]


def threshold_for(given: Signal | QuantileKeys | None, plant: Any) -> Signal:
    if isinstance(given, Signal):
        return given
    if isinstance(plant, Recorded):
        return Constant(value=float(np.quantile(plant.outputs, given.quantile if given else 0.5)))
    if given:
        raise SettingError(
            "threshold", 'can be a quantile only if the plant is "recorded". Give a number.'
        )
    return Constant(value=0.0)
