"""A gateway that asks for tokens, in the test's own process."""

import contextlib

from websockets.asyncio.client import connect

from gateway.access.tokens import Holder, Tokens
from tests.support.bench import running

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
