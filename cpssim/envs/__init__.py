"""Gymnasium environments, in which a learning agent plays the attacker or the controller.

To import this package registers `cpssim/Attacker-v0` and `cpssim/Controller-v0`.
"""

try:
    import gymnasium
except ModuleNotFoundError as error:
    from cpssim.errors import missing_extra

    raise ModuleNotFoundError(
        str(missing_extra("learning", "cpssim.envs")), name=error.name
    ) from error

from cpssim.envs.environments import AttackerEnv, ControllerEnv
from cpssim.envs.policies import as_part
from cpssim.envs.rewards import Turn

__all__ = ["AttackerEnv", "ControllerEnv", "Turn", "as_part"]

gymnasium.register("cpssim/Attacker-v0", "cpssim.envs:AttackerEnv")
gymnasium.register("cpssim/Controller-v0", "cpssim.envs:ControllerEnv")
