"""The roles that a scenario fills, the keys that all kinds of a role share, and its top keys."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Any, ClassVar, Literal

from cpssim import attackers, controllers, detectors, estimators, insertion, limits, plants
from cpssim.attackers.constraints import Trigger
from cpssim.controllers.external import ExternalController
from cpssim.errors import SettingError
from cpssim.keys.matrices import Box, Square, Vector
from cpssim.keys.settings import (
    ANY_CASE,
    REQUIRED,
    Count,
    Number,
    Numbers,
    Positive,
    Probability,
    Text,
    fold,
    key,
    parsed_by,
    read,
    whole,
)
from cpssim.keys.signals import Signal, Varyings, read_signal
from cpssim.part import BuiltIn
from cpssim.plants.coefficients import Rows
from cpssim.plants.linear import LinearWithState
from cpssim.plants.linear_keys import Time
from cpssim.plants.objects import is_system, keys_of_system
from cpssim.scenario.labels import Labels
from cpssim.sensors import kinds as sensors
from cpssim.sensors.assumption import AssumptionSetting
from cpssim.sensors.base import Sensor
from cpssim.sensors.noise import Noise, NoiseSetting
from cpssim.sensors.predicted import Predicted

FORMAT = 1
TABLES = (
    *("plant", "sensor", "attacker", "insertion", "network"),
    *("estimator", "controller", "detectors", "sweep", "search"),
)
Runs = Annotated[int, whole(1, limits.RUNS), f"a whole number from 1 to {limits.RUNS:,}"]
Order = Annotated[int, whole(1, limits.PARAMETERS), f"a whole number from 1 to {limits.PARAMETERS}"]
_When = Annotated[
    Trigger, parsed_by(lambda table: read(Trigger, table)), "{ above = … }, { below = … } or both"
]


@dataclass
class QuantileKeys:
    quantile: Probability = key(REQUIRED, "The share of the recorded outputs at or below it.")


def read_threshold(value: Any) -> Signal | QuantileKeys:
    if isinstance(value, Mapping) and not value.keys() & {"kind", "value"}:
        if "quantile" not in value and value.keys() & {"amplitude", "period", "start", "stop"}:
            raise SettingError("kind", 'is missing. A signal needs one, such as kind = "sine".')
        return read(QuantileKeys, value)
    return QuantileKeys(0.5) if fold(value) == "median" else read_signal(value)


Threshold = Annotated[
    Signal | QuantileKeys,
    parsed_by(read_threshold),
    'a number or a signal; with a recorded plant also "median" or { quantile = … }',
]


@dataclass
class StudyKeys:
    format: Annotated[
        int, whole(FORMAT, FORMAT), f"{FORMAT} (a later format needs a later cpssim)"
    ] = key(FORMAT, "The version of the scenario format.")
    title: Text | None = key(None, "A line that says what the scenario is.")
    steps: Count = key(20_000, "The length of a run. A recorded plant's default is its log's.")
    runs: Runs = key(50, "Independent runs of each cell.")
    seed: Annotated[int, whole(0, 2**128), "a whole number, 0 or more"] = key(
        1, "The seed of every random stream."
    )
    labels: Labels | None = key(
        None,
        "What figures and tables [show for a key, a column or a value](figures.md#labels).",
    )


@dataclass
class SharedKeys:
    later: ClassVar[tuple[str, ...]] = ()
    """Keys added after the first release. A user's class with **kwargs still receives them, since
    it may have used those names already, and they are written out only when set."""
    contested: ClassVar[tuple[str, ...]] = ()
    """The `later` keys that change a run. If a class with **kwargs takes one, only it gets it."""

    label: Text | None = key(None, "A name for tables and figures.")


@dataclass
class PlantKeys(SharedKeys):
    noise: NoiseSetting = key(Noise(), "The noise w on the output.")


@dataclass
class SensorKeys(SharedKeys):
    threshold: Threshold | None = key(
        None,
        'C. The sensor sends 1 if y ≤ C, else 0. For any kind but "fixed" it is a number, the '
        "first value. Default: 0, or a recorded output's median.",
    )


@dataclass
class AttackerKeys(SharedKeys):
    later = contested = ("budget", "when")

    start: Count = key(
        1,
        "The first step of the attack. Under `covert` it also reaches one bit of the step before.",
    )
    stop: Count | None = key(
        None, "Its last step, of which it reaches one bit under `covert`. Default: it never stops."
    )
    budget: Probability | None = key(
        None, "The largest share of the bits so far that it may have flipped or dropped."
    )
    when: _When | None = key(None, "It acts only while the latest output is so. Default: always.")

    @property
    def constrained(self) -> bool:
        return self.when is not None or self.budget not in (None, 1)

    def __post_init__(self) -> None:
        if self.stop is not None and self.stop < self.start:
            raise SettingError("stop", f"comes before start, which is {self.start}. Swap them.")


@dataclass
class EstimatorKeys(SharedKeys):
    later: ClassVar[tuple[str, ...]] = ("rates", "noise")
    contested = ("noise",)

    order: Order | None = key(None, "The number of lags of each input. Default: the plant's.")
    noise: AssumptionSetting | None = key(
        None, "The noise that the centre believes in. What is left out is as in the true noise."
    )


@dataclass
class OwnEstimatorKeys(EstimatorKeys):
    rates: Annotated[Literal["known"], ANY_CASE, '"known" for a class of your own'] | None = key(
        None, "Whether it is told the attacker's rates."
    )


@dataclass
class DetectorKeys(SharedKeys):
    later = ("onset",)

    onset: Count | None = key(
        None, "The first step at which an alarm is a detection. Default: from the attack."
    )


@dataclass
class ControllerKeys(SharedKeys):
    past_inputs: Numbers | Annotated[Literal["random"], ANY_CASE, '"random"'] | None = key(
        None, "u₀, u₋₁, …, or Gaussian draws of the input's size. Default: zero."
    )
    safe_input: Number | None = key(
        None, "The input from the first alarm on. Default: alarms change nothing."
    )


@dataclass
class StatePlantKeys(PlantKeys):
    process_noise: Square | None = key(
        None, "The covariance of the noise that is added to the state in each step. Default: zero."
    )
    initial: Vector | None = key(None, "The state at step 1. Default: the operating point.")
    safe: Box | None = key(None, "The safe set, with a range for each state. Default: everything.")
    divergence_limit: Positive | None = key(
        None,
        "A run ends when the state would be this far from the operating point. Default: 1,000 "
        "times its largest normal size, and at least 100,000 deviations of the process noise.",
    )
    operating_state: Vector | None = key(
        None, "Where the centre's model is the plant's linearisation. Default: zero."
    )
    operating_input: Vector | None = key(None, "The input at that point. Default: zero.")
    state_names: Annotated[list[Text], "a list of names in quotes"] | None = key(
        None, "For the figures."
    )


@dataclass
class ModelKeys:
    """`estimator.model`, or a linear system object. What is left out is as in the plant's
    linearisation. States, inputs and outputs are measured from the operating point.
    """

    a: Rows | None = key(None, "A, by rows.")
    b: Rows | None = key(None, "B.")
    c: Rows | None = key(None, "C.")
    d: Rows | None = key(None, "D.")
    process_noise: Square | None = key(None, "Its covariance in each step.")
    time: Time | None = key(None, "That of A and B. Default: the one in which the plant is given.")
    sample_time: Positive | None = key(
        None, "One step, if they are continuous. Default: the plant's."
    )


def _read_model(given: Any) -> ModelKeys:
    return read(ModelKeys, keys_of_system(given, True) if is_system(given) else given)


@dataclass
class StateEstimatorKeys(OwnEstimatorKeys):
    later = ("order", "rates", "noise", "model")

    model: Annotated[ModelKeys, parsed_by(_read_model), "a table of matrices"] | None = key(
        None, "What the centre believes of the plant. Default: its linearisation."
    )


@dataclass
class StateControllerKeys(ControllerKeys):
    later = ("past_inputs",)

    safe_input: Vector | None = key(  # type: ignore[assignment]
        None, "The inputs from the first alarm on, or one for all. Default: alarms change nothing."
    )
    reference: Varyings | None = key(
        None, "The wanted outputs, or else the wanted states. Default: the operating point."
    )
    state_weight: Square = key(1.0, "Q in the cost xᵀQx + uᵀRu, taken from the set point.")
    input_weight: Square = key(1.0, "R in that cost.")


@dataclass(frozen=True)
class RoleKinds:
    group: str
    """The entry-point group is `cpssim.<group>`."""
    base: type
    method: str
    """What a user's class must define."""
    kinds: Mapping[str, type]
    default: str
    shared: type = SharedKeys
    shared_by_own: type | None = None
    """In the place of `shared`, for a class that is no subclass of a built-in kind."""

    def keys_for(self, cls: type) -> type:
        return self.shared if issubclass(cls, BuiltIn) else self.shared_by_own or self.shared


