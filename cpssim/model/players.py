"""The players of external parts: what each may observe between two steps, and how it acts.

A program, an environment and a trained policy all play through these. They touch only arrays that
change in place, so a compiled run need not hand its objects back for them.
"""

import functools
import threading
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cpssim.attackers.external import RATES, ExternalAttacker
from cpssim.compiler.jit import kernel
from cpssim.controllers.external import ExternalController
from cpssim.model.draws import timetable
from cpssim.model.faults import USER_FAULTS, BadAnswer, blame
from cpssim.model.recorder import MEASUREMENTS
from cpssim.numerics.arrays import Flags, Floats, Integers

if TYPE_CHECKING:
    from cpssim.model.assembly import Model

LARGEST = 1e9
"""An observation's entries are clipped to this size."""
ROUNDING = 1e-6
"""An action may exceed a limit by this share of it, as in float32, and is then clipped."""
_SET_POINTS_AT_ONCE = 4096
_SCALES_IN_REACH = 3.0
_one_policy_at_a_time = threading.RLock()


class Policy(NamedTuple):
    """A function from observations to actions, and the terms on which it was trained."""

    fresh: Callable[[], Callable[[Any], Any]]
    every: int
    insider: bool
    observation_names: tuple[str, ...]

    def __deepcopy__(self, memo: Any) -> "Policy":
        """The copies of a part share it, and so are known to have one player."""
        return self


class Field(NamedTuple):
    """A stretch of an observation."""

    names: list[str]
    read: Callable[[int], Any]
    """Its values after a step."""
    origin: Any = 0.0
    """What they are measured from."""
    first: Any = None
    """Its values before step 1, if they cannot be read then."""


class Player:
    held: Floats
    """The action in force, in the parts' own units."""
    action_names: list[str]

    def __init__(self, model: "Model", policy: Policy | None) -> None:
        self._model, self._system, self.policy = model, model.parts.system, policy
        self.insider = bool(policy and policy.insider)
        """It must be set before the first observation."""

    def begin_turn(self) -> None:
        """The next observation tells of the bits from now on."""
        raise NotImplementedError

    def act(self, action: Any) -> None:
        """Take an action whose entries lie from −1 to 1. A bad one changes nothing."""
        try:
            given = np.array(action, ndmin=1)
        except ValueError:  # it is ragged
            given = np.zeros(0)
        fits = given.shape == (self.held.size,) and given.dtype.kind in "fiu"
        if not (fits and self._take(given.astype(float))):
            count = "one number" if self.held.size == 1 else f"{self.held.size} numbers"
            raise BadAnswer(f"must be {count} from −1 to 1, not {action!r:.100}")

    def _take(self, action: Floats) -> bool:
        raise NotImplementedError

    def observe(self, step: int) -> Any:
        if step:
            values = [read(step) for read in self._readers]
        else:
            values = [one.read(0) if one.first is None else one.first for one in self._fields]
        observation = np.empty(len(self._origins), np.float32)
        _measure(np.concatenate(values), self._origins, observation)
        return observation

    def play(self, step: int) -> int:
        """Let its policy act, if this is its turn. Returns the step after which its next is."""
        assert self.policy is not None
        if step % self.policy.every == 0:
            try:
                if step == 0:
                    self._check_layout(self.policy.observation_names)
                    self._decide = self.policy.fresh()
                with _one_policy_at_a_time:  # runs on several threads may share it
                    action = self._decide(self.observe(step))
                try:
                    self.act(action)
                except BadAnswer as error:
                    raise BadAnswer(f"its action {error}") from None
            except USER_FAULTS as error:
                raise blame(self.policy, self._model.parts.run, step + 1, error) from error
            self.begin_turn()
        return step + self.policy.every - step % self.policy.every

    def _check_layout(self, trained: tuple[str, ...]) -> None:
        if odd := sorted(set(trained) ^ set(self.observation_names)):
            raise BadAnswer(
                f"it was made for other observations than this scenario's, as only one has "
                f"{odd[0]}. Use a scenario with the same plant and sensors"
            )

    @property
    def observation_names(self) -> tuple[str, ...]:
        return tuple(name for field in self._fields for name in field.names)

    @functools.cached_property
    def _fields(self) -> list[Field]:
        steps = self._system.setup.steps
        progress = Field(["progress"], lambda step: (step / steps,))
        return [progress, *self._own_fields(), *(self._inside() if self.insider else ())]

    @functools.cached_property
    def _readers(self) -> list[Callable[[int], Any]]:
        return [field.read for field in self._fields]

    @functools.cached_property
    def _origins(self) -> Floats:
        return np.concatenate([np.zeros(len(one.names)) + one.origin for one in self._fields])

    def _own_fields(self) -> list[Field]:
        raise NotImplementedError

    def _inside(self) -> list[Field]:
        """What an insider reads at the plant."""
        system, node, plant = self._system, self._model.plant, self._model.parts.plant
        model, sensors = system.true_setup.model, range(len(system.sensors))
        history, mask = node.history, int(node.history.ring_mask)
        levels = [model.operating_output[one.output] if model else 0.0 for one in system.sensors]
        fields = [
            _past("output", lambda step: [node.output(i, step) for i in sensors], levels),
            _past("threshold", lambda step: history.thresholds[step & mask][: len(levels)], levels),
        ]
        if model:
            names = _numbered("state", system.states)
            fields.append(Field(names, lambda step: plant.state, model.operating_state))
        return fields

    def _inputs(self, history: Any, lead: int = 0) -> Field:
        """The latest regressor in a history, which is just u_k if the plant has a state."""
        setup, node, mask = self._system.true_setup, self._model.plant, int(history.ring_mask)
        return _past(
            "input" if setup.model else "regressor",
            lambda step: history.regressors[min(step + lead, node.last_step) & mask],
            setup.model.operating_input if setup.model else np.zeros(setup.size),
        )


