"""Measure `robust` under attacks that know φ and θ, beside `joint`.

Usage: python benchmarks/robust.py [flips] [drops] [speed] [--runs 1000] [--seed 1] [--workers N]
"""

import argparse
import functools
import warnings

import numpy as np
from accuracy import print_head, print_row
from rounds import ratio, seconds_of, take_turns
from threadpoolctl import threadpool_limits

import cpssim

THETA = np.array([3.0, -1.0])
ROUNDS = 9
ANY = -np.inf, np.inf


@cpssim.compiled
class Selective(cpssim.Attacker):
    """Flips where u_k and the gap C − φᵀθ lie in given ranges, in given slots and stretches."""

    def __init__(self, chance, inputs=ANY, gaps=ANY, slots=2, stretch=10**9):
        self.chance, self.slots, self.stretch, self.aimed = chance, slots, stretch, False
        self.inputs, self.gaps = np.array(inputs, float), np.array(gaps, float)

    def tamper(self, message, rng):
        if not message.half_step:  # a pair's second slot shows the next step's φ
            regressor = message.regressor
            gap = message.threshold - regressor[0] * THETA[0] - regressor[1] * THETA[1]
            self.aimed = self.inputs[0] < regressor[0] < self.inputs[1]
            self.aimed &= self.gaps[0] < gap < self.gaps[1]
            self.aimed &= message.step // self.stretch % 2 == 0
        chosen = self.aimed and (self.slots == 2 or not message.half_step)
        return message.bit ^ (chosen and rng.random() < self.chance)


@cpssim.compiled
class Dropping(cpssim.Attacker):
    """Drops the steps within `reach` of the threshold, and cuts the link for good at step `cut`.

    It cuts earlier once θ̂₁, as read off an adaptive threshold, is `score` standard errors out.
    """

    def __init__(self, reach=0.0, chance=0.0, score=np.inf, cut=10**9):
        self.reach, self.chance, self.score, self.cut = reach, chance, score, cut
        self.moment, self.power, self.near = 0.0, 1e-9, False

    def tamper(self, message, rng):
        u, step = message.regressor, message.step
        if not message.half_step:
            gap, kept = message.threshold - u[0] * THETA[0] - u[1] * THETA[1], 1 - 40 / (200 + step)
            self.near = abs(gap) < self.reach
            self.moment, self.power = kept * self.moment + gap * u[0], kept * self.power + u[0] ** 2
            error = (np.pi / 2 / step / (self.power * (1 - kept))) ** 0.5
            if step > 1000 and abs(self.moment / self.power) > self.score * error:
                self.cut = min(self.cut, step)
        return None if self.near or step >= self.cut else message.bit ^ (rng.random() < self.chance)


@cpssim.compiled
class Coloured(cpssim.Plant):
    """Its own noise is standard normal, with this correlation from one step to the next."""

    def __init__(self, correlation):
        self.theta, self.correlation, self.noise = THETA.copy(), correlation, 0.0

    def output(self, step, regressor):
        fresh = (1 - self.correlation**2) ** 0.5 * self.rng.standard_normal()
        self.noise = self.correlation * self.noise + fresh
        return regressor[0] * THETA[0] + regressor[1] * THETA[1] + self.noise


@cpssim.compiled
class Remembering(cpssim.Attacker):
    """Drops a step if the noise of the step before it and its input have opposite signs."""

    def __init__(self):
        self.expected, self.noise = 0.0, 0.0

    def tamper(self, message, rng):
        if message.half_step:
            self.noise = message.output - self.expected if message.step > 1 else 0.0
            return message.bit
        self.expected = message.regressor[0] * THETA[0] + message.regressor[1] * THETA[1]
        return None if self.noise * message.regressor[0] < 0 else message.bit


def coloured(correlation, attacker):
    plant = {"kind": Coloured, "correlation": correlation, "noise": {"std": 1e-3}}
    return {"plant": plant, "estimator.noise.std": 1.0, "attacker": attacker}


def selective(chance, **keys):
    return {"kind": Selective, "chance": chance, **keys}


