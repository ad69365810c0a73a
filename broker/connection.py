"""One MQTT connection: aiomqtt, with a direct path for QoS 0.

aiomqtt queues each message, without bound, and wakes a task for it; each publish waits for two turns of
the event loop; and paho reads each packet in four or five system calls. Here a PUBLISH at QoS 0 goes straight
from the socket to a callback, and straight to the socket, so an overloaded reader holds the broker back
through TCP. Every other packet is paho's. This is the only module that touches either's private attributes.
"""

import asyncio
import contextlib
import logging
import socket
import ssl
from collections.abc import AsyncIterator, Callable
from functools import lru_cache
from typing import Any

import aiomqtt
from paho.mqtt.client import MQTT_ERR_SUCCESS, PUBLISH, MQTTMessage

from broker.endpoint import Endpoint

_KEEPALIVE_S = 4
_TIMEOUT_S = 2.0
#: At each turn of the event loop. It is over a TLS record's size, so none is ever left half read.
_READ_BYTES = 32 << 10
_RETAIN = 1
_QUICKACK = getattr(socket, "TCP_QUICKACK", None)

_quiet = logging.getLogger("broker.mqtt")
_quiet.setLevel(logging.CRITICAL)


class Connection(aiomqtt.Client):
    def __init__(
        self,
        endpoint: Endpoint,
        identifier: str,
        will: tuple[str, bytes] | None,
        deliver: Callable[[str, bytes, bool], None],
    ) -> None:
        super().__init__(
            endpoint.host,
            endpoint.port,
            username=endpoint.username,
            password=endpoint.password,
            identifier=identifier,
            will=aiomqtt.Will(*will) if will else None,
            keepalive=_KEEPALIVE_S,
            timeout=_TIMEOUT_S,
            tls_context=endpoint.tls,
            logger=_quiet,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        )
        self._client.connect_timeout = _TIMEOUT_S
        self._deliver = deliver
        self._unread = bytearray()
        self._for_paho = bytearray()
        self._socket: Any = None
        self._writing = False

    @contextlib.asynccontextmanager
    async def opened(self) -> AsyncIterator[None]:
        entering = asyncio.ensure_future(self.__aenter__())
        try:
            await asyncio.shield(entering)
            self._take_over()
            yield
            await self.__aexit__(None, None, None)
        finally:
            # aiomqtt connects in a thread that cannot be cancelled, and leaves its socket open on failure.
            await asyncio.wait([entering])
            entering.exception()
            self._release()

    @property
    def backlog(self) -> int:
        """Messages that the socket has not taken yet."""
        return len(self._client._out_packet)

    async def ended(self) -> None:
        """Wait until the connection fails, and raise `MqttError`."""
        try:
            await asyncio.shield(self._disconnected)
        except (OSError, ValueError) as error:
            raise aiomqtt.MqttError(str(error)) from None
        raise aiomqtt.MqttError("the connection was closed")

    def send(self, topic: str, payload: bytes, retain: bool = False) -> bool:
        if self._socket is None:
            return False
        packet, written = publish_packet(topic, payload, retain), 0
        if not self._client._out_packet:
            try:
                written = self._socket.send(packet)
            except OSError:
                written = 0  # paho tries again, and tells a full socket from a failed one.
            if written == len(packet):
                return True
        queued = self._client._packet_queue(0, packet[written:], 0, 0) == MQTT_ERR_SUCCESS
        self._watch_writes()
        return queued

    def _take_over(self) -> None:
        self._socket = self._client.socket()
        if self._socket is None:
            raise aiomqtt.MqttError("the broker closed the connection")
        self._client.on_message = lambda client, userdata, message: self._on_other_qos(message)
        self._client._sock_recv = self._give_paho  # type: ignore[method-assign]
        self._client.on_publish = self._client.on_socket_register_write = None
        self._client.on_socket_unregister_write = None
        self._client.disable_logger()
        self._loop.remove_writer(self._socket.fileno())
        self._loop.add_reader(self._socket.fileno(), self._read)
        self._client.on_socket_close = lambda client, userdata, sock: self._forget(sock)

    def _forget(self, sock: Any) -> None:
        if sock.fileno() >= 0:
            self._loop.remove_reader(sock.fileno())
            self._loop.remove_writer(sock.fileno())
        self._socket = None

    def _release(self) -> None:
        if (sock := self._client.socket()) is not None:
            self._forget(sock)
            self._client.on_socket_close = self._client.on_socket_unregister_write = None
            self._client._sock_close()
        if self._misc_task:
            self._misc_task.cancel()
        for future in (self._connected, self._disconnected):
            if future.done() and not future.cancelled():
                future.exception()

    def _read(self) -> None:
        try:
            data = self._socket.recv(_READ_BYTES)
            if not data:
                raise ConnectionResetError("the broker closed the connection")
            # Any bytes show that the broker is there, though its answer to a ping may be far behind them.
            self._client._ping_t = 0
            self._unread += data
            self._take_packets()
        except (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError):
            return
        except Exception as error:  # paho raises assorted errors on a peer that does not speak MQTT.
            self._fail(error)
        else:
            # After whatever the messages have set in train.
            self._loop.call_soon(self._acknowledge)

    def _take_packets(self) -> None:
        unread = self._unread
        while self._socket and (span := packet_span(unread)):
            start, end = span
            packet = bytes(unread[:end])
            del unread[:end]
            if packet[0] | _RETAIN == PUBLISH | _RETAIN:
                payload_at = start + 2 + int.from_bytes(packet[start : start + 2])
                if payload_at > end:
                    raise ValueError("an MQTT topic is longer than its packet")
                topic = packet[start + 2 : payload_at].decode(errors="replace")
                self._deliver(topic, packet[payload_at:], packet[0] != PUBLISH)
            else:
                self._for_paho += packet
                self._client.loop_read()
                self._watch_writes()

    def _give_paho(self, bufsize: int) -> bytes:
        if not (data := bytes(self._for_paho[:bufsize])):
            raise BlockingIOError
        del self._for_paho[:bufsize]
        return data

    def _on_other_qos(self, message: MQTTMessage) -> None:
        """From a broker that sends at a higher QoS than was asked for."""
        self._loop.call_soon(self._deliver, message.topic, bytes(message.payload), message.retain)

    def _acknowledge(self) -> None:
        # A broker that leaves Nagle's algorithm on would otherwise wait 40 ms for our delayed ACK.
        if _QUICKACK and self._socket:
            self._socket.setsockopt(socket.IPPROTO_TCP, _QUICKACK, 1)

    def _watch_writes(self) -> None:
        if self._socket and self._client.want_write() != self._writing:
            self._writing = not self._writing
            if self._writing:
                self._loop.add_writer(self._socket.fileno(), self._write)
            else:
                self._loop.remove_writer(self._socket.fileno())

    def _write(self) -> None:
        self._client.loop_write()
        self._watch_writes()

    def _fail(self, error: Exception) -> None:
        if self._socket:
            self._forget(self._socket)
        if not self._disconnected.done():
            self._disconnected.set_exception(aiomqtt.MqttError(str(error) or repr(error)))


def publish_packet(topic: str, payload: bytes, retain: bool) -> bytes:
    """An MQTT 3.1.1 PUBLISH at QoS 0."""
    name = _topic_field(topic)
    head, length = [PUBLISH | retain], len(name) + len(payload)
    while length > 127:
        head.append(length & 127 | 128)
        length >>= 7
    return b"".join((bytes([*head, length]), name, payload))


def packet_span(data: bytearray) -> tuple[int, int] | None:
    """Where the first packet's body starts and ends; None until it is whole."""
    length = 0
    for at, byte in enumerate(data[1:5]):
        length |= (byte & 127) << 7 * at
        if byte < 128:
            return (at + 2, at + 2 + length) if at + 2 + length <= len(data) else None
    if len(data) >= 5:
        raise ValueError("an MQTT packet's length takes over four bytes")
    return None


@lru_cache(maxsize=16_384)
def _topic_field(topic: str) -> bytes:
    name = topic.encode()
    if not 0 < len(name) < 65_536 or "+" in topic or "#" in topic:
        raise ValueError(f"cannot publish to the topic {topic!r:.80}")
    return len(name).to_bytes(2) + name
