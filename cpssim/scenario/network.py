"""Reading the way from the sensors to the centre: a single link, or the [network] table."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from cpssim import limits
from cpssim.errors import SettingError, suggest
from cpssim.keys.settings import fold, inside, keys_of, read, written
from cpssim.keys.signals import Constant
from cpssim.network.keys import (
    LinkKeys,
    NetworkKeys,
    NetworkSensorKeys,
    StateSensorKeys,
    UplinkKeys,
    read_name,
)
from cpssim.network.routes import next_hops
from cpssim.scenario.graphs import network_table
from cpssim.scenario.parts import Part, read_optional, read_several
from cpssim.scenario.roles import ATTACKER, INSERTION, SENSOR, SensorKeys
from cpssim.scenario.sensors import read_rule, with_own_keys, with_threshold, written_rule
from cpssim.scenario.system import Downlink, Link, SensorNode

_UPLINK_ENDS = ("plant", "controller")
_NAMES_LISTED = 5

Ends = tuple[str, str]
Reader = Callable[[Mapping[str, Any]], SensorNode]


def read_downlink(
    table: Mapping[str, Any], plant: Part, folder: Path, levels: Sequence[float] = ()
) -> Downlink:
    """`levels` are the outputs of a plant with a state, at its operating point."""
    with inside("sensor"):
        rule = read_rule(table.get("sensor", {}), plant, folder)
    with inside("insertion"):
        insertion = read_optional(INSERTION, table.get("insertion"), folder)
    with inside("attacker"):
        attackers = read_several(ATTACKER, table.get("attacker"), folder)
    link = Link("sensor", "centre", attackers)
    sensor = SensorNode("sensor", rule, plant.shared.noise, insertion, (link,))
    tables = {
        "sensor": written_rule(rule),
        "attacker": _written_attackers(attackers),
        "insertion": written(insertion),
    }
    sensors = tuple(_on_output(sensor, output, levels) for output in range(len(levels) or 1))
    if len(sensors) > 1:
        sensors = tuple(dataclasses.replace(s, name=f"sensor {s.output + 1}") for s in sensors)
    if (network := table.get("network")) is None:
        return Downlink(sensors, (link,), tables)
    if isinstance(network, Mapping) and network.keys() == {"uplink"}:
        with inside("network"):
            uplink = _read_uplink(network["uplink"])
        tables["network"] = {"uplink": written(uplink)}
        return Downlink(sensors, (link,), tables, uplink.delay)
    if attackers:
        raise SettingError(
            "attacker",
            "does not say which link of the network it is on. Move it into one of the "
            "[[network.links]], as attacker = { p = …, q = … }.",
        )
    reader = functools.partial(_read_sensor, sensor, table.get("sensor", {}), plant, folder, levels)
    with inside("network"):
        return _read_network(network, sensor, reader, tables, folder, bool(levels))


def _on_output(sensor: SensorNode, output: int, levels: Sequence[float]) -> SensorNode:
    """A threshold that is not given starts at the level of the output."""
    rule = sensor.rule
    if rule.shared.threshold is None:
        rule = with_threshold(rule, Constant(value=levels[output]))
    return dataclasses.replace(sensor, rule=rule, output=output)


def refuse_loose_uplink(table: Mapping[str, Any]) -> None:
    if "uplink" in table:
        with inside("uplink"):
            _refuse_attacked_uplink(table["uplink"])
        raise SettingError("uplink", "belongs in [network], as uplink = { delay = 2 }. Move it.")


def _read_network(
    given: Any,
    default: SensorNode,
    reader: Reader,
    tables: dict[str, Any],
    folder: Path,
    has_state: bool,
) -> Downlink:
    """The network's downlink. `default` has what a sensor takes from the scenario's `tables`."""
    table, origin = network_table(
        given, folder, StateSensorKeys if has_state else NetworkSensorKeys
    )
    with _about(origin):
        keys = read(NetworkKeys, table)
        uplink = _read_uplink(keys.uplink)
        sensors = _read_sensors(keys.sensors, reader)
        links = _read_links(keys, _node_names(keys, sensors), folder)
        sensors = _routed(sensors, links, keys)
    # Numbered along the routes, so that the order of listing does not change the random draws.
    used = tuple(dict.fromkeys(link for sensor in sensors for link in sensor.route))
    by_ends = {frozenset((link.source, link.target)): link for link in used}
    if not keys.directed:
        links = [by_ends.get(frozenset((link.source, link.target)), link) for link in links]
    network = written(keys) | {
        "file": None,
        "sensors": [_written_sensor(one, default, has_state) for one in sensors],
        "links": [_written_link(link) for link in links],
        "uplink": written(uplink),
    }
    tables = tables | {"network": network}
    return Downlink(tuple(sensors), used, tables, uplink.delay, tuple(links))


def _read_uplink(table: Any) -> UplinkKeys:
    with inside("uplink"):
        _refuse_attacked_uplink(table)
        return read(UplinkKeys, table)


def _refuse_attacked_uplink(table: Any) -> None:
    if isinstance(table, Mapping) and any(str(name).startswith("attack") for name in table):
        raise _attacked_uplink("attacker")


def _attacked_uplink(name: str) -> SettingError:
    return SettingError(
        name,
        "the uplink, from the controller to the plant, is secure: it can have a delay, but no "
        "attacker. Put the attacker on a link between a sensor and the centre.",
    )


def _written_attackers(attackers: tuple[Part, ...]) -> Any:
    return written(attackers[0] if len(attackers) == 1 else attackers or None)


@contextmanager
def _about(subject: str | None) -> Iterator[None]:
    """Errors raised within say what they are about, where a key alone would not."""
    try:
        yield
    except SettingError as error:
        if subject is None:
            raise
        raise type(error)(error.key, f"{error.problem} ({subject}.)") from None


def _read_sensors(tables: list[Any], reader: Reader) -> list[SensorNode]:
    if not tables:
        raise SettingError(
            "sensors",
            'is empty. Name them, as in sensors = ["a", "b"]; in a graph, give nodes the '
            'attribute role = "sensor".',
        )
    if len(tables) > limits.SENSORS:
        raise SettingError(
            "sensors", f"has {len(tables):,}, and the limit is {limits.SENSORS:,}. Use fewer."
        )
    sensors = []
    for position, given in enumerate(tables):
        table = given if isinstance(given, Mapping) else {"name": given}
        subject = f"The sensor '{table['name']}'" if len(table) > 1 and "name" in table else None
        with inside(f"sensors.{position}"), _about(subject):
            sensors.append(reader(table))
    return sensors


def _read_sensor(
    default: SensorNode,
    given: Any,
    plant: Part,
    folder: Path,
    levels: Sequence[float],
    table: Mapping[str, Any],
) -> SensorNode:
    """One of a network's sensors. `given` is [sensor] as it was written."""
    declared = StateSensorKeys if levels else NetworkSensorKeys
    kind = table.get("kind") or default.rule.kind
    built_in = isinstance(kind, str) and fold(kind) in SENSOR.kinds
    # A user's class has keys of its own, and says itself which it does not know.
    for_class = () if built_in else tuple(table.keys() - keys_of(declared).keys())
    keys = read(declared, table, also=for_class)
    of_the_rule = "kind", "threshold", "watermark", *SensorKeys.later, *for_class
    names = [name for name in of_the_rule if table.get(name) is not None]
    rule, insertion = default.rule, default.insertion
    if names:
        own = {name: table[name] for name in table if name in names}
        rule = read_rule(with_own_keys(given, own), plant, folder)
    output = getattr(keys, "output", None) or int(len(levels) <= 1)
    if not 1 <= output <= max(len(levels), 1):
        problem = f"is {output}" if output else "is missing"
        raise SettingError("output", f"{problem}. Name the one measured, from 1 to {len(levels)}.")
    if keys.insertion is not None:
        with inside("insertion"):
            insertion = read_optional(INSERTION, keys.insertion, folder)
    sensor = SensorNode(keys.name, rule, keys.noise or default.noise, insertion, ())
    return _on_output(sensor, output - 1, levels)


