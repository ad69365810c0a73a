import asyncio
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from node_agents.devices.penn import protocol
from node_agents.devices.penn.address import parse_address
from node_agents.devices.penn.frames import Framing
from node_agents.devices.penn.host.reassembly import Reassembly
from node_agents.devices.penn.host.scan import roll_call, scan
from node_agents.devices.penn.protocol import Command, Data, Flag, NodeState, Op, Reply, Section
from node_agents.devices.penn.stimulator.codec import Order, Waveform
from node_agents.driver import Connection
from schemas.errors import Conflict, Invalid, NoAnswer, Refused
from schemas.stimulation import Train
from tests.support.penn import Recorder, rig, virtual


def test_the_documented_bytes():
    assert protocol.crc8(b"123456789") == 0xF4
    assert protocol.device_id(protocol.NodeClass.STIMULATOR, 1) == 0x06
    assert Command(Op.RST, 4, 0, 0).encode().hex(" ") == "01 04 00 00"
    assert Reply(Op.CFG, 6, 9, NodeState.ACTIVE, Flag.DONE).encode().hex(" ") == "84 06 09 01 01"
    assert Data(4, 7, 1, 2, 258, True, b"\xff").encode().hex(" ") == "06 04 07 a1 02 01 ff"
    assert Framing("exg", 400, 1, "i12").encode(np.array([[0x123], [-1]])) == [bytes.fromhex("23 f1 ff")]
    wave = Waveform.of(Train(amplitude_ua=6000 / 63, width_us=200, pulses=30, rate_hz=100))
    argument = protocol.seal(Section.TRAIN, Order(0xAABBCCDD, 1, 1000, wave).encode())
    assert argument[:-1] == bytes.fromhex("07 ddccbbaa 01000000 e8030000 8601 c800 c800 0000 1e00 10270000")
    assert len(Command(Op.CFG, 4, 6, 9, argument).encode()) == 32


@settings(max_examples=60)
@given(st.binary(max_size=32))
def test_any_payload_is_a_message_or_malformed(payload):
    with suppress(protocol.Malformed):
        message = protocol.decode(payload)
        assert protocol.decode(message.encode()) == message


@virtual
async def test_nodes_outlive_commands_with_any_argument():
    chance = np.random.default_rng(1)
    for node in ("analyzer", "sensor", "stimulator"):
        async with rig(node) as bench:
            for section in (Section.SETTINGS, Section.READ, Section.WRITE, Section.TRAIN, Section.OUTCOME):
                for size in (0, 1, 3, 8, 24, 26):
                    reply = await bench.driver.session.request(
                        Op.CFG, protocol.seal(section, chance.bytes(size))
                    )
                    assert reply.flag != Flag.DONE
            await bench.run(0.3)
            bench.assert_accounted_for()


@pytest.mark.parametrize(("encoding", "bits"), [("i12", 12), ("i16", 16), ("i24", 24)])
def test_the_ends_of_a_converters_range_survive_packing(encoding, bits):
    framing = Framing("x", 20_000, 3, encoding)
    counts = np.resize([-(1 << bits - 1), (1 << bits - 1) - 1, -1, 0, 1], (2 * framing.samples, 3))
    np.testing.assert_array_equal(framing.decode(b"".join(framing.encode(counts))), counts)


def test_packet_numbers_wrap_without_a_loss_or_a_repeat():
    stream = Reassembly(Framing("x", 10, 1, "u8"))
    for number in (30_000, 60_000, 65_535, 0, 0, 65_535, 1):
        assert stream.add(Data(4, 7, 0, 0, number, True, b"x"))
    assert stream.take() == [(30_000, b"x"), (29_999, b"x"), (5534, b"xxx")]
    assert not stream.add(Data(4, 7, 0, 0, 5, False, b"x"))


@virtual
async def test_waiting_commands_go_by_priority():
    async with rig("sensor") as bench:
        hub, order = bench.driver.session.hub, []
        hub.submit(Op.DTX, 0x7F, lambda: b"busy")
        for op in reversed(Op):
            hub.submit(op, 0x7F, lambda op=op: order.append(op) or b"x")
        await asyncio.sleep(0.1)
        assert order == list(Op)


@virtual
async def test_a_reset_reports_the_state_before_it_even_when_its_first_reply_is_lost():
    async with rig("sensor", {"accel_rate_hz": 0}) as bench:
        await bench.run(0.01)
        replies = iter([False, True])
        reply = await bench.driver.session.request(Op.RST, accept=lambda reply: next(replies))
        assert (reply.state, bench.emulator.state) == (NodeState.STANDBY, NodeState.IDLE)


