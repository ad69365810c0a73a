"""A request as the access rules see it, and the least that each kind of request needs."""

import re
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property

from schemas.base import Json

PREFIX = "/api/v1"


class Need(Enum):
    NOTHING = auto()
    #: Open to anyone signed in, and never limited.
    STOP = auto()
    VIEWER = auto()
    OPERATOR = auto()
    ARM = auto()


_PAGES = "/|/console/.*"
#: The first match counts. A route that is not named needs a viewer to read it, and an operator otherwise.
_NEEDS = [
    (re.compile(pattern), need)
    for pattern, need in (
        (f"(GET|HEAD) ({_PAGES}|{PREFIX}/health)", Need.NOTHING),
        (f"POST {PREFIX}/(stop|stimulators/[^/]+/disarm)", Need.STOP),
        (f"POST {PREFIX}/(downloads|stimulators/[^/]+/preview|rules/[^/]+/dry-run)", Need.VIEWER),
        (f"POST {PREFIX}/stimulators/.*", Need.ARM),
        (f"[A-Z]+ {PREFIX}/tokens.*", Need.ARM),
        (f"[A-Z]+ {PREFIX}/audit.*", Need.OPERATOR),
        ("(GET|HEAD) .*", Need.VIEWER),
        (f"WEBSOCKET {PREFIX}/live", Need.VIEWER),
    )
]


@dataclass
class Call:
    method: str
    path: str
    #: The JSON body, once it has been read.
    body: object = None

    @cached_property
    def need(self) -> Need:
        line = f"{self.method} {self.path}"
        return next((need for pattern, need in _NEEDS if pattern.fullmatch(line)), Need.OPERATOR)

    @property
    def is_page(self) -> bool:
        return self.need is Need.NOTHING and not self.path.startswith(PREFIX)

    @property
    def parts(self) -> tuple[str, str, str]:
        """Under the prefix: the collection, the name in it, and the rest. Each may be empty."""
        inside = self.path.removeprefix(f"{PREFIX}/") if self.path.startswith(f"{PREFIX}/") else ""
        collection, name, rest = (*inside.split("/", 2), "", "")[:3]
        return collection, name, rest

    @property
    def table(self) -> Json:
        return self.body if isinstance(self.body, dict) else {}

    @property
    def changes_things(self) -> bool:
        return self.method not in ("GET", "HEAD", "OPTIONS", "WEBSOCKET") and self.need is not Need.VIEWER
