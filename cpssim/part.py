"""What the parts of a system are told: the setup before a run, and each reading during it."""

import functools
import math
import operator
import weakref
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, TypeVar

import numpy as np

from cpssim.compat.extended import Extended
from cpssim.compiler.jit import formula
from cpssim.keys.settings import keys_of, read, written
from cpssim.numerics.arrays import Floats
from cpssim.numerics.state_model import StateModel
from cpssim.sensors.threshold import Sensing, SensorModel, sensing_of

if TYPE_CHECKING:
    from cpssim.controllers.objective import Objective


@dataclass(frozen=True, eq=False)
class Setup:
    """What the designer of the system knows. It holds neither the true θ nor the seed.

    The regressor holds `order` lags of each of `inputs` inputs, one input after another and the
    newest lag first, and then a 1 if the plant has an `offset`.

    A part is given one in `prepare`, and need not make its own.

    Examples
    --------
    >>> class Curious(cpssim.attackers.Flip):
    ...     def prepare(self, setup):
    ...         super().prepare(setup)
    ...         print(setup.steps, setup.size, setup.sensors[0].threshold)
    >>> scenario = cpssim.load_scenario("quickstart").replace(attacker=Curious)
    >>> simulation = cpssim.Simulation(scenario)
    20000 2 1.0
    """

    steps: int
    """The number of steps in a run."""
    order: int
    """The number of lags of each input in the regressor."""
    inputs: int
    """The number of the plant's inputs."""
    offset: bool
    """Whether the last parameter of θ is a constant term."""
    sensors: tuple[SensorModel, ...]
    """Each has its first `threshold`, its `noise`, and the number of the `output` it measures."""
    regressor_scale: Floats
    """The typical size of each entry of the regressor."""
    noise_fitted: bool = False
    """Whether the noise's deviation is to be learnt. If so, `sensors` holds a first guess."""
    rates_fitted: bool = False
    """Whether a flip rate is to be learnt from the measurements alone."""
    model: StateModel | None = None
    """The plant's linear model, if its state is estimated. The regressor is then just u_k."""
    objective: "Objective | None" = None
    """With a `model`, the set point and the weights of the cost."""
    lateness: int = 0
    """With a `model`, the most steps by which a bit can lie behind the estimate."""

    @property
    def size(self) -> int:
        """The number of parameters in θ."""
        return self.order * self.inputs + self.offset

    @functools.cached_property
    def noise_deviation(self) -> float:
        return float(np.mean([sensor.noise.deviation(self.steps) for sensor in self.sensors]))

    @functools.cached_property
    def reach(self) -> float:
        return max(sensor.reach for sensor in self.sensors)

    @functools.cached_property
    def theta_scale(self) -> Floats:
        """(|C| + σ) / size of φ_i: the θ_i that would carry the output across the threshold."""
        return (self.reach + self.noise_deviation) / self.regressor_scale

    @functools.cached_property
    def sensing(self) -> Sensing:
        return sensing_of(self.sensors)


class _ReadingItems(NamedTuple):
    bit: int
    """0 or 1. A measurement is sent as 1 if the output is at or below the threshold."""
    probe: int | None
    """The value that was sent, if this is a probe; None for a measurement."""
    step: int
    """The step k to which the bit belongs, from 1."""
    regressor: Floats
    """φ_k. If the plant's state is estimated, it holds just the inputs of that step."""
    sensor: int
    """The number of the sensor that sent it, from 0."""
    noise_scale: float
    """The `scale` to pass to that sensor's ``noise.cdf`` and ``noise.pdf`` at this step."""


class Reading(Extended, _ReadingItems):
    """A bit that has reached the estimation centre, unmasked and paired with its step.

    A sensor of several levels gives one reading for each measurement, with the whole word, and one
    for each bit of a probe.

    Examples
    --------
    Detectors, estimators and sensors' rules are shown readings. Make one to try such a class.

    >>> reading = cpssim.Reading(1, None, 7, np.array([0.5, -1.0]), 0, 1.0, threshold=1.0)
    >>> reading.bit, reading.step, reading.probe is None
    (1, 7, True)
    """

    threshold: float = math.nan
    """The threshold C of its step. NaN stands for the sensor's own, if that never moves."""
    level: int = -1
    """The number of thresholds at or above the output, by the valid word that is nearest."""
    word: int = -1
    """The bits received, as a binary number. Under `prediction`, whether a packet came."""
    lost: int = 0
    """Likewise, which of the word's bits are missing."""
    place: int = 0
    """Of a probe's bit in its word, from 0, the most significant."""
    spacing: float = 1.0
    """The step's thresholds are `threshold` plus this times the sensor's `offsets`."""
    predicted: int = -1
    """Under the event trigger `prediction`, the bit that silence stands for; else −1."""

    def __new__(
        cls,
        bit: int,
        probe: int | None,
        step: int,
        regressor: Floats,
        sensor: int,
        noise_scale: float,
        threshold: float = math.nan,
        level: int = -1,
        word: int = -1,
        lost: int = 0,
        place: int = 0,
        spacing: float = 1.0,
        predicted: int = -1,
    ) -> "Reading":
        reading = tuple.__new__(cls, (bit, probe, step, regressor, sensor, noise_scale))
        reading.threshold, reading.level, reading.word = threshold, level, word
        if lost or place or spacing != 1 or predicted >= 0:  # else the class's values serve
            reading.lost, reading.place = lost, place
            reading.spacing, reading.predicted = spacing, predicted
        return reading


