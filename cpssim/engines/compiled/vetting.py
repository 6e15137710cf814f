"""Whether a system can run compiled, found out before any of its runs."""

from dataclasses import replace

import numba
import numpy as np

from cpssim.compiler.reach import is_ours
from cpssim.compiler.refusals import OR_ELSE, TRIAL_STEPS, Refusal, differing
from cpssim.engines.compiled import CompiledEngine
from cpssim.engines.events import run_events
from cpssim.engines.record import Outcome
from cpssim.errors import InputError, RunError
from cpssim.part import is_compiled
from cpssim.scenario.parts import Part
from cpssim.scenario.system import System, is_drawn_ahead


def parts_in_the_loop(system: System) -> list[Part]:
    attackers = [part for link in system.downlink.links for part in link.attackers]
    attackers = [part for part in attackers if not is_drawn_ahead(part)]
    centre = system.estimator, system.controller, *system.rules.values(), *system.detectors
    return [*attackers, system.plant, *centre]


def why_not_compiled(*systems: System) -> str | None:
    """What keeps some systems on the events engine, or None if nothing does."""
    classes = [type(part.example) for system in systems for part in parts_in_the_loop(system)]
    names = list(dict.fromkeys(cls.__name__ for cls in classes if not is_compiled(cls)))
    if not names:
        return None
    verb = "is" if len(names) == 1 else "are"
    return f"{' and '.join(names)} {verb} not decorated with @cpssim.compiled"


def vet(system: System) -> None:
    """Compile users' classes, and refuse those that cannot be, or that then give other numbers."""
    classes = [type(part.example) for part in parts_in_the_loop(system)]
    names = " or ".join(dict.fromkeys(cls.__name__ for cls in classes if not is_ours(cls)))
    if not names or numba.config.DISABLE_JIT:
        return
    trial = _shortened(system)
    marks = np.arange(1, trial.steps + 1)
    try:
        compiled = CompiledEngine(trial).attempt(0, marks, lambda steps: None)()
    except Refusal as refusal:
        raise refusal.as_error(names) from None
    except RunError:
        return  # the run itself will say so
    if compiled is None:
        return
    try:
        plain = run_events(trial, 0, marks, lambda steps: None)
    except RunError as error:
        unseen = f"Compiled code would pass over that. Mend it, {OR_ELSE}"
        raise InputError(f"{error} {unseen}") from error
    if step := _first_difference(compiled, plain):
        raise differing(names, f"from step {step}")


def _shortened(system: System) -> System:
    """Its first steps, with every attack begun by half way through them."""

    def early(part: Part) -> Part:
        start = min(part.shared.start, TRIAL_STEPS // 2)
        return replace(part, shared=replace(part.shared, start=start))

    downlink = system.downlink
    links = {one: replace(one, attackers=(*map(early, one.attackers),)) for one in downlink.links}
    sensors = [replace(one, route=(*(links[hop] for hop in one.route),)) for one in system.sensors]
    downlink = replace(downlink, sensors=tuple(sensors), links=tuple(links.values()))
    return replace(system, steps=min(system.steps, TRIAL_STEPS), downlink=downlink)


def _first_difference(one: Outcome, other: Outcome) -> int:
    """The first step at which two runs differ by more than rounding explains, or 0."""
    steps = [max(pair) for pair in zip(one.alarms, other.alarms, strict=True) if len({*pair}) > 1]
    for name in ("regressor", "sensors", "theta", "truth"):
        left, right = (getattr(run.record, name) for run in (one, other))
        scale = np.abs(right[np.isfinite(right)]).max(initial=0)
        close = np.isclose(left, right, rtol=1e-3, atol=1e-6 * scale, equal_nan=True)
        steps += (np.flatnonzero(~close.reshape(len(left), -1).all(axis=1))[:1] + 1).tolist()
    return min(steps, default=0)
