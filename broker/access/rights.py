"""Which topics each account may use. One table serves both brokers. No I/O."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from broker.access.accounts import Accounts, Enrolment
from schemas import topics
from schemas.base import Json
from schemas.frames import GATEWAY
from schemas.messages import LOCAL_STATION

_SENT_BY_AGENTS: tuple[topics.DeviceLeaf, ...] = ("info", "data", "resent", "reply", "train")


@dataclass(frozen=True)
class User:
    name: str
    password: str = field(repr=False)
    publish: Sequence[str]
    subscribe: Sequence[str]


def users_of(accounts: Accounts) -> list[User]:
    anything = [topics.ANY]
    return [
        User(GATEWAY, accounts.gateway, ["#"], ["#"]),
        User(LOCAL_STATION, accounts.local, *_station_rights(topics.ANY, anything, anything)),
        *map(_enrolled, accounts.enrolments.values()),
    ]


def _enrolled(enrolment: Enrolment) -> User:
    name, devices = enrolment.name, enrolment.devices
    publish, subscribe = _station_rights(name, devices, enrolment.outputs) if devices else ([], [])
    return User(name, enrolment.password, publish, [*subscribe, *enrolment.listens])


def _station_rights(name: str, devices: Sequence[str], outputs: Sequence[str]) -> tuple[list[str], list[str]]:
    """Never to publish a `command`, which is how an output is armed or triggered."""
    publish = [
        topics.station(name, "beat"),
        topics.station(name, "reply"),
        *(topics.device(device, leaf) for device in devices for leaf in _SENT_BY_AGENTS),
        *(topics.fire(output, device) for output in outputs for device in devices),
    ]
    subscribe = [
        topics.station(name, "command"),
        topics.GLOBAL_COMMAND,
        topics.device(topics.ANY, "train"),
        *(topics.device(device, "command") for device in devices),
        *(topics.fire(device, topics.ANY) for device in devices),
        *(topics.device(output, "reply") for output in outputs),
    ]
    return publish, subscribe


def nats_authorization(accounts: Accounts) -> Json:
    """MQTT only, which leaves the port for nats-server's own protocol with no account at all."""
    users = [
        {
            "user": user.name,
            "password": user.password,
            "allowed_connection_types": ["MQTT"],
            # A subscriber at QoS 1 is served through a subject of the broker's own.
            "permissions": {
                "publish": {"allow": _subjects(user.publish)} if user.publish else {"deny": [">"]},
                "subscribe": {"allow": [*_subjects(user.subscribe), "$MQTT.sub.>"]},
            },
        }
        for user in users_of(accounts)
    ]
    return {"users": users, "timeout": 10}


def _subjects(filters: Sequence[str]) -> list[str]:
    subjects = [each.translate(str.maketrans("/+#", ".*>")) for each in filters]
    # In MQTT, a/# also matches a.
    return subjects + [each.removesuffix(".>") for each in subjects if each.endswith(".>")]


def mosquitto_acl(accounts: Accounts) -> str:
    return "\n".join(
        f"user {user.name}\n"
        + "".join(f"topic write {topic}\n" for topic in user.publish)
        + "".join(f"topic read {topic}\n" for topic in user.subscribe)
        for user in users_of(accounts)
    )
