"""What arrived in each row of a log, where sensors send words or stay silent."""

from itertools import accumulate

import numpy as np
import pandas as pd

from cpssim import limits
from cpssim.errors import InputError
from cpssim.estimators.recording import Recording, recording_of
from cpssim.numerics.arrays import NO_BIT, Bits, Flags, Floats, Integers
from cpssim.sensors.threshold import SensorModel, words_of
from cpssim.sensors.triggers import SILENT_PROBE, bit_under_difference, bit_under_prediction
from cpssim.sensors.words import WORD_FIELDS, nearest_levels
from cpssim.studies.recorded_bits import Rows

_OF_A_CODE = {"word_received", "bit_received_1", "probe_sent"}
_UNEVEN = 1e-3  # of the span of a row's thresholds
WORD_COLUMNS = "level_received", "word_received", "bit_received_1"


def sensor_of(rows: Rows) -> dict[str, object] | None:
    """The [sensor] table that a log's columns threshold_1, threshold_2, … stand for."""
    names = rows.numbered("threshold")
    if len(names) < 2:
        return None
    table = np.column_stack([rows.numbers(name, needed=False) for name in names])
    whole = np.asarray(~np.isnan(table).any(axis=1))
    rows.refuse(~whole & ~whole.any(), f"lacks one of {', '.join(names)}. Fill it in.")
    falling = np.asarray((np.diff(table) <= 0).any(axis=1))
    rows.refuse(falling, f"{', '.join(names)} must rise. Sort them.")
    return {"thresholds": table[whole][0].tolist(), "code": _code_of(rows, len(names) + 1)}


def _code_of(rows: Rows, levels: int) -> str:
    """The first code in which the log's words stand for its levels, if it has both."""
    if rows.columns.bit or not {"level_received", "word_received"} <= rows.names.keys():
        return "gray"
    level, word = (rows.numbers(name, needed=False) for name in WORD_COLUMNS[:2])
    both = ~np.isnan(level + word)
    for code in ("gray", "binary", "thermometer"):
        words = words_of(code, levels)
        if (width := max(words).bit_length()) <= limits.WORD_BITS:
            read = pd.Series(nearest_levels(words, width)).reindex(word[both])
            if np.array_equal(read, level[both]):
                return code
    return "gray"


