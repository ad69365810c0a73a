"""A download cannot carry a header, and a token must not go in a URL. So a browser gets a one-use cookie."""

import secrets
import time
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass
from urllib.parse import unquote

LIFE_S = 30
COOKIE_PREFIX = "bodybus-download-"
_KEPT = 1024


@dataclass(frozen=True)
class _Ticket:
    target: str
    digest: str
    until_s: float


class Downloads:
    def __init__(self, now_s: Callable[[], float] = time.monotonic) -> None:
        self._now_s = now_s
        self._tickets: OrderedDict[str, _Ticket] = OrderedDict()

    def issue(self, target: str, digest: str) -> str:
        """A cookie's value, which stands for the token with this digest in one GET of this path and query."""
        value = secrets.token_urlsafe(32)
        self._tickets[value] = _Ticket(unquote(target), digest, self._now_s() + LIFE_S)
        if len(self._tickets) > _KEPT:
            self._tickets.popitem(last=False)
        return value

    def redeem(self, cookies: dict[str, str], path: str, query: str) -> str | None:
        """The digest of the token that asked for it."""
        target = f"{path}?{unquote(query)}" if query else path
        for value in cookies.values():
            if (ticket := self._tickets.get(value)) and ticket.target == target:
                del self._tickets[value]
                if self._now_s() <= ticket.until_s:
                    return ticket.digest
        return None