# By the part's identity, and not on the part, whose attributes its class may list, copy or pickle.
_streams: dict[int, Callable[[], np.random.Generator]] = {}


def offer_stream(part: "Role", stream: Callable[[], np.random.Generator]) -> None:
    if id(part) not in _streams:
        weakref.finalize(part, _streams.pop, id(part))
    _streams[id(part)] = stream


class _RandomStream:
    """The descriptor for `rng`, which is made at its first use. A class may set its own instead."""

    def __get__(self, part: Any, cls: type) -> np.random.Generator:
        if id(part) not in _streams:
            raise AttributeError(
                "self.rng belongs to a run, so __init__ and target cannot use it. Draw in prepare"
            )
        rng: np.random.Generator = vars(part).setdefault("rng", _streams[id(part)]())
        return rng


class Role:
    """A part of the system. Every run gets a fresh instance.

    It may define `metrics()`, which returns a dictionary of numbers at the end of a run.
    """

    rng = _RandomStream()
    """The part's own random stream in this run."""
    _cpssim_compiled: ClassVar[bool] = False

    def prepare(self, setup: Setup) -> None:
        """Called once before the run's first step.

        Parameters
        ----------
        setup : Setup
            What the designer of the system knows, such as the length of θ.

        Examples
        --------
        Every role has this method. Here an attacker picks its moment afresh for each run.

        >>> class Sudden(cpssim.Attacker):
        ...     def prepare(self, setup):
        ...         self.onset = self.rng.integers(setup.steps)
        ...     def tamper(self, message, rng):
        ...         return message.bit ^ (message.step > self.onset)
        >>> cpssim.check_part(Sudden)
        """


class BuiltIn(Role):
    """A kind that ships with cpssim: a dataclass whose fields are its keys."""

    def settle(self, setup: Setup) -> list[str]:
        """Fill the defaults and make the checks that depend on the scenario; return warnings."""
        return []

    def look_ahead(self, steps: range) -> None:
        """Called now and then, always in Python, with all the steps that it may meet until the
        next call. It is the place to tabulate what depends on the step alone.
        """


class PublicKind(BuiltIn):
    """A built-in kind that users may make, subclass or hold, and so must check its own keys."""

    def settle(self, setup: Setup) -> list[str]:
        kind = next(cls for cls in type(self).__mro__ if cls.__module__.startswith("cpssim."))
        given = {name: getattr(self, name) for name in keys_of(kind)}
        for name, default in getattr(self, "_defaults", {}).items():
            if given[name] is default:  # it suited the last setup
                given[name] = None
        checked: Any = read(kind, as_in_a_table(given))
        for name in given:
            setattr(self, name, getattr(checked, name))
        try:
            warnings = self._settle(setup)
        finally:
            self._defaults = {name: getattr(self, name) for name in given if given[name] is None}
        self._settled_for, self._settled = setup, {name: getattr(self, name) for name in given}
        return warnings

    def prepare(self, setup: Setup) -> None:
        if not self._is_settled(setup):
            self.settle(setup)

    def _is_settled(self, setup: Setup) -> bool:
        """Whether `settle` has seen this setup, and no key has been set since."""
        return getattr(self, "_settled_for", False) is setup and all(
            map(operator.is_, self._settled.values(), map(vars(self).get, self._settled))
        )

    def _settle(self, setup: Setup) -> list[str]:
        """Fill the defaults, and work out what all runs share. The keys are valid by now."""
        return []


def as_in_a_table(value: Any) -> Any:
    """A value given in Python, made of the plain types that a scenario's table holds."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [as_in_a_table(item) for item in value]
    value = written(value)
    if isinstance(value, Mapping):
        return {name: as_in_a_table(item) for name, item in value.items()}
    return value


RoleClass = TypeVar("RoleClass", bound=type[Role])


def compiled(cls: RoleClass) -> RoleClass:
    """Run this class of yours on the compiled engine. An insertion needs no decorator.

    The methods that run at each step must then keep to numbers and NumPy arrays, while
    ``__init__``, `prepare` and `metrics` stay Python. A subclass needs the decorator anew.

    Parameters
    ----------
    cls : type
        Your attacker, estimator, detector, controller, sensor or plant.

    Returns
    -------
    type
        The same class. It is compiled when a study first uses it.

    Examples
    --------
    >>> @cpssim.compiled
    ... class Inverter(cpssim.Attacker):
    ...     def tamper(self, message, rng):
    ...         return 1 - message.bit
    >>> scenario = cpssim.load_scenario("quickstart").replace(attacker=Inverter)
    >>> cpssim.run(scenario, steps=500, runs=2).summary.engine[0]
    'compiled'
    """
    cls._cpssim_compiled = True
    return cls


def is_compiled(cls: type) -> bool:
    """Whether this very class is decorated. A subclass may add any Python, so it must ask anew."""
    return bool(vars(cls).get("_cpssim_compiled"))


@formula
def row_in(table: Any, row: int) -> int:
    """Where a step's entry is in a table, which has a single one if they are all the same."""
    return row if len(table) > 1 else 0
