"""A run step by step, as the columns of trace.csv."""

import numpy as np

from cpssim.engines import record as columns
from cpssim.engines.record import Record
from cpssim.numerics.arrays import NO_BIT, Floats
from cpssim.scenario.system import System

BIT_COLUMNS = {
    "probe_sent": columns.PROBE_SENT,
    "probe_received": columns.PROBE_RECEIVED,
    "bit_sent": columns.BIT_SENT,
    "bit_received": columns.BIT_RECEIVED,
}
WHOLE_COLUMNS = ("cell", "step", "sensor", *BIT_COLUMNS)


def trace_columns(system: System, record: Record, steps: int) -> dict[str, Floats]:
    """The first `steps` steps, which must all be marked: a row for each step and sensor."""
    setup, sensors = system.setup, len(system.sensors)
    sensed = record.sensors[:steps].reshape(steps * sensors, -1)
    regressor = np.repeat(record.regressor[:steps], sensors, axis=0)
    theta = np.repeat(record.theta[:steps], sensors, axis=0)
    table = {"step": np.repeat(np.arange(1.0, steps + 1), sensors)}
    if sensors > 1:
        table["sensor"] = np.tile(np.arange(1.0, sensors + 1), steps)
    for source in range(setup.inputs):
        table[f"u_{source + 1}" if source else "u"] = regressor[:, source * setup.order]
    table |= {f"phi_{i + 1}": regressor[:, i] for i in range(setup.size)}
    table |= {"y": sensed[:, columns.OUTPUT], "threshold": sensed[:, columns.THRESHOLD]}
    for name, column in BIT_COLUMNS.items():
        table[name] = np.where(sensed[:, column] == NO_BIT, np.nan, sensed[:, column])
    table |= {f"theta_{i + 1}": theta[:, i] for i in range(setup.size)}
    rates = sensed[:, columns.P_HAT :] * (np.nan if system.rates_source == "ignored" else 1.0)
    return table | {"p_hat": rates[:, 0], "q_hat": rates[:, 1]}
