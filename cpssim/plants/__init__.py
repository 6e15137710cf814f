"""Plants: the systems to be identified or controlled."""

from cpssim.plants.base import Plant
from cpssim.plants.fir import Fir
from cpssim.plants.linear import Linear
from cpssim.plants.physical import FourTanks, Pendulum
from cpssim.plants.recorded import Recorded

KINDS: dict[str, type[Plant]] = {
    "fir": Fir,
    "linear": Linear,
    "recorded": Recorded,
    "pendulum": Pendulum,
    "four-tanks": FourTanks,
}
DEFAULT = "fir"
