"""What cannot be compiled is refused, and what fails does so as in Python."""

import collections
import inspect
import json
import random

import numpy as np
import pytest
from support import example, quietly

import cpssim


def attacker(tamper, **attributes):
    members = {"tamper": tamper, "__init__": lambda self: vars(self).update(attributes)}
    return cpssim.compiled(type("Mine", (cpssim.Attacker,), members))


def uses_a_dict(self, message, rng):
    return self.table[message.bit]  # here


def uses_a_deque(self, message, rng):
    self.queue.append(message.bit)  # here
    return message.bit


def grows_a_list(self, message, rng):
    self.items.append(message.bit)  # here
    return message.bit


def sets_a_new_attribute(self, message, rng):
    self.fresh = message.bit  # here
    return message.bit


def draws_from_numpy(self, message, rng):
    return message.bit ^ (np.random.random() < 0.5)  # here


def draws_from_random(self, message, rng):
    return message.bit ^ (random.random() < 0.5)  # here


def calls_a_library(self, message, rng):
    return len(json.dumps(message.bit)) % 2  # here


def calls_unknown_numpy(self, message, rng):
    return int(np.einsum("i,i", message.regressor, message.regressor) > 1)  # here


def helper(value):
    return value.conjugate_twice()  # here


def fails_in_a_helper(self, message, rng):
    return helper(message.regressor)


def changes_an_arrays_type(self, message, rng):
    self.counts = self.counts + 0.5  # here
    return message.bit


def halves_integers(self, message, rng):
    self.counts /= 2  # here
    return message.bit


def gives_one_bound(self, message, rng):
    return rng.integers(2)  # here


def multiplies_integers(self, message, rng):
    return int(self.counts @ message.regressor > 0)  # here


def indexes_unchecked(self, message, rng):
    return self.counts.flat[message.step]  # here


def looks_up_by_name(self, message, rng):
    return getattr(self, "bit", 0)  # here


def misspells_a_field(self, message, rng):
    return message.bits  # here


def divides_by_text(self, message, rng):
    return message.step % str(message.bit)  # here


