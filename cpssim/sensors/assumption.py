"""The noise that the estimation centre believes in."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any

from cpssim.errors import SettingError
from cpssim.keys.settings import fold, inside, parsed_by, wrong
from cpssim.keys.signals import Constant
from cpssim.sensors.noise import Noise, family_named, noise_table, read_noise

FITTED = "fitted"
_WORDS = 'a noise table, whose std may be "fitted"'


@dataclass(frozen=True)
class Assumption:
    """The keys of `estimator.noise`. What they leave out is as in each sensor's true noise."""

    table: Mapping[str, Any]

    @property
    def fitted(self) -> bool:
        return bool(fold(self.table.get("std")) == FITTED)

    def to_table(self) -> dict[str, Any]:
        return dict(self.table)

    def in_place_of(self, true: Noise, steps: int) -> Noise:
        """Within a family the location is kept, and across families the mean.

        A fitted deviation is still the true one here, and is for the caller to replace.
        """
        table = {k: v for k, v in self.table.items() if not (k == "std" and self.fitted)}
        alike = family_named(table.get("kind", true.kind)) == true.kind
        if alike:
            table = {"kind": true.kind, **dict(true.shapes), "loc": true.loc} | table
        if table.keys() & {"std", "scale"}:
            noise = read_noise(table)
        else:
            noise = self._as_wide_as(true, read_noise(table | {"scale": 1.0}), steps)
        if "loc" in table:
            return noise
        true_mean, mean = (one.standard.mean * one.typical_scale(steps) for one in (true, noise))
        return dataclasses.replace(noise, loc=true.loc + true_mean - mean)

    def _as_wide_as(self, true: Noise, noise: Noise, steps: int) -> Noise:
        if true.size_key == "std" or noise.standard is true.standard:
            return dataclasses.replace(noise, size=true.size, size_key=true.size_key)
        if not (true.steady_scale or self.fitted):
            raise SettingError("std", "is missing, and the true scale varies. Give std too.")
        return with_deviation(noise, true.deviation(steps))


def with_deviation(noise: Noise, deviation: float) -> Noise:
    return dataclasses.replace(noise, size=Constant(value=deviation), size_key="std")


def is_bare_std(value: Any) -> bool:
    return isinstance(value, int | float) or bool(fold(value) == FITTED)


def read_assumption(value: Any) -> Assumption:
    """A bare number or "fitted" stands for `std`, and any other word for `kind`."""
    if is_bare_std(value):
        value = {"std": value}
    if not isinstance(value, str | Mapping):
        raise wrong(_WORDS, value)
    table = {name: item for name, item in noise_table(value).items() if item is not None}
    if fold(table.get("scale")) == FITTED:
        raise SettingError("scale", 'cannot be fitted by that name. Write std = "fitted".')
    if Assumption(table).fitted and "scale" in table:
        raise SettingError("std", "and scale say the same thing. Keep one of them.")
    if isinstance(table.get("std"), str) and not Assumption(table).fitted:
        with inside("std"):
            raise wrong('a number, a signal or "fitted"', table["std"], is_bare_std)
    return Assumption(table)


AssumptionSetting = Annotated[Assumption, parsed_by(read_assumption), _WORDS]
