"""The columns of a trace that hold words, and silent slots."""

import numpy as np

from cpssim.model import recorder as columns
from cpssim.numerics.arrays import NO_BIT, Floats
from cpssim.sensors.threshold import SensorModel
from cpssim.sensors.words import BITS, LOST, bit_at, nearest_levels

WAYS = ("sent", "received")


def coded_columns(sensors: tuple[SensorModel, ...], sensed: Floats) -> dict[str, Floats]:
    """A row for each step and sensor. A column is empty for the sensors that it does not suit."""
    tables = [_of_sensor(sensor, sensed[:, number]) for number, sensor in enumerate(sensors)]
    names, blank = dict.fromkeys(n for table in tables for n in table), np.full(len(sensed), np.nan)
    return {n: np.column_stack([table.get(n, blank) for table in tables]).ravel() for n in names}


def _of_sensor(sensor: SensorModel, sensed: Floats) -> dict[str, Floats]:
    slots = columns.PROBE_SENT, columns.PROBE_RECEIVED, columns.BIT_SENT, columns.BIT_RECEIVED
    probe, echo, sent, received = (sensed[:, slot].astype(np.int64) for slot in slots)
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
    bits = {f"{kind}_{way}": trace[f"{kind}_{way}"] for kind in ("probe", "bit") for way in WAYS}
    if sensor.levels > 2:
        bits["bit_sent"] = trace["word_sent"] // (1 << sensor.width - 1)
        bits |= {name: trace[f"{name}_1"] for name in ("probe_received", "bit_received")}
    for way in WAYS if sensor.may_be_silent else ():
        bits[f"bit_{way}"] = np.where(trace[f"packet_{way}"], bits[f"bit_{way}"], np.nan)
        if sensor.event_trigger == "prediction":
            bits[f"probe_{way}"] = np.where(bits[f"probe_{way}"] == 1, 1.0, np.nan)
    return bits