@pytest.mark.slow
@pytest.mark.parametrize(
    ("tamper", "words"),
    [
        (misspells_a_field, "bits is no field of a Message. Check its spelling"),
        (divides_by_text, "mod is given text. Check that the keys"),
        (halves_integers, "fractions into an array of integers"),
        (gives_one_bound, "needs both bounds"),
        (multiplies_integers, "@ needs floats"),
        (indexes_unchecked, "does not check an index"),
        (uses_a_dict, "table is of the type dict. Keep numbers"),
        (uses_a_deque, "queue is of the type deque. Keep numbers"),
        (grows_a_list, "append is not known for a tuple. If it holds a list, make that an array"),
        (sets_a_new_attribute, "Mine has no attribute fresh yet. Give it a first value"),
        (draws_from_numpy, "global generator. Take all random numbers from rng"),
        (draws_from_random, "global generator. Take all random numbers from rng"),
        (calls_a_library, "Use only numbers"),
        (calls_unknown_numpy, "einsum.*Use only numbers"),
        (fails_in_a_helper, "conjugate_twice is not known for a 1-d array of float64"),
        (changes_an_arrays_type, "counts starts as a 1-d array of int64 and is given a 1-d array"),
        (looks_up_by_name, "it uses getattr. Set the attribute in prepare"),
    ],
)
def test_a_refusal_has_the_line_and_the_cure(tamper, words, tmp_path):
    held = {"table": {0: 1}, "queue": collections.deque(), "items": [1], "counts": np.arange(2)}
    lines, first = inspect.getsourcelines(helper if tamper is fails_in_a_helper else tamper)
    line = first + next(i for i, text in enumerate(lines) if "# here" in text)
    place = f"Mine cannot be compiled: test_safety.py, line {line}, `.*# here`: "
    with pytest.raises(cpssim.InputError, match=f"{place}.*{words}.*remove @cpssim.compiled"):
        quietly(example(attacker=attacker(tamper, **held)), out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def failures(scenario, engine):
    with pytest.raises(cpssim.RunError) as caught:
        quietly(scenario, engine=engine)
    return caught.value.result.manifest["failures"], type(caught.value.__cause__)


@cpssim.compiled
class Faulty(cpssim.Attacker):
    def __init__(self, fault=""):
        self.fault, self.table = fault, np.zeros(250, np.int64)

    def tamper(self, message, rng):
        if self.fault == "index":
            return self.table[message.step]
        if self.fault == "division":
            return message.bit + 0 * int(1 / (message.step - 250))
        if self.fault == "raise" and message.step == 250:
            raise ValueError("no more")
        return 2 if message.step == 250 else message.bit


@cpssim.compiled
class Erratic(cpssim.Estimator):
    def __init__(self, shrinks=False):
        self.shrinks = shrinks

    def prepare(self, setup):
        self.theta = np.zeros(setup.size)

    def update(self, reading):
        if reading.step == 250:
            self.theta = np.zeros(1) if self.shrinks else self.theta + np.inf


@cpssim.compiled
class Endless(cpssim.Controller):
    def control(self, step, regressor, estimator, rng):
        return np.ones(2 if step == 250 else 1)


@cpssim.compiled
class Silent(cpssim.Plant):
    theta = (1.0, 1.0)

    def output(self, step, regressor):
        return regressor[0] if step < 250 else None


@pytest.mark.slow
@pytest.mark.parametrize(
    ("role", "part", "words"),
    [
        ("attacker", Faulty("index"), "IndexError: index 250 is out of bounds"),
        ("attacker", Faulty("division"), "ZeroDivisionError"),
        ("attacker", Faulty("raise"), "ValueError: no more"),
        ("attacker", Faulty("answer"), "it returned 2, but must return 0, 1"),
        ("estimator", Erratic(), "its theta must be finite"),
        ("estimator", Erratic(shrinks=True), "its theta must be 2 numbers"),
        ("controller", Endless(), "its input must be one number"),
        ("plant", Silent(), "its output must be finite"),
    ],
)
def test_a_fault_is_the_same_error_as_in_python(role, part, words):
    scenario = example(steps=300, runs=2, **{role: part})
    found = failures(scenario, "compiled")
    assert found == failures(scenario, "events")
    assert words in found[0][0]["error"] and "at step 25" in found[0][0]["error"]


def test_a_whole_number_that_is_given_a_fraction_keeps_it(alike):
    def tamper(self, message, rng):
        self.copy = self.level
        self.level += 0.25 if message.step > 300 else 0
        return int(self.copy % 1 > 0)

    trace = alike(attacker=attacker(tamper, level=0, copy=False)).trace
    assert trace.bit_received[:300].sum() == 0 < trace.bit_received.sum()


def adds_too_few(self, message, rng):
    if message.step > 250:
        self.counts += message.regressor
    return message.bit


def test_an_update_in_place_checks_its_shapes():
    with pytest.raises(cpssim.RunError, match=r"at step 251.*could not be broadcast"):
        quietly(example(attacker=attacker(adds_too_few, counts=np.zeros(5)), steps=300))


@pytest.mark.slow
def test_an_update_in_place_may_overlap(alike):
    @cpssim.compiled
    class Mixing(cpssim.Estimator):
        def prepare(self, setup):
            self.table = np.zeros((2, 2))
            self.theta = self.table[1]

        def update(self, reading):
            self.table[reading.bit] += reading.regressor
            if reading.probe:
                self.table += self.table.T
                self.table -= self.table[0] / 2
                self.table -= self.table[0]
                self.table /= 2

    assert alike(estimator=Mixing).runs.theta_1.all()


def divides_by_a_count(self, message, rng):
    return int(message.step > 250 and self.counts[0] / self.counts[1] > 1)


@pytest.mark.filterwarnings("ignore:invalid value")
def test_runs_that_fall_back_on_python_are_counted():
    mine = attacker(divides_by_a_count, counts=np.zeros(2))
    warnings = quietly(example(attacker=mine, steps=300)).manifest["warnings"]
    assert any("could not finish 3 of the runs" in text for text in warnings)


def takes_the_first_field(self, message, rng):
    return self.bits.kept


@pytest.mark.slow
def test_the_order_of_a_named_tuples_fields_is_part_of_the_code(alike):
    for fields in ("kept other", "other kept"):
        bits = collections.namedtuple("Bits", fields)(kept=1, other=0)
        alike(attacker=attacker(takes_the_first_field, bits=bits))


@pytest.mark.slow
def test_a_log_is_tried_both_ways_too(cli, tmp_path):
    quietly(example(), trace=True, out=tmp_path / "made")
    (tmp_path / "own.py").write_text(
        "import cpssim, numpy\n@cpssim.compiled\nclass Own(cpssim.Estimator):\n"
        "    def prepare(self, setup): self.theta = numpy.zeros(2)\n"
        "    def update(self, reading): self.theta += reading.step**-1\n"
    )
    (tmp_path / "own.toml").write_text('plant.theta = [1.0, 1.0]\nestimator = "own.py:Own"\n')
    done = cli("identify", "made/trace.csv", "--scenario", "own.toml", "--json")
    assert "Own gives other numbers" in " ".join(done.stderr.split())
    harmonic = (1 / np.arange(1, 201)).sum()
    assert harmonic < json.loads(done.stdout)["theta"][0] < 2 * harmonic
