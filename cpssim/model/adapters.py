"""The adapters through which the nodes call their parts.

An adapter builds what its part is shown, calls it, and checks the answer. In Python a bad answer
raises. In compiled code the entry returns FAILED, and the run is then repeated in Python.
"""

import math
from typing import Any

import numpy as np

from cpssim.attackers.base import Message
from cpssim.compiler.jit import FAILED, integer, lent
from cpssim.compiler.reach import is_ours
from cpssim.model.answers import (
    as_alarm,
    as_bit,
    as_input,
    as_level,
    as_offset,
    as_output,
    as_rates,
    as_threshold,
    store_theta,
)
from cpssim.model.calls import DONE
from cpssim.model.faults import BadAnswer
from cpssim.model.history import SPACINGS, History
from cpssim.model.recorder import P_HAT, Q_HAT
from cpssim.model.route_draws import Tap
from cpssim.numerics.arrays import NO_BIT, Floats, Integers
from cpssim.numerics.linalg import gather
from cpssim.part import Reading
from cpssim.sensors.threshold import SensorModel


class Adapter:
    entries: tuple[str, ...]

    def __init__(self, part: Any, history: History) -> None:
        self.part, self.step_history, self.trusted = part, history, is_ours(type(part))
        self.spare_regressor = np.empty(len(history.regressors[0]))

    def shown_regressor(self, step: int) -> Floats:
        history = self.step_history
        regressor = history.regressors[step & history.ring_mask]
        return lent(self, regressor, self.spare_regressor)

    def reading_of(
        self, step: int, bit: int, sent: int, sensor: int, scale: float, threshold: float
    ) -> Reading:
        probe = None if sent == NO_BIT else sent
        regressor = self.shown_regressor(step)
        if not self.step_history.coded:
            return Reading(bit, probe, step, regressor, sensor, scale, threshold, bit, bit)
        now = self.step_history.present[0]
        word = now.level, now.word, now.lost, now.place, now.spacing, now.predicted
        return Reading(bit, probe, step, regressor, sensor, scale, threshold, *word)


class ControllerAdapter(Adapter):
    entries = ("call_control",)

    def __init__(self, part: Any, history: History, source: Any, rng: Any) -> None:
        super().__init__(part, history)
        self.source, self.generator = source, rng

    def call_control(self, step: int) -> int:
        regressor, estimator = self.shown_regressor(step), self.source.shown_to(self)
        answer = self.part.control(step, regressor, estimator, self.generator)
        history = self.step_history
        for source in range(history.input_count):
            value = as_input(answer, source, history.input_count)
            if not math.isfinite(value):
                return FAILED
            history.set_input(step, source, value)
        return DONE


class RuleAdapter(Adapter):
    """For the rule that sets one sensor's threshold."""

    entries = ("call_next_threshold", "call_listen")

    def __init__(self, part: Any, history: History, source: Any, rng: Any, column: int) -> None:
        super().__init__(part, history)
        self.source, self.generator, self.own_column = source, rng, column

    def call_next_threshold(self, step: int) -> int:
        regressor, estimator = self.shown_regressor(step), self.source.shown_to(self)
        answer = self.part.next_threshold(step, regressor, estimator, self.generator)
        threshold = as_threshold(answer, 0, 1)
        history = self.step_history
        history.thresholds[step & history.ring_mask][self.own_column] = threshold
        return DONE if math.isfinite(threshold) else FAILED

    def call_listen(
        self, step: int, bit: int, sent: int, sensor: int, scale: float, threshold: float
    ) -> int:
        self.part.listen(self.reading_of(step, bit, sent, sensor, scale, threshold))
        return DONE


class SpacingAdapter(RuleAdapter):
    """For a built-in rule that also sets the spacing of several thresholds."""

    def call_next_threshold(self, step: int) -> int:
        answer, history = super().call_next_threshold(step), self.step_history
        column = SPACINGS * history.sensor_count + self.own_column
        history.thresholds[step & history.ring_mask][column] = self.part.spacing
        return answer


class PlantAdapter(Adapter):
    entries = ("call_output",)

    def __init__(self, part: Any, history: History, outputs: Floats) -> None:
        super().__init__(part, history)
        self.noiseless = outputs

    def call_output(self, step: int) -> int:
        row = step & self.step_history.ring_mask
        output = self.noiseless[row] = self.output_at(step)
        return DONE if math.isfinite(output) else FAILED

    def output_at(self, step: int) -> Any:
        return as_output(self.part.output(step, self.shown_regressor(step)), 0, 1)


class OwnPlantAdapter(PlantAdapter):
    """For a user's plant, which is shown its own terms, and whose θ is read after each step."""

    def __init__(self, *common: Any, terms: Integers, truth: Floats) -> None:
        super().__init__(*common)
        self.own_terms, self.present_truth = terms, truth
        self.gathered, self.spare_regressor = np.empty((2, len(terms)))

    def output_at(self, step: int) -> Any:
        gather(self.step_history.regressor_at(step), self.own_terms, self.gathered)
        shown = lent(self, self.gathered, self.spare_regressor)
        output = as_output(self.part.output(step, shown), 0, 1)
        finite = store_theta(self.part.theta, self.own_terms, self.present_truth)
        return output if finite else math.nan


