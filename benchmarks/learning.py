"""Measure the environments' speed, and the attack that PPO learns beside the others.

Usage: python benchmarks/learning.py [speed] [ppo] [--seed 1] [--runs 5000]

It needs the extra `learning`, and `ppo` needs stable-baselines3.
"""

import argparse
import functools
import itertools
import time
import warnings

import gymnasium
from accuracy import print_head, print_row
from rounds import ratio, seconds_of, take_turns

import cpssim
import cpssim.envs

BUDGET, START, EVERY, AGENTS = 0.1, 1000, 100, 3
TERMS = {"budget": BUDGET, "start": START}
RUNS_A_TRIAL, RUNS_SCORED = 20, 1000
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
    print_head("Environment", "every", "µs a simulated step", "CartPole's", "Times as many")
    for name, every in itertools.product(("Attacker", "Controller"), STEPS_A_TURN):
        env = gymnasium.make(f"cpssim/{name}-v0", scenario="four_tanks", every=every)
        ours = functools.partial(seconds_a_step, env, STEPS_A_TURN[every], every)
        ours()  # it compiles
        times = take_turns({"ours": ours, "cart": cart}, 15)
        found = ratio(times["cart"], times["ours"])
        medians = (f"{1e6 * sorted(times[one])[7]:.3g}" for one in times)
        print_row(name, str(every), *medians, f"{found:.2f}")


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


def best_built_in(tanks, runs):
    attackers = built_in()
    study = tanks.replace(sweep={"attacker": attackers}, seed=tanks.seed + 1)
    summary = cpssim.run(study, runs=runs // len(attackers), workers=1).summary
    return attackers[summary["control_cost"].argmax()]


def searched(tanks, runs):
    ranges = {f"attacker.{name}": [-1.5, 1.5] for name in ("p", "q", "trend")}
    search = {"maximise": "control_cost", "vary": ranges | {"attacker.wait": [0.0, 1.0]}}
    search |= {"trials": runs // RUNS_A_TRIAL, "runs": RUNS_A_TRIAL}
    flexible = {"kind": "flexible", **TERMS}
    result = cpssim.run(tanks.replace(attacker=flexible, search=search), runs=2, workers=1)
    print(f"The search made {result.trials['runs'].sum():,} runs, with its play-off.")
    found = result.manifest["cells"][0]["found"]
    return flexible | {name.removeprefix("attacker."): value for name, value in found.items()}


def trained(tanks, runs, number):
    from stable_baselines3 import PPO
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.vec_env import VecNormalize

    played = tanks.replace(attacker={"kind": "external", **TERMS})
    make = functools.partial(cpssim.envs.AttackerEnv, played, every=EVERY)
    envs = VecNormalize(make_vec_env(make, n_envs=8), norm_obs=False)
    sizes = {"n_steps": 200, "batch_size": 320, "learning_rate": 1e-3}
    agent = PPO("MlpPolicy", envs, seed=100 * tanks.seed + 10 * number, **sizes)
    return cpssim.envs.as_part(agent.learn(runs * tanks.steps // EVERY), make())


def ppo(options):
    """Every attacker is chosen or trained first, and then scored on the same fresh runs."""
    tanks = cpssim.load_scenario("four_tanks").replace(sweep=None, seed=options.seed)
    methods = {"best built-in": best_built_in, "search": searched}
    methods |= {f"PPO {n + 1}": functools.partial(trained, number=n) for n in range(AGENTS)}
    rivals = [{"kind": "none"}]
    for label, method in methods.items():
        began = time.process_time()
        rivals.append(method(tanks, options.runs) | {"label": label})
        print(f"In {time.process_time() - began:.0f} s of CPU: {rivals[-1]}", flush=True)

    summary = cpssim.run(tanks.replace(sweep={"attacker": rivals}), runs=RUNS_SCORED).summary
    print_head("Attacker", "Control cost", "Its median", "Steps unsafe", "Runs detected")
    for row in summary.itertuples():
        cost = f"{row.control_cost:.3g} ± {row.control_cost_se:.2g}"
        shares = f"{row.unsafe_share:.1%}", f"{row.detection_rate:.0%}".replace("nan%", "")
        print_row(row.attacker, cost, f"{row.control_cost_median:.3g}", *shares)


def main():
    measures = {"speed": speed, "ppo": ppo}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("measures", nargs="*", default=[*measures])
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--runs", type=int, default=5000, help="that each method may learn from")
    options = parser.parse_args()
    warnings.simplefilter("ignore", cpssim.CpssimWarning)
    for name in options.measures:
        measures[name](options)


if __name__ == "__main__":
    main()
