"""A study that crosses attacks with defences, and each defence's worst case in it."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cpssim.numerics.arrays import Floats
from cpssim.report.common import intervals
from cpssim.report.common.rounding import percent, two_digits, with_error
from cpssim.report.study.cells import sweep_axes
from cpssim.studies.results.study import Study
from cpssim.studies.statistics.summary import covered_shares, mean_and_error, runs_by_cell

_ATTACKING = {"attacker", "search"}
_DEFENDING = {"insertion", "detectors", "estimator", "controller", "sensor"}
_MOST_ATTACKS, _MOST_DEFENCES = 40, 10
_NOMINAL, _CLEAR_SHORTFALL = 0.9, 2.0  # a coverage, and standard errors below it


class Measure(NamedTuple):
    """Means over runs and their standard errors, by attack and then defence; NaN with no run."""

    name: str
    mean: Floats
    error: Floats
    samples: Sequence[Any]
    """Each cell's values; those of the errors are a Series by run."""


class Contest(NamedTuple):
    attacks: list[str]
    defences: list[str]
    cells: np.ndarray
    """Each pairing's position among the study's cells; −1 if the sweep passed over it."""
    errors: list[Measure]
    """The squared error; and with detectors, the same counted as 0 in the runs that alarm."""
    failed: np.ndarray
    """How many runs each pairing lost."""
    coverage: Measure
    """The share of the 95% intervals that hold the truth."""


def contest_of(study: Study) -> Contest | None:
    """The matrix of attacks and defences; None if the sweep varies more, or has no errors."""
    cells = study.manifest["cells"]
    roles = {axis.name: axis.tables for axis in sweep_axes(study)}
    attacking = [axis for axis, tables in roles.items() if tables <= _ATTACKING]
    # A defence may also say how its own attacker is to be sought.
    either = [axis for axis, tables in roles.items() if tables <= _DEFENDING | _ATTACKING]
    defending = [axis for axis in either if axis not in attacking]
    contested = attacking and any({"insertion", "detectors"} & one for one in roles.values())
    if not contested or len(attacking + defending) < len(roles):
        return None
    runs = runs_by_cell(study.runs, cells)
    if study.runs.empty or study.summary["mse"][[len(run["run"]) > 0 for run in runs]].hasnans:
        return None
    rows, attacks = pd.factorize(np.array([_name(cell, attacking) for cell in cells]))
    columns, defences = pd.factorize(np.array([_name(cell, defending) for cell in cells]))
    if len(attacks) > _MOST_ATTACKS or len(defences) > _MOST_DEFENCES:
        return None
    places = np.full((len(attacks), len(defences)), -1)
    places[rows, columns] = np.arange(len(cells))
    if (places >= 0).sum() < len(cells):
        return None
    squared = [pd.Series(run["squared_error"], run["run"]) for run in runs]
    errors = [_measure("error", squared, places)]
    if any(cell["detectors"] for cell in cells):
        unnoticed = [
            own * np.isnan(run["alarm_step"]) for own, run in zip(squared, runs, strict=True)
        ]
        errors.append(_measure("unnoticed error", unnoticed, places))
    failed = by_pairing(study.summary["failed_runs"], places, 0)
    coverage = _measure("coverage", list(map(covered_shares, cells, runs)), places)
    return Contest(attacks.tolist(), defences.tolist(), places, errors, failed, coverage)


def by_pairing(values: Any, places: np.ndarray, absent: float = math.nan) -> np.ndarray:
    """A value for each cell, as a matrix."""
    return np.append(values, absent)[places]


def _name(cell: dict[str, Any], axes: Sequence[str]) -> str:
    """A table or a kind is shown by its label, and other values as key = value."""
    return ", ".join(
        ("" if "." not in axis or axis.endswith(".kind") else f"{axis.partition('.')[2]} = ")
        + cell["labels"][axis]
        for axis in axes
    )


def _measure(name: str, samples: Sequence[Any], places: np.ndarray) -> Measure:
    means, errors = np.array([mean_and_error(values) for values in samples]).T
    return Measure(name, by_pairing(means, places), by_pairing(errors, places), samples)


