"""Every role has `self.rng`, and `check_part` finds chance that comes from elsewhere."""

import dataclasses
import random

import numpy as np
import pandas as pd
import pytest
from scipy.stats import qmc
from support import example, quietly

import cpssim
from cpssim.model.streams import Source, stream


class Drawing:
    """Each role's step draws once, and then does nothing of note."""

    def prepare(self, setup):
        self.theta, self.total = np.array([3.0, -1.0]), self.rng.random()

    def draw(self):
        self.total += self.rng.random()

    def metrics(self):
        return {type(self).__name__.lower(): self.total}


@cpssim.compiled
class Plant(Drawing, cpssim.Plant):
    theta = (3.0, -1.0)

    def output(self, step, regressor):
        self.draw()
        return regressor @ self.theta


@cpssim.compiled
class Attacker(Drawing, cpssim.Attacker):
    def tamper(self, message, rng):
        self.draw()
        return message.bit ^ (rng.random() < 0.2)


class Insertion(Drawing, cpssim.Insertion):
    def probes(self, steps, rng):
        for _ in steps:
            self.draw()
        return rng.random(len(steps)) < 0.5


@cpssim.compiled
class Estimator(Drawing, cpssim.Estimator):
    def update(self, reading):
        self.draw()


@cpssim.compiled
class Controller(Drawing, cpssim.Controller):
    def control(self, step, regressor, estimator, rng):
        self.draw()
        return rng.standard_normal()


@cpssim.compiled
class Detector(Drawing, cpssim.Detector):
    def alarm(self, reading, estimator):
        self.draw()
        return False


ROLES = {cls.__name__.lower(): cls for cls in (Plant, Attacker, Insertion, Estimator, Controller)}
ROLES["detectors"] = [Detector, Detector]
CLASSES = Plant, Attacker, Insertion, Estimator, Controller, Detector


@pytest.mark.slow
def test_each_part_and_run_has_a_stream_of_its_own(alike):
    result = alike(**ROLES)
    totals = result.runs[result.metrics].to_numpy()
    assert len(np.unique(totals)) == 2 * 7
    assert not np.isin(alike(**ROLES, seed=2).runs[result.metrics], totals).any()


def test_drawing_from_it_moves_no_other_stream():
    idle = {
        role: type(cls.__name__, (cls,), {"draw": lambda self: None})
        for role, cls in ROLES.items()
        if role != "detectors"
    }
    one, other = (quietly(example(**r), trace=True, engine="events").trace for r in (ROLES, idle))
    pd.testing.assert_frame_equal(one, other)


def test_every_stream_spawns_children_of_its_own_and_keeps_its_numbers():
    def children(seed, run):
        draws = []
        for source in Source:
            rng = stream(seed, run, source)
            draws += [child.random() for child in (*rng.spawn(2), *rng.spawn(1))]
            draws += [qmc.Sobol(1, seed=rng).random()[0, 0], rng.random()]
            assert draws[-1] == stream(seed, run, source).random()
        return draws

    assert children(1, 0) == children(1, 0)
    assert len({*children(1, 0), *children(1, 1), *children(2, 0)}) == 3 * 5 * len(Source)


@cpssim.compiled
class Spawner(cpssim.Attacker):
    def prepare(self, setup):
        self.child = self.rng.spawn(1)[0]
        self.rate = qmc.LatinHypercube(1, seed=self.rng).random()[0, 0]

    def tamper(self, message, rng):
        return message.bit ^ (self.child.random() < self.rate)


class SobolInput(cpssim.Controller):
    def control(self, step, regressor, estimator, rng):
        if step == 1:
            self.design = qmc.Sobol(1, seed=rng)
        return 4 * self.design.random()[0, 0] - 2


class HaltonProbes(cpssim.Insertion):
    design = None

    def probes(self, steps, rng):
        self.design = self.design or qmc.Halton(1, seed=rng)
        return self.design.random(len(steps))[:, 0] < 0.5


def test_a_child_of_its_own_stream_works_on_both_engines(alike):
    assert alike(attacker=Spawner).runs.bits_flipped.is_unique


@pytest.mark.slow
@pytest.mark.parametrize(
    ("role", "cls"),
    [("attacker", Spawner), ("controller", SobolInput), ("insertion", HaltonProbes)],
)
def test_a_quasi_random_design_repeats_with_the_seed_and_differs_between_runs(role, cls):
    cpssim.check_part(cls)
    first, again = (quietly(example({role: cls}), engine="events").runs for _ in range(2))
    assert first.equals(again) and first.squared_error.is_unique