def _node_names(keys: NetworkKeys, sensors: list[SensorNode]) -> dict[str, str]:
    """What each node is, by its name."""
    roles = {keys.centre: "the centre"}
    named = [("sensors", "a sensor", sensor.name) for sensor in sensors]
    for table, role, name in named + [("relays", "a relay", name) for name in keys.relays]:
        if name in roles:
            raise SettingError(
                table, f"'{name}' is already the name of {roles[name]}. Give each node its own."
            )
        roles[name] = role
    return roles


def _read_links(keys: NetworkKeys, nodes: dict[str, str], folder: Path) -> list[Link]:
    links: dict[Ends, Link] = {}
    for position, table in enumerate(keys.links):
        with inside(f"links.{position}"):
            source, target = _read_ends(table, nodes)
            if (source, target) in links or (not keys.directed and (target, source) in links):
                raise SettingError(
                    "",
                    f"the link {source} → {target} is given twice. Keep one; its attacker may be "
                    "a list.",
                )
            with _about(f"The link {source} → {target}"):
                own = read(LinkKeys, table, also=("from", "to"))
                with inside("attacker"):
                    attackers = read_several(ATTACKER, own.attacker, folder)
            links[source, target] = Link(source, target, attackers, own.delay, own.jitter, own.loss)
    return list(links.values())


