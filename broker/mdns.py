"""Announcing a broker by zeroconf, and looking one up. Both multicast, so neither runs unless asked."""

import asyncio
import contextlib
import logging
import socket
from collections.abc import AsyncIterator
from typing import Any

from broker.endpoint import Endpoint, is_loopback

log = logging.getLogger(__name__)

SERVICE = "_bodybus._tcp.local."
_LOOK_S = 3.0
_WATCH_S = 1.0
_RETRY_S = 30.0
_MOST_FOUND = 16


def addresses_of(listen_host: str) -> list[str]:
    """The IPv4 addresses at which others can reach a server on this machine."""
    import ifaddr

    if listen_host not in ("0.0.0.0", "::"):
        return [socket.gethostbyname(listen_host)] if ":" not in listen_host else []
    found = [each.ip for adapter in ifaddr.get_adapters() for each in adapter.ips if isinstance(each.ip, str)]
    return [address for address in found if not is_loopback(address)] or found


@contextlib.asynccontextmanager
async def announcing(listen_host: str, port: int) -> AsyncIterator[None]:
    """Does nothing for a broker on loopback, which no other machine could use."""
    if is_loopback(listen_host):
        yield
        return
    task = asyncio.create_task(_keep_announcing(listen_host, port))
    try:
        yield
    finally:
        task.cancel()
        await asyncio.wait([task])


async def _keep_announcing(listen_host: str, port: int) -> None:
    """Anew whenever this machine's addresses change."""
    while True:
        try:
            addresses = addresses_of(listen_host)
            async with _announced(addresses, port) if addresses else contextlib.nullcontext():
                while addresses_of(listen_host) == addresses:
                    await asyncio.sleep(_WATCH_S)
        except (OSError, RuntimeError) as error:
            log.warning("the broker cannot be announced by zeroconf: %s", error)
            await asyncio.sleep(_RETRY_S)


@contextlib.asynccontextmanager
async def _announced(addresses: list[str], port: int) -> AsyncIterator[None]:
    from zeroconf.asyncio import AsyncServiceInfo, AsyncZeroconf

    name = f"bodybus-{addresses[0].replace('.', '-')}-{port}"
    info = AsyncServiceInfo(
        SERVICE, f"{name}.{SERVICE}", port, parsed_addresses=addresses, server=f"{name}.local."
    )
    async with AsyncZeroconf(interfaces=addresses) as zeroconf:
        # The name holds our address, so there is no need to wait a second while probing for it.
        await zeroconf.async_register_service(info, cooperating_responders=True)
        yield


async def look_up() -> list[Endpoint]:
    """The brokers that answer now. Nothing is cached, so a broker that moved is found at its new address."""
    from zeroconf import DNSQuestionType
    from zeroconf.asyncio import AsyncServiceBrowser, AsyncServiceInfo, AsyncZeroconf

    names: asyncio.Queue[str] = asyncio.Queue()

    def seen(name: str, **_: Any) -> None:
        names.put_nowait(name)

    endpoints: list[Endpoint] = []
    with contextlib.suppress(TimeoutError, OSError, RuntimeError):
        async with (
            AsyncZeroconf() as zeroconf,
            AsyncServiceBrowser(zeroconf.zeroconf, SERVICE, [seen], question_type=DNSQuestionType.QM),
            asyncio.timeout(_LOOK_S) as limit,
        ):
            while len(endpoints) < _MOST_FOUND:
                info = AsyncServiceInfo(SERVICE, await names.get())
                if await info.async_request(zeroconf.zeroconf, 1000) and info.port:
                    endpoints += [Endpoint(address, info.port) for address in info.parsed_addresses()]
                    limit.reschedule(asyncio.get_running_loop().time() + 0.2)
    return endpoints[:_MOST_FOUND]
