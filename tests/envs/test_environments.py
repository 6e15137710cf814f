"""The Gymnasium environments, and policies as parts."""

import copy
import pickle
import subprocess
import sys
import warnings

import numpy as np
import pytest
from support import example, quietly

import cpssim

gymnasium = pytest.importorskip("gymnasium", reason="the environments need the extra `learning`")

from gymnasium.utils.env_checker import check_env  # noqa: E402

from cpssim.envs import as_part  # noqa: E402
from cpssim.model import route_draws  # noqa: E402
from cpssim.model.streams import Source  # noqa: E402

each_role = pytest.mark.parametrize("role", ["Attacker", "Controller"])
pytestmark = pytest.mark.filterwarnings("ignore::cpssim.CpssimWarning")
NO_TORCH = "it needs stable-baselines3, and so torch, which the extra `learning` leaves out"
UNSTABLE = {"a": [[1.5]], "b": [[1.0]], "c": [[1.0]], "process_noise": 1.0, "safe": [[-9, 9]]}


class EveryOther(cpssim.Encoder):
    def encode(self, step, output, thresholds, rng):
        return 0 if step % 2 else None


class Always(cpssim.Encoder):
    def encode(self, step, output, thresholds, rng):
        return 0


class EvenSteps(cpssim.Attacker):
    def tamper(self, message, rng):
        return message.bit if message.step % 2 else None


def tanks(**tables):
    return cpssim.load_scenario("four_tanks").replace(
        **{"sweep": None, "steps": 60, "attacker": {"p": 0.1, "budget": 0.3}} | tables
    )


def make(role="Attacker", scenario=None, **options):
    """Seeded, since the tests and the libraries' checkers reset it and sample its actions."""
    options = {"every": 7, "engine": "events"} | options
    env = gymnasium.make(f"cpssim/{role}-v0", scenario=scenario or tanks(), **options)
    env.np_random = np.random.default_rng(0)
    env.action_space.seed(0)
    return env


def feedback(env):
    """A policy that depends on every entry of its observation."""
    sizes = env.action_space.shape[0], env.observation_space.shape[0]
    weights = np.random.default_rng(0).normal(size=sizes)
    return lambda observation: np.sin(weights @ observation.round(4))


def episode(env, policy=None, **reset):
    """A row a turn: the observation, the reward, and the two flags."""
    policy, (observation, _) = policy or feedback(env), env.reset(**reset)
    rows = [[*observation, 0, False, False]]
    while not any(rows[-1][-2:]):
        observation, *rest, info = env.step(policy(observation))
        assert observation in env.observation_space and info.keys() == {"step"}
        rows.append([*observation, *rest])
    return np.array(rows, float)


def named(env, observation):
    return dict(zip(env.unwrapped.observation_names, observation, strict=False))


@each_role
@pytest.mark.parametrize("insider", [False, True])
@pytest.mark.parametrize("scenario", ["four_tanks", "quickstart"])
def test_it_passes_gymnasiums_checker(role, scenario, insider):
    with warnings.catch_warnings(action="error", category=UserWarning):
        check_env(make(role, scenario, insider=insider).unwrapped)


@pytest.mark.slow
@each_role
def test_it_passes_the_checker_of_stable_baselines_and_its_agent_becomes_a_part(role):
    baselines = pytest.importorskip("stable_baselines3", reason=NO_TORCH)
    from stable_baselines3.common.env_checker import check_env

    env = make(role)
    with warnings.catch_warnings(action="error", category=UserWarning):
        check_env(env)
    agent = baselines.PPO("MlpPolicy", env, n_steps=8, batch_size=8, seed=0).learn(8)
    rows = episode(env, lambda seen: agent.predict(seen, deterministic=True)[0], options={"run": 0})
    part = as_part(agent, env)
    agent.learn(8)  # which the part does not follow
    result = quietly(tanks().replace({role.lower(): part}), runs=1, engine="events")
    assert result.runs.control_cost[0] * 60 == pytest.approx(abs(rows[:, -3].sum()))


@pytest.mark.slow
def test_it_needs_no_torch_and_says_how_to_get_gymnasium():
    code = "import sys; sys.modules[{!r}] = None; import cpssim.envs"
    subprocess.run([sys.executable, "-c", code.format("torch")], check=True)
    done = subprocess.run([sys.executable, "-c", code.format("gymnasium")], capture_output=True)
    assert b'pip install ".[learning]"' in done.stderr


