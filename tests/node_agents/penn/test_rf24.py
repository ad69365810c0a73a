"""The pyrf24 back end, with a stand-in for the chip that allows only what the installed RF24 class has."""

import asyncio
import threading
from collections import deque

import pytest

from node_agents.devices.penn.address import Wiring
from node_agents.devices.penn.host.scan import scan
from node_agents.devices.penn.radio.air import Air, Chip
from node_agents.devices.penn.radio.rf24 import Rf24Radio
from node_agents.emulation.base import Setup
from node_agents.kinds import load_kind
from tests.support.penn import Rig

pyrf24 = pytest.importorskip("pyrf24")
REAL = pyrf24.RF24


class Module:
    """A radio module. Given an emulator's air, its antenna is on it."""

    def __init__(self, air=None):
        vars(self).update(air=air, loop=asyncio.get_running_loop(), threads=set(), answers=True)
        vars(self).update(rx=deque(), tx=[], flags=0, pipes={}, antenna=None, to=None, retries=None)

    def __setattr__(self, name, value):
        assert getattr(REAL, name).fset, f"RF24.{name} cannot be set"
        vars(self)[name] = value

    def begin(self):
        self.threads.add(threading.current_thread())
        self.power = True
        return self.answers

    @property
    def is_chip_connected(self):
        return self.answers

    def set_auto_ack(self, enable):
        assert enable

    def enable_dynamic_ack(self):
        pass

    def set_retries(self, delay, count):
        vars(self)["retries"] = delay, count

    def open_rx_pipe(self, number, address):
        self.pipes[number] = address

    def available_pipe(self):
        return (True, self.rx[0][0]) if self.rx else (False, 7)

    def get_dynamic_payload_size(self):
        return len(self.rx[0][1])

    def read(self, length):
        return bytearray(self.rx.popleft()[1][:length])

    def stop_listening(self, address):
        vars(self).update(to=address, listen=False)

    def start_write(self, payload, multicast):
        assert not self.listen
        assert not self.tx, "an unacknowledged payload was left in the FIFO"
        self.threads.add(threading.current_thread())
        self.tx.append(payload)
        self.loop.call_soon_threadsafe(self._radiate, self.to, payload, multicast)

    def update(self):
        return self.flags

    def clear_status_flags(self):
        vars(self)["flags"] = 0

    def flush_tx(self):
        self.tx.clear()

    def _radiate(self, address, payload, multicast):
        if self.antenna is None:
            vars(self)["antenna"] = Chip(self.air or Air(), self.pipes, self.retries[1], self.retries[0] + 1)
            self.antenna.on_packet = lambda pipe, payload, age_s: self.rx.append((pipe, payload))
            self.antenna.power_up()

        def done(acked):
            vars(self)["flags"] = int(pyrf24.RF24_TX_DS if acked or multicast else pyrf24.RF24_TX_DF)

        self.antenna.tx.clear()
        self.antenna.send(address, payload, done, ack=not multicast)


def fit(monkeypatch, module):
    monkeypatch.setattr(pyrf24, "RF24", lambda ce, csn: module)
    return module


def test_the_stand_in_has_only_what_the_library_has():
    assert {name for name in vars(Module) if not name.startswith("_")} <= set(dir(REAL))


async def test_a_sensor_is_found_and_streams_through_the_real_back_end(monkeypatch):
    kind = load_kind("penn-sensor")
    emulator = kind.emulator(Setup("penn-sensor"))
    async with emulator.serving():
        module = fit(monkeypatch, Module(emulator.transport["air"]))
        monkeypatch.setenv("BODYBUS_NRF24", "ce=25,csn=1")
        while not (found := await scan(0.2)):
            pass
        assert [each.address for each in found] == ["serial=1,channel=76,ce=25,csn=1"]
        emulator.address, emulator.transport = found[0].address, {}
        bench = Rig(kind, emulator, {})
        try:
            await bench.connect()
            await bench.driver.start()
            while not bench.sink.blocks["temperature"]:
                await asyncio.sleep(0.01)
            await bench.driver.stop()
        finally:
            await bench.close()
    bench.assert_accounted_for()
    assert (module.data_rate, module.crc_length) == (pyrf24.RF24_2MBPS, pyrf24.RF24_CRC_16)
    assert module.dynamic_payloads
    assert not module.power
    assert threading.current_thread() not in module.threads


async def test_a_packet_without_an_ack_fails_and_does_not_block_the_next(monkeypatch):
    fit(monkeypatch, Module())
    radio, results = Rf24Radio(Wiring(), {1: b"1here"}, 2, 1), asyncio.Queue()
    await radio.open()
    for payload in (b"a", b"b"):
        radio.send(b"other", payload, results.put_nowait)
    assert [await results.get(), await results.get()] == [False, False]
    await radio.close()


async def test_a_chip_that_is_missing_or_goes_away_is_reported(monkeypatch):
    monkeypatch.setattr("node_agents.devices.penn.radio.rf24._CHECK_EVERY_S", 0.01)
    module, failures = fit(monkeypatch, Module()), asyncio.Queue()
    radio = Rf24Radio(Wiring(), {}, 2, 1)
    radio.on_failure = failures.put_nowait
    await radio.open()
    vars(module)["answers"] = False
    assert "stopped answering" in await failures.get()
    await radio.close()
    radio = Rf24Radio(Wiring(), {}, 2, 1)
    with pytest.raises(OSError, match="ce=22,csn=0: the chip does not answer"):
        await radio.open()
    await radio.close()
