"""One member's part in a cluster of embedded brokers."""

from dataclasses import dataclass
from urllib.parse import urlsplit

from broker.access.tls import Identity
from broker.endpoint import url_host
from schemas.base import NAME_PATTERN, Json, is_name
from schemas.errors import Invalid, invalid

DEFAULT_ROUTE_PORT = 6222
_REPLICAS = 3


@dataclass(frozen=True)
class Cluster:
    member: str
    port: int
    #: Of every member, this one included.
    routes: tuple[tuple[str, int], ...]

    def nats_settings(self, host: str, password: str, identity: Identity | None) -> Json:
        cluster: Json = {
            "name": "bodybus",
            "host": host,
            "port": self.port,
            "authorization": {"user": "route", "password": password, "timeout": 10},
            "routes": [f"nats-route://route:{password}@{url_host(to)}:{port}" for to, port in self.routes],
        }
        if identity:
            cluster["tls"] = nats_tls(identity) | ({"ca_file": str(identity.ca)} if identity.ca else {})
        return {
            "server_name": self.member,
            "cluster": cluster,
            # With fewer copies, one death leaves MQTT's sessions with no quorum, and nobody can connect.
            "mqtt": {"stream_replicas": _REPLICAS, "js_api_timeout": "1s"},
        }


def nats_tls(identity: Identity) -> Json:
    return {"cert_file": str(identity.certificate), "key_file": str(identity.key), "timeout": 10}


def parse_cluster(member: str | None, port: int | None, routes: str | None) -> Cluster | None:
    if member is None and port is None and routes is None:
        return None
    if member is None or not routes:
        raise Invalid("a member of a cluster needs both --member and --routes")
    if not is_name(member):
        raise invalid("--member", member, f"must match {NAME_PATTERN}")
    places = tuple(dict.fromkeys(_parse_route(route.strip()) for route in routes.split(",")))
    if len(places) < _REPLICAS - 1:
        raise invalid("--routes", routes, f"must list the members, and a cluster has {_REPLICAS} or more")
    return Cluster(member, port or DEFAULT_ROUTE_PORT, places)


def _parse_route(route: str) -> tuple[str, int]:
    try:
        parts = urlsplit(f"//{route}")
        if parts.hostname and parts.netloc == route and "@" not in route and parts.port != 0:
            return parts.hostname, parts.port or DEFAULT_ROUTE_PORT
    except ValueError:
        pass
    raise invalid("--routes", route.rpartition("@")[2], "must be HOST or HOST:PORT, joined by commas")
