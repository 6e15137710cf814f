"""Each role's step, as a function of plain numbers that the loop can call whatever the class is.

An adapter holds a part, builds what that is shown, and checks its answer. It returns FAILED on any
fault, and the run is then repeated in Python.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from cpssim.attackers.base import Message
from cpssim.compiler.jit import formula, natural
from cpssim.compiler.program import FAILED, lent
from cpssim.compiler.showing import unalterable
from cpssim.engines.compiled.answers import (
    BITS,
    DONE,
    alarm_of,
    bit_of,
    number_of,
    store_matrix,
    term_of,
)
from cpssim.engines.faults import is_finite
from cpssim.engines.parts import shift_regressor
from cpssim.engines.record import P_HAT, Q_HAT
from cpssim.engines.route_draws import Tap
from cpssim.numerics.arrays import NO_BIT, Flags, Floats, Integers
from cpssim.part import Reading


class Estimate(NamedTuple):
    """What another part is shown of the estimator, unless it asks for more."""

    theta: Floats
    theta_covariance: Floats | None
    noise_std_hat: float


class Published:
    """The estimate, in one type for all estimators, so that its readers are compiled once."""

    def __init__(
        self, theta: Floats, covariance: Floats, has_covariance: Flags, deviation: Floats
    ) -> None:
        self.theta, self.covariance, self.has_covariance = theta, covariance, has_covariance
        self.deviation = deviation
        """The noise's, in an array of one; NaN unless it is fitted."""
        self.spare_theta, self.spare_covariance = np.empty_like(theta), np.empty_like(covariance)

    def without_covariance(self) -> "Published":
        return Published(self.theta, np.zeros((0, 0)), np.zeros(1, bool), self.deviation)

    def shown_to(self, reader: Any) -> Estimate:
        covariance = None
        if self.has_covariance[0]:
            covariance = lent(reader, self.covariance, self.spare_covariance)
        return Estimate(lent(reader, self.theta, self.spare_theta), covariance, self.deviation[0])


class Whole:
    """The estimator itself, for a reader that is compiled together with it."""

    def __init__(self, estimator: Any) -> None:
        self.estimator = estimator

    def shown_to(self, reader: Any) -> Any:
        return self.estimator


class Guarded(Whole):
    """The same for a user's class, which must not change it."""

    def shown_to(self, reader: Any) -> Any:
        return unalterable(self.estimator)


class Adapter:
    entries: tuple[str, ...] = ("act",)

    def __init__(self, part: Any, regressors: Floats) -> None:
        self.part, self.regressors = part, regressors
        self.spare_regressor = np.empty(regressors.shape[1])

    def shown_regressor(self, step: int) -> Floats:
        return lent(self, regressor_of(self.regressors, step), self.spare_regressor)

    def reading_of(
        self, bit: int, sent: int, step: int, sensor: int, scale: float, threshold: float
    ) -> Reading:
        probe = None if sent == NO_BIT else sent
        return Reading(bit, probe, step, self.shown_regressor(step), sensor, scale, threshold)


@formula
def regressor_of(regressors: Floats, step: int) -> Floats:
    """φ of a recent step. The table's length is a power of two, and it is used in a ring."""
    return regressors[np.uint64(step & (len(regressors) - 1))]


class ControllerStep(Adapter):
    def __init__(self, part: Any, regressors: Floats, source: Any, rng: Any, *layout: int) -> None:
        """`layout` is the order, the number of inputs, and the number of steps."""
        super().__init__(part, regressors)
        self.source, self.generator, self.layout = source, rng, layout

    def act(self, first: int, last: int) -> int:
        """Make φ_k for some steps. After the run's last there is no input, but may be a slot."""
        order, inputs, steps = self.layout
        for step in range(first, last + 1):
            regressor = regressor_of(self.regressors, step)
            shift_regressor(regressor_of(self.regressors, step - 1), regressor, order, inputs)
            if step > steps:
                break
            shown = self.shown_regressor(step)
            answer = self.part.control(step, shown, self.source.shown_to(self), self.generator)
            for place in range(inputs):
                regressor[natural(place * order)] = value = number_of(answer, place, inputs)
                if not math.isfinite(value):
                    return FAILED
        return DONE


class SensorStep(Adapter):
    entries = ("act", "hear")

    def __init__(
        self, part: Any, regressors: Floats, source: Any, rng: Any, ring: Floats, steps: int
    ) -> None:
        super().__init__(part, regressors)
        self.source, self.generator, self.ring, self.final_step = source, rng, ring, steps

    def act(self, step: int) -> int:
        """Store C_k. After the run's last step it stays as it is, for the slot that may follow."""
        mask = len(self.ring) - 1
        threshold = self.ring[natural((step - 1) & mask)]
        if step <= self.final_step:
            shown, estimator = self.shown_regressor(step), self.source.shown_to(self)
            answer = self.part.next_threshold(step, shown, estimator, self.generator)
            threshold = number_of(answer, 0, 1)
        self.ring[natural(step & mask)] = threshold
        return DONE if math.isfinite(threshold) else FAILED

    def hear(
        self, bit: int, sent: int, step: int, sensor: int, scale: float, threshold: float
    ) -> int:
        self.part.listen(self.reading_of(bit, sent, step, sensor, scale, threshold))
        return DONE


