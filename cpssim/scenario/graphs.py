"""A networkx graph or a GraphML file as the [network] table that says the same."""

import difflib
import json
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path, PurePath
from typing import Any

from cpssim.errors import SettingError, suggest
from cpssim.keys.settings import fold, inside, keys_of, path_from, read_path, wrong
from cpssim.network.keys import LinkKeys
from cpssim.scenario.dotted_keys import is_by_position, position_in
from cpssim.scenario.graphml import read_graphml
from cpssim.scenario.roles import SENSOR, SensorKeys
from cpssim.scenario.sweep import is_graph, normalised

_ROLES = ("sensor", "relay", "centre")
_LINK_KEYS = list(keys_of(LinkKeys))
_GRAPH_KEYS = ["centre", "uplink"]
_PLUGGABLE = (("insertion", "sensors"), ("attacker", "links"))
_LIKENESS_OF_A_TYPO = 0.79


def network_table(given: Any, folder: Path, sensor: type) -> tuple[dict[str, Any], str | None]:
    """The network as a table, and the words for its file. `sensor` declares a sensor's keys."""
    # Other programs use attributes with the later keys' names.
    keys = [name for name in keys_of(sensor) if name not in ("name", "kind", *SensorKeys.later)]
    table = dict(given) if isinstance(given, Mapping) else {"kind": given}
    if "kind" in table:  # where a dotted key has reached into a bare graph or path
        bare = table.pop("kind")
        table["file" if isinstance(bare, str | PurePath) else "graph"] = bare
    graph, file = table.pop("graph", None), table.pop("file", None)
    if graph is not None and file is not None:
        raise SettingError("file", "and a graph are both given. Keep one of them.")
    if graph is not None:
        if not is_graph(graph):
            raise wrong("a table of keys, a GraphML file's path or a networkx graph", graph)
        return _edited(_table_of(graph, table.pop("centre", None), keys), table), None
    if file is None:
        return table, None
    with inside("file"):
        path = path_from(folder, read_path(file))
        try:
            stored = _table_of(read_graphml(path), table.pop("centre", None), keys)
            _refuse_code(stored)
        except SettingError as error:
            raise SettingError("", f"{path}: {error}") from None
    return _edited(stored, table), f"Read from {path}"


def _table_of(graph: Any, centre: Any, sensor_keys: list[str]) -> dict[str, Any]:
    """A graph as a [network] table. Other attributes, such as colours, are ignored."""
    table = _ours(graph.graph, _GRAPH_KEYS, "the graph")
    nodes = {
        node: _ours(attributes, ["role", "attacker", *sensor_keys], f"the node '{node}'")
        for node, attributes in graph.nodes(data=True)
    }
    roles = {node: _stated_role(node, own) for node, own in nodes.items()}
    centre = _centre_of(roles, table.get("centre") if centre is None else centre)
    del roles[centre]
    if not any(nodes[node].get("role") == "sensor" for node in roles):
        ends = graph.in_degree if graph.is_directed() else graph.degree
        for node, role in roles.items():
            is_end = ends(node) <= (not graph.is_directed())
            roles[node] = role or ("sensor" if is_end else None)
    sensors = [
        {"name": str(node), **_rule_of(graph.nodes[node])}
        | {name: nodes[node][name] for name in nodes[node] if name != "role"}
        for node in roles
        if roles[node] == "sensor"
    ]
    return table | {
        "label": str(graph.name) or None,
        "centre": str(centre),
        "sensors": sensors,
        "relays": [str(node) for node in roles if roles[node] != "sensor"],
        "links": [_link_table(*edge) for edge in graph.edges(data=True)],
        "directed": graph.is_directed(),
    }


def _rule_of(attributes: Mapping[Any, Any]) -> dict[str, Any]:
    """A node's `kind`, if it is a kind of sensor. Other programs use that attribute too."""
    kind = next((value for name, value in attributes.items() if fold(name) == "kind"), None)
    is_own = issubclass(kind if isinstance(kind, type) else type(kind), SENSOR.base)
    return {"kind": kind} if is_own or fold(str(kind)) in SENSOR.kinds else {}


def _stated_role(node: Any, own: dict[str, Any]) -> str | None:
    if "attacker" in own:
        raise SettingError(
            "", f"the node '{node}' has an attacker. Put it on the link that leaves the node."
        )
    senses = [name for name in own if name != "role"]
    if "role" not in own:
        return "sensor" if senses else None
    role = own["role"] = str(fold(own["role"])).replace("center", "centre")
    if role not in _ROLES:
        raise SettingError("", f"the node '{node}' has the role '{role}'. {suggest(role, _ROLES)}")
    if senses and role != "sensor":
        raise SettingError(
            "", f"the {role} '{node}' has a {senses[0]}. Remove it, or make the node a sensor."
        )
    return role


