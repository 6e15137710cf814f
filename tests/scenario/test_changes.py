"""`replace` and --set: what they do to a sweep and a search, and how a key may be spelt."""

import itertools

import networkx as nx
import pytest
from support import EXAMPLE, EXAMPLE_FILE, example

import cpssim
from cpssim.scenario.dotted_keys import value_at
from cpssim.scenario.model import cells_of

RATES = [{"attacker": {"p": rate, "q": rate}} for rate in (0.0, 0.1, 0.2)]
DEFENCES = [
    {"label": "published", "insertion": "periodic", "estimator": {"kind": "gradient"}},
    {"label": "ours", "insertion": "covert", "estimator": {"kind": "robust"}},
]
SEARCH = {"maximise": "mse", "vary": {"attacker.p": [0.0, 0.4]}}


def values(scenario, *keys):
    """What each cell runs with."""
    tables = [cell.system.to_table() for cell in cells_of(scenario)]
    return [value_at(table, key) for table in tables for key in keys]


@pytest.mark.parametrize(
    ("change", "axis", "given", "keys", "expected"),
    [
        ({"attacker": {"start": 9}}, "rate", RATES, "p start", [0.0, 9, 0.1, 9, 0.2, 9]),
        ({"attacker.p": 0.4}, "rate", RATES, "p", [0.0, 0.1, 0.2]),
        ({"attacker": None}, "rate", RATES, "q", [0.0, 0.1, 0.2]),
        ({"attacker.p": 0.4}, "attacker.p", [0.1, 0.2], "p", [0.1, 0.2]),
        ({"attacker.0.p": 0.4}, "attacker.p", [0.1, 0.2], "p", [0.1, 0.2]),
        ({"attacker": "drop"}, "attacker", ["flip", "burst"], "kind", ["flip", "burst"]),
        ({"attacker.kind": "drop"}, "attacker", ["flip", "burst"], "kind", ["flip", "burst"]),
        ({"attacker.p": 0.4}, "attacker", [{"p": 0.1}, {"q": 0.1}], "p", [0.1, 0.4]),
        ({"estimator": "joint"}, "defence", DEFENCES, "kind", ["gradient", "robust"]),
        ({"estimator.kind": "joint"}, "defence", DEFENCES, "kind", ["gradient", "robust"]),
        ({"estimator.order": 3}, "defence", DEFENCES, "order", [3, 3]),
    ],
)
def test_a_sweep_given_in_the_same_call_is_kept(change, axis, given, keys, expected):
    role = next(iter(change)).partition(".")[0]
    for swept in ({"sweep": {axis: given}}, {f"sweep.{axis}": given}):
        for changes in (change | swept, swept | change):
            scenario = example(changes)
            assert values(scenario, *(f"{role}.{key}" for key in keys.split())) == expected


def test_only_the_earlier_sweep_of_a_key_is_ended():
    scenario = example(sweep={"attacker.q": [0.1, 0.2]})
    changed = scenario.replace({"attacker.q": 0.0, "attacker.p": 0.0, "sweep.attacker.p": [0.3]})
    assert values(changed, "attacker.p", "attacker.q") == [0.3, 0.0]


@pytest.mark.parametrize(
    "search",
    [
        {"search": SEARCH | {"vary": {"attacker.q": [0.0, 0.2]}}},
        {"search.vary": {"attacker.q": [0.0, 0.2]}},
        {"search.vary.attacker.q": [0.0, 0.2]},
        {"sweep": {"search.vary.attacker.q": [[0.0, 0.2]]}},
        {"sweep.how": [{"label": "a", "search": {"vary": {"attacker.q": [0.0, 0.2]}}}]},
    ],
)
def test_a_search_given_in_the_same_call_is_kept(search):
    (cell,) = cells_of(example(search=SEARCH).replace({"attacker.p": 0, "attacker.q": 0} | search))
    assert cell.search.ranges == {"attacker.q": [0.0, 0.2]}


def test_a_range_can_be_removed_or_have_one_end_changed():
    changes = {"search.vary.attacker.p": None, "search.vary.attacker.q.1": 0.1}
    search = SEARCH | {"vary": {"attacker.p": [0.0, 0.4], "attacker.q": [0.0, 0.4]}}
    (cell,) = cells_of(example(search=search).replace(changes))
    assert cell.search.ranges == {"attacker.q": [0.0, 0.1]}


