"""The one entry through which both engines reach the controllers' formulas."""

from cpssim.compiler.jit import kernel
from cpssim.controllers.base import OPEN_LOOP, Law
from cpssim.controllers.laws import tracking_input
from cpssim.numerics.arrays import Floats


@kernel
def apply_law(
    law: Law,
    drive: Floats,
    target: float,
    regressor: Floats,
    order: int,
    theta: Floats,
    covariance: Floats,
) -> None:
    """Write u_k into the shifted regressor. `covariance` is empty if the estimator has none."""
    if law.kind == OPEN_LOOP:
        set_inputs(regressor, order, drive)
    else:
        regressor[0] = tracking_input(law, drive[0], target, regressor, order, theta, covariance)


@kernel
def set_inputs(regressor: Floats, order: int, inputs: Floats) -> None:
    for source in range(len(inputs)):
        regressor[source * order] = inputs[source]


@kernel
def hold_inputs(regressor: Floats, order: int, inputs: int, value: float) -> None:
    for source in range(inputs):
        regressor[source * order] = value