@each_role
@pytest.mark.parametrize("engine", ["events", pytest.param("compiled", marks=pytest.mark.slow)])
def test_a_seed_fixes_the_episode_whatever_came_before(role, engine):
    used = make(role, engine=engine, insider=True)
    assert not np.array_equal(episode(used), episode(used))
    used.reset()
    used.step(used.action_space.sample())
    used.unwrapped.simulation.estimator.state[:] = 0
    fresh = episode(make(role, insider=True), seed=5)
    np.testing.assert_allclose(episode(used, seed=5), fresh, rtol=1e-5, atol=1e-9)
    assert not np.allclose(episode(used), fresh)
    assert fresh[:, -2:].tolist() == [[0, 0]] * 9 + [[0, 1]]


@each_role
@pytest.mark.parametrize("engine", ["events", pytest.param("compiled", marks=pytest.mark.slow)])
def test_a_copy_goes_on_as_the_original_does(role, engine):
    env = make(role, engine=engine, insider=True)
    pickle.loads(pickle.dumps(env)).reset()
    env.reset(seed=1)
    for _ in range(3):
        env.step(env.action_space.sample())
    twins, action = [pickle.loads(pickle.dumps(env)), copy.deepcopy(env)], env.action_space.sample()
    expected = env.step(action), episode(env)
    for twin in twins:
        np.testing.assert_equal((twin.step(action), episode(twin)), expected)


@pytest.mark.parametrize("mode", ["sync", pytest.param("async", marks=pytest.mark.slow)])
def test_it_runs_in_a_vector(mode):
    options = {"scenario": tanks(), "every": 30, "engine": "events"}
    envs = gymnasium.make_vec("cpssim/Attacker-v0", 2, mode, **options)
    envs.reset(seed=3)
    rewards = [envs.step(np.full((2, 12), 0.2, np.float32))[1] for _ in range(4)]
    envs.close()
    alone = episode(make(every=30), lambda _: np.full(12, 0.2, np.float32), seed=4)
    assert [rewards[0][1], rewards[1][1]] == alone[1:, -3].tolist()
    assert rewards[3].all()  # of the next episodes


DELAYED = {
    "sensors": ["a", "b"],
    "relays": ["r"],
    "uplink": {"delay": 2},
    "links": [
        {"from": "a", "to": "r", "delay": 1.5, "jitter": 1.0, "loss": 0.1},
        {"from": "b", "to": "r"},
        {"from": "r", "to": "centre", "attacker": {"p": 0.2, "budget": 0.2}},
    ],
}


