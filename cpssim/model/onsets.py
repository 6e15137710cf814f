"""The step from which each detector has something to find. An alarm before it is false.

The built-in detectors are meant to stay silent while all bits are flipped alike at constant
rates, so such an attack gives them no onset, unless it blinds. That of `loss` is the first step
at which an attacker may drop a bit. A user's detector is counted from the attack's first change
after step 1, or from step 1 if it never changes. An attacker that the plant sets off is left
out here: its onset is each run's `trigger_step`.
"""

import contextlib
import functools
import math
import weakref
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from cpssim.attackers.base import RateAttacker, compose_rates, is_steady, unmasked_rates
from cpssim.attackers.burst import Burst
from cpssim.attackers.delay import Delay
from cpssim.attackers.external import ExternalAttacker
from cpssim.attackers.inject import Inject
from cpssim.attackers.probe_aware import ProbeAware
from cpssim.attackers.schedule import Schedule
from cpssim.detectors.base import StatisticDetector
from cpssim.detectors.consistency import Consistency
from cpssim.detectors.loss import Loss
from cpssim.detectors.residual import Residual
from cpssim.errors import RunError
from cpssim.keys.signals import Ramp, Signal, Step
from cpssim.model.route_draws import RouteDraws
from cpssim.scenario.parts import Part
from cpssim.scenario.system import (
    Link,
    SensorNode,
    System,
    has_rates,
    is_drawn_ahead,
    steady_rates_of,
)

_BLOCK = 1 << 15
_RUNS_COMPARED = 3
_UNTOUCHED = 0.0, 0.0
_roc_onsets = weakref.WeakKeyDictionary[System, dict[int, tuple[float, bool]]]()


def described_detectors(system: System) -> list[dict[str, Any]]:
    """Each detector's name, stated level and onset, and why it has no ROC curve: the manifest's."""
    return [
        {
            "name": detector.shared.label or detector.kind.rpartition(":")[2],
            "false_alarm": detector.example.false_alarm if detector.built_in else None,
            "onset": onset if onset <= system.steps else None,
            "no_roc_because": _why_no_roc(system, detector, onset, or_trigger),
        }
        | ({"or_trigger": True} if or_trigger else {})
        for detector, onset, or_trigger in _onsets(system, system.detectors)
    ]


def roc_onsets(system: System) -> dict[int, tuple[float, bool]]:
    """By number, each detector with a ROC curve: its onset, and whether a trigger is one too."""
    if not system.detectors:
        return {}
    if system not in _roc_onsets:  # every run asks
        numbered = enumerate(system.detectors)
        keeping = {n: one for n, one in numbered if isinstance(one.example, StatisticDetector)}
        found = zip(keeping, _onsets(system, keeping.values()), strict=True)
        _roc_onsets[system] = {n: one[1:] for n, one in found if not _why_no_roc(system, *one)}
    return _roc_onsets[system]


def _onsets(system: System, detectors: Iterable[Part]) -> Iterator[tuple[Part, float, bool]]:
    """Each detector, its onset or infinity, and whether a trigger may bring that forward."""
    of_own = functools.cache(lambda: _first_change(system))
    for detector in detectors:
        if detector.shared.onset or not detector.built_in:
            onset = detector.shared.onset or of_own()
        else:
            onset = min(_onset(detector, sensor) for sensor in system.sensors)
        or_trigger = system.is_triggered and not detector.shared.onset
        yield detector, onset if onset <= system.steps else math.inf, or_trigger


def _why_no_roc(system: System, detector: Part, onset: float, or_trigger: bool) -> str | None:
    if not isinstance(detector.example, StatisticDetector):
        if detector.built_in:
            return 'it keeps no statistic. Use a kind that does, such as "change"'
        return (
            "only the `statistic` of a cpssim.StatisticDetector is read. Derive it from that "
            "class, and set self.statistic in alarm"
        )
    if system.controller.shared.safe_input is not None:
        return (
            "safe_input lets alarms act, so another threshold would give another run. Remove "
            "safe_input, or sweep the detector's limit"
        )
    if onset == 1:
        return "its onset is step 1, which leaves no steps for false alarms. Start the attack later"
    if onset == math.inf and not or_trigger:
        return (
            "it has no onset: no attack gives it anything to find. Add one that starts during the "
            "run, or set the detector's onset"
        )
    return None


def _first_change(system: System) -> float:
    steps = {
        step
        for number, sensor in enumerate(system.sensors)
        for place, attacker in enumerate(sensor.attackers)
        if not attacker.shared.when
        for step in _changes(system, number, place)
        if step <= system.steps
    }
    return min(steps - {1} or (set() if system.is_triggered else steps), default=math.inf)