class PlantStep(Adapter):
    def __init__(self, part: Any, regressors: Floats, outputs: Floats) -> None:
        super().__init__(part, regressors)
        self.noiseless = outputs

    def act(self, first: int, last: int) -> int:
        """Store the noiseless outputs of some steps, in a ring like that of the regressors."""
        for step in range(first, last + 1):
            output = self.output_at(step)
            if not math.isfinite(output):
                return FAILED
            self.noiseless[natural(step & (len(self.noiseless) - 1))] = output
        return DONE

    def output_at(self, step: int) -> Any:
        return number_of(self.part.output(step, self.shown_regressor(step)), 0, 1)


class OwnPlantStep(PlantStep):
    """For a user's plant, which is shown its own terms, and whose θ is read after each step."""

    def __init__(self, *common: Any, terms: Integers, truth: Floats) -> None:
        super().__init__(*common)
        self.own_terms, self.present_truth = terms, truth
        self.gathered, self.spare_regressor = np.empty((2, len(terms)))

    def output_at(self, step: int) -> Any:
        terms, regressor = self.own_terms, regressor_of(self.regressors, step)
        for i in range(len(terms)):
            self.gathered[i] = regressor[terms[i]]
        shown = lent(self, self.gathered, self.spare_regressor)
        output = number_of(self.part.output(step, shown), 0, 1)
        for i in range(len(terms)):
            self.present_truth[terms[i]] = term = term_of(self.part.theta, i, len(terms))
            output += 0 * term  # NaN, unless the term is finite
        return output


class OffsetPlantStep(OwnPlantStep):
    def output_at(self, step: int) -> Any:
        output = super().output_at(step)
        self.present_truth[-1] = offset = number_of(self.part.offset, 0, 1)
        return output + 0 * offset


class AttackerStep(Adapter):
    def __init__(self, tap: Tap, regressors: Floats) -> None:
        super().__init__(tap.attacker, regressors)
        self.window, self.generator = (tap.start, tap.stop), tap.rng

    def act(
        self, bit: int, half_steps: int, index: int, free: int, threshold: float, output: float
    ) -> int:
        """BITS plus the bit that goes on, or plus NO_BIT."""
        step, half_step = (half_steps - 1) >> 1, half_steps & 1 == 1
        regressor = self.shown_regressor(step)
        message = Message(bit, step, half_steps / 2, index, half_step, regressor, threshold, output)
        if free and self.window[0] <= step <= self.window[1]:
            return bit_of(self.part.tamper(message, self.generator))
        self.part.listen(message)
        return BITS + bit


class DetectorStep(Adapter):
    def __init__(self, part: Any, regressors: Floats, source: Any) -> None:
        super().__init__(part, regressors)
        self.source = source

    def act(
        self, bit: int, sent: int, step: int, sensor: int, scale: float, threshold: float
    ) -> int:
        """ALARM, DONE or FAILED."""
        reading = self.reading_of(bit, sent, step, sensor, scale, threshold)
        return alarm_of(self.part.alarm(reading, self.source.shown_to(self)))


class EstimatorStep(Adapter):
    entries = ("act", "note_rates")

    def __init__(
        self, part: Any, regressors: Floats, published: Published, copies: bool, seen: Floats
    ) -> None:
        """`copies` is false where the published arrays are the estimator's own."""
        super().__init__(part, regressors)
        self.published, self.copies, self.sensor_record = published, copies, seen
        self.publishes_noise = not math.isnan(published.deviation[0])

    def act(
        self,
        bit: int,
        sent: int,
        step: int,
        sensor: int,
        scale: float,
        threshold: float,
        p: float,
        q: float,
    ) -> int:
        """Take in a bit. `p` is NaN unless the estimator is to be told the rates."""
        if not math.isnan(p):
            self.part.tell_rates(sensor, p, q)
        self.part.update(self.reading_of(bit, sent, step, sensor, scale, threshold))
        if self.publishes_noise:
            deviation = self.published.deviation[0] = number_of(self.part.noise_std_hat, 0, 1)
            if not 0 < deviation < math.inf:
                return FAILED
        if self.copies:
            published, size = self.published, len(self.published.theta)
            if len(self.part.theta) != size:
                return FAILED
            for place in range(size):
                published.theta[place] = number_of(self.part.theta, place, size)
            stored = store_matrix(self.part.theta_covariance, published.covariance)
            published.has_covariance[0] = stored
            if not is_finite(published.theta, published.covariance):
                return FAILED
        return DONE

    def note_rates(self, row: int) -> int:
        for sensor in range(self.sensor_record.shape[1]):
            p, q = self.part.flip_rates(sensor)
            self.sensor_record[row, sensor, P_HAT] = p
            self.sensor_record[row, sensor, Q_HAT] = q
        return DONE