@each_role
@pytest.mark.parametrize("engine", ["events", pytest.param("compiled", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("scenario", "column"),
    [
        (lambda: tanks(insertion="covert"), "control_cost"),
        (
            lambda: example(steps=60, controller={"kind": "track", "reference": 1.0}),
            "tracking_cost",
        ),
    ],
    ids=["state", "theta"],
)
def test_a_policy_plays_a_study_as_it_played_the_episode(role, engine, scenario, column):
    env = make(role, scenario(), insider=True)
    harm = [abs(episode(env, options={"run": run})[:, -3].sum()) / 60 for run in range(2)]
    study = scenario().replace({role.lower(): as_part(feedback(env), env)})
    assert quietly(study, runs=2, engine=engine).runs[column].tolist() == pytest.approx(harm)
    simulation = cpssim.Simulation(study, run=1, engine=engine)
    simulation.step(10)
    assert simulation.run().runs[column][0] == pytest.approx(harm[1])


def test_one_policy_plays_every_stream_of_a_network():
    scenario = example(steps=60, attacker=None, network=DELAYED)
    env = make(scenario=scenario)
    assert env.action_space.shape == (12,)
    episode(env, options={"run": 0})
    study = scenario.replace({"network.links.2.attacker": as_part(feedback(env), env)})
    assert quietly(study, runs=1, engine="events").runs.equals(env.unwrapped.simulation.run().runs)


@pytest.mark.slow
def test_a_policy_runs_on_other_processes_and_a_changed_one_is_not_resumed(tmp_path):
    env = make()
    sweep = {"attacker": [as_part(feedback(env), env, "ours"), "stuck"]}
    study, options = tanks(sweep=sweep), {"runs": 2, "engine": "events"}
    here = quietly(study, out=tmp_path / "out", **options)
    assert quietly(study, workers=2, **options).runs.equals(here.runs)
    assert cpssim.load_result(tmp_path / "out").summary.attacker.tolist() == ["ours", "stuck"]
    other = tanks(sweep={"attacker": [as_part(lambda _: np.ones(12), env, "ours"), "stuck"]})
    with pytest.raises(cpssim.InputError):
        quietly(other, out=tmp_path / "out", resume=True, **options)


@pytest.mark.parametrize(
    ("policy", "scenario", "words"),
    [
        (lambda _: [2.0] * 12, tanks, "at step 1: its action must be 12 numbers from −1 to 1"),
        (lambda _: 1 / 0, tanks, "Policy failed .* ZeroDivisionError"),
        (lambda _: np.zeros(12), example, "made for other observations"),
    ],
)
def test_a_policys_fault_is_named(policy, scenario, words):
    with pytest.raises(cpssim.RunError, match=words):
        quietly(scenario().replace(attacker=as_part(policy, make())), runs=1, engine="events")


def test_a_recurrent_model_keeps_its_memory_through_a_run_and_no_longer():
    class Once:
        def predict(self, observation, state=None, deterministic=False):
            return np.tile([0, 0, state is None], 4).astype(float), "acted"

    scenario = tanks(attacker=None)
    study = scenario.replace(attacker=as_part(Once(), make(scenario=scenario)))
    assert quietly(study, runs=2, engine="events").runs.bits_dropped.tolist() == [2 * 7] * 2


def test_an_outsider_observes_the_bits_and_its_budget_alone():
    env = make(scenario=example(attacker={"budget": 0.5}), every=20)
    env.reset(options={"run": 0})
    seen = named(env, env.step([0, 0, 0, 1, 1, 0])[0])
    trace = quietly(example(), runs=1, trace=True, engine="events").trace[:20]
    probes = trace.probe_sent.count()
    assert seen == pytest.approx(
        {
            "progress": 0.1,
            "bits_1": 2 * trace.bit_sent.mean() - 1,
            "half_bits_1": 2 * trace.probe_sent.mean() - 1,
            "budget_left_1": 1 - (probes - 1) / (0.5 * (20 + probes)),  # at first it has nothing
        }
    )


def test_an_insider_observes_the_plant_and_the_controller_its_estimate():
    env = make("Controller", tanks(plant="four-tanks", attacker="drop"), insider=True, every=10)
    env.reset(seed=0)
    seen = named(env, env.step([0.5, -1])[0])
    simulation, rest = env.unwrapped.simulation, 12.263
    assert env.unwrapped.input_range.tolist() == [[0, 6], [0, 6]]
    assert simulation.inputs.tolist() == [4.5, 0] == [seen["input_1"] + 3, seen["input_2"] + 3]
    assert seen["state_1"] + rest == pytest.approx(simulation.plant.state[0], abs=1e-3)
    assert seen["estimate_1"] + rest == pytest.approx(simulation.estimator.state[0], abs=1e-3)
    assert seen["output_1"] + rest / 2 == pytest.approx(simulation.outputs[0], abs=1e-3)
    assert 0 < seen["lost_1"] <= 1 - abs(seen["bits_1"]) + 1e-6


@each_role
@pytest.mark.parametrize("insider", [False, True])
def test_nothing_that_an_agent_gets_depends_on_the_disguise(role, insider, monkeypatch):
    """With another key. Flips would reach other bits, so the insider here only listens."""
    attacks = role == "Attacker" and not insider
    env = make(role, tanks(insertion="covert", attacker={"budget": 0.3}), every=1, insider=insider)
    policy = (
        (lambda _: np.tile([1.0, 0, 0, 0, 0.3, 0], 2) * attacks) if role == "Attacker" else None
    )
    first, stream = episode(env, policy, seed=0), route_draws.stream
    masks = np.array(env.unwrapped.simulation._run.model.tables.masks)

    def rekeyed(seed, run, source, *place):
        return stream(seed + (source is Source.DISGUISE), run, source, *place)

    monkeypatch.setattr(route_draws, "stream", rekeyed)
    second = episode(env, policy, seed=0)
    assert not np.array_equal(masks, env.unwrapped.simulation._run.model.tables.masks)
    compared = slice(-3 if attacks else None)  # an attack's harm depends on what it hit
    np.testing.assert_array_equal(first[:, compared], second[:, compared])


def test_the_reward_of_a_step_does_not_tell_what_its_first_slot_held():
    """The centre waits for a pair's second slot, which the next action still governs."""
    env, rewards = make(scenario=tanks(insertion="covert"), every=1, insider=True), []
    for rate in (0, 1):
        env.reset(seed=0)
        for _ in range(10):
            env.step(np.zeros(12))
        observation, reward, *_ = env.step(np.tile([rate, rate, 0, 0, 0, 0], 2))
        seen = named(env, observation)
        assert (seen.pop("budget_left_1") < 1) == (seen.pop("budget_left_2") < 1) == rate
        rewards.append((reward, seen))
    assert rewards[0] == rewards[1]


def test_an_alarm_may_end_the_episode():
    scenario = tanks(steps=600, attacker=None)
    stopping, going_on = (
        episode(
            make(scenario=scenario, stop_on_alarm=stop, every=20), lambda _: [1, 0, 0] * 4, seed=0
        )
        for stop in (True, False)
    )
    assert len(stopping) < len(going_on) == 31
    assert (stopping[-1, -2:].tolist(), going_on[-1, -2:].tolist()) == ([1, 0], [0, 1])


def test_to_diverge_ends_the_episode_and_saves_no_harm():
    env = make("Controller", cpssim.Scenario(plant=UNSTABLE, steps=500), harm="unsafe_share")
    rows = episode(env, lambda _: [1.0], seed=0)
    (run,) = env.unwrapped.simulation.run().runs.itertuples()
    assert run.diverged and rows[-1, -2:].tolist() == [1, 0]
    assert -rows[:, -3].sum() == pytest.approx(500 * run.unsafe_share)
    with pytest.raises(cpssim.InputError, match="Call reset"):
        env.step([0.0])


def test_a_reward_of_the_users_own():
    turns = []
    env = make(scenario=example(steps=10), reward=lambda turn: turns.append(turn) or turn.steps)
    assert episode(env, seed=0)[1:, -3].tolist() == [7, 3]
    last, error = turns[-1], env.unwrapped.simulation.run().runs.squared_error[0]
    assert (last.step, last.truth.tolist(), last.alarm) == (10, [3, -1], False)
    assert last.harm / 3 == pytest.approx(error) == np.sum((last.estimate - last.truth) ** 2)


@pytest.mark.parametrize(
    "action", [[0.0], np.full(12, 1.5), np.full(12, np.nan), "x", None, [[1], []]]
)
def test_a_bad_action_leaves_the_episode_usable(action):
    env, other = make(), make()
    for one in (env, other):
        one.reset(seed=0)
        one.step(np.zeros(12))
    with pytest.raises(cpssim.InputError, match="action: must be 12 numbers"):
        env.step(action)
    with pytest.raises(cpssim.InputError, match="options: must be like"):
        env.reset(options={"runs": 1})
    np.testing.assert_equal(env.step(np.ones(12)), other.step(np.ones(12)))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"every": 0}, "every: must be a whole number"),
        ({"insider": "no"}, "insider: must be True or False"),
        ({"harm": "mse"}, "harm: must be 'control_cost' or"),
        ({"reward": "control_cost"}, "use harm="),
        ({"scenario": example(sweep={"seed": [1, 2]})}, "Choose it with cell="),
        ({"scenario": example(controller="external")}, "nothing gives any"),
        ({"scenario": "four_tanks", "cell": 9}, "there is no cell 9"),
    ],
)
def test_what_cannot_be_played_is_refused(options, words):
    with pytest.raises(cpssim.InputError, match=words):
        make(**options)


