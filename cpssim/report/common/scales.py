"""Scales and limits that suit whatever was drawn. Call them after drawing."""

import itertools
import math
import re
from collections.abc import Iterable
from typing import Any, Literal

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis

from cpssim.numerics.arrays import Floats
from cpssim.report.common.intervals import drawable
from cpssim.report.common.style import LEAST_POINTS

_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


class PlainTicks(ticker.Formatter):
    """Decimals if they suit every tick in view, and else powers of ten.

    Both are plain text: typesetting formulas would take most of a report's time.
    """

    _ticks: Any = ()

    def set_locs(self, locs: Any) -> None:
        self._ticks = locs

    def __call__(self, x: float, pos: int | None = None) -> str:
        axis: Any = self.axis
        low, high = sorted(axis.get_view_interval())
        in_view = [abs(tick) for tick in self._ticks if low <= tick <= high]
        if x == 0 or all(size == 0 or 1e-3 <= size < 1e6 for size in in_view):
            return f"{x:,.7g}".replace("-", "−")
        mantissa, exponent = f"{abs(x):.3e}".split("e")
        factor = "" if float(mantissa) == 1 else f"{float(mantissa):g}×"
        return f"{'−' if x < 0 else ''}{factor}10{str(int(exponent)).translate(_SUPERSCRIPTS)}"


class _LogTicks(ticker.Locator):
    """Powers of ten, or round numbers between them where the axis spans too few."""

    def __call__(self) -> Any:
        low, high = sorted(self.axis.get_view_interval())  # type: ignore[union-attr]
        if high < 8 * low:
            ticks = np.asarray(ticker.MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(low, high))
            return ticks[ticks > 0]
        between = (1.0, 2.0, 5.0) if high < 60 * low else (1.0, 3.0) if high < 1e3 * low else (1.0,)
        return ticker.LogLocator(subs=between, numticks=8).tick_values(low, high)


class _Spaced(ticker.Locator):
    """Of another locator's ticks, every second, third… one, where their labels would touch."""

    def __init__(self, crowded: ticker.Locator, size: float) -> None:
        self._crowded, self._size = crowded, size
        self._strides: dict[tuple[float, ...], int] = {}

    def __call__(self) -> Any:
        axis: Any = self.axis
        low, high = sorted(axis.get_view_interval())
        ticks, slack = np.asarray(self._crowded(), float), 1e-9 * (high - low)
        shown = ticks[(low - slack <= ticks) & (ticks <= high + slack)]
        if len(shown) < 2:
            return ticks
        across, scale = axis.axis_name == "x", axis.get_transform().transform
        inches = axis.axes.bbox.size[0 if across else 1] / (figure := axis.axes.figure).dpi
        places = scale(shown) * inches / np.ptp(scale(np.array([low, high])))
        labels = axis.get_major_formatter().format_ticks(shown) if across else []
        widest = max((len(re.sub(r"\\[a-z]+|[${}^]", "", label)) for label in labels), default=0)
        needed = (0.6 * widest + 0.5 if across else 1.15) * self._size / 72
        zero = int(np.argmin(np.abs(shown)))
        if axis.get_scale() == "symlog":  # the inner ticks alone would pass for a linear scale
            apart = [zero]
            for tick in np.argsort(-np.abs(shown)):
                apart += [tick] * bool(np.abs(places[apart] - places[tick]).min() >= needed)
            return shown[sorted(apart)]
        # A tick that came back once the layout had taken its room would be cut off.
        view = (low, high, len(shown), *np.round(figure.bbox.size / figure.dpi, 2))
        for stride in range(self._strides.get(view, 1), len(shown)):
            if stride == 3 and axis.get_scale() == "linear":  # 0 and 15 are not round
                continue
            self._strides = {view: stride}
            kept = slice(zero % stride, None, stride)
            if np.diff(places[kept]).min(initial=math.inf) >= needed:
                return ticks if stride == 1 else shown[kept]
        return shown[-1:]

    def nonsingular(self, v0: float, v1: float) -> tuple[float, float]:
        return self._crowded.nonsingular(v0, v1)

    def set_params(self, **options: Any) -> None:
        self._crowded.set_params(**options)


def space_ticks(axes: Axes) -> None:
    """Keep the numbers on its axes apart at any size. Ticks that were placed one by one stay."""
    for axis in (axes.xaxis, axes.yaxis):
        locator = axis.get_major_locator()
        if not isinstance(locator, _Spaced | ticker.FixedLocator | ticker.NullLocator):
            axis.set_major_locator(_Spaced(locator, tick_points(axis)))


def tick_points(axis: Axis) -> float:
    return float(axis.get_major_ticks(1)[0].label1.get_fontsize())


def fit_row_names(axes: Axes) -> None:
    """Make the names of a laid-out panel's rows smaller, if they would run into each other."""
    if isinstance(axes.yaxis.get_major_locator(), ticker.FixedLocator):
        lines = [1 + label.get_text().count("\n") for label in axes.get_yticklabels()]
        if len(lines) > 1:
            pitch = 72 * axes.bbox.height / axes.figure.dpi / len(lines)
            fitting = pitch / (0.6 * max(map(sum, itertools.pairwise(lines))))
            size = min(tick_points(axes.yaxis), max(fitting, LEAST_POINTS))
            axes.tick_params(axis="y", labelsize=size)


def log_ticks(axis: Axis) -> None:
    axis.set_major_locator(_LogTicks())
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
        log_ticks(getattr(axes, f"{name}axis"))


def signed_scale(axes: Axes, which: Literal["x", "y"], sizes: Floats) -> None:
    """Make an axis logarithmic on both sides of zero, if `sizes` span too much for a linear one."""
    sizes = sizes[sizes > 0]
    if not len(sizes) or sizes.max() < 50 * sizes.min():
        return
    linear = 10.0 ** math.floor(math.log10(max(sizes.min(), sizes.max() / 1e6)))
    getattr(axes, f"set_{which}scale")("symlog", linthresh=linear)
    axis = getattr(axes, f"{which}axis")
    axis.get_major_locator().set_params(numticks=8 if which == "y" else 6)
    axis.set_major_formatter(PlainTicks())
    axis.set_minor_locator(ticker.NullLocator())
    axes.autoscale(axis=which)


def frame(axes: Axes, values: Iterable[Any], margin: float = 0.1) -> None:
    """Fit the vertical axis to `values` alone, so that a wild start cannot flatten the rest."""
    shown = drawable(np.concatenate([np.zeros(0), *map(np.ravel, values)]))
    shown = shown[~np.isnan(shown)]
    if len(shown) and np.ptp(shown) > 1e-9 * np.abs(shown).max():
        axes.set_ylim(shown.min() - margin * np.ptp(shown), shown.max() + margin * np.ptp(shown))


def cap(axes: Axes, ceiling: float) -> None:
    """End a logarithmic vertical axis at `ceiling`, if what was drawn goes far beyond it."""
    least = axes.dataLim.minposy
    if axes.get_yscale() == "log" and least < ceiling < axes.dataLim.ymax / 100:
        axes.set_ylim(least / 2, ceiling)
