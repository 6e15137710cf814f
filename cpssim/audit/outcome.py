"""What an audit is asked, and what either kind of audit hands back."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cpssim.audit.findings import Finding
from cpssim.audit.tested_rows import Coverage
from cpssim.numerics.arrays import Floats

Progress = Callable[[float, str], None]


@dataclass(frozen=True)
class AuditOptions:
    flag: str | None
    features: str = "auto"
    lags: int | None = None
    p: float | None = None
    q: float | None = None
    seed: int = 0
    value: str | None = None
    limit: float | None = None


@dataclass(frozen=True, eq=False)
class Outcome:
    """Its arrays have an entry for each audited row or group, in the table's order."""

    fields: dict[str, Any]
    """For the summary."""
    reported: Floats
    over: Floats
    hidden: Floats
    findings: list[Finding]
    coverage: Coverage
    scores: Floats
    """What ranks the rows by their signals."""
    shares: dict[str, np.ndarray] | None = None
    """Columns of groups.csv. None: they follow from `hidden`."""
    columns: dict[str, Floats] = field(default_factory=dict)
    """Further ones for rows.csv."""


def rate_fields(
    name: str, estimate: tuple[float, float, float] | None, given: float | None = None
) -> dict[str, Any]:
    """From the value and the two ends of its interval."""
    value, *ends = [round(float(one), 4) for one in estimate] if estimate else [None]
    return {
        name: value if given is None else given,
        f"{name}_estimate": value,
        f"{name}_interval": ends or None,
        f"{name}_given": given is not None,
    }
