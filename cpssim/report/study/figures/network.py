"""The network's graph, with each link's true and estimated tampering."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import pandas as pd
from matplotlib import colormaps, rcParams
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from cpssim.network.localisation import LEVEL
from cpssim.report.common import labels
from cpssim.report.common.page import Block, Paragraph, Plot, Section, Table
from cpssim.report.common.sheet import Sheet
from cpssim.report.common.style import PALETTE, note_points, points
from cpssim.report.study.cells import StoredCell, evenly, names_of, stored_cells
from cpssim.report.study.text import findings
from cpssim.studies.results.study import Study
from cpssim.studies.statistics.summary import mean_and_error

_CELLS_DRAWN = 4
_ROWS_LABELLED, _HOPS_LABELLED, _LINKS_LABELLED = 32, 7, 12
_HONEST, _UNKNOWN = "#9A9A9A", "#C8C8C8"
_IN_DOUBT, _DOUBT = (0, (1, 0.7)), "in doubt: another explanation fits as well"
_NODES = {
    "sensor": ("o", PALETTE[0], 6.0),
    "relay": ("s", "#555555", 5.5),
    "centre": ("D", PALETTE[2], 8.0),
}

Places = dict[str, tuple[float, float]]
Links = list[dict[Any, Any]]


def network_section(study: Study) -> Section:
    cells = [cell for cell in stored_cells(study) if cell.facts.get("links")]
    if not cells or study.links is None:
        return Section("Network", [])
    blocks: list[Block] = [Paragraph(text) for text in findings.link_sentences(study)]
    drawn, judged = evenly(cells, _CELLS_DRAWN), findings.with_ambiguity(study.links)
    for cell, name in zip(drawn, names_of(drawn), strict=True):
        links = judged[judged["cell"] == cell.index].to_dict("records")
        caption = (
            "Bits travel from left to right. Tampered links are coloured and marked with p and q, "
            "as means over the runs; dotted ones carry no route, and dashed ones cannot be judged."
            " One attack after a relay looks the same as equal attacks on all the links into it."
        )
        if any(link["in_doubt"] for link in links):
            caption += " The probes fit another explanation as well for the links marked in doubt."
        caption += f" Cell {cell.index}: {name}." if name else ""
        blocks.append(Plot("network", partial(network_figure, cell, links), caption))
    ranked = judged.sort_values(["attacked", "named"], ascending=False, kind="stable")
    caption = (
        "True rates are those that each link's attackers achieved. A run names a link too many "
        f"with probability at most about {LEVEL:.0%}. links.csv has every link."
    )
    blocks.append(Table(findings.links_text_table(study, ranked), caption))
    if routes := [row for cell in drawn for row in _route_rows(study, cell)]:
        caption = (
            "Each route's rates as the estimator holds them at the end, as means over the runs."
        )
        blocks.append(Table(pd.DataFrame(routes), caption))
    return Section("Network", blocks)


def _threshold_text(sensor: dict[str, Any]) -> Any:
    """A sensor's threshold for a table: its value, or the kind of what moves it."""
    threshold, kind = sensor["threshold"], sensor.get("kind", "fixed")
    if sensor.get("thresholds"):
        return ", ".join(f"{one:g}" for one in sensor["thresholds"])
    if kind != "fixed":
        return f"{kind}, from {threshold:g}"
    return threshold["kind"] if isinstance(threshold, dict) else threshold


def _route_rows(study: Study, cell: StoredCell) -> Iterator[dict[str, Any]]:
    """A row a sensor. The rates of an only sensor are in the summary."""
    hops = {link["from"]: link["to"] for link in cell.facts["links"] if link["routes"]}
    sensors = cell.facts["scenario"]["network"]["sensors"]
    for number, sensor in enumerate(sensors if len(sensors) > 1 else [], start=1):
        nodes = [sensor["name"]]
        while nodes[-1] in hops:
            nodes.append(hops[nodes[-1]])
        means = (mean_and_error(cell.runs[f"{rate}_hat_{number}"])[0] for rate in "pq")
        yield ({"cell": cell.index} if len(study.manifest["cells"]) > 1 else {}) | {
            "sensor": number,
            "route": " → ".join(nodes),
            "threshold": _threshold_text(sensor),
            "estimated p, q": findings.pair_text(*means),
        }


def network_figure(cell: StoredCell, links: Links) -> Figure:
    network = cell.facts["scenario"]["network"]
    roles = {sensor["name"]: "sensor" for sensor in network["sensors"]}
    roles |= dict.fromkeys(network["relays"], "relay") | {network["centre"]: "centre"}
    places = _places(links, list(roles), network["centre"])
    rows = 1 - min(y for _, y in places.values())
    tall = min(max(1.1 + 0.42 * rows, 2.0), 9.3)
    sheet = Sheet(2, width=10.5, least=3.2, height=lambda down, _: 0.5 + down * tall)
    colours = ListedColormap(colormaps["YlOrRd"]([0.35 + 0.65 * i / 63 for i in range(64)]))
    scale = ScalarMappable(Normalize(0, 1), colours)
    labelled = True
    for axes, suffix, title in zip(sheet.panels, ("", "_hat"), ("True", "Estimated"), strict=True):
        labelled &= _draw_links(axes, links, places, suffix, scale)
        _draw_nodes(axes, roles, places, sheet.panel_width)
        axes.set_title(f"{title} tampering: p, q" + (f" ({cell.losses})" if cell.failed else ""))
        axes.set_axis_off()
    # In one column the rates on the links say as much, and need the room.
    if sheet.columns > 1 or not labelled:
        bar: dict[str, Any] = {"label": "share of bits altered", "shrink": 0.7, "aspect": 25}
        sheet.figure.colorbar(scale, ax=sheet.panels[sheet.columns - 1 :], **bar)
    return sheet.finished()


