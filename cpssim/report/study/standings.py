"""A study that crosses attacks with defences, and each defence's worst case in it."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from cpssim.numerics.arrays import Floats
from cpssim.report.common import intervals
from cpssim.report.common.rounding import fine_percent, percent, two_digits, with_error
from cpssim.report.study.cells import headings_of, sweep_axes
from cpssim.report.study.headings import HEADINGS
from cpssim.studies.results.study import Study
from cpssim.studies.statistics.summary import (
    covered_shares,
    infinite_if_diverged,
    mean_and_error,
    median_and_error,
    runs_by_cell,
)

_ATTACKING = {"attacker", "search"}
_DEFENDING = {"insertion", "detectors", "estimator", "controller", "sensor"}
_MOST_ATTACKS, _MOST_DEFENCES = 40, 10
_NOMINAL, _CLEAR_SHORTFALL = 0.9, 2.0  # a coverage, and standard errors below it


class Measure(NamedTuple):
    """Centres over runs and their standard errors, by attack and then defence; NaN with no run."""

    name: str
    mean: Floats
    error: Floats
    samples: Sequence[Any]
    """Each cell's values; those of the errors are a Series by run."""
    kind: Literal["mean", "median", "share"] = "mean"

    def text(self, value: float, error: float = math.nan) -> str:
        return (fine_percent if self.kind == "share" else with_error)(value, error)

    def is_above(self, cell: int, other: int) -> bool | None:
        """Whether the paired runs show that one cell has more of it than another. None if they are
        too few to give an interval, so that no difference could show.
        """
        pairs = self.samples[cell].align(self.samples[other], join="inner")
        if not len(differences := intervals.differences(*pairs)):
            return None
        of = intervals.of_median if self.kind == "median" else intervals.of_mean
        return None if math.isnan(low := of(differences).low) else bool(low > 0)


class Contest(NamedTuple):
    attacks: list[str]
    defences: list[str]
    cells: np.ndarray
    """Each pairing's position among the study's cells; −1 if the sweep passed over it."""
    errors: list[Measure]
    """The squared error, or a state's cost and any time unsafe; and with detectors, the last of
    these counted as 0 in the runs that alarm."""
    failed: np.ndarray
    """How many runs each pairing lost."""
    coverage: Measure
    """The share of the 95% intervals that hold the truth."""
    of_a_state: bool
    watched: bool
    """Whether there are detectors."""
    sides: tuple[str, str]
    """What its rows and its columns are called."""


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
    runs, of_a_state = runs_by_cell(study.runs, cells), "state" in cells[0]
    if any(("state" in cell) != of_a_state for cell in cells):
        return None
    if study.runs.empty or study.summary["mse"][[len(run["run"]) > 0 for run in runs]].hasnans:
        return None
    headings = headings_of(study)
    rows, attacks = pd.factorize(np.array([_name(cell, attacking, headings) for cell in cells]))
    columns, defences = pd.factorize(np.array([_name(cell, defending, headings) for cell in cells]))
    if len(attacks) > _MOST_ATTACKS or len(defences) > _MOST_DEFENCES:
        return None
    places = np.full((len(attacks), len(defences)), -1)
    places[rows, columns] = np.arange(len(cells))
    if (places >= 0).sum() < len(cells):
        return None
    errors = [*_harms(runs, places, of_a_state)]
    if watched := any(cell["detectors"] for cell in cells):
        last = errors[-1]
        pairs = zip(last.samples, runs, strict=True)
        unnoticed = [own.where(np.isnan(run["alarm_step"]), 0.0) for own, run in pairs]
        errors.append(_measure(f"unnoticed {last.name}", unnoticed, places, last.kind))
    failed = by_pairing(study.summary["failed_runs"], places, 0)
    shares = [()] * len(cells) if of_a_state else [*map(covered_shares, cells, runs)]
    coverage, names = _measure("coverage", shares, places), (attacks.tolist(), defences.tolist())
    across = [
        ", ".join(headings[a] for a in own if a in headings and _is_bare(a))
        for own in (attacking, defending)
    ]
    sides = across[0] or "attack", across[1] or "defence"
    return Contest(*names, places, errors, failed, coverage, of_a_state, watched, sides)


