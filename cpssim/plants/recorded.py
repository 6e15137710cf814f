"""The plant that plays a real log, and the controller that plays its inputs."""

import functools
import hashlib
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from pydantic import BeforeValidator, Field

from cpssim import limits
from cpssim.controllers.base import Controller
from cpssim.errors import SettingError
from cpssim.estimators.base import Estimator
from cpssim.keys.settings import ANY_CASE, REQUIRED, FilePath, Switch, Text, key
from cpssim.numerics.arrays import Floats, Integers
from cpssim.part import Setup, compiled
from cpssim.plants.base import Layout, ModelPlant, Plant

_DEFAULT_ORDER = 20
_ROWS_A_PARAMETER = 10  # at least, at the default order
_ROWS_AT_ONCE = 8192
_LEAST_NOISE = 0.01  # of the output's deviation: an exact fit would leave the estimator no slope


def _listed(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def _codes(value: Any) -> list[str]:
    return [str(code) for code in _listed(value)]


Columns = Annotated[
    list[Text], Field(min_length=1), BeforeValidator(_listed), "a list of column names in quotes"
]
Gaps = Annotated[
    Literal["drop", "interpolate", "refuse"], ANY_CASE, '"drop", "interpolate" or "refuse"'
]


class Samples:
    """A log's complete rows: a column an input, and then the output. Equal if the numbers are."""

    def __init__(self, values: Floats) -> None:
        self.values = np.ascontiguousarray(values + 0.0, "<f8")
        self.checksum = hashlib.sha256(self.values.data).hexdigest()[:16]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Samples) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    @property
    def _identity(self) -> tuple[str, tuple[int, ...]]:
        return self.checksum, self.values.shape


