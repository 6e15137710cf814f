"""What a study found about its links and its plant, in words for the terminal and the page."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from cpssim.report.common.rounding import percent
from cpssim.report.study.headings import HEADINGS
from cpssim.studies.results.study import Study
from cpssim.studies.statistics.summary import runs_by_cell, step_agreement

NOTABLE = 0.05
"""The share of runs from which a link's being named, or being a close call, is pointed out."""

_ROWS_SHOWN = 24
_SENTENCES_SHOWN = 8
_LINKS_LISTED = 6


def link_name(link: Any) -> str:
    return f"{link['from']} → {link['to']}"


def pair_text(p: float, q: float) -> str:
    return ", ".join("–" if pd.isna(rate) else f"{rate:.3f}" for rate in (p, q))


def rates_text(link: Any, suffix: str = "") -> str:
    """p and q, and the share dropped if there is any."""
    p, q, drop = (link[f"{name}{suffix}"] for name in ("p", "q", "drop"))
    drops = f", drops {drop:.3f}" if drop >= 0.005 else ""
    return "" if pd.isna(drop) else pair_text(p, q) + drops


def with_ambiguity(links: pd.DataFrame) -> pd.DataFrame:
    """The links, with two more columns that say where the localisation is ambiguous.

    `unsettled` marks a close call, and a named link whose rates depend on a close call nearer the
    centre. `in_doubt` also marks the links that can only be named together.
    """
    named, close = (links[name] >= NOTABLE for name in ("named", "close_call"))
    routed = links[links["routes"] > 0]
    onward = dict(zip(zip(routed["cell"], routed["from"], strict=True), routed.index, strict=True))
    unsettled = close.copy()
    for row in links.index[named & ~close]:
        cell, at = links.at[row, "cell"], row
        while (at := onward.get((cell, links.at[at, "to"]))) is not None:
            if close[at] or (named[at] and links.at[at, "group"] != links.at[row, "group"]):
                unsettled[row] = close[at]
                break
    together = named & links.duplicated(["cell", "group"], keep=False)
    return links.assign(unsettled=unsettled, in_doubt=unsettled | together)


def named_text(link: Any) -> str:
    return percent(link["named"]) + (", in doubt" if link["in_doubt"] else "")


def links_text_table(study: Study, links: pd.DataFrame) -> pd.DataFrame:
    """The rows of `with_ambiguity` as text."""
    rows, probes = [], study.summary.set_index("cell")["probes_per_measurement"]
    for link in links.to_dict("records"):
        # Those of a route under `prediction` show no flips.
        unprobed = "no probes of flips" if probes[link["cell"]] > 0 else "no probes"
        unknown = unprobed if pd.isna(link["group"]) else "hidden"
        rows.append(
            ({"cell": str(link["cell"])} if len(study.manifest["cells"]) > 1 else {})
            | {"link": link_name(link), "routes": str(link["routes"])}
            | {"true p, q": rates_text(link)}
            | {"estimated p, q": rates_text(link, "_hat") or (unknown if link["routes"] else "")}
            | {"runs that name it": named_text(link)}
            | (
                {HEADINGS["failed_runs"].full: f"{study.failed_runs[link['cell']]:,}"}
                if study.failed_runs
                else {}
            )
        )
    return pd.DataFrame(rows)


def suspects_table(study: Study) -> pd.DataFrame:
    """The first of the links that are attacked or often named."""
    if study.links is None:
        return pd.DataFrame()
    links = with_ambiguity(study.links)
    suspects = links[links["attacked"] | (links["named"] >= NOTABLE)]
    return links_text_table(study, suspects.head(_ROWS_SHOWN))


def link_sentences(study: Study) -> list[str]:
    if study.links is None or "links_right" not in study.summary:
        return []
    right = dict(zip(study.summary["cell"], study.summary["links_right"], strict=True))
    probes = study.summary.set_index("cell")["probes_per_measurement"]
    sentences = [
        (f"Cell {cell}: " if len(right) > 1 else "") + sentence
        for cell, links in with_ambiguity(study.links).groupby("cell")
        for sentence in _about_links(links, right[cell], probes[cell] > 0)
    ]
    more = ["links.csv has the other cells and links."] * (len(sentences) > _SENTENCES_SHOWN)
    return sentences[:_SENTENCES_SHOWN] + more


def _about_links(links: pd.DataFrame, right: float, probed: bool) -> Iterator[str]:
    if links["group"].isna().all():
        yield (
            'No link can be named, since probes under "prediction" do not locate an attack.'
            if probed
            else "No link can be named, since no sensor sends probes. Add an [insertion] table."
        )
        return
    if pd.isna(right):
        return
    if (links[["p", "q", "drop"]] > 0).any(axis=None):
        yield f"The compromised links, and no others, are named in {percent(right)} of runs."
    else:
        yield f"No link is tampered with, and none is named in {percent(right)} of runs."
    for _, group in links[links["named"] >= NOTABLE].groupby("group"):
        if len(group) > 1:
            yield (
                f"The topology cannot tell {_listed(group)} apart, since they carry the probes of "
                "the same sensors. They are named together, with their combined rates."
            )
    if len(close := links[links["unsettled"]]):
        yield (
            f"The probes cannot settle how {_listed(close)} share the tampering: links on either "
            "side of a relay account for the same rates about as well."
        )
    if len(hidden := links[links["group"].notna() & links["drop_hat"].isna()]):
        yield f"Nothing can be said of {_listed(hidden)}: a later link blinds the route."


def _listed(links: pd.DataFrame) -> str:
    names = [link_name(link) for link in links.to_dict("records")]
    if len(names) > _LINKS_LISTED:
        names[_LINKS_LISTED - 1 :] = [f"{len(names) - _LINKS_LISTED + 1} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def bound_sentences(study: Study) -> list[str]:
    cells = [cell for cell in study.manifest["cells"] if "state" not in cell]
    reasons = dict.fromkeys(cell.get("no_bound_because") for cell in cells)
    return [f"No Cramér–Rao bound where {reason}." for reason in reasons if reason]


def plant_sentences(study: Study) -> list[str]:
    cells = study.manifest["cells"]
    sentences = []
    if cut := [cell for cell in cells if "cut_off" in cell]:
        orders = _span(str(n) for n in sorted(c["scenario"]["estimator"]["order"] for c in cut))
        shares = _span(f"{100 * share:.2g}%" for share in sorted(c["cut_off"] for c in cut))
        sentences.append(
            f"θ is the impulse response up to the order, {orders}. The part cut off holds "
            f"{shares} of its energy."
        )
    agreements = [
        np.mean(step_agreement(cell, runs), axis=1)
        for cell, runs in zip(cells, runs_by_cell(study.runs, cells), strict=True)
        if "response" in cell and "cut_off" not in cell and len(runs["run"])
    ]
    if agreements:
        cosines, ratios = np.sort(agreements, axis=0).T
        sentences.append(
            'For a recording, "true" means the least-squares fit to its full values. The step '
            "responses identified from bits have a cosine similarity of "
            f"{_span(f'{cosine:.3f}' for cosine in cosines)} with its own, and are "
            f"{_span(f'{ratio:.2f}' for ratio in ratios)} times as large: bits show the shape, "
            "whereas the size is in proportion to the noise that plant.noise assumes."
        )
    return sentences


def _span(texts: Iterable[str]) -> str:
    ordered = list(texts)
    return " to ".join(dict.fromkeys((ordered[0], ordered[-1])))
