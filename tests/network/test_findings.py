"""What the terminal and the page say about links."""

import io

import pytest
from matplotlib.text import Text

import cpssim
from cpssim.report.study.text.findings import link_sentences, suspects_table

FLIP = {"attacker": {"p": 0.2, "q": 0.3}}


def said(scenario):
    return " ".join(link_sentences(cpssim.run(scenario, workers=1)))


def test_links_in_a_row_are_said_to_be_indistinguishable(scenario, network):
    chain = network("ab", ("a", "r", FLIP), ("r", "centre"), ("b", "centre"))
    assert "cannot tell a → r and r → centre apart" in said(scenario(chain))
    forked = network("ab", ("a", "r", FLIP), ("r", "centre"), ("b", "r"))
    assert "cannot tell" not in said(scenario(forked))


def test_without_probes_no_link_is_named(scenario, network):
    table = network("ab", ("a", "centre", FLIP), ("b", "centre"))
    assert "no sensor sends probes" in said(scenario(table, insertion=None))


def test_the_figure_shows_both_rates_and_keeps_names_as_text(scenario, network):
    table = network(["$x_{1$", "b"], ("$x_{1$", "centre", FLIP), ("b", "centre"))
    result = cpssim.run(scenario(table), workers=1)
    figure, link = result.plot("network"), result.links.iloc[0]
    figure.savefig(io.BytesIO(), dpi=30)
    texts = "\n".join(text.get_text() for text in figure.findobj(Text))
    assert f"{link['p']:.3f}, {link['q']:.3f}" in texts
    assert f"{link['p_hat']:.3f}, {link['q_hat']:.3f}" in texts


@pytest.mark.slow
def test_the_bundled_network_names_its_compromised_relay(cli):
    done = cli("run", "five_sensors", "--runs", 1, "--workers", 1, "--no-report")
    assert "south → centre" in done.stdout
    assert "are named in 100% of runs" in done.stdout


def test_links_that_another_explanation_would_clear_are_marked(scenario, network):
    both = network("ab", ("a", "hub", FLIP), ("b", "hub"), ("hub", "centre", FLIP))
    result = cpssim.run(scenario(both, steps=20_000, runs=4), workers=1)
    assert result.links["named"].tolist() == [1, 1, 0]
    assert result.links["close_call"].tolist() == [0, 1, 1]
    assert ["in doubt" in text for text in link_labels(result)] == [True] * 3
    assert "b → hub and hub → centre share the tampering" in " ".join(link_sentences(result))
    assert "100%, in doubt" in suspects_table(result)["runs that name it"][1]


def test_links_in_a_row_are_marked_and_a_sure_one_is_not(scenario, network):
    links = ("a", "r", FLIP), ("r", "centre"), ("b", "centre", FLIP), ("c", "centre")
    result = cpssim.run(scenario(network("abc", *links)), workers=1)
    assert ["in doubt" in text for text in link_labels(result)] == [True, True, False]


def link_labels(result):
    texts = [text.get_text() for text in result.plot("network").axes[1].texts]
    return [text for text in texts if "named" in text]
