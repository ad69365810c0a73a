"""pylsl's blocking calls. Everything here runs in a thread."""

from collections import Counter
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from node_agents.devices.lsl.address import PROPERTIES, format_address, parse_address, predicate
from node_agents.devices.lsl.layout import Source, parse_source
from schemas.devices import Discovered
from schemas.errors import Invalid, NoAnswer, Refused, Unavailable
from schemas.extras import require

_FIND_S, _ANSWER_S, _PULL_S = 3.0, 3.0, 0.05
# Long enough for a second stream on the same network to answer too.
_RIVALS_S = 0.25
_BUFFER_S = 60
_MOST_VALUES = 1 << 16


def load_pylsl() -> ModuleType:
    try:
        return require("pylsl", "lsl")
    except (RuntimeError, OSError) as error:
        reason = str(error).strip().splitlines()[0]
        raise Unavailable(f"liblsl cannot be loaded ({reason}). Install it, or set PYLSL_LIB") from None


@dataclass(frozen=True)
class Chunk:
    #: Shaped (samples, channels); bytes where the stream is of strings.
    values: NDArray[Any]
    #: On the source's clock. Adding `correction_s` puts them on this machine's LSL clock.
    stamps_s: NDArray[np.float64]
    correction_s: float


class Inlet:
    """Raises `NoAnswer` once its stream is gone: one that returns may have another layout."""

    def __init__(self) -> None:
        self._inlet: Any = None
        self._pylsl: Any = None
        self._most = 1

    def open(self, address: str) -> Source:
        self._pylsl = load_pylsl()
        try:
            self._inlet = self._pylsl.StreamInlet(self._find(address), max_buflen=_BUFFER_S, recover=False)
            source = parse_source(self._inlet.info(_ANSWER_S).as_xml())
            self._inlet.time_correction(_ANSWER_S)
            self._inlet.open_stream(_ANSWER_S)
        except RuntimeError as error:
            raise NoAnswer(f"the LSL stream {address} cannot be opened: {error}") from None
        self._most = 256 if source.gives_markers else max(1, _MOST_VALUES // len(source.channels))
        return source

    def pull(self) -> Chunk:
        """Returns as soon as there is a sample, or empty after a short wait."""
        try:
            values, stamps_s = self._inlet.pull_chunk(_PULL_S, self._most, min_samples=1, as_numpy=True)
            # Copies, because pylsl gives views that would keep its whole buffer alive.
            return Chunk(values.copy(), stamps_s.copy(), self._inlet.time_correction(_ANSWER_S))
        except RuntimeError as error:
            raise NoAnswer(f"the LSL stream ended: {error}") from None

    def now_s(self) -> float:
        """Does not block."""
        return float(self._pylsl.local_clock())

    def close(self) -> None:
        self._inlet = None

    def _find(self, address: str) -> Any:
        wanted = predicate(parse_address(address))
        found = self._pylsl.resolve_bypred(wanted, 2, _RIVALS_S) or self._pylsl.resolve_bypred(
            wanted, 1, _FIND_S
        )
        if not found:
            raise NoAnswer(f"no LSL stream matches {address}; bodybus scan lists those that there are")
        if len(found) > 1:
            choices = ", ".join(sorted(_addresses(found)))
            raise Refused(f"{len(found)} LSL streams match {address}; say which: {choices}")
        return found[0]


def look_around(seconds: float) -> list[Discovered]:
    infos, found = load_pylsl().resolve_streams(seconds), []
    for info, address in zip(infos, _addresses(infos), strict=True):
        try:
            parse_address(address)
        except Invalid:
            continue
        rate = f"{info.nominal_srate():g} Hz" if info.nominal_srate() else "irregular"
        label = f"{info.name()} ({info.type()}, {info.channel_count()} ch, {rate}) on {info.hostname()}"
        if len(address) <= 1024:
            found.append(Discovered(kind="lsl", address=address, label=label[:256], transport="lsl"))
    return sorted(found, key=lambda each: each.address)


def _addresses(infos: list[Any]) -> list[str]:
    """The name where that is enough, since a source's id often changes with each run."""
    named = Counter(info.name() for info in infos)
    addresses = []
    for info in infos:
        keys = PROPERTIES if named[info.name()] > 1 else ("name",)
        addresses.append(format_address({key: value for key in keys if (value := getattr(info, key)())}))
    return addresses