def test_the_agent_inherits_the_terms_of_the_part_that_it_replaces():
    attacker = {"kind": "flexible", "budget": 0.2, "start": 9, "when": {"above": 1.0}}
    table = make(scenario=example(attacker=attacker)).unwrapped.scenario.to_dict()["attacker"]
    assert (table["kind"], table["budget"], table["start"]) == ("external", 0.2, 9)
    assert table["when"]["above"] == 1
    controller = {"reference": [7.0, 6.0], "limit": [1.0, 5.0], "input_weight": 0.1}
    env = make("Controller", tanks(controller=controller)).unwrapped
    assert env.input_range.tolist() == [[1, 5]] * 2
    assert env.scenario.to_dict()["controller"]["input_weight"] == 0.1
    assert named(env, env.reset()[0])["set_point_1"] == pytest.approx(14 - 18.45, abs=0.01)


def test_a_centre_that_knew_the_rates_keeps_to_them():
    with pytest.warns(cpssim.CpssimWarning, match="nobody knows those of a player"):
        env = make(scenario=example({"estimator.rates": "known"}))
    assert env.unwrapped.scenario.to_dict()["estimator"]["rates"] == pytest.approx(
        {"p": 0.2, "q": 0.3}
    )


@each_role
@pytest.mark.parametrize("sensor", [{"levels": 4}, {"event_trigger": "difference"}])
def test_words_and_triggers_leave_the_observations_as_they_are(role, sensor):
    plain, coded = (
        make(role, tanks(sensor=one, insertion=None), insider=True).unwrapped
        for one in (None, sensor)
    )
    assert coded.observation_names == plain.observation_names
    check_env(coded, skip_render_check=True)


