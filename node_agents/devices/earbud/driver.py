"""Drives the earbud over the Nordic UART Service."""

import asyncio
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from biosignals.impedance import tone_amplitude, verdict
from node_agents.ble import uuids
from node_agents.ble.link import BleLink
from node_agents.devices.earbud import codec
from node_agents.devices.earbud.settings import EarbudSettings
from node_agents.devices.earbud.triggers import Triggers
from node_agents.driver import Connection, Driver
from schemas.base import Json
from schemas.errors import Conflict, NoAnswer, Refused
from schemas.streams import Channel, Stream

_RESPONSE = Stream(
    rate_hz=0,
    channels=(
        Channel(label="correlation", unit="", scale=1e-4),
        Channel(label="epochs", unit=""),
        Channel(label="detected", unit=""),
    ),
)
# The lead-off tone is a quarter of the rate: 31.25 Hz lies near the verdict's 50 Hz, and clear of the mains.
_IMPEDANCE_RATE_HZ, _IMPEDANCE_PACKETS, _IMPEDANCE_S = 125, 4, 6.0


class EarbudDriver(Driver[EarbudSettings]):
    def __init__(self, connection: Connection) -> None:
        super().__init__(connection)
        self._link = BleLink(connection)
        self._settings = EarbudSettings()
        self._triggers = Triggers(self.sink, self._send_trigger, connection.transport.get("speaker"))
        #: Takes every notification that is not a reply, while the device is started.
        self._take: Callable[[bytes], None] | None = None
        self._last_result: codec.Result | None = None

    async def connect(self) -> None:
        await self._link.open()
        self._link.expect(uuids.UART_NOTIFY, "Nordic UART Service")
        await self._link.subscribe(uuids.UART_NOTIFY, self._received)
        identity = await self._ask(codec.IDENTIFY)
        if identity[3] != codec.ADS1292_ID:
            raise Refused(f"the device's converter has the ID {identity[3]:#04x}, so it is not an earbud")
        if len(identity) < codec.PACKET_BYTES:
            raise Refused(f"{codec.cut_short(len(identity))}. Use an adapter with Bluetooth 4.2 or later")
        await self._ask(codec.STOP)

    async def configure(self, settings: EarbudSettings) -> EarbudSettings:
        await self._program(settings.registers())
        self._settings = settings
        self.silence_s = 5.0 if settings.mode == "streaming" else None
        await self._rest()
        return settings

    def streams(self, settings: EarbudSettings) -> dict[str, Stream]:
        if settings.mode == "computing":
            return {"response": _RESPONSE}
        channels = tuple(
            Channel(label=one.label or key, type=one.type, scale=codec.microvolts_per_count(one.gain))
            for key, one in settings.channels.items()
        )
        return {"exg": Stream(rate_hz=settings.sample_rate_hz, channels=channels, bits=24)}

    async def start(self) -> None:
        if self._take:
            return
        await self._program(self._settings.registers())
        self._triggers.echoes = self._settings.mode == "streaming"
        self._last_result = None
        self._take = self._samples if self._settings.mode == "streaming" else self._result
        try:
            await self._ask(codec.START)
        except BaseException:
            self._take = None
            raise
        self.sink.status(power_mode=self._settings.mode)

    async def stop(self) -> None:
        await self._triggers.cancel()
        try:
            if self._take:
                await self._ask(codec.STOP)  # Its reply follows the last packet.
        finally:
            self._take = None
            self._triggers.flush()
        await self._rest()

    async def close(self) -> None:
        self._take = None
        await self._triggers.cancel()
        self._triggers.flush()
        await self._link.close()

    async def act(self, action: str, arguments: Any) -> Json:
        if action == "trigger":
            if not self._take:
                raise Conflict("the earbud takes triggers only while it is active; send WKP first")
            return await self._triggers.fire(arguments)
        if action == "stop-triggers":
            return {"cancelled": await self._triggers.cancel()}
        if action == "impedance":
            return await self._impedance()
        return await super().act(action, arguments)

    async def _rest(self) -> None:
        if self._settings.rest_mode == "advertising":
            await self._link.close()
        self.sink.status(power_mode=self._settings.rest_mode)

    async def _program(self, wanted: codec.Registers) -> None:
        if not self._link.connected:
            await self._link.close()
            await self.connect()
        reply = await self._ask(codec.CONFIGURE, wanted.pack())
        try:
            applied = codec.Registers.unpack(reply[3:-1])
        except ValueError as error:
            raise Refused(f"the earbud's reply is not understood: {error}") from None
        for name in ("rate_hz", "gains", "inputs", *wanted._fields):
            if (has := getattr(applied, name)) != (asked := getattr(wanted, name)):
                raise Refused(f"the earbud was asked for {name} = {asked}, and has {has}")

    async def _ask(self, command: int, body: bytes = b"") -> bytes:
        request = bytes([command]) + body
        reply = await self._link.ask(uuids.UART_WRITE, request, partial(codec.answers, command))
        if reply[2] != codec.DONE:
            raise Refused(f"the earbud refused the command {request.hex(' ')}")
        return reply

    async def _send_trigger(self, code: int) -> None:
        await self._link.write(uuids.UART_WRITE, bytes([codec.TRIGGER, code]), response=False)

    def _received(self, notification: bytes) -> None:
        if not self._link.offer(notification) and self._take:
            self._take(notification)

    def _decoded(self, packet: bytes) -> codec.Samples | None:
        try:
            return codec.decode_samples(packet)
        except ValueError as error:
            self.sink.garbage(str(error))
            return None

    def _samples(self, packet: bytes) -> None:
        if samples := self._decoded(packet):
            self.sink.samples("exg", samples.counts, counters=samples.counters, modulus=codec.COUNTER_MODULUS)
            self._triggers.echoed(samples.triggers, self._settings.sample_rate_hz)

    def _result(self, packet: bytes) -> None:
        try:
            result = codec.decode_result(packet)
        except ValueError as error:
            self.sink.garbage(str(error))
            return
        last, self._last_result = self._last_result, result
        if lost := (result.counter - (last.counter + 1 if last else 0)) % codec.COUNTER_MODULUS:
            self.sink.lost("response", lost)
        age_s = result.age_ms / 1000
        counts = np.array([[result.correlation, result.epochs, result.detected]], np.int32)
        self.sink.irregular("response", counts, [age_s])
        if result.detected and not (last and last.detected):
            self.sink.marker(
                "response", age_s=age_s, epochs=result.epochs, correlation=result.correlation / 1e4
            )

    async def _impedance(self) -> Json:
        channels = self._settings.channels
        # At gain 1, neither an electrode's offset nor a poor contact saturates the converter.
        plain = codec.channel_register(1, "normal")
        rate_code = codec.RATES_HZ.index(_IMPEDANCE_RATE_HZ)
        await self._program(
            self._settings.registers()._replace(
                computing=0, rate_code=rate_code, channel_1=plain, channel_2=plain, lead_off=0b11
            )
        )
        packets = await self._collect(_IMPEDANCE_PACKETS)
        counters = np.concatenate([packet.counters for packet in packets])
        positions = np.concatenate([[0], np.cumsum(np.diff(counters), dtype=np.int64)])
        counts = np.full((positions[-1] + 1, codec.CHANNELS), np.nan)
        counts[positions] = np.concatenate([packet.counts for packet in packets])
        tone_hz = _IMPEDANCE_RATE_HZ / 4
        peaks_uv = tone_amplitude(counts, _IMPEDANCE_RATE_HZ, tone_hz) * codec.microvolts_per_count(1)
        railed = np.nanmax(np.abs(counts), axis=0) >= codec.FULL_SCALE
        # An open input sits on a rail, where it shows no tone; that must not read as 0 ohms.
        peaks_uv[railed] = codec.FULL_SCALE * codec.microvolts_per_count(1)
        rows = [
            {"channel": int(key), "label": channels[key].label, "ohms": ohms, "verdict": verdict(ohms)}
            for key, ohms in zip(channels, np.rint(peaks_uv * 1e-6 / codec.LEAD_OFF_A).tolist(), strict=True)
        ]
        return {"frequency_hz": tone_hz, "channels": rows}

    async def _collect(self, count: int) -> list[codec.Samples]:
        """Run the converter for this many packets, none of which reaches the sink."""
        packets: list[codec.Samples] = []
        enough = asyncio.Event()

        def take(packet: bytes) -> None:
            if samples := self._decoded(packet):
                packets.append(samples)
            if len(packets) >= count:
                enough.set()

        self._take = take
        try:
            await self._ask(codec.START)
            async with asyncio.timeout(_IMPEDANCE_S):
                await enough.wait()
        except TimeoutError:
            raise NoAnswer(
                f"the earbud sent {len(packets)} of {count} packets in {_IMPEDANCE_S:g} s"
            ) from None
        finally:
            await self.stop()
        return packets
