"""Attackers: they flip or drop the bits on a link.

The built-in kinds here may be used in a scenario, subclassed, or held by a class of your own, which
must then pass on `prepare`, `tamper` and `listen`. Their arguments are their keys.

Examples
--------
>>> class Sly(cpssim.attackers.Flip):  # flips only while the input is large
...     def tamper(self, message, rng):
...         return super().tamper(message, rng) if abs(message.regressor[0]) > 1 else message.bit
>>> cpssim.check_part(Sly(p=0.4, q=0.4))
"""

from cpssim.attackers.base import Attacker
from cpssim.attackers.bias import Bias
from cpssim.attackers.burst import Burst
from cpssim.attackers.delay import Delay
from cpssim.attackers.drop import Drop
from cpssim.attackers.external import ExternalAttacker
from cpssim.attackers.flexible import Flexible
from cpssim.attackers.flip import Flip
from cpssim.attackers.inject import Inject
from cpssim.attackers.probe_aware import ProbeAware
from cpssim.attackers.replay import Replay
from cpssim.attackers.schedule import Schedule
from cpssim.attackers.steer import Steer
from cpssim.attackers.stuck import Stuck

KINDS: dict[str, type[Attacker]] = {
    "flip": Flip,
    "schedule": Schedule,
    "burst": Burst,
    "probe-aware": ProbeAware,
    "steer": Steer,
    "bias": Bias,
    "inject": Inject,
    "flexible": Flexible,
    "drop": Drop,
    "delay": Delay,
    "replay": Replay,
    "stuck": Stuck,
    "external": ExternalAttacker,
}
DEFAULT = "flip"

__all__ = ["Burst", "Delay", "Drop", "Flip", "ProbeAware", "Replay", "Schedule", "Steer", "Stuck"]
