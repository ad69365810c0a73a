"""Real brokers with no access control, for tests of everything else."""

import contextlib
import socket

from broker.children import Child
from broker.embedded import EmbeddedBroker
from broker.endpoint import Endpoint
from tests.support import needs
from tests.support.waiting import until

BOTH = ("embedded", "mosquitto")


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def accepts(port, host="127.0.0.1"):
    with socket.socket() as probe:
        return probe.connect_ex((host, port)) == 0


def mosquitto_command(folder, port, host="127.0.0.1", extra=""):
    folder.mkdir(parents=True, exist_ok=True)
    settings = folder / "mosquitto.conf"
    # Changing user would cut the tie to the parent process.
    settings.write_text(f"listener {port} {host}\nallow_anonymous true\nuser root\nlog_type error\n{extra}")
    return [needs.program("mosquitto"), "-c", str(settings)]


@contextlib.asynccontextmanager
async def running_broker(folder, kind="embedded", extra=""):
    """Yields its endpoint and its supervised child, which is started again if a test kills it."""
    if kind == "embedded":
        async with EmbeddedBroker(folder, "127.0.0.1", 0).running() as broker:
            yield broker.endpoint, broker.child
        return
    port = free_port()
    async with Child("mosquitto", mosquitto_command(folder, port, extra=extra)).supervised() as child:
        await until(lambda: accepts(port))
        yield Endpoint("127.0.0.1", port), child
