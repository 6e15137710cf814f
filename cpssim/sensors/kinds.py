"""The built-in rules for a sensor's threshold."""

from cpssim.sensors.adaptive import Adaptive
from cpssim.sensors.base import Sensor
from cpssim.sensors.fixed import Fixed

KINDS: dict[str, type[Sensor]] = {"fixed": Fixed, "adaptive": Adaptive}
DEFAULT = "fixed"
