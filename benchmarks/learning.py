"""Measure the environments' speed, and the attack that PPO learns beside the others.

Usage: python benchmarks/learning.py [speed] [ppo] [--seed 1] [--turns 200000]

It needs the extra `learning`, and `ppo` needs stable-baselines3.
"""

import argparse
import functools
import itertools
import sys
import warnings

import gymnasium
from accuracy import print_head, print_row
from rounds import ratio, seconds_of, take_turns

import cpssim
import cpssim.envs

BUDGET, START, EVERY, AGENTS = 0.1, 1000, 100, 3
TERMS = {"budget": BUDGET, "start": START}
LEAST_RATIO = {1: 1 / 3, 100: 5.0}
STEPS_A_TURN = {1: 4000, 100: 40_000}


def seconds_a_step(env, steps, every=1):
    """With random actions, which are drawn beforehand, and with every reset that falls due."""
    actions = [env.action_space.sample() for _ in range(steps // every)]

    def play():
        env.reset()
        for action in actions:
            if any(env.step(action)[2:4]):
                env.reset()

    return seconds_of(play) / steps


def speed(_):
    cart = functools.partial(seconds_a_step, gymnasium.make("CartPole-v1"), 4000)
    print_head("Environment", "every", "µs a simulated step", "CartPole's", "Ratio", "Target")
    met = True
    for name, every in itertools.product(("Attacker", "Controller"), LEAST_RATIO):
        env = gymnasium.make(f"cpssim/{name}-v0", scenario="four_tanks", every=every)
        ours = functools.partial(seconds_a_step, env, STEPS_A_TURN[every], every)
        ours()  # it compiles
        times = take_turns({"ours": ours, "cart": cart}, 15)
        found = ratio(times["cart"], times["ours"])
        medians = (f"{1e6 * sorted(times[one])[7]:.3g}" for one in times)
        print_row(name, str(every), *medians, f"{found:.2f}", f"{LEAST_RATIO[every]:.2f}")
        met &= found >= LEAST_RATIO[every]
    return met


def built_in():
    """Each kind that needs no θ, at several settings."""
    rates = [(0.1, 0.1), (0.2, 0.0), (0.0, 0.2), (1.0, 0.0), (0.0, 1.0), (1.0, 1.0)]
    attackers = [{"kind": "flip", "p": p, "q": q} for p, q in rates]
    attackers += [
        {"kind": "burst", "p": p, "q": q, "mean_on": on, "mean_off": 4 * on}
        for (p, q), on in itertools.product(rates[3:], (20, 200))
    ]
    attackers += [{"kind": "stuck"}, {"kind": "delay"}, {"kind": "drop", "rate": 1.0}]
    attackers += [{"kind": "replay", "steps": 500}]
    attackers += [{"kind": "bias", "shift": shift} for shift in (-2.0, -0.2, 0.2, 2.0)]
    return [attacker | TERMS for attacker in attackers]


def ppo(options):
    """Every attacker is chosen or trained first, and then scored on the same fresh runs."""
    from stable_baselines3 import PPO
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.vec_env import VecNormalize

    tanks = cpssim.load_scenario("four_tanks").replace(sweep=None, seed=options.seed)
    listed = cpssim.run(tanks.replace(sweep={"attacker": built_in()}), runs=30).summary
    best = built_in()[listed["control_cost"].argmax()]
    ranges = {f"attacker.{name}": [-1.5, 1.5] for name in ("p", "q", "trend")}
    search = {"maximise": "control_cost", "vary": ranges | {"attacker.wait": [0.0, 1.0]}}
    flexible = {"kind": "flexible", **TERMS}
    searched = tanks.replace(attacker=flexible, search=search | {"trials": 150, "runs": 10})
    found = cpssim.run(searched, runs=2).manifest["cells"][0]["found"]
    flexible |= {name.removeprefix("attacker."): value for name, value in found.items()}
    print(f"The best built-in attacker is {best}, and the search's is {flexible}.\n", flush=True)

    rivals = [{"kind": "none"}, best | {"label": "best built-in"}, flexible | {"label": "search"}]
    played = tanks.replace(attacker={"kind": "external", **TERMS})
    make = functools.partial(cpssim.envs.AttackerEnv, played, every=EVERY)
    for number in range(AGENTS):
        envs = VecNormalize(make_vec_env(make, n_envs=8), norm_obs=False)
        sizes = {"n_steps": 160, "batch_size": 320, "learning_rate": 1e-3}
        agent = PPO("MlpPolicy", envs, seed=100 * options.seed + 10 * number, **sizes)
        agent.learn(options.turns)
        rivals.append(cpssim.envs.as_part(agent, make(), label=f"PPO {number + 1}"))

    study = tanks.replace(sweep={"attacker": rivals}, seed=options.seed + 1)
    summary = cpssim.run(study, runs=200).summary
    print_head("Attacker", "Control cost", "Its median", "Steps unsafe", "Runs detected")
    for row in summary.itertuples():
        cost = f"{row.control_cost:.3g} ± {row.control_cost_se:.2g}"
        shares = f"{row.unsafe_share:.1%}", f"{row.detection_rate:.0%}".replace("nan%", "")
        print_row(row.attacker, cost, f"{row.control_cost_median:.3g}", *shares)
    return bool((summary["control_cost"][-AGENTS:] > 2 * summary["control_cost"][0]).all())


def main():
    measures = {"speed": speed, "ppo": ppo}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("measures", nargs="*", default=[*measures])
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--turns", type=int, default=200_000, help="of each agent's training")
    options = parser.parse_args()
    warnings.simplefilter("ignore", cpssim.CpssimWarning)
    met = [measures[name](options) for name in options.measures]
    print("\nEvery target is met." if all(met) else "\nA target is missed.")
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())
