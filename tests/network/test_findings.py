"""What the terminal and the page say about links."""

import io

from matplotlib.text import Text

import cpssim
from cpssim.report.study.text.findings import link_sentences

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


def test_the_bundled_network_names_its_compromised_relay(cli):
    done = cli("run", "five_sensors", "--runs", 1, "--workers", 1, "--no-report")
    assert "south → centre" in done.stdout
    assert "are named in 100% of runs" in done.stdout
