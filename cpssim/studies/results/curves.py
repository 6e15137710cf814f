"""How runs unfold: the mean and quantiles over runs, and one run's trace step by step."""

import functools

import numpy as np

from cpssim.model import recorder as columns
from cpssim.model.recorder import Outcome, Record
from cpssim.model.state import LAST_STEP
from cpssim.numerics.arrays import NO_BIT, Floats, Integers
from cpssim.scenario.system import System
from cpssim.studies.results.coded_trace import coded_columns

SAMPLED_RUNS = 1000
"""Quantiles are over a cell's first runs, so that memory does not grow with the rest."""
CURVED_PARAMETERS = 32
QUANTILES = (5, 25, 50, 75, 95)
QUANTITIES = ("squared_error", "regret", "tracking_cost", "y", "p_hat", "q_hat", "alarmed")
SHARES = ("unsafe", "diverged", "tampered")
"""Of a plant with a state. The last is the share of measurements changed or lost."""
BIT_COLUMNS = {
    "probe_sent": columns.PROBE_SENT,
    "probe_received": columns.PROBE_RECEIVED,
    "bit_sent": columns.BIT_SENT,
    "bit_received": columns.BIT_RECEIVED,
}
WHOLE_COLUMNS = (
    *("cell", "step", "sensor", *BIT_COLUMNS, "predicted"),
    *(f"{name}_{way}" for name in ("level", "word", "packet") for way in ("sent", "received")),
)


@functools.lru_cache(maxsize=64)
def curve_steps(steps: int) -> Integers:
    spaced = np.concatenate([np.geomspace(1, steps, 100), np.linspace(0, steps, 201)[1:]])
    return np.unique(spaced.round().clip(1).astype(np.int64))


def _rows_at(record: Record, steps: Integers) -> slice | Integers:
    return (
        slice(None)
        if len(steps) == len(record.recorded_steps)
        else record.recorded_steps.searchsorted(steps)
    )


def drift_of(system: System, outcome: Outcome, steps: Integers) -> Floats:
    """How far the θ of a user's plant lay from its first value, a row a step."""
    return outcome.record.truth[_rows_at(outcome.record, steps)] - system.truth(steps)


def curves_of(system: System, outcome: Outcome, steps: Integers) -> Floats:
    """One run's curves, a row a quantity. Those of a sensor are the first sensor's.

    The last is the first threshold that moves, if any does.
    """
    record = outcome.record
    rows = _rows_at(record, steps)
    scores, sensed = record.scores[rows], record.sensors[rows, 0]
    theta = record.estimate[rows, :CURVED_PARAMETERS].T
    curves = np.empty((len(QUANTITIES) + len(theta), len(steps)))
    curves[0], curves[1] = scores[:, columns.SQUARED_ERROR], scores[:, columns.REGRET]
    curves[2], curves[3] = scores[:, columns.TRACKING_COST], sensed[:, columns.OUTPUT]
    curves[4:6] = sensed[:, columns.P_HAT :].T
    curves[6] = steps >= min(filter(None, outcome.alarms.tolist()), default=steps[-1] + 1)
    curves[7:] = theta
    if system.dynamics:
        truth, safe = record.truth[rows], system.dynamics.safe
        unsafe = ((truth < safe[:, 0]) | (truth > safe[:, 1])).any(axis=1)
        sent, received = (
            record.sensors[rows, :, i] for i in (columns.BIT_SENT, columns.BIT_RECEIVED)
        )
        ended = steps > record.harm[LAST_STEP]
        states = truth[:, :CURVED_PARAMETERS].T
        curves = np.vstack([curves, states, unsafe | ended, ended, (sent != received).mean(axis=1)])
    if not system.rules:
        return curves
    return np.vstack([curves, record.sensors[rows, min(system.rules), columns.THRESHOLD]])


def curve_columns(
    system: System, mean: Floats, samples: list[Floats], truth: Floats
) -> dict[str, np.ndarray]:
    """A cell's columns of curves.parquet, from the mean curves and each batch's sampled ones."""
    steps = curve_steps(system.steps)
    thetas = system.estimands[:CURVED_PARAMETERS]
    inapplicable = set() if system.detectors else {"alarmed"}
    if system.rates_source == "ignored" or len(system.sensors) > 1:
        inapplicable |= {"p_hat", "q_hat"}
    table: dict[str, np.ndarray] = {"step": steps}
    blank = np.full(len(steps), np.nan)
    states = [f"{name}_true" for name in thetas if system.dynamics]
    shares = SHARES if system.dynamics else ()
    quantities = *QUANTITIES, *thetas, *states, *shares, *["threshold"] * bool(system.rules)
    for row, quantity in enumerate(quantities):
        defined = quantity not in inapplicable and not np.isnan(mean[row]).all()
        table[f"{quantity}_mean"] = mean[row] if defined else blank
        if system.dynamics and quantity in (*thetas, *states, "alarmed", "diverged", "tampered"):
            table[f"{quantity}_first"] = samples[0][0, row] if defined else blank
        if quantity not in ("alarmed", *SHARES):
            runs = [batch[:, row] for batch in samples] if defined else [blank[None]]
            table |= {f"{quantity}_{name}": values for name, values in _quantiles(runs).items()}
    truth = np.broadcast_to(truth, (len(steps), truth.shape[1]))
    table |= {f"{name}_true": values for name, values in zip(thetas, truth.T, strict=False)}
    target = system.controller.fresh().target(steps.copy())
    table["y_target"] = np.broadcast_to(np.nan if target is None else target, len(steps))
    return table


def _quantiles(batches: list[Floats]) -> dict[str, Floats]:
    # One sort along contiguous memory is several times faster than numpy.quantile.
    samples = np.empty((batches[0].shape[1], sum(map(len, batches))))
    np.concatenate(batches, out=samples.T)
    samples.sort()
    quantiles = {}
    for percent in QUANTILES:
        below, share = divmod(percent * (samples.shape[-1] - 1), 100)
        low, high = samples[..., below], samples[..., below + bool(share)]
        quantiles[f"q{percent:02}"] = low + (high - low) * (share / 100)
    return quantiles


def trace_columns(system: System, record: Record, steps: int) -> dict[str, Floats]:
    """The first `steps` steps, which must all be marked: a row for each step and sensor."""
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
    for name, column in BIT_COLUMNS.items():
        table[name] = np.where(sensed[:, column] == NO_BIT, np.nan, sensed[:, column])
    if system.is_coded:
        table |= coded_columns(setup.sensors, record.sensors[:steps])
    table |= dict(zip(system.estimands, theta.T, strict=True))
    for name, values in zip(system.estimands, record.truth[:steps].T, strict=True):
        table |= {f"{name}_true": np.repeat(values, sensors)} if system.dynamics else {}
    rates = sensed[:, columns.P_HAT :] * (np.nan if system.rates_source == "ignored" else 1.0)
    return table | {"p_hat": rates[:, 0], "q_hat": rates[:, 1]}