def worst_attacks(means: Floats) -> np.ndarray:
    """For each defence, the row of its largest mean among the pairings in which a run finished."""
    return np.asarray(np.nan_to_num(means, nan=-1).argmax(axis=0))


def _worst_cases(measure: Measure) -> tuple[np.ndarray, Floats, Floats]:
    """For each defence: its worst attack, and the mean and standard error there."""
    attacks = worst_attacks(measure.mean)
    places = attacks, np.arange(len(attacks))
    return attacks, measure.mean[places], measure.error[places]


def standings_table(study: Study, contest: Contest) -> pd.DataFrame:
    table = {"defence": contest.defences}
    for measure in contest.errors:
        attacks, means, errors = _worst_cases(measure)
        table[f"worst {measure.name}"] = [
            "all runs failed"
            if math.isnan(mean)
            else with_error(mean, error) + (f" ({contest.attacks[attack]})" if mean else "")
            for attack, mean, error in zip(attacks, means, errors, strict=True)
        ]
    if not np.isnan(contest.coverage.mean).all():
        shares, errors = contest.coverage.mean, contest.coverage.error
        least = worst_attacks(1 - shares), np.arange(len(contest.defences))
        table["least coverage"] = list(map(percent, shares[least], errors[least]))
    if contest.failed.any():
        table["failed runs"] = [f"{count:,}" for count in contest.failed.sum(axis=0)]
    probes = pd.DataFrame(by_pairing(study.summary["probes_per_measurement"], contest.cells)).mean()
    return pd.DataFrame(table | {"probes a measurement": list(map(with_error, probes))})


def matrix_table(contest: Contest) -> pd.DataFrame:
    """Each pairing's mean squared error, and its coverage in brackets."""
    matrices = contest.cells, contest.errors[0].mean, contest.coverage.mean
    by_attack = zip(contest.attacks, *matrices, strict=True)
    rows = [[attack, *map(_entry, *entries)] for attack, *entries in by_attack]
    return pd.DataFrame(rows, columns=["error (coverage)", *contest.defences])


def _entry(place: int, error: float, coverage: float) -> str:
    if math.isnan(error):
        return "failed" if place >= 0 else "passed over"
    return two_digits(error) + ("" if math.isnan(coverage) else f" ({coverage:.0%})")


def verdicts(contest: Contest) -> Iterator[str]:
    """Which defence has the best worst case, by each measure."""
    for measure in contest.errors:
        attacks, means, _ = _worst_cases(measure)
        best = int(np.nanargmin(means))
        worst = [measure.samples[cell] for cell in contest.cells[attacks, np.arange(len(attacks))]]
        verdict = (
            f"Best worst-case {measure.name}: “{contest.defences[best]}”, at {means[best]:.3g}."
        )
        level = [
            f"“{name}”"
            for other, name in enumerate(contest.defences)
            if other != best
            and not math.isnan(means[other])
            and not intervals.of_mean((worst[other] - worst[best]).dropna().to_numpy()).low > 0
        ]
        tie = f" It is a tie with {' and '.join(level)}: the paired runs do not tell them apart."
        yield verdict + tie * bool(level)

    def named(chosen: Any) -> str:
        return " and ".join(f"“{contest.defences[one]}”" for one in np.flatnonzero(chosen))

    shares = contest.coverage
    honest = ~(shares.mean + _CLEAR_SHORTFALL * shares.error < _NOMINAL).any(axis=0)
    if (judged := (shares.error >= 0).all(axis=0)).any():
        names = named(honest & judged)
        yield (
            f"Under {names}, no attack here clearly brings the 95% intervals' "
            f"coverage below {_NOMINAL:.0%}."
            if names
            else f"Every defence's intervals cover under {_NOMINAL:.0%} against some attack."
        )
    if lost := named(contest.failed.any(axis=0)):
        yield f"Runs failed under {lost}, and leaving them out may flatter it."
    if spared := named((contest.cells < 0).any(axis=0)):
        yield f"The sweep passed over some attacks on {spared}, which may flatter it."
