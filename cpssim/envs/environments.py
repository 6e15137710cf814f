"""The two environments: a Simulation with an external part, behind Gymnasium's interface."""

import math
import warnings
from collections.abc import Callable, Mapping
from numbers import Real
from pathlib import Path
from typing import Any, ClassVar

import cloudpickle
import gymnasium
import numpy as np

from cpssim import limits
from cpssim.envs.rewards import Harm, Turn, truth_after
from cpssim.errors import CpssimWarning, InputError
from cpssim.model.faults import BadAnswer
from cpssim.model.players import LARGEST, estimate_after
from cpssim.scenario.external import handed_over
from cpssim.scenario.loading import as_scenario, bundled_scenarios
from cpssim.scenario.model import Scenario, cells_of
from cpssim.simulation import Simulation, chosen_cell, run_number
from cpssim.studies.running.serialisation import pack

_RUNS = 2**52  # which a float still counts exactly


class _Environment(gymnasium.Env):
    """What the two share. `AttackerEnv` describes the arguments."""

    _role: ClassVar[str]
    _sign: ClassVar[float]

    def __init__(
        self,
        scenario: Scenario | str | Path = "four_tanks",
        every: int = 1,
        *,
        cell: int | None = None,
        insider: bool = False,
        harm: str | None = None,
        reward: Callable[[Turn], float] | None = None,
        stop_on_alarm: bool = False,
        engine: str = "auto",
        render_mode: str | None = None,
    ) -> None:
        if isinstance(every, bool) or not isinstance(every, int | np.integer) or every < 1:
            raise InputError(f"every: must be a whole number of steps from 1, not {every!r:.60}.")
        for name, value in (("insider", insider), ("stop_on_alarm", stop_on_alarm)):
            if not isinstance(value, bool | np.bool_):
                raise InputError(f"{name}: must be True or False, not {value!r:.60}.")
        if not (reward is None or callable(reward)):
            raise InputError(
                f"reward: must be a function of a Turn, not {reward!r:.60}. To choose a built-in "
                "measure, use harm=."
            )
        scenario = as_scenario(scenario)
        if cell is None and scenario._source in bundled_scenarios().values():
            cell = _first_cell(scenario)
        self.scenario = handed_over(scenario, chosen_cell(scenario, cell), self._role)
        self.every, self.insider = int(every), bool(insider)
        self._reward, self._stop_on_alarm, self._engine = reward, stop_on_alarm, engine
        self.simulation = Simulation(self.scenario, engine=engine)
        for text in self.simulation._system.warnings:  # an episode has no result to bear them
            warnings.warn(text, CpssimWarning, stacklevel=2)
        self._harm, self._under_way = Harm(harm, self.simulation._run.model), False
        player = self._player()
        self.observation_names = player.observation_names
        self.action_names = tuple(player.action_names)
        self.observation_space = gymnasium.spaces.Box(
            -LARGEST, LARGEST, (len(self.observation_names),), np.float32
        )
        self.action_space = gymnasium.spaces.Box(-1, 1, (len(self.action_names),), np.float32)

    def _player(self) -> Any:
        player = self.simulation._players[self._role]
        player.insider = self.insider
        return player

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Begin an episode, which is a run that no study makes.

        Parameters
        ----------
        seed : int, optional
            It fixes this episode and those that follow.
        options : dict, optional
            With ``{"run": n}``, the episode is a study's run n instead.

        Returns
        -------
        observation : ndarray
        info : dict
            It holds only the `step`, which is 0.
        """
        if options and not (isinstance(options, Mapping) and options.keys() == {"run"}):
            raise InputError(f"options: must be like {{'run': 3}}, not {options!r:.60}.")
        run = run_number(options["run"]) if options else None
        super().reset(seed=seed)
        self._under_way = False
        self.simulation._begin(
            int(self.np_random.integers(limits.RUNS, _RUNS)) if run is None else run
        )
        self._under_way = True
        return self._player().observe(0), {"step": 0}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Play one turn. A wrong action raises `InputError`, and changes nothing.

        Parameters
        ----------
        action : array
            A number from −1 to 1 for each of `action_names`.

        Returns
        -------
        observation : ndarray
        reward : float
        terminated : bool
            Whether the state has diverged, or an alarm has ended the episode.
        truncated : bool
            Whether it has instead reached the scenario's last step.
        info : dict
            It holds only the turn's last `step`.
        """
        simulation = self.simulation
        before, model = simulation.now, simulation._run.model
        if not self._under_way or before == model.plant.last_step:
            raise InputError("No episode is under way. Call reset().")
        try:
            self._player().act(action)
        except BadAnswer as error:
            raise InputError(f"action: {error}.") from None
        total, horizon = self._harm.total(model), model.parts.system.steps
        simulation._take_turn(min(before + self.every, horizon))
        now, model = simulation.now, simulation._run.model  # a fault may have replaced the run
        harm = self._harm.since(total, model, now, now - before)
        diverged = now == model.plant.last_step < horizon
        terminated = bool(diverged or (self._stop_on_alarm and any(model.centre.alarms)))
        self._under_way = not terminated
        reward = self._sign * harm
        if self._reward:
            reward = self._own_reward(now - before, action, harm, diverged)
        truncated = now == horizon and not terminated
        return self._player().observe(now), reward, terminated, truncated, {"step": now}

    def _own_reward(self, steps: int, action: Any, harm: float, diverged: bool) -> float:
        assert self._reward is not None
        now, model = self.simulation.now, self.simulation._run.model
        arrays = np.array(truth_after(model, now)), np.array(estimate_after(model, now))
        facts = np.array(action, float, ndmin=1), harm, any(model.centre.alarms), bool(diverged)
        reward = self._reward(Turn(now, steps, *facts, *arrays, self.simulation.inputs))
        if not (isinstance(reward, Real | np.bool_) and math.isfinite(reward)):
            raise InputError(f"reward: must return a finite number, not {reward!r:.60}.")
        return float(reward)

    def __getstate__(self) -> bytes:
        state, simulation = vars(self).copy(), self.simulation
        del state["simulation"]
        return pack(simulation._system, (state, simulation._episode()))

    def __setstate__(self, packed: bytes) -> None:
        state, episode = cloudpickle.loads(packed)
        vars(self).update(state)
        self.simulation = Simulation(self.scenario, engine=self._engine)
        self.simulation._resume(*episode)


