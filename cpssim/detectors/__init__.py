"""Detectors: they raise an alarm when the bits show signs of an attack."""

from cpssim.detectors.base import Detector
from cpssim.detectors.blinding import Blinding
from cpssim.detectors.change import Change
from cpssim.detectors.consistency import Consistency
from cpssim.detectors.loss import Loss
from cpssim.detectors.residual import Residual

KINDS: dict[str, type[Detector]] = {
    "change": Change,
    "consistency": Consistency,
    "blinding": Blinding,
    "loss": Loss,
    "residual": Residual,
}
DEFAULT = "consistency"