def _changes(system: System, sensor: int, place: int) -> tuple[float, ...]:
    """The first steps at which an attacker's behaviour changes, with 1 if it acts from the start.

    For one that decides bit by bit, or whose rates change at random, only the window is known.
    """
    attacker = system.sensors[sensor].attackers[place]
    kind, window = attacker.example, attacker.shared
    if is_steady(kind):
        if not any(kind.steady_rates()):
            return ()
    elif has_rates(attacker) and type(kind) not in (Burst, ProbeAware):
        with contextlib.suppress(RunError):  # the runs themselves will say so
            runs = range(1 if attacker.built_in else _RUNS_COMPARED)
            found = {tuple(_rate_changes(system, run, sensor, place)) for run in runs}
            if len(found) == 1:
                return found.pop()
    return window.start, (window.stop or math.inf) + 1


def _rate_changes(system: System, run: int, sensor: int, place: int) -> Iterator[int]:
    """1 if its first rates are not 0, and then the first step whose rates are not the last's."""
    route, earlier = RouteDraws(system, run, sensor), None
    tap = route.taps[place]
    bits = 2 * route.width  # of a step, which it may treat differently
    for first in range(1, system.steps + 1, _BLOCK):
        _, slots = route.probes_and_slots(np.arange(first, min(first + _BLOCK, system.steps + 1)))
        rates = np.array([np.broadcast_to(one, len(slots)) for one in tap.probabilities(slots)])
        if earlier is None:
            earlier = rates[:, :bits]
            yield from [1] * bool(earlier[:, slots.step[:bits] == 1].any())
        changed = (rates != np.hstack([earlier, rates[:, :-bits]])).any(axis=0)
        if changed.any():
            yield int(slots.step[changed.argmax()])
            return
        earlier = rates[:, -bits:]


def _onset(detector: Part, sensor: SensorNode) -> float:
    if type(detector.example) is Loss:
        starts = (one.shared.start for one in sensor.attackers if _may_drop(one))
        return min(starts, default=math.inf)
    openings = [_opening(attacker) for attacker in sensor.attackers if not attacker.shared.when]
    rates = functools.reduce(compose_rates, (rates for rates, _ in openings), _UNTOUCHED)
    tests_bits = isinstance(detector.example, Residual | Consistency)
    if sensor.event_trigger == "prediction":
        rates = _lost_and_injected(sensor)
    elif sensor.event_trigger and tests_bits and any((*rates, *_lost_and_injected(sensor))):
        return 1  # under `difference` an error stands, whatever the probes show
    if not detector.example.tolerates(*(unmasked_rates(*rates) if sensor.masked else rates)):
        return 1
    return min((end for _, end in openings), default=math.inf)


def _lost_and_injected(sensor: SensorNode) -> tuple[float, float]:
    """The attackers' steady rates at step 1, which under `prediction` are p and q."""
    steady = (one for one in sensor.attackers if steady_rates_of((Link("", "", (one,)),), 1, True))
    rates = steady_rates_of((Link("", "", tuple(steady)),), 1, True)
    return (rates.p, rates.q) if rates else _UNTOUCHED


def _may_drop(attacker: Part) -> bool:
    if attacker.shared.when:
        return False
    kind = attacker.example
    if is_steady(kind):
        return bool(kind.steady_rates().drop)
    if is_drawn_ahead(attacker):
        return type(kind).drop_rate is not RateAttacker.drop_rate
    return isinstance(kind, Delay | ExternalAttacker) or not attacker.built_in


def _opening(attacker: Part) -> tuple[tuple[float, float], float]:
    """The rates at which an attacker first flips all bits alike, and the step that ends that."""
    kind, window = attacker.example, attacker.shared
    if window.start > 1 or window.constrained:
        return _UNTOUCHED, window.start
    end = (window.stop or math.inf) + 1
    if is_steady(kind):
        p, q, _ = kind.steady_rates()
        return (p, q), end
    if type(kind) is Inject:
        return _UNTOUCHED, end
    if type(kind) is Schedule:
        (p, p_moves), (q, q_moves) = _level_until(kind.p), _level_until(kind.q)
        return (p, q), min(end, p_moves, q_moves)
    return _UNTOUCHED, 1


def _level_until(signal: Signal) -> tuple[float, float]:
    if signal.steady is not None:
        return signal.steady, math.inf
    if isinstance(signal, Step):
        return signal.before, signal.start + isinstance(signal, Ramp)
    return 0.0, 1
