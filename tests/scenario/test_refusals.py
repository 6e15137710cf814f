"""A bad scenario gets one message, with the file, the key and the hint."""

import re
from concurrent.futures import Executor

import pytest
from support import EXAMPLE_FILE, example

import cpssim


@pytest.mark.parametrize(
    ("old", "new", "key", "hint"),
    [
        ("threshold", "treshold", "sensor.treshold", "Did you mean 'threshold'"),
        ("[attacker]", "[atacker]", "atacker", "Did you mean 'attacker'"),
        ('"flip"', '"flop"', "attacker.kind", "Did you mean 'flip'"),
        ('"flip"', '"absent.py:Mine"', "attacker.kind", "from the scenario's folder"),
        ('"flip"', '"json:Mine"', "attacker.kind", "has no class 'Mine'"),
        ("p = 0.2", "p = 1.2", "attacker.p", "from 0 to 1"),
        ("p = 0.2", "p = nan", "attacker.p", "from 0 to 1"),
        ("p = 0.2", "p = true", "attacker.p", "from 0 to 1"),
        ("p = 0.2", 'p = "0.2"', "attacker.p", "without quotes"),
        ("[3.0, -1.0]", "[3.0, inf]", "plant.theta", "finite"),
        ("[3.0, -1.0]", "[]", "plant.theta", "list of"),
        ("[2, 4,", "[1, 4,", "insertion.ones", "must not overlap"),
        ("[2, 4,", "[21, 4,", "insertion.ones", "20"),
        ("[2, 4,", "[0, 4,", "insertion.ones", "from 1"),
        ('"gradient"', '"gradient"\ninitial = [1.0]', "estimator.initial", "one for each"),
        ('"gradient"', '"gradient"\nbounds = [[0, 1]]', "estimator.bounds", "one pair for each"),
        ('"gradient"', '"gradient"\nbounds = [1, 0]', "estimator.bounds", "low below"),
        ("steps = 200", "steps = 0", "steps", "from 1"),
        ("steps = 200", "steps = 2.5", "steps", "whole"),
        ("steps = 200", "format = 2", "format", "later cpssim"),
        ("runs = 3", "runs = 1e9", "runs", "10,000,000"),
        ("runs = 3", 'sweep."attacker.p" = [0.1, 2]', "attacker.p", "In the sweep"),
        ("runs = 3", 'sweep."attacker.p" = 0.1', "sweep.attacker.p", "a list"),
    ],
)
def test_the_message(tmp_path, old, new, key, hint):
    path = tmp_path / "bad.toml"
    path.write_text(EXAMPLE_FILE.replace(old, new))
    pattern = f"^{re.escape(f'{path}: {key}')}.*{re.escape(hint)}"
    with pytest.raises(cpssim.InputError, match=pattern):
        cpssim.load_scenario(path)


def test_probes_need_an_insertion():
    with pytest.raises(cpssim.InputError, match=r"estimator.rates.*Add an \[insertion\]"):
        example({"estimator.rates": "probes"}, insertion=None)


def test_known_rates_need_an_attacker_that_has_them():
    class Mine(cpssim.Attacker):
        def tamper(self, message, rng):
            return 0

    with pytest.raises(cpssim.InputError, match="Mine has no rates"):
        example({"estimator.rates": "known"}, attacker=Mine)


@pytest.mark.parametrize(
    ("changes", "limit"),
    [
        ({"plant.theta": [0.1] * 513}, "512"),
        ({"steps": 10**10}, "1,000,000,000"),
        ({"sweep": {"seed": range(101), "steps": range(1, 101)}}, "10,000"),
        ({"runs": 6_000_000, "sweep": {"seed": [1, 2]}}, "10,000,000"),
    ],
)
def test_limits(changes, limit):
    with pytest.raises(cpssim.InputError, match=limit):
        example(changes)


def test_limits_on_the_file_and_the_trace(tmp_path):
    path = tmp_path / "huge.toml"
    path.write_text(EXAMPLE_FILE + "#" * 2_000_000)
    with pytest.raises(cpssim.InputError, match="2,000,000 bytes"):
        cpssim.load_scenario(path)
    with pytest.raises(cpssim.InputError, match="Trace fewer"):
        cpssim.run(example(steps=10**8), trace=True)


@pytest.mark.parametrize(
    ("changes", "hint"),
    [
        ({"estimator.runs": 5}, "above the first [table]"),
        ({"plant.threshold": 1}, "There is sensor.threshold."),
        ({"p": 0.1}, "There is attacker.p."),
        ({"attacker..p": 0.1}, "a dot too many"),
        ({"attacker": "mine.py:"}, "names no class"),
        ({"plant.theta": "3,-1"}, "square brackets"),
        ({"plant.theta": "[3; -1]"}, "Write it as [3, -1],"),
        ({"plant": {"A": [[0.5]], "B": [[1]], "C": [[1]]}}, "Did you mean 'a'"),
        ({"plant": {"a": "[0 0.1; 0 0]", "b": [0, 1], "c": [1, 0]}}, "as [[0, 0.1], [0, 0]],"),
        ({"attacker": type("Idle", (cpssim.RateAttacker,), {"p": 0.1})}, "no rates method"),
    ],
)
def test_a_common_slip_gets_its_own_hint(changes, hint):
    with pytest.raises(cpssim.InputError, match=re.escape(hint)):
        example(changes)


def test_the_sweep_is_not_blamed_for_a_fault_outside_it():
    with pytest.raises(cpssim.InputError, match=r"not 2\.$"):
        example({"attacker.q": 2}, sweep={"attacker.p": [0.1, 0.2]})


@pytest.mark.parametrize(
    ("arguments", "hint"),
    [
        ({"scenario": {"steps": 5}}, r"cpssim.Scenario\("),
        ({"scenario": "~nobody here.toml"}, "neither a bundled scenario"),
        ({"only": "0:1"}, r"as in \(0, 17\)"),
        ({"workers": Executor()}, "as executor="),
    ],
)
def test_a_bad_argument_of_run(arguments, hint):
    with pytest.raises(cpssim.InputError, match=hint):
        cpssim.run(**{"scenario": example()} | arguments)


@pytest.mark.parametrize(
    ("key", "text", "meant"),
    [
        *(("steps", text, "2000") for text in ("2000", "2e3", "2,000", "2.000", "2 000", "2000.")),
        *(("attacker.p", text, "0.2") for text in ("0.2", ".2", "0,2", "20%", " 0.2 ")),
        ("sensor.threshold", "−3", "-3"),
        ("sensor.threshold", "1.234,5", "1234.5"),
        ("sensor.threshold", "1,234", "1234 or 1.234"),
        ("insertion.zeros", ["1", "3"], "[1, 3]"),
        ("plant.theta", "3, -1", "[3, -1]"),
        ("plant.theta", "[[3.5], [-1]]", "[[3.5], [-1]]"),
    ],
)
def test_a_number_in_quotes_is_shown_as_it_should_be_written(key, text, meant):
    with pytest.raises(cpssim.InputError) as raised:
        example({key: text})
    assert re.search(rf"\. Write it as {re.escape(meant)}, .*without quotes\.$", str(raised.value))


@pytest.mark.parametrize(("key", "text"), [("steps", "2.5"), ("steps", "n1"), ("attacker.p", "2")])
def test_quotes_are_not_blamed_where_the_value_would_still_be_wrong(key, text):
    with pytest.raises(cpssim.InputError) as raised:
        example({key: text})
    assert str(raised.value).endswith(f"not '{text}'.")
