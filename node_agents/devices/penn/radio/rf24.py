"""A real nRF24L01+ through pyrf24. One thread makes every call to the chip."""

import asyncio
import queue
import threading
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING

from node_agents.devices.penn.address import Wiring
from node_agents.devices.penn.radio.base import (
    ADDRESS_BYTES,
    FIFO_DEPTH,
    RETRY_STEP_S,
    Done,
    Radio,
    check_payload,
)
from schemas.extras import require

if TYPE_CHECKING:
    from pyrf24 import RF24

# At the top rate, the receive FIFO fills in 1.4 ms.
_POLL_S = 0.0004
_SEND_LIMIT_S = 0.1
_CHECK_EVERY_S = 1.0


@dataclass(frozen=True)
class _Job:
    address: bytes
    payload: bytes
    done: Done
    ack: bool
    flushes: int


class Rf24Radio(Radio):
    def __init__(self, wiring: Wiring, pipes: Mapping[int, bytes], retries: int, retry_steps: int) -> None:
        super().__init__(pipes, retries, retry_steps)
        self._wiring = wiring
        self._jobs: queue.SimpleQueue[_Job] = queue.SimpleQueue()
        self._flushes = 0
        self._closing = threading.Event()
        self._thread: threading.Thread | None = None

    async def open(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._opened: asyncio.Future[None] = self._loop.create_future()
        self._thread = threading.Thread(target=self._run, name="nrf24", daemon=True)
        self._thread.start()
        await self._opened

    async def close(self) -> None:
        self._closing.set()
        if self._thread:
            await asyncio.to_thread(self._thread.join, 2)

    def send(self, address: bytes, payload: bytes, done: Done, *, ack: bool = True) -> None:
        check_payload(payload)
        self._jobs.put(_Job(address, payload, done, ack, self._flushes))

    def flush(self) -> None:
        self._flushes += 1

    def _run(self) -> None:
        try:
            chip = self._begin()
            self._loop.call_soon_threadsafe(self._report, None)
            try:
                self._serve(chip)
            finally:
                chip.power = False
        except Exception as error:
            # pyrf24 raises RuntimeError for a missing SPI device or GPIO line.
            failure = OSError(f"{self._wiring}: {error}") if isinstance(error, RuntimeError) else error
            with suppress(RuntimeError):
                self._loop.call_soon_threadsafe(self._report, failure)

    def _report(self, failure: Exception | None) -> None:
        if self._opened.done():
            if failure:
                self.on_failure(str(failure))
        elif failure:
            self._opened.set_exception(failure)
        else:
            self._opened.set_result(None)

    def _begin(self) -> "RF24":
        library = require("pyrf24", "nrf24")
        self._sent, self._gave_up = int(library.RF24_TX_DS), int(library.RF24_TX_DF)
        chip: RF24 = library.RF24(self._wiring.ce, self._wiring.csn)
        if not chip.begin():
            raise RuntimeError("the chip does not answer; check its wiring")
        chip.channel = self._wiring.channel
        chip.data_rate = library.RF24_2MBPS
        chip.crc_length = library.RF24_CRC_16
        chip.address_width = ADDRESS_BYTES
        chip.dynamic_payloads = True
        chip.set_auto_ack(True)
        chip.enable_dynamic_ack()
        chip.set_retries(self.retry_steps - 1, self.retries)
        for pipe, address in sorted(self.pipes.items()):
            chip.open_rx_pipe(pipe, address)
        chip.listen = True
        return chip

    def _serve(self, chip: "RF24") -> None:
        checked_s = time.monotonic()
        while not self._closing.is_set():
            self._receive(chip)
            with suppress(queue.Empty):
                job = self._jobs.get(timeout=_POLL_S)
                acked = job.flushes == self._flushes and self._transmit(chip, job)
                self._loop.call_soon_threadsafe(job.done, acked)
            if time.monotonic() - checked_s > _CHECK_EVERY_S:
                checked_s = time.monotonic()
                # After a dip in its supply, the chip answers but has its default settings.
                if not chip.is_chip_connected or not chip.power or chip.channel != self._wiring.channel:
                    raise RuntimeError("the chip stopped answering, or lost its settings")

    def _receive(self, chip: "RF24") -> None:
        for _ in range(FIFO_DEPTH):
            waiting, pipe = chip.available_pipe()
            if not waiting:
                return
            # A size of 0 is a corrupt length, for which the library has emptied the FIFO.
            size = chip.get_dynamic_payload_size()
            payload = bytes(chip.read(size)) if size else b""
            self._loop.call_soon_threadsafe(self._hand_over, pipe, payload, time.monotonic())

    def _hand_over(self, pipe: int, payload: bytes, read_s: float) -> None:
        self.on_packet(pipe, payload, time.monotonic() - read_s)

    def _transmit(self, chip: "RF24", job: _Job) -> bool:
        # `write` spins through every retry and cannot be cut short, so start the packet and poll.
        chip.stop_listening(job.address)
        chip.clear_status_flags()
        chip.start_write(job.payload, not job.ack)
        limit_s = time.monotonic() + _SEND_LIMIT_S
        while not (flags := chip.update() & (self._sent | self._gave_up)):
            if job.flushes != self._flushes or time.monotonic() > limit_s:
                break
            time.sleep(RETRY_STEP_S / 2)
        # A payload that was not acknowledged stays in the FIFO, and would go out before the next.
        chip.flush_tx()
        chip.clear_status_flags()
        chip.listen = True
        return job.ack and bool(flags & self._sent)