@pytest.mark.slow
def test_the_command_keeps_a_sweep_that_it_sets(cli, tmp_path):
    (tmp_path / "s.toml").write_text(EXAMPLE_FILE)
    sweep = "sweep.rate=[{attacker.p=0.1},{attacker.p=0.2},{attacker.p=0.3}]"
    assert "3 cells" in cli("check", "s.toml", "--set", sweep, "--set", "attacker={start=9}").stdout


def on_a_link(attacker):
    link = {"from": "a", "to": "centre", "attacker": attacker}
    return {"attacker": None, "network": {"sensors": ["a"], "links": [link]}}


def in_a_graph(attacker):
    return {"attacker": None, "network": nx.DiGraph([("a", "centre", {"attacker": attacker})])}


SEVERAL = [
    (lambda part: {"detectors": part}, ["detectors"], "change", "onset"),
    (lambda part: {"attacker": part}, ["attacker"], "flip", "start"),
    (on_a_link, ["network.links.0.attacker", "network.links.a-centre.attacker"], "flip", "start"),
    (in_a_graph, ["network.links.a-centre.attacker"], "flip", "start"),
]


@pytest.mark.slow
@pytest.mark.parametrize(("tables", "roles", "kind", "key"), SEVERAL)
def test_one_table_is_a_list_of_one(tables, roles, kind, key):
    spellings = [f"{role}{position}.{key}" for role in roles for position in ("", ".0")]
    forms = kind, [kind], {"kind": kind}, [{"kind": kind}]
    for form, one, other in itertools.product(forms, spellings, spellings):
        scenario = cpssim.Scenario(**EXAMPLE | tables(form))
        assert values(scenario.replace({one: 7}).replace({other: 8}), one) == [8]
        swept = scenario.replace(sweep={one: [5, 6]})
        assert values(swept, one) == values(cpssim.Scenario(**swept.to_dict()), one) == [5, 6]
        assert values(swept.replace({other: 7}), one) == [7]
        searched = scenario.replace(search=SEARCH | {"vary": {one: [5, 9]}})
        assert values(searched, one) == [7] and cells_of(searched)[0].search.whole == (True,)
        assert cells_of(searched.replace({other: 6}))[0].search is None
        with pytest.raises(cpssim.InputError, match="is swept too"):
            searched.replace(sweep={other: [5, 6]})
    with pytest.raises(cpssim.InputError, match="reaches into a list of 1"):
        cpssim.Scenario(**EXAMPLE | tables(kind)).replace({f"{roles[0]}.1.{key}": 7})


@pytest.mark.parametrize(("tables", "roles", "kind", "key"), SEVERAL)
def test_a_list_is_changed_at_its_position(tables, roles, kind, key):
    scenario = cpssim.Scenario(**EXAMPLE | tables([{"kind": kind, key: 2}] * 2))
    keys = [f"{roles[0]}.{position}.{key}" for position in (0, 1)]
    assert values(scenario.replace({keys[1]: 4}), *keys) == [2, 4]
    assert values(scenario.replace({keys[0]: 3, keys[1]: 4}), *keys) == [3, 4]


def test_two_spellings_of_a_key_cannot_both_be_swept_or_searched():
    twins = dict.fromkeys(("attacker.p", "attacker.0.p"), (0.1, 0.2))
    with pytest.raises(cpssim.InputError, match="are one key"):
        example(sweep=twins)
    with pytest.raises(cpssim.InputError, match="is the same key as"):
        example(search=SEARCH | {"vary": twins})


@pytest.mark.parametrize("form", [EXAMPLE["attacker"], [EXAMPLE["attacker"]]])
@pytest.mark.parametrize("key", ["attacker.kind", "attacker.0.kind"])
def test_a_new_kind_drops_the_keys_that_it_lacks(form, key):
    swept = example(attacker=form, sweep={key: ["drop", "flip"]})
    for scenario in (swept, cpssim.Scenario(**swept.to_dict())):
        assert values(scenario, "attacker.kind") == ["drop", "flip"]
    assert values(swept, "attacker.p") == [None, 0.2]


def test_a_position_reaches_into_the_values_of_a_swept_role():
    scenario = example(sweep={"attacker": ["flip", ["burst"]]}).replace({"attacker.0.start": 7})
    assert values(scenario, "attacker.start") == [7, 7]