def _centre_of(roles: dict[Any, str | None], named: Any) -> Any:
    if named is not None:
        found = [node for node in roles if str(named) in (str(node), str(normalised(node)))]
        if not found:
            hint = suggest(str(named), map(str, roles))
            raise SettingError("centre", f"'{named}' is an unknown node. {hint}")
        return found[0]
    found = [node for node, role in roles.items() if role == "centre"]
    found = found or [node for node in roles if fold(node) in ("centre", "center")]
    if len(found) != 1:
        raise SettingError(
            "",
            f"the graph has {len(found) or 'no'} estimation centre{'s' * bool(found)}. Name one "
            'node "centre", or give it alone the attribute role = "centre".',
        )
    return found[0]


def _link_table(source: Any, target: Any, attributes: Mapping[Any, Any]) -> dict[str, Any]:
    subject = f"the link {source} → {target}"
    for rate in sorted({"p", "q"} & attributes.keys()):
        raise SettingError("", f"{subject} has an attribute {rate}. Name it attacker.{rate}.")
    return {"from": str(source), "to": str(target)} | _ours(attributes, _LINK_KEYS, subject)


def _ours(attributes: Mapping[Any, Any], known: list[str], subject: str) -> dict[str, Any]:
    """The attributes among `known`. A table may be flattened, as attacker.p, or written as text."""
    table: dict[str, Any] = {}
    for name, value in attributes.items():
        dotted = str(name).strip().casefold().replace("center", "centre")
        first, *rest = dotted.replace("attacker_", "attacker.").split(".")
        if first not in known:
            for near in difflib.get_close_matches(first, known, 1, _LIKENESS_OF_A_TYPO):
                raise SettingError(
                    "", f"{subject} has an attribute '{name}'. Did you mean '{near}'? Rename it."
                )
            continue
        value = _decoded(value, f"{subject}, {name}") if isinstance(value, str) else value
        if value is not None:
            for inner in reversed(rest):
                value = {inner: value}
            table[first] = _merged(table.get(first), normalised(value))
    return table


def _decoded(text: str, subject: str) -> Any:
    """GraphML holds only single values, so tables come as TOML or JSON, and numbers may as text."""
    text = text.strip()
    if not text or text[0] not in "{[+-0123456789":
        return text or None
    for parse in (json.loads, lambda value: tomllib.loads(f"value = {value}")["value"]):
        try:
            return parse(text)
        except (ValueError, RecursionError):
            continue
    if text[0] in "{[":
        raise SettingError(
            "", f"{subject}: is not valid TOML or JSON. Write it like {{ p = 0.2, q = 0.3 }}."
        )
    return text


def _refuse_code(table: dict[str, Any]) -> None:
    """A graph is data that may come from anywhere, so it cannot name code to run."""
    parts = [item.get(role) for role, key in _PLUGGABLE for item in table[key]]
    for kind in _kinds(parts):
        if ":" in str(kind):
            raise SettingError(
                "",
                f"names the class {kind}, and a graph file may not run code. Give it in the "
                "scenario, as in [network.links.FROM-TO.attacker].",
            )


def _kinds(parts: Iterable[Any]) -> Iterable[Any]:
    for part in parts:
        if isinstance(part, list):
            yield from _kinds(part)
        else:
            yield part.get("kind") if isinstance(part, Mapping) else part


def _edited(table: dict[str, Any], edits: dict[str, Any]) -> dict[str, Any]:
    """A graph's table with the keys given beside it; sensors and links are edited by name."""
    for name, edit in edits.items():
        if name in ("sensors", "links") and not isinstance(edit, Mapping):
            raise SettingError(
                name,
                "comes from the graph, so it cannot be listed too. Change one by its name, as in "
                "[network.sensors.NAME] or [network.links.FROM-TO].",
            )
        with inside(name):
            table[name] = _merged(table.get(name), edit)
    return table


def _merged(old: Any, edit: Any, name: str = "") -> Any:
    if name == "attacker" and is_by_position(edit):
        old = old if isinstance(old, list) else [old]
    elif name == "attacker" and isinstance(old, list) and len(old) == 1:
        (old,) = old
    if not isinstance(edit, Mapping) or old is None:
        return edit
    if isinstance(old, list):
        items = list(old)
        for item, change in edit.items():
            position = position_in(items, str(item), str(item))
            items[position] = _merged(items[position], change)
        return items
    table = dict(old) if isinstance(old, Mapping) else {"kind": old}
    if "kind" in edit and fold(edit["kind"]) != fold(table.get("kind", edit["kind"])):
        return edit
    return table | {key: _merged(table.get(key), change, key) for key, change in edit.items()}
