"""What the protocol needs of a radio, and how long its packets take at 2 Mbps."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping

MAX_PAYLOAD = 32
FIFO_DEPTH = 3
ADDRESS_BYTES = 5
RETRY_STEP_S = 250e-6
_BIT_S = 0.5e-6
_TURN_ROUND_S = 130e-6
# Preamble, address, packet control field and CRC.
_FRAMING_BITS = 8 + 8 * ADDRESS_BYTES + 9 + 16

Done = Callable[[bool], None]


def airtime_s(payload_bytes: int, *, ack: bool = True) -> float:
    """One attempt, with the time that the chips take to turn round."""
    one_way_s = _TURN_ROUND_S + _FRAMING_BITS * _BIT_S
    return one_way_s * (2 if ack else 1) + 8 * payload_bytes * _BIT_S


def check_payload(payload: bytes) -> None:
    if not 1 <= len(payload) <= MAX_PAYLOAD:
        raise ValueError(f"a payload of {len(payload)} bytes: must be 1 to {MAX_PAYLOAD}")


def check_pipes(pipes: Mapping[int, bytes]) -> None:
    for pipe, address in pipes.items():
        if not 1 <= pipe <= 5 or len(address) != ADDRESS_BYTES:
            raise ValueError(f"pipe {pipe}: must be 1 to 5, with an address of {ADDRESS_BYTES} bytes")
        if pipe > 1 and address[1:] != pipes.get(1, b"")[1:]:
            raise ValueError(f"pipe {pipe}: may differ from pipe 1 only in the address's first byte")


class Radio(ABC):
    """It listens whenever it is not sending. Every call and callback is on the event loop."""

    def __init__(self, pipes: Mapping[int, bytes], retries: int, retry_steps: int) -> None:
        """A packet is repeated up to `retries` times, `retry_steps` × 250 µs apart."""
        check_pipes(pipes)
        if not (0 <= retries <= 15 and 1 <= retry_steps <= 16):
            raise ValueError(f"{retries} retries after {retry_steps} steps: must be 0 to 15, and 1 to 16")
        self.pipes, self.retries, self.retry_steps = dict(pipes), retries, retry_steps
        #: Takes the pipe, the payload, and how long ago it was read from the chip.
        self.on_packet: Callable[[int, bytes, float], None] = lambda pipe, payload, age_s: None
        self.on_failure: Callable[[str], None] = lambda reason: None

    @abstractmethod
    async def open(self) -> None: ...

    @abstractmethod
    async def close(self) -> None: ...

    @abstractmethod
    def send(self, address: bytes, payload: bytes, done: Done, *, ack: bool = True) -> None:
        """`done` learns whether an ACK came. Without one, the packet may still have arrived."""

    @abstractmethod
    def flush(self) -> None:
        """Give up on what has not been sent yet."""
