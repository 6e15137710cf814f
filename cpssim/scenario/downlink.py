"""Reading the tables that describe the way from the sensor to the centre."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from cpssim.errors import SettingError
from cpssim.keys.settings import inside, written
from cpssim.scenario.network import (
    read_network,
    read_uplink,
    refuse_attacked_uplink,
    written_attackers,
)
from cpssim.scenario.parts import Part, read_optional, read_several
from cpssim.scenario.roles import ATTACKER, INSERTION
from cpssim.scenario.sensors import read_rule, written_rule
from cpssim.scenario.system import Downlink, Link, SensorNode


def read_downlink(table: Mapping[str, Any], plant: Part, folder: Path) -> Downlink:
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
        "attacker": written_attackers(attackers),
        "insertion": written(insertion),
    }
    if (network := table.get("network")) is None:
        return Downlink((sensor,), (link,), tables)
    if isinstance(network, Mapping) and network.keys() == {"uplink"}:
        with inside("network"):
            uplink = read_uplink(network["uplink"])
        tables["network"] = {"uplink": written(uplink)}
        return Downlink((sensor,), (link,), tables, uplink.delay)
    if attackers:
        raise SettingError(
            "attacker",
            "does not say which link of the network it is on. Move it into one of the "
            "[[network.links]], as attacker = { p = …, q = … }.",
        )
    with inside("network"):
        return read_network(network, sensor, table.get("sensor", {}), plant, tables, folder)


def refuse_loose_uplink(table: Mapping[str, Any]) -> None:
    if "uplink" in table:
        with inside("uplink"):
            refuse_attacked_uplink(table["uplink"])
        raise SettingError("uplink", "belongs in [network], as uplink = { delay = 2 }. Move it.")


def network_cautions(downlink: Downlink, steps: int) -> list[str]:
    """Warnings about a valid network that will not show what its author may hope."""
    used = set(downlink.links)
    idle = [link for link in downlink.listed_links if link.attackers and link not in used]
    warnings = [
        f"No route uses the link {link.source} → {link.target}, so its attacker never acts."
        for link in idle
    ]
    unprobed = [one.name for one in downlink.sensors if one.attackers and not one.insertion]
    if unprobed and any(sensor.insertion for sensor in downlink.sensors):
        warnings.append(
            f"The sensor '{unprobed[0]}' sends no probes, so the centre cannot measure the attack "
            "on its route. Give it an insertion."
        )
    late = [one.name for one in downlink.sensors if sum(link.delay for link in one.route) > steps]
    if late:
        warnings.append(
            f"The bits of the sensor '{late[0]}' are delayed by more than the whole run, so they "
            "count only in the final estimate. Delays are in steps."
        )
    return warnings