class OffsetPlantAdapter(OwnPlantAdapter):
    def output_at(self, step: int) -> Any:
        output = super().output_at(step)
        self.present_truth[-1] = offset = as_offset(self.part.offset, 0, 1)
        return output if math.isfinite(offset) else math.nan


class AttackerAdapter(Adapter):
    entries = ("call_tamper",)

    def __init__(self, tap: Tap, history: History) -> None:
        super().__init__(tap.attacker, history)
        self.window, self.generator = (tap.start, tap.stop), tap.rng
        self.spare_state = np.empty(len(history.states[0]))

    def call_tamper(
        self, step: int, bit: int, halves: int, index: int, free: int, level: float, output: float
    ) -> int:
        """The bit that goes on, or NO_BIT. The slot's time is halves/2, and its threshold `level`.

        Outside its window, or unless it is `free` of its trigger, the attacker only listens.
        """
        regressor, history, half_step = self.shown_regressor(step), self.step_history, halves & 1
        state = lent(self, history.states[(step - half_step) & history.ring_mask], self.spare_state)
        time, half = halves / 2, half_step == 1
        now = history.present[0]
        word = (now.word, now.place, now.spacing) if history.coded else (bit, integer(0), 1.0)
        message = Message(bit, step, time, index, half, regressor, level, output, state, *word)
        return DONE + self.answer_to(message, free > 0 and self.window[0] <= step <= self.window[1])

    def answer_to(self, message: Message, acts: bool) -> int:
        if acts:
            return as_bit(self.part.tamper(message, self.generator))
        self.part.listen(message)
        return message.bit


class InjectorAdapter(AttackerAdapter):
    """For an attacker that is also shown the silent slots, as NO_BIT."""

    def answer_to(self, message: Message, acts: bool) -> int:
        if message.bit != NO_BIT:
            return super().answer_to(message, acts)
        return as_bit(self.part.inject(message, self.generator)) if acts else NO_BIT


class EncoderAdapter(Adapter):
    entries = ("call_encode",)

    def __init__(self, part: Any, history: History, sensor: SensorModel, rng: Any) -> None:
        super().__init__(part, history)
        self.generator, self.own_offsets = rng, np.array(sensor.offsets)
        self.own_thresholds, self.spare_thresholds = np.empty((2, len(sensor.offsets)))
        self.must_send = sensor.masked

    def call_encode(self, step: int, output: float, threshold: float, spacing: float) -> int:
        """The level to send, or NO_BIT."""
        for i in range(len(self.own_offsets)):
            self.own_thresholds[i] = threshold + spacing * self.own_offsets[i]
        shown = lent(self, self.own_thresholds, self.spare_thresholds)
        answer = self.part.encode(step, output, shown, self.generator)
        level = as_level(answer, len(self.own_offsets))
        if level == NO_BIT and self.must_send:
            raise BadAnswer(
                "it returned None, but under a disguise a silent slot would give the output away. "
                "Always return a level, or use other probes"
            )
        return DONE + level


class DetectorAdapter(Adapter):
    entries = ("call_alarm",)

    def __init__(self, part: Any, history: History, source: Any) -> None:
        super().__init__(part, history)
        self.source = source

    def call_alarm(
        self, step: int, bit: int, sent: int, sensor: int, scale: float, threshold: float
    ) -> int:
        reading = self.reading_of(step, bit, sent, sensor, scale, threshold)
        return DONE + as_alarm(self.part.alarm(reading, self.source.shown_to(self)))


class EstimatorAdapter(Adapter):
    entries = ("call_update", "call_tell_rates", "call_note_rates")

    def __init__(self, part: Any, history: History, sensor_record: Floats) -> None:
        super().__init__(part, history)
        self.sensor_record = sensor_record

    def call_update(
        self, step: int, bit: int, sent: int, sensor: int, scale: float, threshold: float
    ) -> int:
        self.part.update(self.reading_of(step, bit, sent, sensor, scale, threshold))
        return DONE

    def call_tell_rates(self, step: int, sensor: int, p: float, q: float) -> int:
        self.part.tell_rates(sensor, p, q)
        return DONE

    def call_note_rates(self, step: int, row: int) -> int:
        for sensor in range(self.sensor_record.shape[1]):
            p, q = as_rates(self.part.flip_rates(sensor))
            self.sensor_record[row, sensor, P_HAT] = p
            self.sensor_record[row, sensor, Q_HAT] = q
        return DONE


class LossAwareAdapter(EstimatorAdapter):
    def call_update(
        self, step: int, bit: int, sent: int, sensor: int, scale: float, threshold: float
    ) -> int:
        reading = self.reading_of(step, bit, sent, sensor, scale, threshold)
        if bit == NO_BIT:
            self.part.missed(reading)
        else:
            self.part.update(reading)
        return DONE
