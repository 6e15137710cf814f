"""The built-in estimators of the state."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from cpssim.compiler.jit import integer, kernel, natural
from cpssim.estimators.base import Word, check_reading, needs_words, word_of
from cpssim.estimators.routes import RATES_MEANING, RatesSetting, first_rates, settled_rates
from cpssim.estimators.state import kalman, rates
from cpssim.estimators.state.base import StateEstimator
from cpssim.keys.matrices import Square, Vector, as_covariance, one_each
from cpssim.keys.settings import key
from cpssim.numerics.arrays import NO_BIT, Floats, Records
from cpssim.part import BuiltIn, Reading, Setup, compiled
from cpssim.sensors.distribution import GAUSSIAN
from cpssim.sensors.threshold import probability_of_one
from cpssim.sensors.words import bit_at, codes_of, place_probability

_LOOKBACK, _SLOTS_KEPT = 120, 1 << 15  # steps; fewer if there are many sensors
_LEAST_NOISE = 1e-9
"""Of the first covariance, added to Q. Without it a noiseless model would stop listening."""
_OTHER_SCALE = 10.0  # noise deviations
_SOONEST_ZOOM, _LATEST_ZOOM, _GROWTH_ALLOWED = 4.5, 9.0, 0.2


@compiled
@dataclass
class Soi(StateEstimator, BuiltIn):
    """The published sign-of-innovations Kalman filter. It trusts every bit, and never zooms out."""

    initial: Vector | None = key(None, "x̂ at step 1. Default: the operating point.")
    initial_covariance: Square | None = key(
        None, "That of its error. Default: one step's process noise, and one reading's noise."
    )

    def settle(self, setup: Setup) -> list[str]:
        model, sensors = setup.model, setup.sensors
        assert model is not None
        size, outputs = len(model.a), [sensor.output for sensor in sensors]
        readings = model.c[outputs]
        self._reading_covariance = np.diag(_reading_variances(setup))
        covariance, start = model.process_noise + self._reading_covariance, model.operating_state
        if self.initial_covariance is not None:
            covariance = as_covariance("initial_covariance", self.initial_covariance, size)
        if self.initial is not None:
            start = one_each("initial", self.initial, size, "state")
        self._first_belief = np.vstack([covariance, start - model.operating_state])
        self._law = np.column_stack([model.a, model.process_noise, model.drift, model.b])
        output_noise = np.sum(readings @ model.process_noise * readings, axis=1)
        self._rows = np.column_stack([readings, output_noise])
        noises = [
            (one.noise.loc, one.noise.standard.mean, one.noise.standard.spread) for one in sensors
        ]
        self._sensors = np.column_stack([noises, model.d[outputs]])
        self._sensors[:, 0] += (
            model.operating_output[outputs] - model.d[outputs] @ model.operating_input
        )
        self._origin = model.operating_point
        self._widths = np.array([sensor.width for sensor in sensors])
        self._middles = np.array([sensor.middle_place for sensor in sensors])
        self._first_links = np.zeros(len(sensors) * self._widths.max(), rates.LINK)
        self._all_codes = codes_of(sensors)
        self._settle_words(setup, "ignored")
        self._zoom_at, self._lookback = math.inf, 0
        return []

    def _settle_words(self, setup: Setup, source: Any) -> None:
        self._if_words = needs_words(setup, source) or None
        self._codes = self._all_codes if self._if_words else None

    def prepare(self, setup: Setup) -> None:
        window = 1 << (setup.lateness + self._lookback + 1).bit_length()
        self._beliefs = np.empty((window + 2, *self._first_belief.shape))
        self._beliefs[window] = self._first_belief
        self._slots = np.zeros((window, len(self._first_links)), kalman.SLOT)
        self._inputs = np.zeros((window, setup.inputs))
        self._links = self._first_links.copy()
        chains = self._links["chains"].max()
        self._chains = np.tile(rates.PRIOR, (window + 2, len(self._links), chains, 1))
        self._clock = np.zeros(2, np.int64)
        """The step that `state` is for, and the last whose belief is up to date."""
        self.state = np.empty(len(self._law))
        self.state_covariance = np.empty((len(self._law),) * 2)
        self.predict(0, np.zeros(setup.inputs))

    def predict(self, step: int, inputs: Floats) -> None:
        _advance(
            self._beliefs,
            self._slots,
            self._inputs,
            self._law,
            self._rows,
            self._codes,
            self._zoom_at,
            self._clock,
            self._origin,
            inputs,
            self.state,
            self.state_covariance,  # type: ignore[arg-type]
        )

    def update(self, reading: Reading) -> None:
        sensors, sensor, step = len(self._rows), reading.sensor, reading.step
        sent, links, slots = (
            check_reading(reading, self._inputs.shape[1], sensors),
            self._links,
            self._slots,
        )
        if not 0 <= reading.place < self._widths[sensor]:
            raise IndexError("reading.place is not a place of the sensor's word")
        if sent == NO_BIT:
            for place in range(self._widths[sensor]):
                rates.open_slot(links, self._chains, slots, sensor + place * sensors, step)
            level, variance = self._centred(reading)
            bit = step, sensor, reading.bit, word_of(self._if_words, reading), level, variance
            _file_bit(
                self._beliefs, slots, self._rows, self._codes, self._zoom_at, self._clock, *bit
            )
            return
        lane = sensor + reading.place * sensors
        rates.open_slot(links, self._chains, slots, lane, step)
        probe = lane, step, sent, reading.bit
        if links[lane]["chains"] and rates.take_probe(links, self._chains, slots, *probe):
            oldest = max(step - self._lookback, self._clock[0] - len(slots) + 2, 1)
            earliest = rates.revise(links, self._chains, slots, lane, oldest)
            self._clock[1] = min(self._clock[1], earliest - 1)

    def forecast(self, reading: Reading) -> float:
        check_reading(reading, self._inputs.shape[1], len(self._rows))
        row, sensor = reading.step & (len(self._slots) - 1), reading.sensor
        (level, variance), place = self._centred(reading), self._middles[sensor]
        below = _forecast(
            self._beliefs[row],
            self._rows,
            self._all_codes,
            sensor,
            place,
            level,
            reading.spacing,
            variance,
        )
        lane = sensor + place * len(self._rows)
        slot, link = self._slots[row, lane], self._links[lane]
        p, q = (
            (slot["p"], slot["q"]) if slot["opened"] and link["chains"] else (link["p"], link["q"])
        )
        return (
            probability_of_one(below, q, p)
            if reading.predicted > 0
            else probability_of_one(below, p, q)
        )

    def _centred(self, reading: Reading) -> tuple[float, float]:
        """The threshold, less all of the output but hᵀx̃ and the centred noise; and its variance."""
        sensor, scale = self._sensors[reading.sensor], reading.noise_scale
        level = reading.threshold - sensor[0] - sensor[1] * scale
        for source in range(len(reading.regressor)):
            level -= sensor[3 + source] * reading.regressor[source]
        return level, (sensor[2] * scale) * (sensor[2] * scale)


@compiled
@dataclass
class Filter(Soi):
    """Ours, with no tuning. It learns the flip rates from the probes as they change, zooms out when
    it loses the state, and puts late bits in their place.
    """

    rates: RatesSetting | None = key(None, RATES_MEANING)

    def settle(self, setup: Setup) -> list[str]:
        super().settle(setup)
        assert setup.model is not None
        self.rates, size = settled_rates(self.rates, setup), len(self._law)
        self._law[:, size : 2 * size] += _LEAST_NOISE * self._reading_covariance
        self._settle_words(setup, self.rates)
        for link, sensor in zip(self._first_links, itertools.cycle(setup.sensors)):
            link["p"], link["q"] = first_rates(self.rates, sensor)
            link["chains"] = (self.rates == "probes" and sensor.probed) * (2 - sensor.masked)
        if self.rates == "probes":
            self._lookback = min(_LOOKBACK, _SLOTS_KEPT // len(self._first_links), setup.steps)
        self._ignores_rates = self.rates == "ignored"
        self._zoom_at = zoom_limit(setup.model.spectral_radius)
        return []

    def flip_rates(self, sensor: int) -> tuple[float, float]:
        """Their means over the places of its word."""
        if not 0 <= sensor < len(self._rows):
            raise IndexError("flip_rates needs the number of a sensor")
        p = q = math.nan if self._ignores_rates else 0.0
        for place in range(self._widths[sensor]):
            link = self._links[sensor + place * len(self._rows)]
            p, q = p + link["p"] / self._widths[sensor], q + link["q"] / self._widths[sensor]
        return p, q

    def tell_rates(self, sensor: int, p: float, q: float) -> None:
        for lane in range(sensor, len(self._links), len(self._rows)):
            link = self._links[lane]
            link["p"], link["q"] = p, q


def _reading_variances(setup: Setup) -> Floats:
    """One reading's noise, as a variance of each state.

    The states share one value, but for those that would move an output by far more than its
    noise, as a speed in m/s does beside a position in mm.
    """
    assert setup.model is not None
    readings = setup.model.c[[sensor.output for sensor in setup.sensors]]
    shared = setup.noise_deviation / (np.abs(readings).max() or 1)
    noises = np.array([[sensor.noise.deviation(setup.steps)] for sensor in setup.sensors])
    effects = setup.model.peak_response(readings / noises, np.eye(len(readings.T))).max(axis=0)
    return np.array([1 / one if shared * one > _OTHER_SCALE else shared for one in effects]) ** 2


def zoom_limit(radius: float) -> float:
    """The likelihood ratio at which to zoom out. A needless zoom costs accuracy, so the filter
    waits for as much evidence as the growth of the plant's fastest mode allows.
    """
    wanted = _GROWTH_ALLOWED / math.log(radius) if radius > 1 else math.inf
    return math.exp(min(max(wanted, _SOONEST_ZOOM), _LATEST_ZOOM))


@kernel
def _forecast(
    belief: Floats,
    rows: Floats,
    codes: Records,
    sensor: int,
    place: int,
    level: float,
    spacing: float,
    variance: float,
) -> float:
    """The probability that a 1 is sent in a place."""
    mean, spread = kalman.output_moments(belief, rows[sensor])
    unit = 1 / math.sqrt(spread + variance)
    gap = (level - mean) * unit
    table = integer(GAUSSIAN)  # for which no table is read
    return place_probability(codes[sensor], place, rows, table, gap, spacing * unit)[0]


@kernel
def _advance(
    beliefs: Floats,
    slots: Records,
    past_inputs: Floats,
    law: Floats,
    rows: Floats,
    codes: Records | None,
    zoom_at: float,
    clock: np.ndarray,
    origin: Floats,
    inputs: Floats,
    state: Floats,
    covariance: Floats,
) -> None:
    """Note the present step's inputs, begin the next, filter up to it, and publish its belief."""
    size, mask = len(state), len(slots) - 1
    for source in range(len(inputs)):
        past_inputs[natural(clock[0] & mask), source] = inputs[source] - origin[size + source]
    step = clock[0] + 1
    row = natural(step & mask)
    for lane in range(slots.shape[1]):
        slot = slots[row, lane]
        slot["bit"], slot["probe"], slot["opened"], slot["measured"] = NO_BIT, NO_BIT, 0, 0
    kalman.filter_steps(beliefs, slots, past_inputs, law, rows, codes, zoom_at, clock[1] + 1, step)
    clock[0] = clock[1] = step
    for i in range(size):
        state[i] = origin[i] + beliefs[row, size, i]
        for j in range(size):
            covariance[i, j] = beliefs[row, i, j]


@kernel
def _file_bit(
    beliefs: Floats,
    slots: Records,
    rows: Floats,
    codes: Records | None,
    zoom_at: float,
    clock: np.ndarray,
    step: int,
    sensor: int,
    bit: int,
    word: Word | None,
    level: float,
    variance: float,
) -> None:
    """Keep a measurement with its step. If that step's belief is up to date, take it in at once."""
    row = natural(step & (len(slots) - 1))
    slot = slots[row, sensor]
    slot["bit"], slot["level"], slot["variance"], slot["measured"] = bit, level, variance, 1
    if word is not None and codes is not None:
        width, slot["predicted"], slot["spacing"] = codes[sensor]["width"], word[1], word[2]
        for place in range(width):
            slots[row, sensor + place * len(rows)]["bit"] = bit_at(word[0], width, place)
    if step <= clock[1]:
        kalman.take_bit(beliefs, slots, rows, codes, zoom_at, row, sensor)
        clock[1] = step