@virtual
async def test_global_commands_reach_every_node_and_the_drivers_notice():
    async with rig("sensor") as sensor, rig("stimulator") as stimulator:
        for bench in (sensor, stimulator):
            await bench.driver.start()
        for op, state in [(Op.STD, NodeState.STANDBY), (Op.WKP, NodeState.ACTIVE), (Op.RST, NodeState.IDLE)]:
            sensor.driver.session.hub.broadcast(op)
            await asyncio.sleep(0.3)
            assert (sensor.emulator.state, stimulator.emulator.state) == (state, state)
        assert len(sensor.sink.links_lost) == len(stimulator.sink.links_lost) == 1


@virtual
async def test_memory_banks_can_be_read_written_and_locked():
    async with rig("sensor", faults={"loss": 0.4}) as bench:
        assert (await bench.act("read-memory", bank="id"))["hex"] == "07"
        assert (await bench.act("read-memory", bank="configuration"))["hex"] == "0980" + "c8003200040500"
        await bench.act("write-memory", word=28, hex=bytes(range(100)).hex())
        with pytest.raises(Invalid, match="do not fit the user bank's 128"):
            await bench.act("write-memory", word=29, hex="ff" * 100)
        await bench.act("set-password", new_password=42)
        with pytest.raises(Refused, match="password"):
            await bench.act("lock", bank="user")
        for bank in ("user", "configuration"):
            await bench.act("lock", bank=bank, password=42)
        bench.emulator.restart()
        await bench.connect()
        with pytest.raises(Refused, match="locked"):
            await bench.act("write-memory", word=28, hex="ff")
        with pytest.raises(Refused, match="locked"):
            await bench.configure(sample_rate_hz=50)
        assert bench.emulator.settings.sample_rate_hz == 200
        assert (await bench.act("read-memory", word=28))["hex"] == bytes(range(100)).hex()
        await bench.act("unlock", bank="configuration", password=42)
        await bench.configure(sample_rate_hz=50)


@virtual
async def test_kill_needs_a_password_and_a_confirmation_and_is_for_good():
    async with rig("stimulator") as bench:
        with pytest.raises(Invalid, match="set-password"):
            await bench.act("kill", password=0, confirm="kill 0x06")
        await bench.act("set-password", new_password=42)
        with pytest.raises(Invalid, match='must be "kill 0x06"'):
            await bench.act("kill", password=42, confirm="yes")
        with pytest.raises(Refused, match="password"):
            await bench.act("kill", password=41, confirm="kill 0x06")
        assert await bench.act("kill", password=42, confirm="kill 0x06") == {"killed": True}
        await asyncio.sleep(3.5)
        assert bench.sink.links_lost
        bench.emulator.restart()
        with pytest.raises(NoAnswer):
            await bench.connect()


@virtual
async def test_a_roll_call_finds_the_nodes_that_no_driver_has(monkeypatch):
    monkeypatch.delenv("BODYBUS_NRF24", raising=False)
    async with (
        rig("sensor") as busy,
        rig("sensor", connected=False) as free,
        rig("stimulator", connected=False, options={"serial": 63}),
        rig("analyzer", connected=False, options={"radio_channel": 90}),
    ):
        await busy.driver.start()
        found = await roll_call(
            parse_address(busy.emulator.address).wiring, 0.5, busy.emulator.transport["air"]
        )
        assert [(each.kind, each.address) for each in found] == [
            ("penn-sensor", free.emulator.address),
            ("penn-stimulator", "serial=63,channel=76,ce=22,csn=0"),
        ]
        assert not busy.sink.links_lost
        assert await scan(0.1) == []


@virtual
async def test_a_second_driver_for_a_node_is_refused_and_harms_nothing():
    async with rig("sensor") as bench:
        emulator = bench.emulator
        second = bench.kind.driver(
            Connection("penn-sensor", emulator.address, Recorder(), emulator.transport)
        )
        with pytest.raises(Conflict):
            await second.connect()
        await second.close()
        await bench.run(0.3)
        bench.assert_accounted_for()


@pytest.mark.parametrize(
    "text", ["", "1", "channel=5", "serial=64", "serial=1,channel=126", "serial=1,serial=2"]
)
def test_a_wrong_address_names_its_field(text):
    with pytest.raises(Invalid, match="address"):
        parse_address(text)
