"""The one entry through which both engines and recorded logs reach the estimators' formulas."""

from cpssim.compiler.jit import kernel
from cpssim.estimators.gradient import gradient_step
from cpssim.estimators.joint import joint_step
from cpssim.estimators.newton import newton_step
from cpssim.estimators.state import GRADIENT, JOINT, EstimatorState, count_probe
from cpssim.numerics.arrays import NO_BIT, Floats


@kernel
def observe(
    state: EstimatorState,
    sensor: int,
    step: int,
    regressor: Floats,
    sent: int,
    bit: int,
    scale: float,
) -> None:
    """Take in a bit that arrived: a probe of value `sent`, or a measurement if that is NO_BIT."""
    if state.kind == JOINT:
        joint_step(state, sensor, step, regressor, sent, bit, scale)
    elif sent != NO_BIT:
        count_probe(state, sensor, sent, bit)
    elif state.kind == GRADIENT:
        gradient_step(state, sensor, step, regressor, bit, scale)
    else:
        newton_step(state, sensor, regressor, bit, scale)