class AttackPlayer(Player):
    """It holds some *streams*: each is one sensor's bits on one link."""

    def __init__(self, model: "Model", streams: list[tuple[ExternalAttacker, int, int]]) -> None:
        """A stream is its attacker, its sensor, and its row of the constraints or −1."""
        attackers, sensors, rows = zip(*streams, strict=True)
        super().__init__(model, attackers[0].policy)
        self.held = np.zeros((len(streams), len(RATES)))
        self._tallies = np.zeros((len(streams), 2, 2), np.int64)
        for attacker, held, tally in zip(attackers, self.held, self._tallies, strict=True):
            attacker.held, attacker.tally = held, tally
        self._rows = np.array(rows)
        self._masked = np.array([self._system.sensors[sensor].masked for sensor in sensors])
        self.action_names = self._by_stream(RATES)

    def _by_stream(self, names: tuple[str, ...]) -> list[str]:
        return [f"{name}_{stream + 1}" for stream in range(len(self.held)) for name in names]

    def begin_turn(self) -> None:
        self._tallies.fill(0)

    def _take(self, action: Floats) -> bool:
        return _store_rates(action, self._masked, self.held)

    def _own_fields(self) -> list[Field]:
        seen, constraints = np.empty(3 * len(self.held)), self._model.parts.constraints

        def read(step: int) -> Floats:
            _describe_streams(self._tallies, self._masked, self._rows, constraints, seen)
            return seen

        own = Field(self._by_stream(("bits", "half_bits", "budget_left")), read)
        return [own, self._inputs(self._model.plant.history)] if self.insider else [own]


class ControlPlayer(Player):
    """It sits at the centre."""

    def __init__(self, model: "Model", controller: ExternalController) -> None:
        super().__init__(model, controller.policy)
        system, self.held, self.limits = self._system, controller.held, controller.ranges
        self._lead = controller.lead = system.downlink.uplink_delay
        reach = _SCALES_IN_REACH * controller.input_scale
        reach = np.maximum(np.abs(controller.resting), 1.0) if system.dynamics else reach
        usual = controller.resting[:, None] + np.multiply.outer(reach, [-1, 1])
        self.ranges = np.where(np.isfinite(self.limits), self.limits, usual)
        """For each input, what the actions −1 and 1 stand for."""
        self.action_names = _numbered("input", len(self.held))
        delivered = model.recorder.record.delivered
        self._delivered = getattr(model.centre, "heard", delivered).reshape(delivered.shape)
        self._counted = np.zeros_like(self._delivered)
        estimator = model.parts.estimator
        first = estimator.state if system.dynamics else model.parts.estimate(1)  # type: ignore[attr-defined]
        self._first_estimate = np.array(first, float).ravel()
        self._first_point, self._points = 0, np.zeros((0, 0))

    def begin_turn(self) -> None:
        self._counted[:] = self._delivered

    def _take(self, action: Floats) -> bool:
        return _store_inputs(action, self.ranges, self.held)

    def _own_fields(self) -> list[Field]:
        system, centre, model = self._system, self._model.centre, self._system.true_setup.model
        heard, alarms = np.empty(2 * len(system.sensors) + 1), np.asarray(centre.alarms)

        def read(step: int) -> Floats:
            _describe_arrivals(self._delivered, self._counted, alarms, heard)
            return heard

        sensors = range(1, len(system.sensors) + 1)
        names = [f"{name}_{sensor}" for sensor in sensors for name in ("bits", "lost")]
        estimates = _numbered("estimate", len(system.estimands))
        wanted = _numbered("set_point", system.states) if model else ["reference"]
        origin = model.operating_state if model else 0.0
        return [
            Field(
                estimates,
                functools.partial(estimate_after, self._model),
                origin,
                self._first_estimate,
            ),
            Field(wanted, self._set_point, origin),
            self._inputs(centre.history, self._lead),
            Field([*names, "alarm"], read),
        ]

    def _set_point(self, step: int) -> Floats:
        """x* or y*, at the step whose input is chosen next."""
        system = self._system
        step = min(step + 1 + self._lead, system.steps)
        if not 0 <= step - self._first_point < len(self._points):
            count = min(_SET_POINTS_AT_ONCE, system.steps + 1 - step)
            if objective := system.setup.objective:
                points = objective.set_points(range(step, step + count))[:, : system.states]
            else:
                points = timetable(system, step, count).target[:, None]
            self._first_point, self._points = step, np.broadcast_to(points, (count, len(points.T)))
        return self._points[step - self._first_point]  # type: ignore[no-any-return]