@compiled
@dataclass
class Recorded(ModelPlant):
    """A log's inputs and output, played through the sensor. θ is their least-squares fit."""

    plays_recording: ClassVar[bool] = True

    file: FilePath = key(REQUIRED, "The log, from the scenario's folder; a row is a step.")
    inputs: Columns = key(REQUIRED, "The columns that drive the plant.")
    output: Text = key(REQUIRED, "The column that the sensor sees.")  # type: ignore[assignment]
    standardise: Switch = key(True, "Whether each input is scaled to mean 0 and deviation 1.")
    offset: Switch = key(True, "Whether θ ends in a constant term.")
    gaps: Gaps = key("drop", "What becomes of a row in which one of these columns has no value.")
    missing: Annotated[list[str], BeforeValidator(_codes), "a list of codes"] = key(
        [], "Values that stand for 'missing', such as -200."
    )
    encoding: Text | None = key(None, "The text encoding, such as gbk. Default: detected.")
    decimal: (
        Annotated[Literal["point", "comma", ".", ","], ANY_CASE, '"point" or "comma"'] | None
    ) = key(None, "The decimal mark. Default: detected.")
    sheet: Text | None = key(None, "A workbook's sheet. Default: the one with the most numbers.")
    checksum: Text | None = key(
        None, "The checksum of the numbers played; any others are refused. Default: the log's own."
    )

    def load(self, samples: Samples, notes: list[str]) -> None:
        """Take the numbers that the scenario has read from `file`."""
        if self.checksum not in (None, samples.checksum):
            raise SettingError(
                "checksum",
                f"is not that of the numbers in {self.file}, which is {samples.checksum}. Restore "
                "the file, or remove the key.",
            )
        self.checksum, self._notes = samples.checksum, notes
        self._samples = _standardised(samples) if self.standardise else samples

    @property
    def outputs(self) -> Floats:
        return self._samples.values[:, -1]

    @property
    def input_scales(self) -> Floats:
        """Each input's root mean square."""
        return np.sqrt(np.mean(self._samples.values[:, :-1] ** 2, axis=0))

    def lay_out(self, order: int | None) -> Layout:
        rows, inputs = len(self.outputs), len(self.inputs)
        most = min(limits.PARAMETERS - 1, rows // _ROWS_A_PARAMETER) // inputs
        self._layout = Layout(order or max(1, min(_DEFAULT_ORDER, most)), inputs, self.offset)
        if rows < (needed := self._layout.order * (inputs + 1) + self.offset):
            raise SettingError(
                "file",
                f"has {rows:,} complete rows, and the order {self._layout.order} needs at least "
                f"{needed:,}. Lower estimator.order, or give a longer log.",
            )
        return self._layout

    @functools.cached_property
    def _fit(self) -> tuple[Floats, float, int]:
        return least_squares(self._samples, self._layout)

    @property
    def residual_deviation(self) -> float:
        """What the fit leaves unexplained: the noise that the estimator assumes by default."""
        return max(self._fit[1], _LEAST_NOISE * float(self.outputs.std()))

    def settle(self, setup: Setup) -> list[str]:
        warnings = list(self._notes)
        if self._fit[2] < setup.size:
            warnings.append(
                "Some recorded inputs or their lags follow from the others, so θ cannot be "
                "identified. Remove such an input, or lower estimator.order."
            )
        if len(setup.sensors) > 1:
            warnings.append(
                "Every sensor sees the same recorded output, where the estimator assumes "
                "independent noise, so its standard errors are too small."
            )
        return warnings

    def truth(self, steps: Integers) -> Floats:
        return self._fit[0][None].copy()

    @property
    def rows(self) -> Floats:
        """A row a step: the inputs, and then the output."""
        return self._samples.values

    def why_inexact(self) -> str | None:
        return "the plant is a recording"


class RecordedOutputs(Plant):
    """What runs in the place of `Recorded`, whose key `output` hides the method."""

    def __init__(self, rows: Floats) -> None:
        self._rows = rows

    def output(self, step: int, regressor: Floats) -> float:
        return self._rows[step - 1, -1]


@functools.lru_cache(maxsize=4)
def _standardised(samples: Samples) -> Samples:
    inputs, outputs = samples.values[:, :-1], samples.values[:, -1]
    return Samples(np.column_stack([(inputs - inputs.mean(axis=0)) / inputs.std(axis=0), outputs]))


@functools.lru_cache(maxsize=8)
def least_squares(samples: Samples, layout: Layout) -> tuple[Floats, float, int]:
    """argmin Σ(y_k − φ_kᵀθ)² over the steps with a full past; the residuals' deviation; the rank.

    The rows are folded into a triangular factor in blocks, so memory does not grow with the log.
    """
    windows = sliding_window_view(samples.values, layout.order, axis=0)[:, :, ::-1]
    factor = np.zeros((0, layout.size + 1))
    for first in range(0, len(windows), _ROWS_AT_ONCE):
        block = windows[first : first + _ROWS_AT_ONCE]
        ones = np.ones((len(block), int(layout.offset)))
        rows = np.column_stack([block[:, :-1].reshape(len(block), -1), ones, block[:, -1, 0]])
        factor = np.asarray(np.linalg.qr(np.vstack([factor, rows]), mode="r"))
    norms = np.maximum(np.linalg.norm(factor[:, :-1], axis=0), 1 / limits.MAGNITUDE)
    scaled, _, rank, _ = np.linalg.lstsq(factor[:, :-1] / norms, factor[:, -1], rcond=1e-10)
    residual = np.linalg.norm(factor @ np.append(scaled / norms, -1.0))
    return scaled / norms, float(residual / np.sqrt(len(windows) - rank)), int(rank)


class Playback(Controller):
    """Gives the inputs of a log, whose rows end in its output."""

    def __init__(self, rows: Floats, input_scale: float) -> None:
        self._rows, self.input_scale = rows, input_scale

    def control(
        self, step: int, regressor: Floats, estimator: Estimator, rng: np.random.Generator
    ) -> Floats:
        return self._rows[step - 1, :-1]
