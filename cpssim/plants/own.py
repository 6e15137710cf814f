"""A user's plant class: where its `theta` and `offset` lie in the regressor."""

import numbers
from typing import Any, NamedTuple

import numpy as np

from cpssim.compiler.reach import may_change
from cpssim.errors import SettingError
from cpssim.keys.settings import Numbers, checked, inside, wrong
from cpssim.numerics.arrays import Floats, Integers
from cpssim.plants.base import Layout, Plant, fitted_order


class Placement(NamedTuple):
    layout: Layout
    terms: Integers
    """The place of each number of its `theta`. It is shown these entries of the regressor."""
    offset_apart: bool
    """Whether its `offset` is a number, which is then the last parameter."""

    def truth(self, plant: Any) -> Floats:
        """θ as the estimator sees it, with 0 for the lags that the plant lacks."""
        theta = np.zeros(self.layout.size)
        theta[self.terms] = np.ravel(plant.theta)
        if self.offset_apart:
            theta[-1] = plant.offset
        return theta


def placement_of(plant: Plant, order: int | None) -> Placement:
    """Where a plant's parameters lie. An `inputs` or `offset` of an unknown type is ignored."""
    inputs, offset = getattr(plant, "inputs", None), getattr(plant, "offset", None)
    with inside("theta"):
        shape = _shape_of(getattr(plant, "theta", None))
    in_theta = offset is True and len(shape) == 1
    apart = isinstance(offset, numbers.Real) and not in_theta and offset is not False
    apart = apart and (offset != 0 or may_change(type(plant), "offset"))
    if apart and (offset is True or not np.isfinite(float(offset))):  # type: ignore[arg-type]
        raise wrong("a finite number", offset).under("offset")
    if len(shape) == 1:
        inputs = int(inputs) if isinstance(inputs, int | np.integer) and inputs > 1 else 1
        shape = _split(shape[0] - in_theta, inputs)
    layout = Layout(fitted_order(shape[1], order), shape[0], in_theta or apart)
    lags = layout.order * np.arange(shape[0])[:, None] + np.arange(shape[1])
    terms = np.append(lags, layout.size - 1) if in_theta else lags.ravel()
    return Placement(layout, terms, apart)


def _shape_of(theta: Any) -> tuple[int, ...]:
    if theta is None:
        raise SettingError(
            "", "is not set. Set self.theta in __init__; prepare may then draw one of that shape."
        )
    try:
        terms = np.asarray(theta)
    except ValueError:
        raise SettingError(
            "", "has lists of different lengths. Pad the short ones with 0."
        ) from None
    checked(Numbers, (terms.ravel() if terms.ndim == 2 else terms).tolist())
    return terms.shape


def _split(terms: int, inputs: int) -> tuple[int, int]:
    if terms < inputs or terms % inputs:
        raise SettingError(
            "theta",
            f"has {terms} terms besides any offset, which {inputs} inputs cannot share equally. "
            "Pad the short ones with 0.",
        )
    return inputs, terms // inputs
