"""Warnings about finished runs whose numbers would mislead."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from cpssim.controllers.track import Track
from cpssim.estimators.posterior import scaling
from cpssim.estimators.robust import Robust
from cpssim.scenario.cautions import is_blinded
from cpssim.scenario.model import Cell, RefusedCell
from cpssim.scenario.system import System
from cpssim.studies.results.rows import DIVERGENCE

UNDETERMINED = (
    "the bits no longer determine θ: too few came from steps whose output was near the threshold, "
    "so endlessly many values of θ explain them. The standard error is then infinite, and the "
    "estimate is arbitrary. Run for longer, move the threshold, or look for an attacker who drops "
    "or blinds those steps."
)

_REASONS_GIVEN = 10
_CELLS_NAMED = 8
_SATURATED = 0.8  # the input's RMS over its limit; a sine that just fits has 0.71
ONE_RUN = "With one run there are no standard errors over runs. Raise runs to get them."


def after_running(system: System, runs: dict[str, np.ndarray]) -> Iterator[str]:
    count = len(runs["run"])
    if not count:
        return

    def some(affected: Any) -> str | None:
        hits = int(np.sum(affected))
        return None if not hits else "every run" if hits == count else f"{hits} of {count} runs"

    if count == 1:
        yield ONE_RUN
    if system.is_triggered and (which := some(np.isnan(runs["trigger_step"]))):
        yield f"In {which} the output never met the attacker's `when`, so that attack never began."
    below, silent = runs["measurements_below"], runs["measurements_received"] == 0
    one_sided = (system.steps > 1) & ((below == 0) | (below == runs["measurements"]))
    if system.dynamics:
        if not system.rules and (which := some(one_sided)):
            yield (
                f"In {which} no output ever crosses its threshold, so the bits say next to nothing "
                "about the state. Move sensor.threshold towards the output, or leave it out."
            )
        if which := some(runs["diverged"] == 1):
            yield (
                f"The state diverged in {which}. Such a run ends early, and its last steps swamp "
                "the mean error and cost, so read the medians and the shares. If it only reached "
                "a size that is normal for it, raise plant.divergence_limit."
            )
        return
    if which := some(runs["input_rms"] == 0):
        yield f"The input is zero throughout {which}, so θ cannot be identified. Excite the plant."
    if which := some(one_sided):
        yield (
            f"In {which} the output never crosses the threshold, so the bits say next to nothing "
            "about θ. Move sensor.threshold towards the output, or enlarge the input."
        )
    if which := some(silent):
        yield (
            f"Every measurement was dropped in {which}, so θ cannot be identified and the "
            "estimate is where it started."
        )
    probed = system.rates_source == "probes" and len(system.sensors) == 1
    if probed and (which := some(np.isnan(runs["p_hat"] + runs["q_hat"]) & ~silent)):
        yield f"In {which} the 0-probes or the 1-probes are missing, so q̂ or p̂ is left empty."
    foreseen = is_blinded(system.setup)  # and warned of before the runs
    blind = is_blind(*(runs[name] for name in ("p_hat", "q_hat", "p_hat_se", "q_hat_se")))
    if isinstance(system.estimator.example, Robust):  # to it, rates over the whole run mean little
        blind &= runs["theta_1_se"] > system.setup.theta_scale[0] / 2
    if probed and system.steps > 1 and not foreseen and 2 * np.sum(blind) > count:
        yield (
            f"In {some(blind)} the probes cannot tell p + q from 1, so θ cannot be identified. "
            "Either the attacker blinds the link, or it takes more steps."
        )
    errors = [runs[f"theta_{i + 1}_se"] for i in range(system.setup.size)]
    if which := some(np.isinf(errors).any(axis=0) & ~silent):
        yield f"In {which} {UNDETERMINED}"
    if system.setup.noise_fitted:
        vague = scaling.is_vague(runs["noise_std_hat"], runs["noise_std_hat_se"])
        if which := some(vague):
            yield f"In {which} the {scaling.NOT_IDENTIFIED}"
    if which := some(runs["diverged"] == 1):
        yield (
            f"Tracking diverged in {which}: the cost is above {DIVERGENCE:g} times the noise "
            "variance. The mean cost includes such runs; see the median and the worst."
        )
    controller = system.controller.example
    limit = controller.limit if isinstance(controller, Track) else None
    if limit and (which := some(runs["input_rms"] > _SATURATED * limit)):
        yield (
            f"The input stays near controller.limit ({limit:g}) in {which}. Either the reference "
            "needs a higher limit, or the loop is unstable."
        )


def about_redone(runs: int) -> list[str]:
    text = (
        f"Compiled code could not finish {runs:,} of the runs, so they were made again in Python: "
        "right, but slowly. Look in your class for a division by zero, or for an attribute whose "
        "type differs from run to run."
    )
    return [text] if runs else []


def is_blind(p: Any, q: Any, p_se: Any, q_se: Any) -> Any:
    """Whether 1 − p − q lies within two standard errors of 0."""
    return np.abs(1 - p - q) <= 2 * np.nan_to_num(np.hypot(p_se, q_se)) + 1e-12


def about_skipped(refused: Sequence[RefusedCell]) -> list[str]:
    """A warning for each reason, so that a slip of the pen cannot hide among the cells meant."""
    by_reason = defaultdict(list)
    for one in refused:
        by_reason[str(one.error())].append(one)
    lines = [
        f"Passed over cell {first.cell} ({first.place})"
        + (f" and {len(others):,} more for the same reason" if others else "")
        + f". {reason}"
        for reason, (first, *others) in by_reason.items()
    ]
    if len(lines) > _REASONS_GIVEN:
        lines[_REASONS_GIVEN:] = [
            f"Passed over {len(refused):,} cells in all. manifest.json lists them under skipped."
        ]
    return lines


def merged(cells: Sequence[Cell], warnings: Sequence[Sequence[str]]) -> list[str]:
    """Each cell's warnings as one list, which names the cells unless all of them are meant."""
    affected: dict[str, list[str]] = defaultdict(list)
    for cell, texts in zip(cells, warnings, strict=True):
        for text in dict.fromkeys(texts):
            affected[text].append(str(cell.index))
    lines = []
    for text, numbers in affected.items():
        named = ", ".join(numbers[:_CELLS_NAMED]) + (", …" if len(numbers) > _CELLS_NAMED else "")
        where = f"Cell{'s' if len(numbers) > 1 else ''} {named}: "
        lines.append(text if len(numbers) == len(cells) else where + text)
    return lines