def test_a_class_that_sets_the_name_keeps_its_own():
    class Lazy(cpssim.Attacker):
        def tamper(self, message, rng):
            if not hasattr(self, "rng"):
                self.rng = rng
            return message.bit ^ (self.rng.random() < 0.2)

    @dataclasses.dataclass
    class Given(Lazy):
        rng: object
        unused: int

    bits = [quietly(example(attacker=a), trace=True).trace.bit_received for a in (Lazy, Attacker)]
    assert bits[0].equals(bits[1])
    always = type("Always", (), {"random": lambda self: 0.0})
    assert quietly(example(attacker=Given(always(), 0))).runs.bits_flipped[0] == 300


def test_a_part_that_is_held_has_it_too():
    class Holder(cpssim.Attacker):
        def prepare(self, setup):
            self.inner = Attacker()
            self.inner.total = 0.0

        def tamper(self, message, rng):
            return self.inner.tamper(message, rng)

    assert quietly(example(attacker=Holder)).runs.bits_flipped.all()


def test_using_it_before_a_run_is_explained():
    class Eager(Attacker):
        def __init__(self):
            self.level = self.rng.random()

    with pytest.raises(cpssim.InputError, match="belongs to a run"):
        example(attacker=Eager)


@pytest.mark.slow
@pytest.mark.parametrize("cls", CLASSES)
def test_check_part_passes_a_sound_class_and_no_other(cls):
    def variant(**members):
        return type("Faulty", (cls,), members)

    def holding(make):
        return variant(__init__=lambda self: setattr(self, "rng", make()))

    cpssim.check_part(variant())
    faults = [
        (holding(lambda: np.random.default_rng(0)), "self.rng has the same seed in every run"),
        (holding(lambda: np.random.RandomState(0)), "same seed in every run"),
        (holding(lambda: random.Random(0)), "same seed in every run"),
        (holding(np.random.default_rng), "acts differently when a run is repeated"),
        (variant(draw=lambda self: np.random.random()), "global generator"),
        (variant(draw=lambda self: 1 / 0), "ZeroDivisionError"),
    ]
    for faulty, words in faults:
        with pytest.raises(cpssim.InputError, match=words):
            cpssim.check_part(faulty)


def test_check_attacker_finds_a_fixed_seed():
    class Fixed(cpssim.Attacker):
        def __init__(self):
            self.coins = np.random.default_rng(0)

        def tamper(self, message, rng):
            return message.bit ^ (self.coins.random() < 0.2)

    with pytest.raises(cpssim.InputError, match=r"self\.coins has the same seed"):
        cpssim.check_attacker(Fixed)


def test_check_part_finds_coins_that_were_tossed_ahead():
    class Ahead(cpssim.Attacker):
        def __init__(self):
            self.source = np.random.default_rng(0)
            self.coins = self.source.random(10_000) < 0.2

        def tamper(self, message, rng):
            return message.bit ^ self.coins[message.index]

    with pytest.raises(cpssim.InputError, match=r"self\.source has the same seed"):
        cpssim.check_part(Ahead, "quickstart")


def test_check_part_tells_a_shared_history_from_a_cache():
    class Caching(cpssim.Detector):
        roots = {}  # noqa: RUF012

        def alarm(self, reading, estimator):
            return self.roots.setdefault(reading.step, reading.step**0.5) < 0

    class Hoarding(cpssim.Detector):
        seen = []  # noqa: RUF012

        def alarm(self, reading, estimator):
            self.seen.append(reading.bit)
            return False

    cpssim.check_part(Caching)
    with pytest.raises(cpssim.InputError, match=r"Hoarding\.seen is shared by all runs"):
        cpssim.check_part(Hoarding)


@pytest.mark.slow
def test_check_part_takes_a_scenario_and_tries_the_decorator():
    @cpssim.compiled
    class Pair(cpssim.Controller):
        def control(self, step, regressor, estimator, rng):
            return rng.standard_normal(2)

    @cpssim.compiled
    class Wordy(Detector):
        def draw(self):
            self.total += len(repr({}))

    cpssim.check_part(Pair, example(plant={"theta": [[1.0], [2.0]]}))
    for part, words in ((Pair, "one number"), (Wordy, "cannot be compiled"), (3, "has no role")):
        with pytest.raises(cpssim.InputError, match=words):
            cpssim.check_part(part)
