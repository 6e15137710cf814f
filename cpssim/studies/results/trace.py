"""One run's trace, step by step."""

import numpy as np

from cpssim.model import recorder as columns
from cpssim.model.recorder import Record
from cpssim.model.state import LAST_STEP
from cpssim.numerics.arrays import NO_BIT, Floats
from cpssim.scenario.system import System
from cpssim.sensors.threshold import SensorModel
from cpssim.sensors.words import BITS, LOST, bit_at, nearest_levels

_WAYS = ("sent", "received")
_BIT_COLUMNS = {
    "probe_sent": columns.PROBE_SENT,
    "probe_received": columns.PROBE_RECEIVED,
    "bit_sent": columns.BIT_SENT,
    "bit_received": columns.BIT_RECEIVED,
}
_WHOLE_COLUMNS = (
    *("cell", "step", "sensor", *_BIT_COLUMNS, "predicted"),
    *(f"{name}_{way}" for name in ("level", "word", "packet") for way in _WAYS),
)


def holds_whole_numbers(column: str) -> bool:
    return column.rstrip("_0123456789") in _WHOLE_COLUMNS


def trace_columns(system: System, record: Record, steps: int) -> dict[str, Floats]:
    """The first `steps` steps, which must all be recorded: a row for each step and sensor."""
    setup, sensors = system.setup, len(system.sensors)
    steps = min(steps, int(record.harm[LAST_STEP])) if system.dynamics else steps
    sensed = record.sensors[:steps].reshape(steps * sensors, -1)
    regressor = np.repeat(record.regressor[:steps], sensors, axis=0)
    theta = np.repeat(record.estimate[:steps], sensors, axis=0)
    table = {"step": np.repeat(np.arange(1.0, steps + 1), sensors)}
    if sensors > 1:
        table["sensor"] = np.tile(np.arange(1.0, sensors + 1), steps)
    for source in range(setup.inputs):
        table[f"u_{source + 1}" if source else "u"] = regressor[:, source * setup.order]
    table |= {f"phi_{i + 1}": regressor[:, i] for i in range(setup.size) if not system.dynamics}
    table |= {"y": sensed[:, columns.OUTPUT], "threshold": sensed[:, columns.THRESHOLD]}
    for name, column in _BIT_COLUMNS.items():
        table[name] = np.where(sensed[:, column] == NO_BIT, np.nan, sensed[:, column])
    if system.is_coded:
        table |= _coded_columns(setup.sensors, record.sensors[:steps])
    table |= dict(zip(system.estimands, theta.T, strict=True))
    for name, values in zip(system.estimands, record.truth[:steps].T, strict=True):
        table |= {f"{name}_true": np.repeat(values, sensors)} if system.dynamics else {}
    rates = sensed[:, columns.P_HAT :] * (np.nan if system.rates_source == "ignored" else 1.0)
    return table | {"p_hat": rates[:, 0], "q_hat": rates[:, 1]}


def _coded_columns(sensors: tuple[SensorModel, ...], sensed: Floats) -> dict[str, Floats]:
    """A row for each step and sensor. A column is empty for the sensors that it does not suit."""
    tables = [_of_sensor(sensor, sensed[:, number]) for number, sensor in enumerate(sensors)]
    names, blank = dict.fromkeys(n for table in tables for n in table), np.full(len(sensed), np.nan)
    return {n: np.column_stack([table.get(n, blank) for table in tables]).ravel() for n in names}


def _of_sensor(sensor: SensorModel, sensed: Floats) -> dict[str, Floats]:
    probe, echo, sent, received = (sensed[:, i].astype(np.int64) for i in _BIT_COLUMNS.values())
    width, table = sensor.width, dict[str, np.ndarray]()

    def bits(words: np.ndarray, place: int = 0) -> Floats:
        own = bit_at(words, width, place)  # type: ignore[arg-type]
        return np.where((own == NO_BIT) | (words == NO_BIT), np.nan, own)

    if sensor.may_be_silent:
        table["packet_sent"] = 1.0 * (sent <= BITS)
        table["packet_received"] = 1.0 * (received >> LOST != (1 << width) - 1)
    if sensor.event_trigger:
        sent, received = sent & BITS, received & BITS
    if sensor.event_trigger == "prediction":
        table["predicted"] = sensed[:, columns.PREDICTED]
        probe, echo = (np.where(probe == NO_BIT, NO_BIT, one <= BITS) for one in (probe, echo))
    elif sensor.event_trigger:  # nothing is known before the first packet
        received = np.where(table["packet_received"].cumsum(), received, NO_BIT)
    table["probe_sent"] = bits(probe)
    single = {"probe_received": echo, "bit_sent": sent, "bit_received": received}
    if sensor.levels == 2:
        return table | {name: bits(words) for name, words in single.items()}
    table |= dict.fromkeys(single, np.full(len(sent), np.nan))
    middles, spacings = sensed[:, columns.THRESHOLD], sensed[:, columns.SPACING]
    for number, offset in enumerate(sensor.offsets, start=1):
        table[f"threshold_{number}"] = middles + spacings * offset
    for way, words in (("sent", sent), ("received", received)):
        whole = (words >= 0) & (words <= BITS)
        levels = nearest_levels(sensor.words, width)[words * whole]
        table[f"level_{way}"] = np.where(whole, levels, np.nan)
        table[f"word_{way}"] = np.where(whole, words, np.nan)
    for name, words in (("probe_received", echo), ("bit_received", received)):
        table |= {f"{name}_{place + 1}": bits(words, place) for place in range(width)}
    return table


def leading_bits(sensor: SensorModel, trace: dict[str, Floats]) -> dict[str, Floats]:
    """The first bit of each packet in a sensor's rows of a trace; NaN where there was none."""
    bits = {name: trace[name] for name in _BIT_COLUMNS}
    if sensor.levels > 2:
        bits["bit_sent"] = trace["word_sent"] // (1 << sensor.width - 1)
        bits |= {name: trace[f"{name}_1"] for name in ("probe_received", "bit_received")}
    for way in _WAYS if sensor.may_be_silent else ():
        bits[f"bit_{way}"] = np.where(trace[f"packet_{way}"], bits[f"bit_{way}"], np.nan)
        if sensor.event_trigger == "prediction":
            bits[f"probe_{way}"] = np.where(bits[f"probe_{way}"] == 1, 1.0, np.nan)
    return bits
