"""Feeding recorded bits to an estimator."""

from cpssim.compiler.jit import kernel
from cpssim.estimators.base import Estimator, RecursiveEstimator
from cpssim.estimators.dispatch import observe
from cpssim.estimators.likelihood import Likelihood
from cpssim.estimators.recording import Recording, recording_of
from cpssim.estimators.state import EstimatorState
from cpssim.numerics.arrays import NO_BIT
from cpssim.part import Reading

__all__ = ["Recording", "recording_of", "replay"]


def replay(estimator: Estimator, recording: Recording) -> None:
    """Advance a prepared estimator over a recording. A later one continues where this ends."""
    if isinstance(estimator, Likelihood):
        estimator.fit(recording)
        return
    if isinstance(estimator, RecursiveEstimator):
        _replay(estimator.state, recording)
        return
    columns = (column.tolist() for column in recording[1:])
    for row, step, sensor, sent, bit, scale in zip(*columns, strict=True):
        probe = None if sent == NO_BIT else sent
        estimator.update(Reading(bit, probe, step, recording.regressors[row], sensor, scale))


@kernel
def _replay(state: EstimatorState, bits: Recording) -> None:
    for i in range(len(bits.rows)):
        regressor, sent, bit = bits.regressors[bits.rows[i]], int(bits.sent[i]), bits.received[i]
        observe(state, bits.sensors[i], bits.steps[i], regressor, sent, int(bit), bits.scales[i])
