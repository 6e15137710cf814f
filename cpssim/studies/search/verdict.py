"""What to tell of a search that cannot succeed, or whose winner may mislead."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from cpssim import limits
from cpssim.errors import InputError, RunError, suggest
from cpssim.scenario.model import Cell
from cpssim.studies.results.rows import is_of_the_summary
from cpssim.studies.search.evaluation import in_words, runs_in, with_empty_rates
from cpssim.studies.search.trial import PLAY_OFF, SEARCH, TIE_BREAKS, Trial

_USUAL_COLUMNS = (
    *("mse", "mse_bound", "coverage", "regret", "tracking_cost", "tracking_median"),
    *("tracking_worst", "diverged", "bits_flipped", "bits_dropped", "probes_per_measurement"),
    *("detection_rate", "detection_delay", "false_alarm_rate", "theta_1", "p_hat", "q_hat"),
    *("coverage_anytime", "theta_1_coverage"),
)
_OF_A_STATE = (
    *("unsafe_share", "unsafe_rate", "first_unsafe_step", "divergence_rate", "diverged"),
    *("state_mse_median", "control_cost_median", "state_mse", "control_cost"),
    *("detection_rate", "detection_delay", "false_alarm_rate", "bits_flipped", "bits_dropped"),
    *("probes_per_measurement", "p_hat", "q_hat"),
)
_SWAMPED = {"mse": "state_mse", "state_mse": "state_mse", "control_cost": "control_cost"}
_TRIALS_FOR_A_METRIC = 10  # a run may omit one


def _error(source: str, cell: Cell, key: str, problem: str) -> InputError:
    return InputError(f"{source}: search.{key}: {problem}{cell.where}")


def _key_of(cell: Cell, column: str) -> str:
    assert cell.search is not None
    aim = "maximise" if cell.search.sign < 0 else "minimise"
    return aim if column == cell.search.objective else "keep"


def _unknown(source: str, cell: Cell, column: str, known: Sequence[str]) -> InputError:
    key = _key_of(cell, column)
    hint = suggest(column, [name for name in known if not name.endswith("_se")])
    return _error(source, cell, key, f"{column!r} is no number in this cell's summary. {hint}")


def check_sizes(source: str, cells: Sequence[Cell]) -> None:
    """Refuse too many trials before any run. A trial takes a row as a run does, under one limit."""
    if (trials := sum(cell.search.trials for cell in cells if cell.search)) > limits.RUNS:
        raise InputError(
            f"{source}: search.trials: come to {trials:,} over all cells, and the limit is "
            f"{limits.RUNS:,}. Ask for fewer, or sweep fewer values."
        )
    for cell in cells:
        if cell.search and (runs := runs_in(cell.search, PLAY_OFF)) > limits.RUNS:
            problem = f"come to {runs:,} in the play-off, and the limit is {limits.RUNS:,}."
            raise _error(source, cell, "runs", f"{problem} Ask for fewer.")


def check_names(source: str, cell: Cell) -> None:
    """Refuse an unknown column before any run, unless a user's class might add it as a metric."""
    if cell.search and all(part.built_in for part in cell.system.parts()):
        own = _usual_columns(cell)
        others = {*_USUAL_COLUMNS, *_OF_A_STATE, "last_step"} - {*own, "mse"}
        for column in cell.search.columns:
            known = is_of_the_summary(column) and column not in others
            if not known and column not in cell.search.ranges:
                raise _unknown(source, cell, column, own)


def _usual_columns(cell: Cell) -> Sequence[str]:
    return _OF_A_STATE if cell.system.dynamics else _USUAL_COLUMNS


def check_columns(source: str, cell: Cell, tried: Sequence[Trial], known: Sequence[str]) -> None:
    assert cell.search is not None
    valid = [trial for trial in tried if not trial.fault]
    if len(valid) >= min(_TRIALS_FOR_A_METRIC, cell.search.trials):
        for column in cell.search.columns:
            if not any(column in trial.measured for trial in valid):
                raise _unknown(source, cell, column, known or _usual_columns(cell))


def check_eligible(source: str, cell: Cell, tried: Sequence[Trial]) -> None:
    search = cell.search
    assert search is not None
    if any(trial.is_eligible(search) for trial in tried):
        return
    valid, count = [trial for trial in tried if not trial.fault], f"{len(tried):,} trials"
    if not valid:
        at = in_words(search.named(tried[0].request.values))
        problem = f"none of the {count} gave a result. At {at}: {tried[0].fault}"
        error = _error(source, cell, "vary", problem)
        raise RunError(str(error)) if tried[0].failed else error
    for column in search.columns:
        if all(math.isnan(trial.value(column)) for trial in valid):
            raise _error(
                source,
                cell,
                _key_of(cell, column),
                f"{column} is empty in all {count}, so it does not apply to this scenario. Run "
                "the scenario without its search, and choose a column that has a value.",
            )
    nearest = min(valid, key=lambda trial: trial.rank(search))
    missed = " and ".join(
        f"{column} = {nearest.value(column):.6g} (it must be {limit})"
        for column, limit in search.limits.items()
        if limit.excess(nearest.value(column))
    )
    raise _error(
        source,
        cell,
        "keep",
        f"none of the {count} met the limits. The nearest had {missed}, at "
        f"{in_words(search.named(nearest.request.values))}. Loosen a limit, widen search.vary, or "
        "raise search.trials.",
    )


def cautions(cell: Cell, tried: Sequence[Trial], row: Mapping[Any, Any]) -> Iterator[str]:
    """Warnings about a search's winner, whose row of the summary is `row`."""
    assert cell.search is not None
    row = with_empty_rates(row, cell)
    for column, limit in cell.search.limits.items():
        if limit.excess(value := float(row.get(column, math.nan))):
            yield (
                f"On fresh seeds the search's winner has {column} = {value:.6g}, which should be "
                f"{limit}. To be sure of the limit, tighten it or raise search.runs."
            )
    trials = [trial for trial in tried if trial.request.stage == SEARCH]
    objective = cell.search.objective
    if objective in _SWAMPED and row.get("divergence_rate", 0) > 0:
        yield (
            f"Runs diverge at the search's winner, so its {objective} says more of "
            f"plant.divergence_limit than of the harm. Search {_SWAMPED[objective]}_median or "
            "unsafe_share."
        )
    if cell.system.dynamics and objective in TIE_BREAKS:
        scores = [t.value(objective) for t in trials if t.is_eligible(cell.search)]
        best = (min if cell.search.sign > 0 else max)(scores)
        if (level := scores.count(best)) > 1:
            yield (
                f"{objective} is {best:g} in the best {level:,} of the search's trials, so among "
                f"those it went by {TIE_BREAKS[objective]}."
            )
    if failed := [trial for trial in trials if trial.failed]:
        yield (
            f"Runs failed in {len(failed):,} of the search's {len(trials):,} trials, which were "
            f"passed over, though the extreme may lie there. The first: {failed[0].fault}"
        )