def _places(links: Links, nodes: list[str], centre: str) -> Places:
    """The tree of routes with a row for each leaf, and below it the nodes that are on none."""
    import networkx as nx  # a slow import, which studies with no network do without

    tree = nx.DiGraph([(link["to"], link["from"]) for link in links if link["routes"]])
    tree.add_node(centre)
    hops, order = nx.shortest_path_length(tree, centre), [*nx.dfs_preorder_nodes(tree, centre)]
    feeders = nx.to_dict_of_lists(tree)
    leaves = [node for node in order if not feeders[node]] + [n for n in nodes if n not in hops]
    rows = {node: -float(row) for row, node in enumerate(leaves)}
    for node in reversed(order):
        if feeders[node]:
            rows[node] = (rows[feeders[node][0]] + rows[feeders[node][-1]]) / 2
    return {node: (-hops.get(node, 1), rows[node]) for node in nodes}


def _altered(link: dict[str, Any], suffix: str) -> float:
    """drop + (1 − drop)·(p + q)/2, or NaN if that is unknown."""
    p, q, drop = (link[f"{name}{suffix}"] for name in ("p", "q", "drop"))
    flips = [rate for rate in (p, q) if not pd.isna(rate)] or [0.0]
    return float(drop + (1 - drop) * sum(flips) / len(flips))


def _draw_links(axes: Axes, links: Links, places: Places, suffix: str, scale: Any) -> bool:
    """Draw the links, and return whether the tampered ones were few enough to label."""
    styles: list[tuple[Any, float, Any]] = []
    tampered = []
    thin = 1.1 if len(links) < 100 else 0.4
    for link in links:
        altered = _altered(link, suffix)
        if math.isnan(altered):
            styles.append((_UNKNOWN, thin, "dashed" if link["routes"] else "dotted"))
        elif suffix and link["in_doubt"]:
            colour = scale.to_rgba(altered) if link["named"] >= findings.NOTABLE else _HONEST
            styles.append((colour, 3.2, _IN_DOUBT))
            tampered.append(link)
        elif link["named"] >= findings.NOTABLE if suffix else altered > 0:
            styles.append((scale.to_rgba(altered), 3.2, "solid"))
            tampered.append(link)
        else:
            styles.append((_HONEST, thin, "solid"))
    ends = [(places[link["from"]], places[link["to"]]) for link in links]
    ordered = sorted(zip(ends, styles, strict=True), key=lambda pair: pair[1][1])
    colours, widths, dashes = map(list, zip(*(style for _, style in ordered), strict=True))
    segments = [segment for segment, _ in ordered]
    axes.add_collection(LineCollection(segments, colors=colours, lw=widths, linestyles=dashes))
    if suffix and any(link["in_doubt"] for link in links):
        axes.plot([], [], color=_HONEST, lw=3.2, ls=_IN_DOUBT, label=_DOUBT, gid="reference")
    for link in tampered if len(tampered) <= _LINKS_LABELLED else []:
        (x, y), (onward_x, onward_y) = places[link["from"]], places[link["to"]]
        text = findings.rates_text(link, suffix).replace(", drops", "\ndrops")
        text += f"\nnamed in {findings.named_text(link)}".replace(", ", ",\n") if suffix else ""
        box = {
            "boxstyle": "round,pad=0.2",
            "fc": rcParams["axes.facecolor"],
            "ec": _UNKNOWN,
            "lw": 0.5,
        }
        middle = (x + onward_x) / 2, (y + onward_y) / 2
        # On the side away from the links that it converges with.
        side, rise = ("bottom", 7) if y > onward_y else ("top", -7)
        shift: dict[str, Any] = {"xytext": (0, rise), "ha": "center"}
        shift |= {"xytext": (-8, rise), "ha": "left"} if y != onward_y else {}
        axes.annotate(
            text,
            middle,
            textcoords="offset points",
            va=side,
            fontsize=note_points(),
            bbox=box,
            **shift,
        )
    return len(tampered) <= _LINKS_LABELLED


def _draw_nodes(axes: Axes, roles: dict[str, str], places: Places, width: float) -> None:
    hops, rows = (-min(place[axis] for place in places.values()) for axis in range(2))
    roomy = rows < _ROWS_LABELLED and hops <= _HOPS_LABELLED
    for role, (marker, colour, size) in _NODES.items():
        if spots := [places[node] for node in roles if roles[node] == role]:
            size = size if roomy or role == "centre" else 2.5
            axes.plot(*zip(*spots, strict=True), marker, color=colour, ms=size, label=role)
    for node in roles if roomy else []:
        is_centre = roles[node] == "centre"
        place: dict[str, Any] = {"ha": "left", "va": "center"} if is_centre else {"ha": "center"}
        place |= {"xytext": (8, 0) if is_centre else (0, 7), "textcoords": "offset points"}
        halo = [withStroke(linewidth=2.5, foreground=rcParams["axes.facecolor"])]
        name = labels.short(node, min(1.1, 0.65 * width / hops))
        axes.annotate(
            name, places[node], fontsize=points("legend.fontsize"), path_effects=halo, **place
        )
    axes.set(xlim=(-1.12 * hops, 0.15 * hops), ylim=(-rows - 0.9, 0.9))