def estimate_after(model: "Model", step: int) -> Floats:
    """θ̂ after a step from 1 on, or the x̂ from which the next input is chosen."""
    system, history = model.parts.system, model.centre.history
    if not system.dynamics:
        return model.recorder.source.estimate(step)  # type: ignore[no-any-return]
    step = min(step + 1 + system.downlink.uplink_delay, model.plant.last_step)
    return history.states[step & int(history.ring_mask)]  # type: ignore[no-any-return]


def players_of(model: "Model") -> list[Player]:
    """The external attackers that have the same policy, or none, have one player."""
    parts, streams, row = model.parts, dict[int, list[Any]](), 0
    for sensor, route in enumerate(parts.routes):
        for tap in route.taps:
            if isinstance(tap.attacker, ExternalAttacker):
                stream = tap.attacker, sensor, row if tap.constraint else -1
                streams.setdefault(id(tap.attacker.policy), []).append(stream)
            row += bool(tap.constraint)
    players: list[Player] = [AttackPlayer(model, group) for group in streams.values()]
    if isinstance(parts.controller, ExternalController):
        players.append(ControlPlayer(model, parts.controller))
    return players


def _numbered(name: str, count: int) -> list[str]:
    return [f"{name}_{number + 1}" for number in range(count)]


def _past(name: str, read: Callable[[int], Any], origin: Any) -> Field:
    """A field that tells of the last step, and so is 0 before the first."""
    return Field(_numbered(name, len(origin)), read, origin, origin)


@kernel
def _measure(values: Floats, origins: Floats, observation: Any) -> None:
    """What is not a number becomes 0."""
    for i in range(len(observation)):
        value = values[i] - origins[i]
        observation[i] = min(max(value, -LARGEST), LARGEST) if value == value else 0.0


@kernel
def _is_action(action: Floats) -> bool:
    valid = True
    for value in action:
        valid &= abs(value) <= 1 + ROUNDING
    return valid


@kernel
def _store_inputs(action: Floats, ranges: Floats, held: Floats) -> bool:
    """u = (low + high)/2 + a·(high − low)/2."""
    valid = _is_action(action)
    for i in range(len(held) if valid else 0):
        low, high = ranges[i, 0], ranges[i, 1]
        held[i] = min(max((low + high) / 2 + action[i] * (high - low) / 2, low), high)
    return valid


@kernel
def _store_rates(action: Floats, masked: Flags, held: Floats) -> bool:
    """A probability is max(a, 0).

    Under a mask p and q both become their mean. That has the same effect on the centre, and the
    budget that is left then says nothing of the masked bits.
    """
    valid = _is_action(action)
    for stream in range(len(held) if valid else 0):
        rates = held[stream]
        for i in range(6):
            rates[i] = min(max(action[6 * stream + i], 0.0), 1.0)
        for first in range(0, 6 * masked[stream], 3):
            rates[first] = rates[first + 1] = (rates[first] + rates[first + 1]) / 2
    return valid


@kernel
def _describe_streams(
    tallies: Integers, masked: Flags, rows: Integers, constraints: Any, seen: Floats
) -> None:
    """(ones − zeros)/bits in each kind of slot, and 1 − spent/(budget·seen).

    Masked bits are left out: they tell nothing of the plant, but something of the key.
    """
    for stream in range(len(rows)):
        for half in range(2):
            zeros, ones = tallies[stream, half, 0], tallies[stream, half, 1]
            seen[3 * stream + half] = (
                0.0 if masked[stream] else (ones - zeros) / max(ones + zeros, 1)
            )
        left = 1.0
        if rows[stream] >= 0 and constraints[rows[stream]]["spent"]:
            account = constraints[rows[stream]]
            left -= account["spent"] / (account["budget"] * account["seen"])
        seen[3 * stream + 2] = left


@kernel
def _describe_arrivals(
    delivered: Integers, counted: Integers, alarms: Integers, heard: Floats
) -> None:
    """Of each sensor's new measurements, (ones − zeros)/due and lost/due; then any alarm."""
    for sensor in range(len(delivered)):
        now, then = delivered[sensor, MEASUREMENTS], counted[sensor, MEASUREMENTS]
        zeros = now[0, 0] + now[1, 0] - then[0, 0] - then[1, 0]
        ones = now[0, 1] + now[1, 1] - then[0, 1] - then[1, 1]
        lost = now[0, 2] + now[1, 2] - then[0, 2] - then[1, 2]
        due = max(zeros + ones + lost, 1)
        heard[2 * sensor], heard[2 * sensor + 1] = (ones - zeros) / due, lost / due
    heard[-1] = 0.0
    for step in alarms:
        heard[-1] = 1.0 if step else heard[-1]
