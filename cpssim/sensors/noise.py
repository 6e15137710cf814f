"""Noise: w_k = loc + scale_k · ξ_k, with ξ Gaussian or any continuous scipy.stats distribution."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from cpssim import limits
from cpssim.errors import SettingError, suggest
from cpssim.keys.settings import (
    Number,
    as_table,
    checked,
    fold,
    inside,
    key,
    parsed_by,
    read,
    written,
)
from cpssim.keys.signals import Constant, Signal, Varying, sample_steps
from cpssim.numerics.arrays import Floats
from cpssim.sensors.distribution import GAUSSIAN, TABLE_SIZE, cdf_and_pdf, tabulate

_GAUSSIAN_NAMES = ("gaussian", "normal", "norm")
_DRAWS_AT_ONCE = 4096
_NORMAL_QUARTILE_RANGE = 1.3489795003921634


@dataclass
class NoiseKeys:
    """`kind` is "gaussian", or a continuous distribution of scipy.stats with its shape keys."""

    std: Varying | None = key(None, "The standard deviation. Give this or `scale`.")
    scale: Varying | None = key(None, "The distribution's scale, as in scipy.stats. Default: 1.")
    loc: Number = key(0.0, "The distribution's location, as in scipy.stats.")


@dataclass(frozen=True)
class Standard:
    """The distribution of ξ. `spread` is its deviation, or that implied by its quartiles."""

    mean: float
    variance: float
    spread: float
    median: float
    frozen: Any = None
    table: Floats | None = None


@functools.lru_cache(maxsize=256)
def _standard(kind: str, shapes: tuple[tuple[str, float], ...]) -> Standard:
    if kind == "gaussian":
        return Standard(0.0, 1.0, 1.0, 0.0)
    frozen = _family(kind)(**dict(shapes))
    if np.isnan(frozen.support()[0]):
        given = ", ".join(f"{name} = {value:g}" for name, value in shapes)
        raise SettingError(shapes[0][0], f"{given} is outside the range of scipy.stats.{kind}.")
    with np.errstate(all="ignore"):
        mean, variance = map(float, frozen.stats("mv"))
        lower, median, upper = map(float, frozen.ppf([0.25, 0.5, 0.75]))
        table = tabulate(frozen)
    if not np.isfinite(table).all():
        raise SettingError("kind", f"scipy.stats.{kind} cannot be evaluated. Try milder shapes.")
    finite = math.isfinite(variance)
    spread = math.sqrt(variance) if finite else (upper - lower) / _NORMAL_QUARTILE_RANGE
    mean = mean if math.isfinite(mean) else median
    return Standard(mean, variance if finite else math.inf, spread, median, frozen, table)


def _family(kind: str) -> Any:
    from scipy import stats  # a slow import, which Gaussian noise does without

    families = {
        name: family
        for name, family in vars(stats).items()
        if isinstance(family, stats.rv_continuous)
    }
    if kind not in families:
        hint = suggest(kind, ["gaussian", *families])
        raise SettingError("kind", f"'{kind}' is no continuous distribution of scipy.stats. {hint}")
    return families[kind]


@dataclass(frozen=True)
class Noise:
    kind: str = "gaussian"
    size: Signal = Constant(value=1.0)  # noqa: RUF009 (it is immutable)
    size_key: str = "std"
    loc: float = 0.0
    shapes: tuple[tuple[str, float], ...] = ()

    @property
    def standard(self) -> Standard:
        return _standard(self.kind, self.shapes)

    @property
    def steady_scale(self) -> float | None:
        return None if self.size.steady is None else self.size.steady * self._scale_per_size

    @property
    def _scale_per_size(self) -> float:
        return 1 / self.standard.spread if self.size_key == "std" else 1.0

    def scales(self, steps: np.ndarray) -> Floats:
        """scale_k at each of `steps`."""
        return np.maximum(self.size.at(steps) * self._scale_per_size, 1 / limits.MAGNITUDE)

    def scale_table(self, steps: np.ndarray) -> Floats:
        """As `scales`, but a single value if the scale is steady."""
        return self.scales(steps[:1] if self.steady_scale else steps)

    def typical_scale(self, steps: int) -> float:
        """The root mean square of scale_k over a run."""
        return self.steady_scale or math.sqrt(np.mean(self.scales(sample_steps(steps)) ** 2))

    def deviation(self, steps: int) -> float:
        """The typical deviation over a run; from the quartiles where the variance is infinite."""
        return self.typical_scale(steps) * self.standard.spread

    def variance(self, steps: int) -> float:
        return self.typical_scale(steps) ** 2 * self.standard.variance

    def cdf(self, value: float, scale: float = math.nan) -> float:
        """P(w ≤ value) = F((value − loc)/scale). `scale` may be left out if it is steady."""
        return self._cdf_and_pdf(value, scale)[0]

    def pdf(self, value: float, scale: float = math.nan) -> float:
        """The density f((value − loc)/scale)/scale."""
        return self._cdf_and_pdf(value, scale)[1]

    def distribution(self, scale: float = math.nan) -> Any:
        """The distribution of w, as a frozen scipy.stats object."""
        family = _family("norm" if self.kind == "gaussian" else self.kind)
        return family(**dict(self.shapes), loc=self.loc, scale=self._scale_or_steady(scale))

    def _cdf_and_pdf(self, value: float, scale: float) -> tuple[float, float]:
        (tables, table, _), size = self._tabulated, self._scale_or_steady(scale)
        below, density = cdf_and_pdf(tables, table, float((value - self.loc) / size))
        return below, density / size

    def _scale_or_steady(self, scale: float) -> float:
        size = self._tabulated[2] if math.isnan(scale) else scale
        if not size > 0:
            raise ValueError("the noise needs a scale above 0: give reading.noise_scale")
        return size

    @functools.cached_property
    def _tabulated(self) -> tuple[Floats, int, float]:
        """The tables and the row for `cdf_and_pdf`, and the steady scale or NaN."""
        table, scale = self.standard.table, self.steady_scale or math.nan
        if table is None:
            return np.zeros((0, TABLE_SIZE)), GAUSSIAN, scale
        return table[None], 0, scale

    def sampler(self, rng: np.random.Generator) -> Callable[[int], Floats]:
        """A function that draws the next values of ξ, the same however they are asked for."""
        frozen = self.standard.frozen
        if frozen is None:
            return rng.standard_normal
        spare = np.empty(0)

        def draw(count: int) -> Floats:
            # Some distributions use the stream differently for each size, so the size is fixed.
            nonlocal spare
            batches = math.ceil((count - len(spare)) / _DRAWS_AT_ONCE)
            fresh = [frozen.rvs(_DRAWS_AT_ONCE, random_state=rng) for _ in range(batches)]
            drawn, spare = np.split(np.concatenate([spare, *fresh]), [count])
            return drawn

        return draw

    def to_table(self) -> dict[str, Any]:
        size = {self.size_key: written(self.size)}
        return {"kind": self.kind, **size, "loc": self.loc, **dict(self.shapes)}


def noise_table(value: Any) -> dict[str, Any]:
    """A bare kind stands for its table, as it does for a role."""
    return {"kind": value} if isinstance(value, str) else as_table(value)


def family_named(kind: Any) -> str:
    name = str(fold(kind)).replace("-", "_")
    return "gaussian" if name in _GAUSSIAN_NAMES else name


def read_noise(value: Any) -> Noise:
    table = noise_table(value)
    kind = family_named(table.get("kind", "gaussian"))
    if fold(table.get("std")) == "fitted":
        raise SettingError("std", "is the truth here, so give a number. estimator.noise fits it.")
    names = [] if kind == "gaussian" else (_family(kind).shapes or "").replace(",", " ").split()
    keys = read(NoiseKeys, table, also=("kind", *names))
    shapes = []
    for name in names:
        if name not in table:
            raise SettingError(name, f"is missing. scipy.stats.{kind} needs: {', '.join(names)}.")
        with inside(name):
            shapes.append((name, checked(Number, table[name])))
    if keys.std and keys.scale:
        raise SettingError("std", "and scale say the same thing. Keep one of them.")
    size_key = "std" if keys.std or (kind == "gaussian" and not keys.scale) else "scale"
    size = keys.std or keys.scale or Constant(value=1.0)
    if size.at(np.array([1]))[0] <= 0 or size.extremes()[0] < 0:
        raise SettingError(size_key, "must stay above 0. For next to no noise, give a small value.")
    noise = Noise(kind, size, size_key, keys.loc, tuple(shapes))
    if math.isinf(noise.standard.variance) and size_key == "std":
        raise SettingError("std", f"is not finite for this {kind} distribution. Give scale.")
    return noise


NoiseSetting = Annotated[Noise, parsed_by(read_noise), "a noise table"]
