"""The embedded broker as the commands run it: with accounts, TLS beyond loopback, and zeroconf."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator
from pathlib import Path

from broker.access.accounts import Accounts, Roster
from broker.access.cluster import Cluster, nats_tls
from broker.access.postings import Posting, occupying, post
from broker.access.rights import nats_authorization
from broker.access.tls import Identity, Tls, client_context
from broker.embedded import EmbeddedBroker, choose_port
from broker.endpoint import Endpoint, is_loopback
from broker.mdns import addresses_of, announcing
from schemas.base import Json, merge_patch
from schemas.errors import Problem

log = logging.getLogger(__name__)

_ALONE = "embedded"
_WATCH_S = 0.25


@contextlib.asynccontextmanager
async def guarded_broker(
    data_dir: Path, host: str, port: int | None, tls: Tls | None = None, cluster: Cluster | None = None
) -> AsyncIterator[Endpoint]:
    """Its address, with no credentials: `broker.access.locating` adds those."""
    tls, member = tls or Tls(), f"member-{cluster.member}" if cluster else _ALONE
    with occupying(data_dir, member):
        port = port and choose_port(host, port)
        if cluster:
            choose_port(host, cluster.port)
        roster, identity = Roster(data_dir), tls.for_broker(data_dir, host, member)
        if identity is None and not is_loopback(host):
            log.warning("the broker has no TLS: its passwords and data cross the network in the clear")
        accounts = roster.ensure()
        settings: Json = {"authorization": nats_authorization(accounts)}
        if identity:
            settings["mqtt"] = {"tls": nats_tls(identity)}
        if cluster:
            settings = merge_patch(settings, cluster.nats_settings(host, accounts.routes, identity))
        folder = data_dir / (f"broker-{cluster.member}" if cluster else "broker")
        async with EmbeddedBroker(folder, host, port, settings).running() as broker:
            posting = posting_for(member, host, broker.endpoint.port, tls, identity)
            post(data_dir, posting)
            following = asyncio.create_task(_follow(roster, accounts, broker))
            try:
                async with announcing(host, posting.port):
                    trust = posting.trust
                    context = client_context(trust.ca, trust.name) if trust else None
                    yield Endpoint(broker.endpoint.host, posting.port, tls=context)
            finally:
                following.cancel()
                await asyncio.wait([following])


def posting_for(member: str, host: str, port: int, tls: Tls, identity: Identity | None) -> Posting:
    public = [] if is_loopback(host) else [*tls.aliases, *(addresses_of(host) or [host])]
    return Posting(
        member=member,
        port=port,
        hosts=tuple(tls.hosts(host)),
        public=tuple(each for each in public if not is_loopback(each) and each != "::"),
        trust=identity.trust if identity else None,
    )


async def _follow(roster: Roster, served: Accounts, broker: EmbeddedBroker) -> None:
    """`bodybus enroll` only changes the file."""
    while True:
        await asyncio.sleep(_WATCH_S)
        if (accounts := roster.current()) and accounts != served:
            try:
                broker.reload({"authorization": nats_authorization(accounts)})
                served = accounts
            except Problem as problem:
                log.error("the broker's accounts are out of date: %s", problem.detail)
                await asyncio.sleep(5)
