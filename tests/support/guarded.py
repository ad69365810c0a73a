"""A gateway that asks for tokens, and brokers that ask for credentials."""

import contextlib
import signal
import subprocess

from websockets.asyncio.client import connect

from broker.access import mosquitto
from broker.access.accounts import Roster
from broker.access.guarded import guarded_broker
from broker.access.passes import issue_pass, keep_pass, parse_code
from broker.access.tls import Tls
from broker.children import Child
from gateway.access.tokens import Holder, Tokens
from tests.support import needs
from tests.support.bench import running
from tests.support.brokers import accepts, free_port
from tests.support.waiting import until

HOLDERS = (
    Holder(name="vera", role="viewer"),
    Holder(name="otto", role="operator"),
    Holder(name="alma", role="operator", may_arm=True),
)


@contextlib.asynccontextmanager
async def guarded(folder, study=""):
    """The bench's own client is alma's. `bench.tokens` has each holder's token."""
    tokens = {holder.name: Tokens(folder / "data").add(holder) for holder in HOLDERS}
    async with running(folder, study, station=bool(study)) as bench:
        bench.tokens = tokens
        bench.http.headers["Authorization"] = f"Bearer {tokens['alma']}"
        yield bench


async def ask(bench, who, method, path, body=None, headers=None):
    """`who` is a holder's name, any other token, or None. A path with // is outside the API's prefix."""
    url = bench.url + path[1:] if path.startswith("//") else path
    request = bench.http.build_request(method, url, json=body, headers=headers)
    request.headers.pop("Authorization", None)
    if who:
        request.headers["Authorization"] = f"Bearer {bench.tokens.get(who, who)}"
    return await bench.http.send(request)


def live(bench, query="", **options):
    return connect(f"ws{bench.url[4:]}/api/v1/live{query}", proxy=None, **options)


@contextlib.asynccontextmanager
async def secured_broker(data_dir, kind="embedded", tls=None):
    """A broker as `bodybus broker` sets it up. Yields its URL, and what to call after enrolling."""
    if kind == "embedded":
        async with guarded_broker(data_dir, "127.0.0.1", 0, tls) as endpoint:
            yield f"mqtt://127.0.0.1:{endpoint.port}", lambda: None
        return
    port = free_port()
    settings = mosquitto.write_settings(data_dir, data_dir / "mosquitto", "127.0.0.1", port, tls or Tls())
    command = [needs.program("mosquitto"), "-c", str(settings)]
    async with Child("mosquitto", command, stderr=subprocess.DEVNULL).supervised() as child:

        def reload():
            mosquitto.refresh(data_dir)
            child.process.send_signal(signal.SIGHUP)

        await until(lambda: accepts(port))
        yield f"mqtt://127.0.0.1:{port}", reload


def enrol(data_dir, enrolment, station_dir):
    """Both ends, by way of the code."""
    code = issue_pass(data_dir, Roster(data_dir).enrol(enrolment)).code()
    keep_pass(station_dir, parse_code(code))
    return station_dir
