"""Naming links from probes that are drawn directly from each route's transition matrix."""

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cpssim.network.localisation import locate, segments_of
from cpssim.network.routes import next_hops
from cpssim.network.tallies import pooled, tally_of

# Sensors 0 and 1 share link 5, sensors 2 and 3 share link 6, and all share link 7.
TREE = {0: [0, 5, 7], 1: [1, 5, 7], 2: [2, 6, 7], 3: [3, 6, 7], 4: [4, 7]}
LOSSES = {0: 0.05, 3: 0.05, 4: 0.3}


def findings(routes, attacks, rng, probes=1_000):
    tallies = {}
    for sensor, route in routes.items():
        matrix, kept = np.eye(3), 1.0
        for link in route:
            (p, q, drop), lost = attacks.get(link, (0, 0, 0)), LOSSES.get(link, 0)
            by, kept = (1 - drop) * (1 - lost), kept * (1 - lost)
            matrix @= [[by * (1 - q), by * q, 1 - by], [by * p, by * (1 - p), 1 - by], [0, 0, 1]]
        counts = [rng.multinomial(probes, matrix[bit].clip(0, 1)).tolist() for bit in (0, 1)]
        tallies[sensor] = tally_of(counts, False, kept)
    segments = segments_of(routes)
    found = zip(segments, locate(segments, tallies), strict=True)
    return {link: finding for segment, finding in found for link in segment.links}


def named(found):
    return {link for link, finding in found.items() if finding.named}


@pytest.mark.slow
@pytest.mark.parametrize(
    "attacks",
    [
        {},
        {3: (0.5, 0.5, 0)},
        {6: (0.2, 0.4, 0)},
        {6: (0.5, 0.5, 0)},
        {7: (0.8, 0.9, 0)},
        {6: (0, 0, 0.2)},
        {6: (0, 0, 1)},
        {0: (0.1, 0, 0), 6: (0, 0.1, 0)},
        {7: (0.1, 0.1, 0.1), 5: (0.2, 0.2, 0)},
    ],
    ids=str,
)
def test_the_compromised_links_and_no_others_are_named(attacks):
    rng = np.random.default_rng(1)
    assert np.mean([named(findings(TREE, attacks, rng)) == set(attacks) for _ in range(200)]) > 0.95


def test_a_links_own_rates_are_freed_of_those_of_the_link_after_it():
    attacks = {7: (0.1, 0.2, 0.1), 5: (0.3, 0.1, 0.2)}
    found = findings(TREE, attacks, np.random.default_rng(2), probes=100_000)
    for link, rates in attacks.items():
        assert found[link].rates == pytest.approx(rates, abs=0.01)


def test_links_behind_a_blinding_one_are_unknown_rather_than_honest():
    found = findings(TREE, {6: (0.5, 0.5, 0)}, np.random.default_rng(3))
    assert [found[link].rates for link in (0, 2, 3)] == [(0, 0, 0), None, None]


def test_two_explanations_with_as_many_links_are_a_close_call():
    rng = np.random.default_rng(4)
    assert findings(TREE, {6: (0.2, 0.1, 0), 2: (0.2, 0.2, 0)}, rng)[6].close_call
    assert not findings(TREE, {6: (0.2, 0.1, 0)}, rng)[6].close_call


def test_drops_are_estimated_from_routes_with_different_losses():
    lossless = tally_of([[400, 0, 100], [0, 400, 100]], False, 1.0)
    lossy = tally_of([[200, 0, 300], [0, 200, 300]], False, 0.5)
    assert pooled([lossless, lossy]).rates == pytest.approx((0, 0, 0.2))


@st.composite
def trees(draw):
    """Each node's parent, which has a lower number. Node 0 is the centre."""
    return {node: draw(st.integers(0, node - 1)) for node in range(1, draw(st.integers(2, 14)))}


@given(trees(), st.data())
def test_links_are_grouped_exactly_if_they_carry_the_same_sensors(parents, data):
    sensors = data.draw(st.sets(st.sampled_from(sorted(parents)), min_size=1))
    graph = nx.DiGraph(list(parents.items()))
    routes = {sensor: nx.shortest_path(graph, sensor, 0)[:-1] for sensor in sensors}
    groups = {}
    for link in parents:
        if users := frozenset(sensor for sensor in routes if link in routes[sensor]):
            groups.setdefault(users, set()).add(link)
    found = {frozenset(segment.links) for segment in segments_of(routes)}
    assert found == set(map(frozenset, groups.values()))


@given(st.dictionaries(st.tuples(*[st.sampled_from("abcdef")] * 2), st.integers(0, 3)))
def test_routes_have_the_fewest_links_and_then_the_least_delay(delays):
    graph = nx.DiGraph([(*ends, {"weight": 100 + delay}) for ends, delay in delays.items()])
    graph.add_node("a")
    best = dict(nx.shortest_path_length(graph, target="a", weight="weight"))
    hops = next_hops(delays, "a")
    assert hops.keys() == best.keys() - {"a"}
    assert all(best[node] == 100 + delays[node, to] + best[to] for node, to in hops.items())
    assert next_hops(dict(reversed(delays.items())), "a") == hops
