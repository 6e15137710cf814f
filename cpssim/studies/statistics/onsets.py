"""The step from which each detector has something to find. An alarm before it is false.

The built-in detectors are meant to stay silent while all bits are flipped alike at constant
rates, so such an attack gives them no onset, unless it blinds. For a user's detector any attack
counts.
"""

import functools
import math
from typing import Any

from cpssim.attackers.base import compose_rates, is_steady, unmasked_rates
from cpssim.attackers.schedule import Schedule
from cpssim.keys.signals import Ramp, Signal, Step
from cpssim.scenario.parts import Part
from cpssim.scenario.system import Sensor, System

_UNTOUCHED = 0.0, 0.0


def described_detectors(system: System) -> list[dict[str, Any]]:
    """Each detector's name, stated level and onset, for the manifest."""
    described = []
    for detector in system.detectors:
        onset = min(_onset(detector, sensor) for sensor in system.sensors)
        described.append(
            {
                "name": detector.shared.label or detector.kind.rpartition(":")[2],
                "false_alarm": detector.example.false_alarm if detector.built_in else None,
                "onset": onset if onset <= system.steps else None,
            }
        )
    return described


def _onset(detector: Part, sensor: Sensor) -> float:
    if not detector.built_in:
        return min((attacker.shared.start for attacker in sensor.attackers), default=math.inf)
    openings = [_opening(attacker) for attacker in sensor.attackers]
    rates = functools.reduce(compose_rates, (rates for rates, _ in openings), _UNTOUCHED)
    if not detector.example.tolerates(*(unmasked_rates(*rates) if sensor.masked else rates)):
        return 1
    return min((end for _, end in openings), default=math.inf)


def _opening(attacker: Part) -> tuple[tuple[float, float], float]:
    """The rates at which an attacker first flips all bits alike, and the step that ends that."""
    kind, window = attacker.example, attacker.shared
    if window.start > 1:
        return _UNTOUCHED, window.start
    end = (window.stop or math.inf) + 1
    if is_steady(kind):
        p, q, _ = kind.steady_rates()
        return (p, q), end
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
