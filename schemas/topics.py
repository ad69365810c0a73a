"""MQTT topics. Each has one kind of sender, so a broker's topic rights decide who may say what."""

from typing import Literal

ROOT = "bodybus"
ANY = "+"
GLOBAL_COMMAND = f"{ROOT}/all/command"

DeviceLeaf = Literal["info", "data", "resent", "reply", "train", "command"]
StationLeaf = Literal["beat", "reply", "command"]


def device(name: str, leaf: DeviceLeaf) -> str:
    """The gateway sends on `command`; the device's agent on the others."""
    return f"{ROOT}/device/{name}/{leaf}"


def station(name: str, leaf: StationLeaf) -> str:
    """The gateway sends on `command`; the station on the others."""
    return f"{ROOT}/station/{name}/{leaf}"


def worker(name: str, leaf: Literal["beat", "command"]) -> str:
    """The gateway sends on `command`; the worker on `beat`."""
    return f"{ROOT}/worker/{name}/{leaf}"


def fire(output: str, sender: str) -> str:
    """A rule's request to an output's gate, from wherever the rule runs."""
    return f"{ROOT}/device/{output}/fire/{sender}"


def name_in(topic: str) -> str:
    """The device or station that a topic belongs to."""
    return topic.split("/", 3)[2]
