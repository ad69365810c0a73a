"""Which brokers a client tries, and which of them are sent its credentials.

Credentials go to a broker that proves who it is by TLS, or to an address without TLS where the data
folder's own broker is running. Each locator is asked again at every attempt, so the parts may start in
any order.
"""

import logging
import os
import time
from dataclasses import replace
from pathlib import Path

from broker.access.accounts import Roster
from broker.access.passes import Pass, kept_pass
from broker.access.postings import Posting, is_running, postings
from broker.access.tls import Trust, client_context, read_ca
from broker.bus import Locator
from broker.endpoint import HOW_TO_ENROL, Endpoint, is_loopback, parse_endpoints
from broker.mdns import look_up
from schemas.frames import GATEWAY
from schemas.messages import LOCAL_STATION

log = logging.getLogger(__name__)

#: A locator that is asked again this soon gave nothing that worked.
_FAILED_S = 15.0


def gateway_endpoints(urls: str | None, data_dir: Path, ca: Path | None = None) -> Locator:
    """For `Bus`, with the gateway's rights. With no URLs: the brokers that run in this data folder."""
    return _OwnFolder(GATEWAY, urls, data_dir, ca).locate


def local_endpoints(urls: str | None, data_dir: Path, ca: Path | None = None) -> Locator:
    """For agents beside the broker. With no URLs and no broker in the folder, zeroconf is asked."""
    return _OwnFolder(LOCAL_STATION, urls, data_dir, ca).locate


def agent_endpoints(urls: str | None, data_dir: Path, ca: Path | None = None) -> Locator:
    given = kept_pass(data_dir)
    return _Enrolled(given, urls).locate if given else local_endpoints(urls, data_dir, ca)


def _signed(endpoint: Endpoint, username: str, password: str, trust: Trust | None) -> Endpoint:
    return Endpoint(
        endpoint.host,
        endpoint.port,
        username,
        password,
        client_context(trust.ca, trust.name) if trust else None,
    )


class _OwnFolder:
    def __init__(self, username: str, urls: str | None, data_dir: Path, ca: Path | None) -> None:
        self._username, self._data_dir, self._roster = username, data_dir, Roster(data_dir)
        authorities = read_ca(ca or (Path(path) if (path := os.environ.get("BODYBUS_CA")) else None))
        self._given = [
            replace(each, tls=each.tls and client_context(authorities))
            for each in (parse_endpoints(urls) if urls else ())
        ]
        #: An address that once had to prove itself always has to, even while our broker is down.
        self._proving: dict[tuple[str, int], Trust] = {}
        self._on_loopback = self._warned = False

    async def locate(self) -> list[Endpoint]:
        posted = postings(self._data_dir)
        running = [each for each in posted if is_running(self._data_dir, each)]
        trusts = list(dict.fromkeys(each.trust for each in posted if each.trust))
        if self._given:
            return [tried for each in self._given for tried in self._ways_to(each, running, trusts)]
        if running or self._on_loopback or self._username == GATEWAY:
            self._on_loopback |= any(not each.public for each in running)
            return [
                self._sign(Endpoint(host, each.port), each.trust)
                for each in running
                for host in dict.fromkeys((each.hosts[0], *each.public))
            ]
        found = await look_up()
        if found and not trusts and not self._warned:
            self._warned = True
            log.warning("a broker answers at %s, but we are not enrolled: %s", found[0].host, HOW_TO_ENROL)
        return [self._sign(each, trust) for each in found for trust in trusts]

    def _ways_to(self, endpoint: Endpoint, running: list[Posting], trusts: list[Trust]) -> list[Endpoint]:
        place = (endpoint.host, endpoint.port)
        if endpoint.username:
            return [endpoint]
        for posting in running:
            if endpoint.port == posting.port and endpoint.host in posting.hosts:
                if posting.trust and not is_loopback(endpoint.host):
                    self._proving[place] = posting.trust
                if posting.trust or not (endpoint.tls or place in self._proving):
                    return [self._sign(endpoint, posting.trust)]
        if place in self._proving:
            return [self._sign(endpoint, self._proving[place])]
        return [*(self._sign(endpoint, trust) for trust in trusts if endpoint.tls), endpoint]

    def _sign(self, endpoint: Endpoint, trust: Trust | None) -> Endpoint:
        accounts = self._roster.current()
        password = accounts and (accounts.gateway if self._username == GATEWAY else accounts.local)
        return _signed(endpoint, self._username, password or "", trust)


class _Enrolled:
    """It never joins a broker that is not its own, which could arm its outputs."""

    def __init__(self, given: Pass, urls: str | None) -> None:
        self._pass, self._searches = given, not urls
        enrolled = [each for url in given.brokers for each in parse_endpoints(url)]
        self._plain = [(each.host, each.port) for each in enrolled if not each.tls]
        self._known = parse_endpoints(urls) if urls else enrolled
        self._asked_s = -float("inf")

    async def locate(self) -> list[Endpoint]:
        searches = self._searches and (not self._known or time.monotonic() - self._asked_s < _FAILED_S)
        found = await look_up() if searches else []
        self._asked_s = time.monotonic()
        return list(dict.fromkeys([*(self._sign(each) for each in found + self._known)]))

    def _sign(self, endpoint: Endpoint) -> Endpoint:
        is_plain = not endpoint.tls and (endpoint.host, endpoint.port) in self._plain
        return _signed(endpoint, self._pass.name, self._pass.password, None if is_plain else self._pass.trust)
