"""Feeding recorded bits to an estimator."""

from cpssim.estimators.base import Estimator
from cpssim.estimators.likelihood import Likelihood
from cpssim.estimators.recording import Recording, recording_of
from cpssim.numerics.arrays import NO_BIT
from cpssim.part import Reading

__all__ = ["Recording", "recording_of", "replay"]


def replay(estimator: Estimator, recording: Recording) -> None:
    """Advance a prepared estimator over a recording. A later one continues where this ends."""
    if isinstance(estimator, Likelihood):
        estimator.fit(recording)
        return
    columns = (column.tolist() for column in recording[1:])
    for row, step, sensor, sent, bit, scale in zip(*columns, strict=True):
        probe = None if sent == NO_BIT else sent
        estimator.update(Reading(bit, probe, step, recording.regressors[row], sensor, scale))
