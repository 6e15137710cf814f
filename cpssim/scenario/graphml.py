"""Reading a GraphML file, whoever wrote it."""

import re
import warnings
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from cpssim.errors import InputError, SettingError, suggest
from cpssim.files.decoding import decode
from cpssim.files.hints import cannot_be

_MOST_BYTES = 20_000_000
_NAMESPACE = "{http://graphml.graphdrawing.org/xmlns}"
_SAVE_AGAIN = "Save it again, with networkx.write_graphml or a graph editor."


def read_graphml(path: Path) -> Any:
    """A networkx multigraph with the file's defaults filled in, and nodes named by their labels."""
    import networkx as nx  # a slow import, which scenarios with no network do without

    root = _parsed(_text_of(path))
    _check_nodes(root)
    for edge in root.iter(f"{_NAMESPACE}edge"):
        edge.attrib.pop("id", None)  # networkx merges parallel links that share one
    try:
        with warnings.catch_warnings(action="ignore"):
            graph = nx.parse_graphml(ElementTree.tostring(root, "unicode"), force_multigraph=True)
    except ValueError as error:
        raise SettingError(
            "", f"has a value that is not of its key's type ({error}). Write numbers like 0.25."
        ) from None
    except (nx.NetworkXError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise SettingError("", f"is not valid GraphML ({error}). {_SAVE_AGAIN}") from None
    for items, defaults in ((graph.nodes, "node_default"), (graph.edges, "edge_default")):
        for *_, attributes in items(data=True):
            attributes.update(graph.graph.get(defaults, {}) | attributes)
    return nx.relabel_nodes(graph, _labels(graph))


def _text_of(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(_MOST_BYTES + 1)
    except OSError as error:
        problem = cannot_be("read", error, "Give its path from the scenario's folder.")
        raise SettingError("", problem) from None
    if len(data) > _MOST_BYTES:
        raise SettingError("", f"is larger than {_MOST_BYTES:,} bytes. Check that it is the graph.")
    declared = re.match(rb"\s*<\?xml[^>]*encoding=[\"']([\w-]+)", data, re.IGNORECASE)
    # Editors change a file's encoding and leave its declaration of UTF as it was.
    legacy = declared[1].decode() if declared and b"utf" not in declared[1].lower() else None
    try:
        return decode(data, path, legacy)[0]
    except InputError:
        raise SettingError("", f"is not text in the encoding it claims. {_SAVE_AGAIN}") from None


def _parsed(text: str) -> ElementTree.Element:
    if "<!ENTITY" in text:  # an entity can name another file, or expand without end
        raise SettingError("", f"declares XML entities, which are not read. {_SAVE_AGAIN}")
    text = re.sub(r"^(\s*)<\?xml[^>]*>", r"\1", text.rstrip("\x1a\0"), flags=re.IGNORECASE)
    try:
        root = ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise SettingError("", f"is not valid XML ({error}). {_SAVE_AGAIN}") from None
    for element in root.iter():
        element.tag = element.tag if element.tag[0] == "{" else _NAMESPACE + element.tag
    graphs = len(list(root.iter(f"{_NAMESPACE}graph")))
    if graphs != 1:
        raise SettingError(
            "", f"holds {graphs} GraphML graphs. Give a file with one, and no groups of nodes."
        )
    return root


def _check_nodes(root: ElementTree.Element) -> None:
    """Refuse repeated ids and links to unknown nodes, both of which networkx would accept."""
    nodes: dict[str, None] = {}
    for node in root.iter(f"{_NAMESPACE}node"):
        name = node.get("id", "")
        if not name or name in nodes:
            problem = f"two nodes with the id '{name}'" if name else "a node with no id"
            raise SettingError("", f"has {problem}. Give each node its own.")
        nodes[name] = None
    for edge in root.iter(f"{_NAMESPACE}edge"):
        for name in (edge.get("source", ""), edge.get("target", "")):
            if name not in nodes:
                raise SettingError(
                    "", f"has a link to '{name}', an unknown node. {suggest(name, nodes)}"
                )


def _labels(graph: Any) -> dict[str, str]:
    """Each node's name or label, if all have distinct ones. Graph editors number the ids."""
    for attribute in ("name", "label"):
        labels = {node: str(text).strip() for node, text in graph.nodes(attribute, default="")}
        if all(labels.values()) and len(set(labels.values())) == len(labels):
            if graph.graph.get("centre") in labels:
                graph.graph["centre"] = labels[graph.graph["centre"]]
            return labels
    return {}
