"""One MQTT connection: aiomqtt, with a direct path for QoS 0.

aiomqtt queues each message, without bound, and wakes a task for it; each publish waits for two turns of
the event loop. Here messages go straight to a callback and publishes straight to the socket, so an
overloaded reader holds the broker back through TCP. This is the only module that touches aiomqtt's
private attributes.
"""

import asyncio
import contextlib
import logging
import socket
import ssl
from collections.abc import AsyncIterator, Callable
from typing import Any

import aiomqtt
from paho.mqtt.client import MQTT_ERR_SUCCESS, MQTTMessage

from broker.endpoint import Endpoint

_KEEPALIVE_S = 4
_TIMEOUT_S = 2.0
_READS_PER_TURN = 16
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
        self._arrived: list[MQTTMessage] = []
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
        sent = self._client.publish(topic, payload, retain=retain).rc == MQTT_ERR_SUCCESS
        self._watch_writes()
        return sent

    def _take_over(self) -> None:
        self._socket = self._client.socket()
        if self._socket is None:
            raise aiomqtt.MqttError("the broker closed the connection")
        self._client.on_message = lambda client, userdata, message: self._arrived.append(message)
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
        for turn in range(_READS_PER_TURN):
            try:
                self._client.loop_read()
            except Exception as error:  # paho raises assorted errors on a peer that does not speak MQTT.
                self._fail(error)
                return
            # Outside paho's callback, whose lock would keep a reply from being written at once.
            if self._arrived:
                message = self._arrived.pop()
                self._deliver(message.topic, bytes(message.payload), message.retain)
            elif turn or not self._is_buffered():
                break
        if self._is_buffered():
            self._loop.call_soon(self._read)
        elif _QUICKACK and self._socket:
            # A broker that leaves Nagle's algorithm on would otherwise wait 40 ms for our delayed ACK.
            self._socket.setsockopt(socket.IPPROTO_TCP, _QUICKACK, 1)
        self._watch_writes()

    def _is_buffered(self) -> bool:
        return isinstance(self._socket, ssl.SSLSocket) and self._socket.pending() > 0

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
            self._disconnected.set_exception(aiomqtt.MqttError(repr(error)))
