"""Where a broker is, and how to get in."""

import ipaddress
import re
import ssl
from dataclasses import dataclass, field
from urllib.parse import unquote, urlsplit

from schemas.errors import invalid

DEFAULT_PORT = 1883
_PORTS = {"mqtt": DEFAULT_PORT, "mqtts": 8883}
HOW_TO_ENROL = "run `bodybus enroll NAME STUDY` beside the broker, and here the `bodybus join` that it prints"


@dataclass(frozen=True)
class Endpoint:
    host: str
    port: int = DEFAULT_PORT
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    tls: ssl.SSLContext | None = field(default=None, repr=False, compare=False)

    def __str__(self) -> str:
        """Never with the password."""
        return f"{'mqtts' if self.tls else 'mqtt'}://{url_host(self.host)}:{self.port}"

    def explain(self, error: Exception) -> str:
        """Why a connection failed, and what to do about it."""
        said = str(error)
        if "CERTIFICATE_VERIFY_FAILED" in said:
            why = said.partition("verify failed: ")[2].partition(" (_ssl")[0].rstrip(".")
            advice = f"check --ca, or {HOW_TO_ENROL}"
            return f"{self} has not proved who it is ({why}), so it was sent nothing: {advice}"
        if re.search(r"code:(4|5|134|135)\]", said):
            whom = f"the credentials of {self.username}" if self.username else "clients with no credentials"
            return f"{self} refuses {whom}: use the broker's own --data-dir, or {HOW_TO_ENROL}"
        if not (self.tls or self.username) and said.startswith("Operation timed out"):
            return f"{self} does not answer. If it is a bodybus broker, it wants TLS: {HOW_TO_ENROL}"
        return f"{self}: {said}"


def url_host(host: str) -> str:
    return f"[{host}]" if ":" in host else host


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def reachable_host(listen_host: str) -> str:
    """Where a process on this machine finds a server that listens on `listen_host`."""
    return {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(listen_host, listen_host)


def parse_endpoints(urls: str) -> list[Endpoint]:
    """One URL, or several joined by commas: the members of a cluster."""
    return [_parse(url.strip()) for url in urls.split(",")]


def _parse(url: str) -> Endpoint:
    problem = invalid("--broker", url.rpartition("@")[2], "must be mqtt://HOST:PORT or mqtts://HOST:PORT")
    try:
        parts = urlsplit(url if "://" in url else f"mqtt://{url}")
        host, port = parts.hostname, parts.port
    except ValueError:
        raise problem from None
    if parts.scheme not in _PORTS or not host or port == 0 or parts.path.strip("/"):
        raise problem
    return Endpoint(
        host,
        port or _PORTS[parts.scheme],
        parts.username and unquote(parts.username),
        parts.password and unquote(parts.password),
        ssl.create_default_context() if parts.scheme == "mqtts" else None,
    )
