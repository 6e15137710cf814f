"""How runs unfold: the mean and quantiles over runs, at a few hundred steps."""

import functools

import numpy as np

from cpssim.model import recorder as columns
from cpssim.model.recorder import Outcome, Record
from cpssim.model.state import LAST_STEP
from cpssim.numerics.arrays import Floats, Integers
from cpssim.scenario.system import System

SAMPLED_RUNS = 1000
"""Quantiles are over a cell's first runs, so that memory does not grow with the rest."""
CURVED_PARAMETERS = 32
QUANTILES = (5, 25, 50, 75, 95)
QUANTITIES = ("squared_error", "regret", "tracking_cost", "y", "p_hat", "q_hat", "alarmed")
SHARES = ("unsafe", "diverged", "tampered")
"""Of a plant with a state. The last is the share of measurements changed or lost."""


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
