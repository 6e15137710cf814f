"""The keys of the [network] table."""

from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import Field

from cpssim.keys.settings import (
    REQUIRED,
    FilePath,
    Probability,
    Switch,
    Text,
    key,
    parsed_by,
    real,
    whole,
    wrong,
)
from cpssim.sensors.noise import NoiseSetting

LONGEST_DELAY = 100_000


def read_name(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int) or not str(value).strip():
        raise wrong("a node's name in quotes", value)
    return str(value).strip()


Name = Annotated[str, parsed_by(read_name), "a node's name in quotes"]
Delay = Annotated[
    float, real(ge=0, le=LONGEST_DELAY), f"a number of steps from 0 to {LONGEST_DELAY:,}"
]
_AsSensor = Annotated[Any, "as in [sensor]"]
Tables = Annotated[list[Any], Field(strict=True), "a list of tables"]


@dataclass
class NetworkKeys:
    """Sensors, relays and the centre, joined by links. A script may give a networkx `graph`."""

    label: Text | None = key(None, "A name for tables and figures.")
    file: FilePath | None = key(None, "A GraphML file that holds the nodes and the links.")
    centre: Name = key("centre", "The node that makes the estimate.")
    sensors: Tables = key([], "The sensors: a table each, or just a name.")
    relays: Annotated[list[Name], "a list of names in quotes"] = key(
        [], "The nodes that only pass bits on."
    )
    links: Tables = key([], "The links: a table each.")
    directed: Switch = key(True, "Whether a link carries bits only from `from` to `to`.")
    uplink: Annotated[dict[str, Any], "a table such as { delay = 2 }"] = key(
        {}, "The secure way from the controller to the plant."
    )


@dataclass
class NetworkSensorKeys:
    """One of `network.sensors`. A class of your own gets its keys here too, or from [sensor]."""

    name: Name = key(REQUIRED, "Its name, which links refer to.")
    kind: Annotated[Any, "a kind of sensor"] = key(None, "Its rule. Default: sensor.kind.")
    threshold: Annotated[Any, "a threshold"] = key(None, "C. Default: sensor.threshold.")
    noise: NoiseSetting | None = key(
        None, "Its noise, independent of the other sensors'. Default: as plant.noise."
    )
    insertion: Annotated[Any, 'an insertion table, or "none"'] = key(
        None, "Its probes. Default: as [insertion]."
    )
    thresholds: _AsSensor = key(None, "Default: sensor.thresholds.")
    levels: _AsSensor = key(None, "Default: sensor.levels.")
    code: _AsSensor = key(None, "Default: sensor.code.")
    event_trigger: _AsSensor = key(None, "Default: sensor.event_trigger.")
    encoder: _AsSensor = key(None, "Default: sensor.encoder.")


@dataclass
class StateSensorKeys(NetworkSensorKeys):
    output: Annotated[int, whole(1), "the number of an output, from 1"] | None = key(
        None, "Which of the plant's outputs it measures. It is needed if there are several."
    )
    watermark: _AsSensor = key(None, "Default: sensor.watermark.")


@dataclass
class LinkKeys:
    """One of `network.links`. It also has `from` and `to`, the names of its two nodes."""

    delay: Delay = key(0.0, "The steps that a bit takes to cross it.")
    jitter: Delay = key(0.0, "Each bit takes longer by a uniform draw from 0 to this many steps.")
    loss: Probability = key(0.0, "The probability that a bit is lost, with no attacker to blame.")
    attacker: Annotated[Any, "an attacker table, or a list of them"] = key(
        None, "Who tampers with its bits, written as [attacker]. Default: nobody."
    )


@dataclass
class UplinkKeys:
    """`network.uplink`. It is secure, so it takes no attacker."""

    delay: Annotated[
        int, whole(0, LONGEST_DELAY), f"a whole number of steps from 0 to {LONGEST_DELAY:,}"
    ] = key(0, "The controller chooses each input this many steps before it acts.")
