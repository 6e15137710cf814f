"""A synthetic diesel fleet, so that the commands can be tried with no log at hand.

The equations are made up to look plausible. No engine was measured for them.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.special import expit

from cpssim.audit.model import falsify
from cpssim.logs import Log
from cpssim.numerics.arrays import Floats

GROUP, TIME, VALUE, FLAG = "truck", "time_s", "nox_ppm", "over_limit"
LIMIT = 200.0
_INTERVAL = 5.0  # seconds


def synthetic_fleet(
    trucks: int = 100, rows_each: int = 1400, cheating: float = 0.2, seed: int = 0
) -> tuple[pd.DataFrame, dict[str, float]]:
    """The fleet's log, and for each truck that cheats, the share of exceedances that it hides."""
    rng = np.random.default_rng(seed)
    names = np.array([f"synthetic-{number:03}" for number in range(1, trucks + 1)], dtype=object)
    signals = _driving(rng, (trucks, rows_each))
    hidden = np.zeros(trucks)
    cheats = np.sort(rng.choice(trucks, round(cheating * trucks), replace=False))
    hidden[cheats] = rng.uniform(0.3, 0.9, len(cheats)).round(2)
    frame = pd.DataFrame(
        {
            GROUP: np.repeat(names, rows_each),
            TIME: np.tile(_INTERVAL * np.arange(rows_each), trucks),
            **{name: values.ravel().round(2) for name, values in signals.items()},
        }
    )
    over = frame[VALUE].to_numpy() > LIMIT
    frame[FLAG] = falsify(over, np.repeat(hidden, rows_each), 0.0, rng).astype(float)
    return frame, dict(zip(names[cheats], hidden[cheats].tolist(), strict=True))


def fleet_log(frame: pd.DataFrame) -> Log:
    return Log(Path("synthetic fleet"), frame, np.arange(len(frame)) + 2)


def _driving(rng: np.random.Generator, shape: tuple[int, int]) -> dict[str, Floats]:
    """Signals as trucks × rows. Load makes NOx, which a warm and dosed catalyst removes."""

    def drift(seconds: float) -> Floats:
        keep = np.exp(-_INTERVAL / seconds)
        start = keep * rng.normal(size=(shape[0], 1))
        return lfilter([np.sqrt(1 - keep**2)], [1, -keep], rng.normal(size=shape), zi=start)[0]

    def noisy(values: Floats, deviation: float) -> Floats:
        return np.maximum(values + deviation * rng.normal(size=shape), 0)

    ambient = rng.uniform(0, 30, (shape[0], 1)) + drift(3000)
    payload = rng.uniform(0.8, 1.2, (shape[0], 1))
    speed = np.clip(52 + 24 * drift(500) + 8 * drift(40), 0, 90)
    demand = 0.2 + 0.004 * speed + 0.02 * np.gradient(speed, axis=1) + 0.13 * drift(60)
    load = np.clip(payload * demand, 0.03, 1)
    engine_speed = 650 + 7 * speed + 450 * load + 60 * drift(15)
    fuel = 1.5 + 0.038 * engine_speed * load
    air = 0.28 * engine_speed * (1 + 1.3 * _lagged(load, 6))
    exhaust = 120 + ambient + 380 * _lagged(load, 25)
    catalyst = _lagged(exhaust, 70) - 20
    dosing = 28 * fuel * expit((catalyst - 190) / 12) * np.exp(0.1 * drift(200))
    stored = _lagged(dosing, 30) / (28 * _lagged(fuel, 10))
    removed = 0.96 * expit((catalyst - 195) / 24) * np.tanh(1.8 * stored)
    engine_out = (250 + 950 * load) * (1 + 0.004 * (ambient - 15))
    wear = np.exp(0.03 * rng.normal(size=(shape[0], 1)) + 0.04 * drift(100))
    nox = _lagged(engine_out * (1 - removed), 6) * wear * np.exp(0.04 * rng.normal(size=shape))
    return {
        "speed_kmh": noisy(speed, 0.5),
        "engine_rpm": noisy(engine_speed, 8),
        "torque_percent": noisy(100 * load, 1),
        "fuel_l_h": noisy(fuel, 0.4),
        "intake_air_kg_h": noisy(air, 6),
        "ambient_c": ambient,
        "coolant_c": noisy(80 + 14 * _lagged(load, 200), 0.4),
        "exhaust_c": noisy(exhaust, 3),
        "scr_c": noisy(catalyst, 1.5),
        "urea_ml_h": noisy(dosing, 10),
        VALUE: nox,
    }


def _lagged(values: Floats, seconds: float) -> Floats:
    """A first-order lag along each row of `values`, starting at rest."""
    keep = np.exp(-_INTERVAL / seconds)
    return lfilter([1 - keep], [1, -keep], values, zi=keep * values[:, :1])[0]
