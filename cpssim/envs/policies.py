"""A trained policy, as a part of any study."""

import contextlib
import copy
import dataclasses
import functools
import hashlib
import uuid
import warnings
from typing import Any

import cloudpickle
import gymnasium

from cpssim.envs.environments import AttackerEnv, ControllerEnv
from cpssim.errors import CpssimWarning, InputError
from cpssim.model.players import Policy
from cpssim.scenario.external import terms_of, unplayed

_TRANSFORMS = gymnasium.ObservationWrapper, gymnasium.ActionWrapper


def as_part(policy: Any, env: Any, label: str = "policy") -> dict[str, Any]:
    """Make an attacker or a controller that plays as a policy would in an environment.

    Parameters
    ----------
    policy : callable, or a model of Stable-Baselines3
        A function from an observation to an action. A model or a callable object is copied as it
        is now, and a model acts deterministically.
    env : gymnasium.Env
        One of cpssim's environments. What its wrappers do to observations or actions is left out.
    label : str
        Its name in tables and figures.

    Returns
    -------
    dict
        The table for a scenario's `attacker` or `controller`. It has the environment's budget and
        window, or its reference and weights.

    Examples
    --------
    >>> import cpssim
    >>> env = AttackerEnv("four_tanks", every=100)
    >>> jammer = as_part(lambda observation: [0, 0, 1] * 4, env, label="jammer")
    >>> result = cpssim.run(env.scenario.replace(attacker=jammer), runs=2)
    >>> len(result.runs)
    2
    """
    wrapped, env = env, getattr(env, "unwrapped", env)
    if not isinstance(env, AttackerEnv | ControllerEnv):
        raise InputError(
            f"env: must be a single cpssim/Attacker-v0 or cpssim/Controller-v0, not {env!r:.60}."
        )
    if hasattr(policy, "predict"):
        frozen = cloudpickle.dumps(getattr(policy, "policy", policy))
        fresh = functools.partial(_thawed, frozen)
        _warn_of_wrappers(policy, wrapped)
    elif callable(policy):
        with contextlib.suppress(Exception):  # each run copies it too, and will say so
            policy = copy.deepcopy(policy)
        fresh = functools.partial(copy.deepcopy, policy)
    else:
        raise InputError(
            f"policy: must be a function of an observation, or have a predict method, and "
            f"{policy!r:.60} is neither."
        )
    played = unplayed(env.simulation._system, env._role)[0]
    part = dataclasses.replace(played.example)
    part.policy = Policy(fresh, env.every, env.insider, env.observation_names)
    part.every, part.insider, part.digest = env.every, env.insider, _digest(fresh)
    return {"kind": part, "label": label, **terms_of(played)}


def _warn_of_wrappers(model: Any, env: Any) -> None:
    """A function can do their work itself, but a model cannot."""
    while isinstance(env, gymnasium.Wrapper) and not isinstance(env, _TRANSFORMS):
        env = env.env
    vector = getattr(model, "get_vec_normalize_env", lambda: None)()
    wrapper = vector if vector and vector.norm_obs else env
    if not isinstance(wrapper, AttackerEnv | ControllerEnv):
        warnings.warn(
            f"A study leaves out the wrapper {type(wrapper).__name__}, so the model will not play "
            "as it was trained. Give as_part a function that does the same, and calls the model.",
            CpssimWarning,
            stacklevel=3,
        )


def _thawed(frozen: bytes) -> Any:
    model, memory = cloudpickle.loads(frozen), None

    def decide(observation: Any) -> Any:
        nonlocal memory  # only a recurrent model has one
        action, memory = model.predict(observation, state=memory, deterministic=True)
        return action

    return decide


def _digest(fresh: Any) -> str:
    """A resumed study knows the policy again by this, unless it cannot be pickled."""
    try:
        return hashlib.sha256(cloudpickle.dumps(fresh)).hexdigest()[:16]
    except Exception:
        return uuid.uuid4().hex[:16]
