"""The containers' health checks: `gateway PORT`, `listening PORT` or `connected`. Exits 0 if it holds."""

import http.client
import os
import re
import ssl
import sys
from collections.abc import Callable
from pathlib import Path

_ESTABLISHED, _LISTENING = "01", "0A"


def gateway(port: str) -> bool:
    if os.environ.get("BODYBUS_TLS", "").lower() in ("1", "true", "yes", "on"):
        context = ssl.create_default_context(cafile=Path(os.environ["BODYBUS_DATA_DIR"], "access", "ca.pem"))
        connection: http.client.HTTPConnection = http.client.HTTPSConnection(
            "127.0.0.1", int(port), timeout=4, context=context
        )
    else:
        connection = http.client.HTTPConnection("127.0.0.1", int(port), timeout=4)
    connection.request("GET", "/api/v1/health")
    return connection.getresponse().status == 200


def listening(port: str) -> bool:
    return any(own == int(port) for own, _ in _sockets(_LISTENING))


def connected() -> bool:
    """To a broker. Agents and workers serve no port that could be asked."""
    ports = set(map(int, re.findall(r":(\d+)(?:,|$)", os.environ["BODYBUS_BROKER"])))
    return any(remote in ports for _, remote in _sockets(_ESTABLISHED))


def _sockets(state: str) -> list[tuple[int, int]]:
    """The local and remote port of each."""
    tables = (path.read_text().splitlines()[1:] for path in Path("/proc/net").glob("tcp*"))
    rows = (line.split() for table in tables for line in table)
    return [(int(row[1][-4:], 16), int(row[2][-4:], 16)) for row in rows if row[3] == state]


if __name__ == "__main__":
    checks: dict[str, Callable[..., bool]] = {
        "gateway": gateway,
        "listening": listening,
        "connected": connected,
    }
    try:
        sys.exit(not checks[sys.argv[1]](*sys.argv[2:]))
    except OSError as error:
        sys.exit(str(error))
