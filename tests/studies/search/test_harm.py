"""Searches on a plant with a state, whose objectives may be infinite."""

import warnings

import numpy as np
import pytest
from state_plants import scalar

import cpssim
from cpssim.errors import CpssimWarning, InputError
from cpssim.scenario.search import Limit


def search(a=1.1, out=None, tables=(), **keys):
    scenario = cpssim.Scenario(
        **{
            "plant": scalar(a, kind="linear", safe=[[-6.0, 6.0]]),
            "estimator": "soi",
            "attacker": {"kind": "flip", "p": 1.0, "q": 1.0, "start": 50},
            "steps": 250,
            "runs": 4,
            "search": {"vary": {"attacker.start": [1, 240]}, "trials": 10, "runs": 3} | keys,
        }
        | dict(tables)
    )
    with warnings.catch_warnings(action="ignore", category=CpssimWarning):
        return cpssim.run(scenario, engine="events", workers=1, out=out)


@pytest.mark.slow
def test_among_infinite_costs_the_earliest_divergence_wins(tmp_path):
    search(maximise="control_cost_median", out=tmp_path / "study")
    result = cpssim.load_result(tmp_path / "study")
    trials = result.trials.query("stage == 'search'")
    lost = trials[np.isinf(trials["control_cost_median"])]
    assert 1 < len(lost) < len(trials) and lost["eligible"].all()
    assert result.summary["attacker.start"][0] < 20  # the search starts from 50, which diverges too
    assert any("is inf in the best" in text for text in result.manifest["warnings"])
    (axes,) = result.plot("search").axes
    above = [one for one in axes.lines if one.get_label() == "trial" and not one.get_clip_on()]
    assert [*above[0].get_xdata()] == [*lost["trial"]]
    assert axes.get_ylim()[1] < 1e20


@pytest.mark.slow
def test_an_infinite_cost_is_never_the_least_and_breaks_an_upper_limit():
    keep = {"control_cost_median": {"at_most": 1e6}}
    for keys in ({"minimise": "control_cost_median"}, {"maximise": "unsafe_share", "keep": keep}):
        assert np.isfinite(search(**keys).summary["control_cost_median"][0])
    assert Limit(at_most=1).excess(np.inf, np.inf) == np.inf
    assert Limit(at_least=1).excess(np.inf, np.inf) == 0


@pytest.mark.slow
def test_the_worst_unnoticed_harm_is_less_than_the_worst_harm():
    tables = {"attacker": {"kind": "bias", "start": 50}, "detectors": [{"kind": "residual"}]}
    keys = {"maximise": "control_cost_median", "vary": {"attacker.shift": [0.0, 20.0]}}
    free = search(0.8, tables=tables, **keys).summary.iloc[0]
    held = search(0.8, tables=tables, keep={"detection_rate": {"at_most": 0.2}}, **keys)
    assert free["detection_rate"] == 1
    assert held.summary["attacker.shift"][0] < free["attacker.shift"]
    assert held.summary["control_cost_median"][0] < free["control_cost_median"]


@pytest.mark.slow
def test_while_no_trial_is_unsafe_the_cost_leads_the_search():
    tables = {"attacker": {"kind": "bias", "shift": 0.0}, "steps": 80}
    tables["plant"] = scalar(0.8, kind="linear", safe=[[-500.0, 500.0]])
    result = search(tables=tables, maximise="unsafe_share", vary={"attacker.shift": [0.0, 3.0]})
    assert not result.trials["unsafe_share"].any() and result.summary["attacker.shift"][0] > 2
    assert any("went by control_cost_median" in text for text in result.manifest["warnings"])


def test_a_mean_that_divergence_swamps_is_warned_of():
    said = search(maximise="control_cost", trials=2).manifest["warnings"]
    assert any("Search control_cost_median or unsafe_share" in text for text in said)


@pytest.mark.parametrize(
    ("name", "hint"),
    [
        ("unsafe_shar", "Did you mean 'unsafe_share'"),
        ("control_cost_med", "Did you mean 'control_cost_median'"),
        ("tracking_cost", "Choose from: unsafe_share"),
        ("theta_1", "Choose from: unsafe_share"),
    ],
)
def test_a_column_that_a_state_lacks_is_refused_with_those_that_it_has(name, hint):
    with pytest.raises(InputError, match=f"search.maximise: .*{hint}"):
        search(maximise=name)