def test_a_budget_that_the_agent_does_not_keep_is_warned_of():
    attackers = [{"kind": "drop", "rate": 0.1}, {"p": 0.3, "budget": 0.05}]
    scenario = cpssim.Scenario(plant="four-tanks", attacker=attackers, steps=10)
    with pytest.warns(cpssim.CpssimWarning, match="only the first one's budget"):
        cpssim.envs.AttackerEnv(scenario, engine="events")


def test_a_controller_sees_what_arrived_and_not_what_an_encoder_sent():
    def heard(encoder, attacker):
        tables = {"sensor": {"encoder": encoder}, "attacker": attacker, "insertion": None}
        env = make("Controller", example(steps=10, **tables), every=10)
        return episode(env, lambda observation: [0.5])[1, -6:-4].tolist()  # bits_1 and lost_1

    assert heard(EveryOther, None) == heard(Always, EvenSteps) == [-0.5, 0.5]
    assert heard(EveryOther, {"kind": "inject", "rate": 1.0, "value": 1}) == [0, 0]


def test_an_action_that_float32_has_rounded_past_its_end_is_clipped():
    env = gymnasium.wrappers.RescaleAction(make("Controller"), np.float32(0.1), np.float32(0.7))
    env.reset(seed=1)
    env.step(env.action_space.high)
    assert env.unwrapped.simulation.inputs.tolist() == [7.36, 7.36]


def test_a_callable_object_plays_as_it_was_when_it_became_a_part():
    class Flipper:
        def __call__(self, observation):
            return [self.rate, self.rate, 0] * 2

    env, policy, parts = make(scenario=example(steps=20, insertion=None)), Flipper(), []
    for policy.rate in (0.0, 1.0):
        parts.append(as_part(policy, env))
    study = env.unwrapped.scenario.replace(sweep={"attacker": parts}, runs=1)
    assert quietly(study, engine="events").runs.bits_flipped.tolist() == [0, 20]


def test_the_alarm_of_loss_at_a_policy_that_drops_is_not_false():
    env = make(scenario=example(steps=30, detectors="loss", attacker={"p": 0.1, "start": 10}))
    study = env.unwrapped.scenario.replace(attacker=as_part(lambda _: [0, 0, 1] * 2, env), runs=2)
    summary = quietly(study, engine="events").summary
    assert (summary.false_alarm_rate[0], summary.detection_rate[0]) == (0, 1)


def test_what_would_spoil_a_training_is_warned_of():
    class Model:
        def predict(self, observation, state, deterministic):
            return np.zeros(12), None

    with pytest.warns(cpssim.CpssimWarning, match="after the last step"):
        make(scenario=cpssim.load_scenario("four_tanks").replace(steps=500))
    with pytest.warns(cpssim.CpssimWarning, match=r"first cell is played \(attacker.p = 0.1"):
        make(scenario=tanks(sweep={"attacker.p": [0.1, 0.2]}))
    with pytest.warns(cpssim.CpssimWarning, match="leaves out the wrapper NormalizeObservation"):
        as_part(Model(), gymnasium.wrappers.NormalizeObservation(make()))
    with warnings.catch_warnings(action="error"):
        as_part(Model(), gymnasium.wrappers.NormalizeReward(make(scenario="four_tanks")))