class Arrivals:
    """By row: each place of the measurement and of the probe, and a reading's other fields."""

    def __init__(self, rows: Rows, models: tuple[SensorModel, ...], sensors: Integers) -> None:
        self._rows, self._width = rows, max(model.width for model in models)
        self.is_coded = any(one.levels > 2 or one.event_trigger for one in models)
        plain_levels = all(one.levels > 2 for one in models) and not rows.names.keys() & _OF_A_CODE
        if self.is_coded and rows.columns.one_means_above and not plain_levels:
            raise InputError(
                "--one-means: is for single bits or plain levels, and not for words, their probes "
                "or an event trigger. Leave it out, or keep only the column of levels."
            )
        self.bits = np.full(len(sensors), NO_BIT, np.int8)
        """Of a word, the bit that halves its levels best."""
        self.probes_received = np.full((len(sensors), self._width), NO_BIT, np.int8)
        self.words = np.zeros(len(sensors) * self.is_coded, WORD_FIELDS)
        self.words["predicted"], self.words["spacing"] = NO_BIT, 1.0
        self.centres = np.full(len(sensors), np.nan)
        """A reading's `threshold`, where the log lists all of a row's thresholds."""
        self.moved = False
        """Whether those differ from a fixed sensor's own."""
        self._probed = bool(rows.names.keys() & {"probe_sent", "probe_received"})
        self.warnings: list[str] = []
        for number, model in enumerate(models):
            (self._read_words if model.levels > 2 else self._read_bits)(model, sensors == number)

    def _read_bits(self, model: SensorModel, own: Flags) -> None:
        rows = self._rows
        if not self._holds("bit_received", own) and any(self._holds(n, own) for n in WORD_COLUMNS):
            raise InputError(
                f"{rows.log.path}: holds several levels, but the sensor has one threshold. Give "
                "all of them, as in --set 'sensor.thresholds=[…]', or the log's own scenario."
            )
        bits = word = rows.bits("bit_received", model.event_trigger == "difference")[own]
        if self._probed:
            self.probes_received[own, 0] = rows.bits("probe_received")[own]
        if model.event_trigger == "difference":
            bits = word = np.fromiter(accumulate(bits.tolist(), bit_under_difference), np.int8)
        elif model.event_trigger == "prediction":
            predicted = rows.bits("predicted")
            rows.refuse(own & (predicted == NO_BIT), "predicted has no value. Fill it in.")
            self.words["predicted"][own] = predicted = predicted[own]
            word = (bits != NO_BIT) & (bits != predicted)  # a log may hold the bit of a silent step
            bits = bit_under_prediction(predicted, word)
            if self._probed:
                due = own & (rows.bits("probe_sent") != NO_BIT)
                self.probes_received[due & (self.probes_received[:, 0] == NO_BIT), 0] = SILENT_PROBE
        if model.event_trigger != "prediction" and all(
            self._holds(name, own) for name in ("predicted", "packet_received")
        ):
            self.warnings.append(
                'The log was made under the trigger "prediction", but is not being read that way, '
                "so p, q and θ may be wrong. Set sensor.event_trigger."
            )
        self.bits[own] = bits
        if self.is_coded:
            self.words["level"][own], self.words["word"][own] = bits, word

    def _holds(self, name: str, own: Flags) -> bool:
        """Whether the log has this column, with a value in one of these rows."""
        rows = self._rows
        return name in rows.names and rows.log.frame[rows.names[name]][rows.kept][own].notna().any()

    def _read_words(self, model: SensorModel, own: Flags) -> None:
        self._check_sizes(model, own)
        values = 1 << np.arange(model.width)[::-1]
        places = self._places(model, own)
        word, lost = (places == 1) @ values, (places == NO_BIT) @ values
        self.words["word"][own], self.words["lost"][own] = word, lost
        self.words["level"][own] = nearest_levels(model.words, model.width)[word]
        said = self._rows.columns
        if "level_received" in self._rows.names and not (said.bit or said.one_means_above):
            logged = self._rows.numbers("level_received", needed=False)
            self._rows.refuse(
                own & (self.words["lost"] == 0) & (abs(logged - self.words["level"]) > 0),
                f"its word does not stand for its level_received in the {model.code} code. Set "
                "sensor.code, or delete the column that is wrong.",
            )
        came = lost != values.sum()
        self.bits[own] = np.where(came, places[:, model.middle_place] == 1, NO_BIT)
        if self._probed:
            self.probes_received[own, : model.width] = self._by_place("probe_received", model)[own]
        self.words["spacing"][own] = np.nan if model.steered else 1.0
        if "threshold_1" in self._rows.names:
            self._read_thresholds(model, own & (self.bits != NO_BIT))

    def _check_sizes(self, model: SensorModel, own: Flags) -> None:
        for stem, due in (("threshold", model.levels - 1), ("bit_received", model.width)):
            held = [name for name in self._rows.numbered(stem) if self._holds(name, own)]
            if held and (last := held[-1]) != f"{stem}_{due}":
                raise InputError(
                    f"{self._rows.log.path}: its columns go to {last}, but those of {model.levels} "
                    f"levels in the {model.code} code go to {stem}_{due}. Check the sensor's "
                    "thresholds and sensor.code."
                )

    def _by_place(self, name: str, model: SensorModel) -> Bits:
        return np.column_stack([self._rows.bits(f"{name}_{i + 1}") for i in range(model.width)])

    def _places(self, model: SensorModel, own: Flags) -> Bits:
        rows = self._rows
        if "bit_received_1" in rows.names and not rows.columns.bit:
            return self._by_place("bit_received", model)[own]
        known = [name for name in ("word_received", "level_received") if name in rows.names]
        if not (known or rows.columns.bit):
            raise InputError(
                f"{rows.log.path}: the sensor has {model.levels} levels, and there is no column "
                "level_received or word_received. Add one, or name the column of levels with --bit."
            )
        name = "bit_received" if rows.columns.bit else known[0]
        words = np.arange(1 << model.width) if name == "word_received" else np.array(model.words)
        words = words[::-1] if rows.columns.one_means_above else words
        given = rows.numbers(name, needed=False)
        came = own & ~np.isnan(given)
        rows.refuse(
            came & ~np.isin(given, np.arange(len(words))),
            f"{rows.header(name)} must be a whole number from 0 to {len(words) - 1}. Check it, "
            "and the sensor's thresholds.",
        )
        places = words[np.where(came, given, 0).astype(int), None] >> np.arange(model.width)[::-1]
        return np.where(came[:, None], places & 1, NO_BIT)[own]

    def _read_thresholds(self, model: SensorModel, own: Flags) -> None:
        rows, offsets = self._rows, np.array(model.offsets)
        table = np.column_stack(
            [rows.numbers(f"threshold_{i}", own) for i in range(1, model.levels)]
        )
        span = table[:, -1] - table[:, 0]
        spacings = span / np.ptp(offsets)
        centres = table[:, 0] - spacings * offsets[0]
        errors = np.abs(centres[:, None] + spacings[:, None] * offsets - table).max(axis=1)
        rows.refuse(
            own & ((errors > _UNEVEN * span + 1e-5 * np.abs(centres)) | (span <= 0)),
            "its thresholds are not spaced as the sensor's are. They may move and stretch "
            "together, but not one by one. Give the scenario that made the log.",
        )
        if not model.steered and not np.allclose(table[own], model.threshold + offsets, 1e-5, 1e-8):
            self.moved = True
        self.centres[own], self.words["spacing"][own] = centres[own], spacings[own]

    def leave_out_partial_words(self) -> None:
        """For an estimator that takes only whole words."""
        if self.is_coded:
            self.bits[self.words["lost"] != 0] = NO_BIT

    def recording(self, regressors: Floats, due: bool, **columns: np.ndarray) -> Recording:
        """Each place of a probe is a reading. `columns` are those of `recording_of`, by row."""
        width = self._width
        first = np.tile(np.arange(width) == 0, len(self.bits))
        recording = recording_of(
            regressors,
            np.where(first, self.bits.repeat(width), NO_BIT),
            probes_received=self.probes_received.ravel(),
            due=first & due,
            **{name: column.repeat(width) for name, column in columns.items()},
        )
        if not self.is_coded:
            return recording
        rows, places = np.divmod(recording.rows, width)
        words, probes = self.words[rows], recording.sent != NO_BIT
        words["spacing"] = np.where(np.isnan(words["spacing"]), recording.scales, words["spacing"])
        words[probes] = (0, 0, 0, 0, NO_BIT, 1.0)
        words["level"][probes] = words["word"][probes] = recording.received[probes]
        words["place"] = places
        return recording._replace(rows=rows, words=words)
