"""Two standard plants, with their nonlinear physics."""

import math
from dataclasses import dataclass
from typing import Annotated

from pydantic import Field

from cpssim.keys.settings import NonNegative, Positive, key, real
from cpssim.numerics.arrays import Floats
from cpssim.part import BuiltIn, compiled
from cpssim.plants.state import StatePlant

Four = tuple[float, float, float, float]
_Splits = Annotated[
    list[Annotated[float, real(gt=0, lt=1)]],
    Field(min_length=2, max_length=2),
    "two numbers above 0 and below 1",
]

_GRAVITY, _GRAVITY_IN_CM = 9.8, 981.0
# Of the tanks in Johansson (2000), in centimetres, seconds and volts.
_AREAS, _OUTLETS = (28.0, 32.0, 28.0, 32.0), (0.071, 0.057, 0.071, 0.057)
_PUMP_GAINS, _SENSOR_GAIN, _HEIGHT = (3.33, 3.35), 0.5, 20.0


@compiled
@dataclass
class Pendulum(StatePlant, BuiltIn):
    """An inverted pendulum on a cart. The input is a force; position and angle have a sensor each.

    The states are the position, its rate, the angle from upright, and its rate, in SI units. It is
    safe within 1 m and 0.35 rad.
    """

    cart_mass: Positive = key(0.5, "In kg.")
    bob_mass: Positive = key(0.2, "The pendulum's, in kg.")
    length: Positive = key(0.3, "From the pivot to the pendulum's centre of mass, in m.")
    inertia: NonNegative = key(0.006, "The pendulum's, about that centre, in kg·m².")
    friction: NonNegative = key(0.1, "The cart's, in N·s/m.")
    sample_time: Positive = key(0.005, "One step, in seconds.")

    def __post_init__(self) -> None:
        self.states, self.process_noise, self.noise_std = 4, [0.0, 1e-6, 0.0, 1e-6], 1e-3
        self.safe = [[-1.0, 1.0], [-math.inf, math.inf], [-0.35, 0.35], [-math.inf, math.inf]]
        self.state_names = "position (m)", "velocity (m/s)", "angle (rad)", "angular rate (rad/s)"

    def derivative(self, step: int, state: Floats, inputs: Floats) -> Four:
        """(M + m)ẍ − ml·φ̈·cos φ = u − bẋ − ml·φ̇²·sin φ; (I + ml²)φ̈ − ml·ẍ·cos φ = mgl·sin φ."""
        moment, sine = self.bob_mass * self.length, math.sin(state[2])
        mass, inertia = self.cart_mass + self.bob_mass, self.inertia + moment * self.length
        coupling = moment * math.cos(state[2])
        force = inputs[0] - self.friction * state[1] - moment * state[3] * state[3] * sine
        torque, determinant = moment * _GRAVITY * sine, mass * inertia - coupling * coupling
        return (
            state[1],
            (inertia * force + coupling * torque) / determinant,
            state[3],
            (coupling * force + mass * torque) / determinant,
        )

    def output(self, step: int, state: Floats, inputs: Floats) -> tuple[float, float]:  # type: ignore[override]
        return state[0], state[2]


@compiled
@dataclass
class FourTanks(StatePlant, BuiltIn):
    """Johansson's quadruple-tank process. It has two pumps, and a sensor in each lower tank.

    The states are the levels in cm, lower tanks first, and inputs and outputs are in volts. It is
    safe up to the tanks' height of 20 cm.
    """

    splits: _Splits = key(
        [0.7, 0.6],
        "The share of each pump's flow that goes to its lower tank. If they add up to less than 1, "
        "the plant is not minimum phase.",
    )
    voltage: Positive = key(3.0, "That of both pumps at the operating point.")
    sample_time: Positive = key(1.0, "One step, in seconds.")

    def __post_init__(self) -> None:
        self._first, self._second = self.splits
        one, two, three, four = self._inflows(self.voltage, self.voltage)
        flows = zip((one + three, two + four, three, four), _OUTLETS, strict=True)
        self.operating_state = [(flow / area) ** 2 / (2 * _GRAVITY_IN_CM) for flow, area in flows]
        self.operating_input = [self.voltage] * 2
        self.process_noise, self.noise_std = 9e-4, math.sqrt(1e-3)
        self.safe = [[-math.inf, _HEIGHT]] * 4
        self.state_names = [f"level {number} (cm)" for number in range(1, 5)]

    def _inflows(self, first: float, second: float) -> Four:
        """From the pumps, which cannot run backwards."""
        left, right = _PUMP_GAINS[0] * max(first, 0.0), _PUMP_GAINS[1] * max(second, 0.0)
        lower, other = self._first * left, self._second * right
        return lower, other, right - other, left - lower

    def derivative(self, step: int, state: Floats, inputs: Floats) -> Four:
        """area·ḣ = inflow − outlet·√(2gh). Tanks 3 and 4 drain into tanks 1 and 2."""
        one, two, three, four = self._inflows(inputs[0], inputs[1])
        third, fourth = _outflow(2, state[2]), _outflow(3, state[3])
        return (
            (one + third - _outflow(0, state[0])) / _AREAS[0],
            (two + fourth - _outflow(1, state[1])) / _AREAS[1],
            (three - third) / _AREAS[2],
            (four - fourth) / _AREAS[3],
        )

    def output(self, step: int, state: Floats, inputs: Floats) -> tuple[float, float]:  # type: ignore[override]
        return _SENSOR_GAIN * state[0], _SENSOR_GAIN * state[1]


def _outflow(tank: int, level: float) -> float:
    return _OUTLETS[tank] * math.sqrt(2 * _GRAVITY_IN_CM * max(level, 0.0))