def _read_ends(table: Any, nodes: dict[str, str]) -> Ends:
    names = {}
    for end in ("from", "to"):
        if not isinstance(table, Mapping) or table.get(end) is None:
            raise SettingError(end, 'is missing. Write a link as { from = "a", to = "centre" }.')
        with inside(end):
            names[end] = read_name(table[end])
    for end, name in names.items():
        # A sensor or the centre may bear such a name; the plant itself is no node.
        if fold(name) in _UPLINK_ENDS and nodes.get(name, "a relay") == "a relay":
            if table.get("attacker") is not None:
                raise _attacked_uplink("attacker")
            if name not in nodes:
                raise SettingError(
                    end,
                    f"'{name}' is not a node: links lead from the sensors to the centre. Remove "
                    "this one, and give the uplink's delay as uplink = { delay = … }.",
                )
    for end, name in names.items():
        if name not in nodes:
            hint = f"{suggest(name, nodes)} Or add it to the sensors or the relays."
            raise SettingError(end, f"'{name}' is an unknown node. {hint}")
    if names["from"] == names["to"]:
        raise SettingError("", f"leads from '{names['to']}' to itself. Remove it.")
    return names["from"], names["to"]


def _routed(sensors: list[SensorNode], links: list[Link], keys: NetworkKeys) -> list[SensorNode]:
    ways = {(link.source, link.target): link for link in links}
    if not keys.directed:
        for link in links:
            turned = dataclasses.replace(link, source=link.target, target=link.source)
            ways[link.target, link.source] = turned
    hops = next_hops({ends: link.delay for ends, link in ways.items()}, keys.centre)
    if cut_off := [f"'{sensor.name}'" for sensor in sensors if sensor.name not in hops]:
        listing = ", ".join(cut_off[:_NAMES_LISTED]) + ", …" * (len(cut_off) > _NAMES_LISTED)
        one_way = ", pointing towards the centre, or set directed = false" * keys.directed
        raise SettingError(
            "links",
            f"the centre '{keys.centre}' is unreachable from the sensor{'s' * (len(cut_off) > 1)} "
            f"{listing}. Add the missing links{one_way}.",
        )

    def route(node: str) -> Iterator[Link]:
        while node != keys.centre:
            yield ways[node, hops[node]]
            node = hops[node]

    return [dataclasses.replace(sensor, route=tuple(route(sensor.name))) for sensor in sensors]


def _written_sensor(sensor: SensorNode, default: SensorNode, has_state: bool) -> dict[str, Any]:
    insertion = written(sensor.insertion) or "none"
    kind = {"kind": sensor.rule.kind} if default.steered or has_state else {}
    rule = {name: value for name, value in written_rule(sensor.rule).items() if name != "label"}
    own = {"noise": written(sensor.noise), "insertion": insertion}
    own |= {"output": sensor.output + 1} if has_state else {}
    return {"name": sensor.name, **kind, **rule, **own}


def _written_link(link: Link) -> dict[str, Any]:
    own = LinkKeys(link.delay, link.jitter, link.loss, _written_attackers(link.attackers))
    return {"from": link.source, "to": link.target, **written(own)}