PLANT = RoleKinds("plants", plants.Plant, "output", plants.KINDS, plants.DEFAULT, PlantKeys)
SENSOR = RoleKinds("sensors", Sensor, "next_threshold", sensors.KINDS, sensors.DEFAULT, SensorKeys)
ATTACKER = RoleKinds(
    "attackers", attackers.Attacker, "tamper", attackers.KINDS, attackers.DEFAULT, AttackerKeys
)
INSERTION = RoleKinds(
    "insertions", insertion.Insertion, "probes", insertion.KINDS, insertion.DEFAULT
)
ESTIMATOR = RoleKinds(
    "estimators",
    estimators.Estimator,
    "update",
    estimators.KINDS,
    estimators.DEFAULT,
    EstimatorKeys,
    OwnEstimatorKeys,
)
CONTROLLER = RoleKinds(
    "controllers",
    controllers.Controller,
    "control",
    controllers.KINDS,
    controllers.DEFAULT,
    ControllerKeys,
)
DETECTOR = RoleKinds(
    "detectors", detectors.Detector, "alarm", detectors.KINDS, detectors.DEFAULT, DetectorKeys
)

ROLES = {
    "plant": PLANT,
    "sensor": SENSOR,
    "attacker": ATTACKER,
    "insertion": INSERTION,
    "estimator": ESTIMATOR,
    "controller": CONTROLLER,
    "detectors": DETECTOR,
}

STATE_ROLES = {
    "plant": replace(
        PLANT, kinds=plants.KINDS | {"linear": LinearWithState}, shared=StatePlantKeys
    ),
    "sensor": replace(SENSOR, kinds=sensors.KINDS | {"adaptive": Predicted}, default="adaptive"),
    "estimator": replace(
        ESTIMATOR, default="filter", shared=StateEstimatorKeys, shared_by_own=None
    ),
    "controller": replace(
        CONTROLLER,
        kinds=controllers.KINDS | {"external": ExternalController},
        default="lqr",
        shared=StateControllerKeys,
    ),
    "detectors": replace(DETECTOR, default="residual"),
}
"""The roles that differ where the centre estimates a state."""