def _first_cell(scenario: Scenario) -> int:
    """Of a bundled scenario. Its own sweep begins with a sensible one, but a user's may not."""
    cells, bundled = cells_of(scenario), cells_of(as_scenario(str(scenario._source)))
    known = {pair for cell in bundled for pair in cell.labels.items()}
    if len(cells) > 1 and not all(cell.labels.items() <= known for cell in cells):
        warnings.warn(
            f"Only the sweep's first cell is played ({cells[0].label}). Choose one with cell=.",
            CpssimWarning,
            stacklevel=3,
        )
    return cells[0].index


class AttackerEnv(_Environment):
    """The agent flips and drops bits, and is rewarded with the harm that it does.

    This is `cpssim/Attacker-v0`. The agent takes the place of the scenario's attacker, and keeps
    its budget and window.

    Parameters
    ----------
    scenario : Scenario, str or Path
        A scenario, its file, or the name of a bundled one.
    every : int
        The steps for which each action holds. They make one turn.
    cell : int, optional
        The cell of a sweep. A bundled scenario's default is its first.
    insider : bool
        Whether the agent also observes the plant.
    harm : str, optional
        What the reward measures. With a state it is "control_cost" (the default), "state_mse" or
        "unsafe_share". With a θ it is "tracking_cost" (the default if there is a reference) or
        "squared_error".
    reward : callable, optional
        A function of your own from a `Turn` to the reward.
    stop_on_alarm : bool
        Whether an alarm ends the episode.
    engine : {"auto", "compiled", "events"}
        As in a study.
    render_mode : None
        Nothing is rendered.

    Attributes
    ----------
    observation_names, action_names : tuple of str
        The names of the entries of an observation and of an action.
    scenario : Scenario
        The one cell that is played, with its external part.
    simulation : Simulation
        That of the present episode. It shows everything, so keep it from the agent.

    Examples
    --------
    >>> env = AttackerEnv("four_tanks", every=10)
    >>> env.action_names[:6]
    ('p_1', 'q_1', 'drop_1', 'half_p_1', 'half_q_1', 'half_drop_1')
    >>> observation, info = env.reset(seed=1)
    >>> observation, reward, terminated, truncated, info = env.step(env.action_space.sample())
    >>> info
    {'step': 10}
    """

    _role, _sign = "attacker", 1.0


class ControllerEnv(_Environment):
    """The agent chooses the plant's inputs, and is rewarded with minus the harm.

    This is `cpssim/Controller-v0`. The agent takes the place of the scenario's controller, and
    keeps its reference, weights, limit and safe input. It has the attributes of `AttackerEnv`.

    Parameters
    ----------
    scenario, every, cell, insider, harm, reward, stop_on_alarm, engine, render_mode
        As for `AttackerEnv`.

    Examples
    --------
    >>> env = ControllerEnv("four_tanks")
    >>> env.input_range.tolist()
    [[0.0, 7.36], [0.0, 7.36]]
    >>> observation, info = env.reset(seed=1)
    >>> observation, reward, terminated, truncated, info = env.step([0.0, -1.0])
    >>> env.simulation.inputs.tolist()
    [3.68, 0.0]
    """

    _role, _sign = "controller", -1.0

    @property
    def input_range(self) -> Any:
        """[low, high] for each input: what the actions −1 and 1 stand for."""
        return self._player().ranges.copy()
