"""The emulator as a client other than ours meets it."""

import asyncio

import pytest

from node_agents.devices.openbci.codec import BLANK
from node_agents.devices.openbci.http import request
from node_agents.devices.openbci.kind import WEDAQ
from node_agents.emulation.base import Setup
from schemas.emulation import Emulation
from schemas.errors import Invalid, Unavailable
from tests.support.openbci import rig


def caller(emulator):
    host, port = emulator.address.split(":")
    return lambda *words: request(host, int(port), *words)


async def test_statuses_and_failures():
    async with rig(options={"no_reply_s": 0.01}) as r:
        call = caller(r.emulator)
        for status, *words in (
            (404, "GET", "/nowhere"),
            (402, "POST", "/command"),
            (403, "POST", "/tcp", {"ip": "127.0.0.1"}),
            (505, "POST", "/tcp", {"ip": "localhost", "port": 1}),
            (506, "POST", "/udp", {"ip": "127.0.0.1", "port": 1, "output": "xml"}),
            (505, "POST", "/command", {"command": ""}),
            (501, "POST", "/command", {"command": "V" * 32}),
            (502, "POST", "/command", {"command": "3"}),
        ):
            assert (await call(*words)).status == status
        assert not r.firmware.amplifiers[2].enabled
        for command in ("x106X", "x1060101Y", "x1960101X", "~9", "z122Z"):
            assert (await call("POST", "/command", {"command": command})).text.startswith("Failure: ")
        await call("POST", "/command", {"command": "P"})
        assert (await call("GET", "/stream/stop")).status == 400


async def test_a_stream_opens_with_the_blank_packet_and_a_command_puts_the_counter_back():
    async with rig("cyton") as r:
        call, connections = caller(r.emulator), asyncio.Queue()
        async with await asyncio.start_server(
            lambda *ends: connections.put_nowait(ends), "127.0.0.1", 0
        ) as server:
            await call("POST", "/tcp", {"ip": "127.0.0.1", "port": server.sockets[0].getsockname()[1]})
            reader, writer = await connections.get()
            await call("POST", "/command", {"command": "<"})
            await call("GET", "/stream/start")
            assert await reader.readexactly(33) == BLANK
            packets = await reader.readexactly(330)
            assert list(packets[1::33]) == list(range(10)) and set(packets[32::33]) == {0xC4}
            await call("POST", "/command", {"command": "x1060110X"})
            previous = 9
            while (counter := (await reader.readexactly(33))[1]) == (previous + 1) % 256:
                previous = counter
            assert counter == previous and (await reader.readexactly(33))[1] == 0  # The stray, then sample 0.
            writer.close()


async def test_a_busy_port_is_named():
    async with rig() as r:
        with pytest.raises(Unavailable, match=f"cannot serve on {r.emulator.address}"):
            async with WEDAQ.emulator(Setup("wedaq", port=int(r.emulator.address.split(":")[1]))).serving():
                pass


@pytest.mark.parametrize("options", [{"colour": 1}, {"dongle": True}, {"electrode_ohms": {"17": 1}}])
def test_wrong_options_are_named(options):
    with pytest.raises(Invalid, match=rf"emulate\.options\.{next(iter(options))}"):
        WEDAQ.emulator(Setup("wedaq", Emulation(options=options)))
