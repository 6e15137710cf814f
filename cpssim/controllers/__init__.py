"""Controllers: they choose the input, and send it over the secure uplink."""

from cpssim.controllers.base import Controller
from cpssim.controllers.excite import Excite
from cpssim.controllers.external import ExternalTracker
from cpssim.controllers.lqr import Lqr
from cpssim.controllers.pattern import Pattern
from cpssim.controllers.track import Track

KINDS: dict[str, type[Controller]] = {
    "excite": Excite,
    "pattern": Pattern,
    "track": Track,
    "lqr": Lqr,
    "external": ExternalTracker,
}
DEFAULT = "excite"
