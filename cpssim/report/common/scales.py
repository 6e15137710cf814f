"""Scales and limits that suit whatever was drawn. Call them after drawing."""

import math
from collections.abc import Iterable
from typing import Any, Literal

import numpy as np
from matplotlib import rcParams, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis

from cpssim.numerics.arrays import Floats
from cpssim.report.common.intervals import drawable
from cpssim.report.common.markup import latex

_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


class PlainTicks(ticker.Formatter):
    """Decimals if they suit every tick in view, and else powers of ten.

    Both are plain text: typesetting formulas would take most of a report's time.
    """

    def __init__(self) -> None:
        self._usetex = rcParams["text.usetex"]  # the figure may be drawn under other settings

    def format_ticks(self, values: Any) -> list[str]:
        low, high = sorted(self.axis.get_view_interval())  # type: ignore[union-attr]
        decimal = all(x == 0 or 1e-3 <= abs(x) < 1e6 for x in values if low <= x <= high)
        texts = [self(x) if decimal or x == 0 else _power_of_ten(x) for x in values]
        return [*map(latex, texts)] if self._usetex else texts

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{x:,.7g}".replace("-", "−")


def _power_of_ten(x: float) -> str:
    mantissa, exponent = f"{abs(x):.3e}".split("e")
    factor = "" if float(mantissa) == 1 else f"{float(mantissa):g}×"
    return f"{'−' if x < 0 else ''}{factor}10{str(int(exponent)).translate(_SUPERSCRIPTS)}"


class RoundTicks(ticker.Locator):
    """Round numbers on a linear, log or symlog axis, as many as its length has room for."""

    def __init__(self, integer: bool = False) -> None:
        self._integer = integer

    def __call__(self) -> Any:
        axis: Any = self.axis
        space = axis.get_tick_space()  # for labels 3 ems wide, or 2 ems high
        if axis.axis_name == "y":
            return self._ticks(axis, 1.5 * space)
        digits = min(max(len(f"{tick:,g}") for tick in self._ticks(axis, space)), 8)
        return self._ticks(axis, 3 * space / (0.6 * digits + 0.8))

    def _ticks(self, axis: Any, room: float) -> Any:
        """With at most about `room` gaps between them."""
        (low, high), scale = sorted(axis.get_view_interval()), axis.get_scale()
        most = int(min(room := max(room, 2), 7))
        if scale == "symlog":  # from the outside in, or the axis could pass for a linear one
            symlog = axis.get_transform()
            stride = math.ceil(np.ptp(symlog.transform([low, high])) / symlog.linthresh / room)
            inner, outer = np.floor(np.log10([symlog.linthresh, max(-low, high)]) + 1e-9)
            sizes = 10.0 ** np.arange(outer, min(outer, inner + stride - 1) - 0.5, -stride)
            return np.sort([*-sizes, 0, *sizes])
        if scale == "log" and (decades := math.log10(high / low)) > 0.9:
            if decades > min(max(room / 2, 1.7), 3):
                return ticker.LogLocator(numticks=most + 1).tick_values(low, high)
            factors = (1, 2, 5) if decades < min(room / 3.3, 1.8) else (1, 3)
            return ticker.LogLocator(subs=factors, numticks=9).tick_values(low, high)
        linear = ticker.MaxNLocator(min(most, 5), steps=[1, 2, 5, 10], integer=self._integer)
        ticks = np.asarray(linear.tick_values(low, high))
        return ticks[ticks > 0] if scale == "log" else ticks


def plain_ticks(axis: Axis, integer: bool = False) -> None:
    axis.set_major_locator(RoundTicks(integer))
    axis.set_major_formatter(PlainTicks())
    axis.set_minor_locator(ticker.NullLocator())


def log_scale(axes: Axes, which: Literal["x", "y", "xy"]) -> None:
    """Make axes logarithmic, with any that share them. With nothing above zero they stay linear."""
    for name in which:
        limits = [
            one.dataLim for one in getattr(axes, f"get_shared_{name}_axes")().get_siblings(axes)
        ]
        least = min(getattr(box, f"minpos{name}") for box in limits)
        greatest = max(getattr(box, f"{name}1") for box in limits)
        if not 0 < least <= greatest < math.inf:
            continue
        if greatest < 1.01 * least:
            axes.set(**{f"{name}lim": (least / 2, greatest * 2)})
        axes.set(**{f"{name}scale": "log"})
        plain_ticks(getattr(axes, f"{name}axis"))


def signed_scale(axes: Axes, which: Literal["x", "y"], sizes: Floats) -> None:
    """Make an axis logarithmic on both sides of zero, if `sizes` span too much for a linear one."""
    sizes = sizes[sizes > 0]
    if not len(sizes) or sizes.max() < 50 * sizes.min():
        return
    linear = 10.0 ** math.floor(math.log10(max(sizes.min(), sizes.max() / 1e6)))
    getattr(axes, f"set_{which}scale")("symlog", linthresh=linear)
    plain_ticks(getattr(axes, f"{which}axis"))
    axes.autoscale(axis=which)


def fit_ylim(axes: Axes, values: Iterable[Any], margin: float = 0.1) -> None:
    """Fit the vertical axis to `values` alone, so that a wild start cannot flatten the rest."""
    shown = drawable(np.concatenate([np.zeros(0), *map(np.ravel, values)]))
    shown = shown[~np.isnan(shown)]
    if len(shown) and np.ptp(shown) > 1e-9 * np.abs(shown).max():
        axes.set_ylim(shown.min() - margin * np.ptp(shown), shown.max() + margin * np.ptp(shown))


def cap_ylim(axes: Axes, ceiling: float) -> None:
    """End a logarithmic vertical axis at `ceiling`, if what was drawn goes far beyond it."""
    least = axes.dataLim.minposy
    if axes.get_yscale() == "log" and least < ceiling < axes.dataLim.ymax / 100:
        axes.set_ylim(least / 2, ceiling)
