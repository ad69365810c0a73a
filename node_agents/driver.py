"""What a device family provides: a driver, and the `Kind` that describes it.

A driver only speaks to its device. The agent owns the state table, retries, sample indices, clocks,
batching, the spool and the gate.
"""

from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, Protocol, TypeVar

from numpy.typing import NDArray

from node_agents.emulation.base import Emulator, Setup
from schemas.base import Json, Model
from schemas.devices import Discovered
from schemas.errors import Unknown
from schemas.stimulation import Output, Train
from schemas.streams import Stream

S = TypeVar("S", bound=Model)


class Sink(Protocol):
    """Where a driver puts what its device sends. Call it on the event loop, the moment that data arrives."""

    def samples(
        self,
        stream: str,
        counts: NDArray[Any],
        *,
        counters: NDArray[Any] | None = None,
        modulus: int = 0,
        stamp_s: float | None = None,
        age_s: float = 0.0,
    ) -> None:
        """Samples of a regular stream, shaped (samples, channels), with whatever shows a loss:

        - `counters`, one per sample, that wrap at `modulus`. Time finds the whole wraps that they hide.
        - `modulus=1` alone, where only timing shows a loss.
        - `stamp_s`, the last sample's time on any steady clock of the device.
        - Nothing, where the link cannot lose samples or the driver calls `lost`.

        `age_s` is how long ago the last sample is known to have been there, as when a thread read it.
        """

    def irregular(self, stream: str, counts: NDArray[Any], ages_s: Sequence[float]) -> None:
        """Samples of a stream of rate 0, oldest first, each with how long ago it happened."""

    def lost(self, stream: str, count: int) -> None:
        """This many samples are known to be missing before the next ones. Not for use with `counters`."""

    def marker(self, label: str, *, age_s: float = 0.0, stream: str | None = None, **details: Any) -> None:
        """An event, `age_s` before now; or, with `stream`, before the last sample given for that stream."""

    def status(self, **values: Any) -> None:
        """Slow facts, as JSON data: `battery_percent`, `contact`."""

    def garbage(self, reason: str) -> None:
        """Something on the wire was not understood, and was passed over."""

    def fault(self, reason: str) -> None:
        """An output stopped itself. The gate disarms and latches the fault."""

    def link_lost(self, reason: str) -> None:
        """The device is gone. The agent closes this driver, and connects a new one."""


@dataclass(frozen=True)
class Connection:
    kind: str
    address: str
    sink: Sink
    #: Back ends for the transport library, where an emulator needs its own. Empty for real devices.
    transport: Mapping[str, Any] = field(default_factory=dict)


class Driver(ABC, Generic[S]):
    """One connection to one device: `connect`, `configure`, any number of `start` and `stop`, `close`.

    The agent makes one call at a time, each under a timeout, and `configure` only while stopped.
    A call raises `Invalid` for a setting that cannot work, `Refused` where the device said no or did
    something else, and `NoAnswer` or `OSError` where the link failed.
    """

    #: The agent reconnects after this long with no sample of an active device. None: silence is normal.
    silence_s: float | None = 5.0

    def __init__(self, connection: Connection) -> None:
        self.connection = connection
        self.sink = connection.sink

    @abstractmethod
    async def connect(self) -> None:
        """Open the link, and leave the device stopped, whatever it was doing."""

    @abstractmethod
    async def configure(self, settings: S) -> S:
        """Apply the settings, and return those that the device now has, with every default filled in."""

    @abstractmethod
    def streams(self, settings: S) -> dict[str, Stream]:
        """The streams under settings that `configure` returned. Biopotentials are `exg`, in uV."""

    @abstractmethod
    async def start(self) -> None:
        """Start streaming. Nothing left over from an earlier run may reach the sink."""

    @abstractmethod
    async def stop(self) -> None:
        """Stop streaming. Give the sink what is still on its way before returning, and nothing after."""

    @abstractmethod
    async def close(self) -> None:
        """Release everything. It is called once, even after a failed `connect`, and raises nothing."""

    async def act(self, action: str, arguments: Any) -> Json:
        """Run one of the kind's actions. A `config` table in the result is applied as a settings patch."""
        raise Unknown(f"{self.connection.kind} has no action {action}")


class OutputDriver(Driver[S]):
    """Only the gate calls `deliver`. It and `halt` may be called while another call is under way."""

    silence_s = None

    @abstractmethod
    async def deliver(self, train: Train, within_s: float) -> None:
        """Start a train, already rounded and checked, at most once and never later than `within_s` from now.

        Return when the device confirms the start. Raise `Refused` where it surely did not start, and
        `NoAnswer` or `OSError` where that is unknown.
        """

    @abstractmethod
    async def halt(self) -> None:
        """Cut any running train and drop any that is on its way. Return when the device confirms it."""

    async def impedances(self) -> dict[int, float]:
        """Ohms by channel, for outputs of current. The gate measures them at each arming.

        This also clears the device's own fault latch, where the cause has gone.
        """
        return {}


@dataclass(frozen=True)
class Action:
    """Something that a device can do besides the six commands.

    One named `impedance` answers `{"channels": [{"channel", "label", "ohms", "verdict"}]}`.
    """

    summary: str
    arguments: type[Model] = Model
    #: The agent stops the stream first; afterwards it applies the settings again and restarts it.
    pauses: bool = False
    timeout_s: float = 10.0


@dataclass(frozen=True)
class Kind:
    summary: str
    driver: Callable[[Connection], Driver[Any]]
    #: Every key has a default. Its JSON Schema drives validation and the console's form.
    settings: type[Model]
    emulator: Callable[[Setup], Emulator] | None = None
    #: Raises `Invalid`, with the field `address`. It does no I/O.
    check_address: Callable[[str], object] = str
    actions: Mapping[str, Action] = field(default_factory=dict)
    output: Output | None = None
    #: Looks for this many seconds. Kinds may share one function, which then runs once.
    scan: Callable[[float], Awaitable[list[Discovered]]] | None = None
    #: Hours on a full battery under given settings, from published power figures.
    run_time_h: Callable[[Any], float] | None = None
