"""What an estimator knows of each sensor's route: its flip rates, and the probes that show them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from cpssim.compiler.jit import formula, kernel
from cpssim.errors import SettingError, suggest
from cpssim.keys.settings import Probability, fold, key, parsed_by, read
from cpssim.numerics.arrays import Records
from cpssim.part import Setup
from cpssim.sensors.threshold import SensorModel

_RATE_SOURCES = ("probes", "known", "ignored")
_RATE_WORDS = '"probes", "known", "ignored" or { p = …, q = … }'

ROUTE = np.dtype(
    [
        ("p", "f8"),  # the rates in use
        ("q", "f8"),
        ("probed", "i8"),  # whether probes count towards them
        ("ones", "f8"),  # probes that arrived, by the value sent
        ("zeros", "f8"),
        ("ones_flipped", "f8"),
        ("zeros_flipped", "f8"),
    ]
)


@dataclass(frozen=True)
class AssumedRates:
    p: Probability = key(0.0, "The assumed probability that a 1 arrives as 0.")
    q: Probability = key(0.0, "The assumed probability that a 0 arrives as 1.")


def read_rates(value: Any) -> str | AssumedRates:
    if isinstance(value, Mapping):
        return read(AssumedRates, value)
    if fold(value) == "fitted":
        raise SettingError("", 'can be "fitted" only for the kinds "joint" and "likelihood".')
    if fold(value) not in _RATE_SOURCES:
        hint = suggest(str(value), _RATE_SOURCES)
        raise SettingError("", f"{value!r} is no source of rates. {hint} Or {{ p = …, q = … }}.")
    return str(fold(value))


RatesSetting = Annotated[str | AssumedRates, parsed_by(read_rates), _RATE_WORDS]
RATES_MEANING = (
    'Where p and q come from; "known" means the attacker\'s own. Default: "probes" where '
    'there is an insertion, else "ignored".'
)


def settled_rates(rates: str | AssumedRates | None, setup: Setup) -> Any:
    """The key `rates`, with its default filled in."""
    probed = any(sensor.probed for sensor in setup.sensors)
    if rates == "probes" and not probed:
        raise SettingError(
            "rates",
            'is "probes", but no probes are sent. Add an [insertion] table, or set rates to '
            '"known", "ignored" or { p = …, q = … }.',
        )
    return rates or ("probes" if probed else "ignored")


def first_rates(rates: Any, sensor: SensorModel) -> tuple[float, float]:
    """A route's (p, q) before any bit."""
    if isinstance(rates, AssumedRates):
        return rates.p, rates.q
    return sensor.rates if rates == "known" and sensor.rates else (0.0, 0.0)


@formula
def tally_probe(route: np.void, sent: int, received: int) -> None:
    route["ones"] += sent
    route["zeros"] += 1 - sent
    route["ones_flipped"] += sent * (1 - received)
    route["zeros_flipped"] += (1 - sent) * received


@kernel
def count_probe(routes: Records, sensor: int, sent: int, received: int) -> None:
    """p̂ = share of 1-probes received as 0; q̂ = share of 0-probes received as 1."""
    route = routes[sensor]
    if not route["probed"]:
        return
    tally_probe(route, sent, received)
    if sent == 1:
        route["p"] = route["ones_flipped"] / route["ones"]
    else:
        route["q"] = route["zeros_flipped"] / route["zeros"]