def _harms(runs: list[dict[str, Any]], places: np.ndarray, of_a_state: bool) -> Iterator[Measure]:
    def column(name: str) -> list[pd.Series]:
        return [pd.Series(run[name], run["run"]) for run in runs]

    if not of_a_state:
        yield _measure("error", column("squared_error"), places)
        return
    costs = [pd.Series(infinite_if_diverged(run, "control_cost"), run["run"]) for run in runs]
    yield _measure(HEADINGS["control_cost_median"].brief, costs, places, "median")
    if any(run["unsafe_share"].any() for run in runs):
        yield _measure(HEADINGS["unsafe_share"].brief, column("unsafe_share"), places, "share")


def by_pairing(values: Any, places: np.ndarray, absent: float = math.nan) -> np.ndarray:
    """A value for each cell, as a matrix."""
    return np.append(values, absent)[places]


def _is_bare(axis: str) -> bool:
    return "." not in axis or axis.endswith(".kind")


def _name(cell: dict[str, Any], axes: Sequence[str], headings: dict[str, str]) -> str:
    """A table or a kind is shown by its label, and other values as key = value."""
    return ", ".join(
        ("" if _is_bare(axis) else f"{headings.get(axis, axis.partition('.')[2])} = ")
        + cell["labels"][axis]
        for axis in axes
    )


def _measure(name: str, samples: Sequence[Any], places: np.ndarray, kind: Any = "mean") -> Measure:
    centre = median_and_error if kind == "median" else mean_and_error
    means, errors = np.array([*map(centre, samples)]).T
    return Measure(name, by_pairing(means, places), by_pairing(errors, places), samples, kind)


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
            else measure.text(mean, error) + (f" ({contest.attacks[attack]})" if mean else "")
            for attack, mean, error in zip(attacks, means, errors, strict=True)
        ]
    if not np.isnan(contest.coverage.mean).all():
        shares, errors = contest.coverage.mean, contest.coverage.error
        least = worst_attacks(1 - shares), np.arange(len(contest.defences))
        table["least coverage"] = list(map(percent, shares[least], errors[least]))
    if contest.failed.any():
        table[HEADINGS["failed_runs"].full] = [f"{count:,}" for count in contest.failed.sum(axis=0)]
    probes = pd.DataFrame(by_pairing(study.summary["probes_per_measurement"], contest.cells)).mean()
    return pd.DataFrame(
        table | {HEADINGS["probes_per_measurement"].full: list(map(with_error, probes))}
    )


def matrix_table(contest: Contest) -> pd.DataFrame:
    """Each pairing's error with its coverage in brackets, or its cost with its time unsafe."""
    first, shares = contest.errors[0], [one for one in contest.errors if one.kind == "share"]
    second = shares[0] if shares else contest.coverage
    heading = first.name + f" ({second.name})" * bool(shares or not contest.of_a_state)
    matrices = contest.cells, first.mean, second.mean
    by_attack = zip(contest.attacks, *matrices, strict=True)
    rows = [[attack, *map(_entry, *entries)] for attack, *entries in by_attack]
    return pd.DataFrame(rows, columns=[heading, *contest.defences])


def _entry(place: int, error: float, share: float) -> str:
    if math.isnan(error):
        return "failed" if place >= 0 else "passed over"
    return two_digits(error) + ("" if math.isnan(share) else f" ({whole_percent(share)})")


def whole_percent(share: float) -> str:
    return "<1%" if 0 < share <= 0.005 else f"{share:.0%}"


def verdicts(contest: Contest) -> Iterator[str]:
    """Which defence has the best worst case, by each measure."""
    for measure in contest.errors:
        attacks, means, _ = _worst_cases(measure)
        best = int(np.argsort(means, kind="stable")[0])
        if means[best] == math.inf:
            yield f"Every defence's worst {measure.name} is infinite, since its runs diverge."
            continue
        worst = contest.cells[attacks, np.arange(len(attacks))]
        value = f"{100 * means[best]:.3g}%" if measure.kind == "share" else f"{means[best]:.3g}"
        verdict = f"Best worst-case {measure.name}: “{contest.defences[best]}”, at {value}."
        above = {
            f"“{name}”": measure.is_above(worst[other], worst[best])
            for other, name in enumerate(contest.defences)
            if other != best and not math.isnan(means[other])
        }
        if level := " and ".join(name for name in above if above[name] is False):
            verdict += f" It is a tie with {level}: the paired runs do not tell them apart."
        if untested := " and ".join(name for name in above if above[name] is None):
            verdict += f" The runs are too few to test it against {untested}."
        yield verdict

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