EVEN = {"p": 0.25, "q": 0.25}
ATTACKS = {
    "None": None,
    "Each bit with probability 0.25": EVEN,
    "`steer` towards [2.5, −1]": {"kind": "steer", "target": [2.5, -1.0]},
    "Probability 0.5, in every other 500 steps": selective(0.5, stretch=500),
    "Probability 0.6 when u_k > 0": selective(0.6, inputs=(0, np.inf)),
    "Probability 0.5, in the first slot of each pair": selective(0.5, slots=1),
    "Probability 0.4 when 0 < C − φᵀθ < 2": selective(0.4, gaps=(0, 2)),
    "Every bit after step 14,000": {"p": 1.0, "q": 1.0, "start": 14_001},
}
HARDER = {
    "Probability 0.4 within 3σ of the threshold": selective(0.4, gaps=(-3, 3)),
    "Probability 0.5 within 1.5σ": selective(0.5, gaps=(-1.5, 1.5)),
    "Probability 0.5 within 3σ, up to 30% of the bits": selective(0.5, gaps=(-3, 3), budget=0.3),
    "Every bit, in every other 10 steps": selective(1.0, stretch=10),
    "Probability 0.5 until step 6,000": {"p": 0.5, "q": 0.5, "stop": 6000},
    "Not covered: probability 0.5 when y_k > 2": {"p": 0.5, "q": 0.5, "when": {"above": 2.0}},
}

ADAPTIVE = {"sensor.kind": "adaptive"}
DROPS = {
    "Flips each bit with probability 0.25": {"attacker": EVEN},
    "Drops the steps within 6σ of the threshold": {"attacker": Dropping(6.0)},
    "The same, and flips a fifth of the rest": {"attacker": Dropping(6.0, 0.2)},
    "Drops the steps within 2σ": {"attacker": Dropping(2.0)},
    "Cuts the link when θ̂₁ has strayed, under `adaptive`": ADAPTIVE
    | {"attacker": Dropping(score=2.3)},
    "`steer` towards [2.9, −1], under `adaptive`": ADAPTIVE
    | {"attacker": {"kind": "steer", "target": [2.9, -1.0]}},
    "Not covered: noise of correlation 0.8, and no attack": coloured(0.8, None),
    "Not covered: correlation 0.2, and drops by the last noise": coloured(0.2, Remembering),
}


def measure(scenario, **options):
    """The error, the coverage, and the largest bias over its spread between runs."""
    result = cpssim.run(scenario, **options)
    cell = result.summary.iloc[0]
    return cell.mse, cell.coverage, bias(result.runs)


def bias(runs):
    errors = runs[["theta_1", "theta_2"]].to_numpy() - THETA
    return np.abs(errors.mean(axis=0) / errors.std(axis=0).clip(1e-300)).max()


def table(example, attacks, options):
    print_head("Attack", "`joint`", "`robust`", "`robust`, `adaptive`", "Its bias over its spread")
    for label, attacker in attacks.items():
        scenario = example.replace(attacker=attacker)
        joint, fixed, adaptive = (
            measure(scenario.replace(changes), **options)
            for changes in ({"estimator": "joint"}, {}, {"sensor.kind": "adaptive"})
        )
        texts = (f"{one[0]:.2g} ({one[1]:.1%})" for one in (joint, fixed, adaptive))
        print_row(label, *texts, f"{fixed[2]:.2f}, {adaptive[2]:.2f}")


def flips(example, options):
    table(example, ATTACKS, options)
    table(example, HARDER, options)


def drops(example, options):
    """Both kinds of interval for θ₁, and how many times wider the anytime one is."""
    print_head("Attack", "Mean θ̂₁", "Bias over spread", "Endless", "Usual", "Anytime", "Width")
    for label, changes in DROPS.items():
        result = cpssim.run(example.replace(changes), **options)
        runs, cell = result.runs, result.summary.iloc[0]
        endless = np.isinf(runs.theta_1_se)
        width = ((runs.theta_1_high - runs.theta_1_low) / (3.92 * runs.theta_1_se))[~endless].mean()
        shares = endless.mean(), cell.theta_1_coverage, cell.coverage_anytime
        texts = f"{cell.theta_1:.2f}", f"{bias(runs):.2f}", *(f"{one:.1%}" for one in shares)
        print_row(label, *texts, f"{width:.2f}")


def speed(example, options):
    turns = {}
    for kind in ("joint", "robust"):
        scenario = example.replace(estimator=kind, attacker=EVEN)
        study = functools.partial(cpssim.run, scenario, runs=100, workers=1)
        study()  # compiles
        turns[kind] = functools.partial(seconds_of, study)
    with threadpool_limits(1):
        times = take_turns(turns, ROUNDS)
    print(f"\n`robust` takes {ratio(times['robust'], times['joint']):.2f} times as long.")


def main():
    measures = {one.__name__: one for one in (flips, drops, speed)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("measures", nargs="*", default=[*measures])
    for name, default in (("--runs", 1000), ("--seed", 1), ("--workers", None)):
        parser.add_argument(name, type=int, default=default)
    options = vars(parser.parse_args())
    warnings.simplefilter("ignore", cpssim.CpssimWarning)
    example = cpssim.load_scenario("example1").replace(estimator="robust", insertion="covert")
    for name in options.pop("measures"):
        measures[name](example, options)


if __name__ == "__main__":
    main()
