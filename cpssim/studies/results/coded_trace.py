"""The columns of a trace that hold words, and silent slots."""

import numpy as np

from cpssim.model import recorder as columns
from cpssim.numerics.arrays import NO_BIT, Floats
from cpssim.sensors.threshold import SensorModel
from cpssim.sensors.words import BITS, LOST, bit_at, nearest_levels


def coded_columns(sensors: tuple[SensorModel, ...], sensed: Floats) -> dict[str, Floats]:
    """A row for each step and sensor. A column is empty for the sensors that it does not suit."""
    tables = [_of_sensor(sensor, sensed[:, number]) for number, sensor in enumerate(sensors)]
    names, blank = dict.fromkeys(n for table in tables for n in table), np.full(len(sensed), np.nan)
    return {n: np.column_stack([table.get(n, blank) for table in tables]).ravel() for n in names}


def _of_sensor(sensor: SensorModel, sensed: Floats) -> dict[str, Floats]:
    slots = columns.PROBE_SENT, columns.PROBE_RECEIVED, columns.BIT_SENT, columns.BIT_RECEIVED
    probe, echo, sent, received = (sensed[:, slot].astype(np.int64) for slot in slots)
    width, table = sensor.width, {}

    def bits(words: np.ndarray, place: int = 0) -> Floats:
        own = bit_at(words, width, place)  # type: ignore[arg-type]
        return np.where((own == NO_BIT) | (words == NO_BIT), np.nan, own)

    if sensor.may_be_silent:
        every = (1 << width) - 1
        table["packet_sent"], table["packet_received"] = (
            1.0 * (sent <= BITS),
            1.0 * (received >> LOST != every),
        )
    if sensor.event_trigger == "prediction":
        table["predicted"], sent, received = (
            sensed[:, columns.PREDICTED],
            sent & BITS,
            received & BITS,
        )
        probe, echo = (np.where(probe == NO_BIT, NO_BIT, one <= BITS) for one in (probe, echo))
    elif sensor.event_trigger:  # nothing is known before the first packet
        sent, received = (
            sent & BITS,
            np.where(table["packet_received"].cumsum(), received & BITS, NO_BIT),
        )
    table["probe_sent"] = bits(probe)
    if sensor.levels == 2:
        return table | {
            "probe_received": bits(echo),
            "bit_sent": bits(sent),
            "bit_received": bits(received),
        }
    table |= dict.fromkeys(
        ("probe_received", "bit_sent", "bit_received"), np.full(len(sent), np.nan)
    )
    for number, offset in enumerate(sensor.offsets, start=1):
        table[f"threshold_{number}"] = (
            sensed[:, columns.THRESHOLD] + sensed[:, columns.SPACING] * offset
        )
    for way, words in (("sent", sent), ("received", received)):
        whole = (words >= 0) & (words <= BITS)
        levels = nearest_levels(sensor.words, width)[words * whole]
        table[f"level_{way}"], table[f"word_{way}"] = (
            np.where(whole, one, np.nan) for one in (levels, words)
        )
    for name, words in (("probe_received", echo), ("bit_received", received)):
        table |= {f"{name}_{place + 1}": bits(words, place) for place in range(width)}
    return table
