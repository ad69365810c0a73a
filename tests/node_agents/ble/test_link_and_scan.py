import asyncio
import subprocess
import sys
from contextlib import AsyncExitStack

import pytest
from bleak import exc
from bumble.link import LocalLink

from node_agents.ble import link, uuids
from node_agents.ble.problems import as_problems
from node_agents.ble.radio import Peripheral
from node_agents.ble.scan import scan
from node_agents.driver import Connection
from node_agents.emulation.base import Setup
from node_agents.kinds import load_kind
from schemas.emulation import Faults
from schemas.errors import Invalid, NoAnswer, Refused, Unavailable
from tests.support import needs
from tests.support.ble import Notes, paired, until

KINDS = ("earbud", "heart-rate", "polar-h10")


async def test_a_scan_tells_the_three_kinds_apart_and_passes_over_other_devices():
    air, expected = LocalLink(), set()
    stranger = Peripheral(air, "F4:00:00:00:00:01", "Thermostat", lambda connected: None)
    await stranger.device.power_on()
    await stranger.advertise(uuids.UART_SERVICE)
    async with AsyncExitStack() as stack:
        stack.callback(stranger.switch_off)
        for kind in KINDS:
            device = load_kind(kind).emulator(Setup(kind, name=kind))
            device.air = air
            await stack.enter_async_context(device.serving())
            expected.add((kind, device.address))
        for seconds in (0.1, 1, 10):
            found = await scan(seconds, **device.transport["scanner"])
            if len(found) >= 3:
                break
    assert {(each.kind, each.address) for each in found} == expected
    assert all(load_kind(each.kind).check_address(each.address) and each.label for each in found)
    assert len({load_kind(kind).scan for kind in KINDS}) == 1


@pytest.mark.skipif(sys.platform != "linux", reason="BlueZ is Linux's")
def test_real_devices_never_load_bumble_and_a_missing_system_bus_comes_with_advice(tmp_path):
    script = """
import asyncio, sys
from node_agents.driver import Connection
from node_agents.kinds import load_kind
from schemas.errors import Unavailable

kinds = [load_kind(name) for name in ("earbud", "heart-rate", "polar-h10", "lsl", "brainflow")]
assert not {"bleak", "bumble", "scipy", "pylsl", "brainflow"} & set(sys.modules)

async def main():
    driver = kinds[1].driver(Connection("heart-rate", "F4:00:00:00:00:01", None))
    for attempt in (kinds[1].scan(0.1), driver.connect()):
        try:
            await attempt
        except Unavailable as error:
            print(error)
    await driver.close()

asyncio.run(main())
assert "bumble" not in sys.modules
"""
    environment = {"DBUS_SYSTEM_BUS_ADDRESS": f"unix:path={tmp_path}/absent"}
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=needs.ROOT, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("systemctl start bluetooth") == 2


@pytest.mark.parametrize(
    ("error", "advice"),
    [
        (
            exc.BleakBluetoothNotAvailableError("None.", exc.BleakBluetoothNotAvailableReason.NO_BLUETOOTH),
            "Plug in",
        ),
        (
            exc.BleakBluetoothNotAvailableError("Off.", exc.BleakBluetoothNotAvailableReason.POWERED_OFF),
            "power on",
        ),
        (exc.BleakDBusError("org.freedesktop.DBus.Error.ServiceUnknown", ["no org.bluez"]), "Install BlueZ"),
        (exc.BleakDBusError("org.freedesktop.DBus.Error.AccessDenied", []), "group bluetooth"),
    ],
)
def test_a_missing_adapter_or_bluez_is_unavailable_with_advice(error, advice):
    with pytest.raises(Unavailable, match=advice), as_problems("scanning"):
        raise error


@pytest.mark.parametrize("address", ["", "Polar H10", "A0:9E:1A:12:34", "A0:9E:1A:12:34:56\n", "10.0.0.1:80"])
def test_a_wrong_address_is_invalid(address):
    with pytest.raises(Invalid, match="must be a Bluetooth address"):
        link.check_address(address)


async def test_a_device_of_another_kind_is_refused_and_an_absent_one_does_not_answer(monkeypatch):
    async with paired("heart-rate") as pair:
        wrong = load_kind("earbud").driver(
            Connection("earbud", pair.device.address, Notes(), pair.device.transport)
        )
        with pytest.raises(Refused, match="no Nordic UART Service"):
            await wrong.connect()
        await wrong.close()
        monkeypatch.setattr(link, "_CONNECT_S", 0.05)
        absent = link.BleLink(Connection("earbud", "F4:00:00:00:00:01", Notes(), pair.device.transport))
        with pytest.raises(NoAnswer, match="not found"):
            await absent.open()
        await absent.close()
        assert len(pair.device.air.controllers) == 1


async def test_a_search_for_an_absent_device_shares_its_scanner_with_a_connection_and_a_scan():
    async with paired("heart-rate") as pair:
        transport, radios = pair.device.transport, pair.device.air.controllers
        absent = link.BleLink(Connection("earbud", "F4:00:00:00:00:01", Notes(), transport))
        searching = asyncio.create_task(absent.open())
        await until(lambda: len(radios) == 2)
        scanning = asyncio.create_task(scan(60, **transport["scanner"]))
        await pair.connect()
        assert sum(bool(radio.le_scan_enable) for radio in radios) == 1
        searching.cancel()
        scanning.cancel()
        await asyncio.gather(searching, scanning, return_exceptions=True)
        assert not any(radio.le_scan_enable for radio in radios)


async def test_a_connection_that_ends_during_a_request_fails_it_and_cancels_nothing():
    async with paired("earbud") as pair:
        await pair.connect()
        pair.device.link.faults = Faults(delay_ms=10_000)
        for turns in range(0, 24, 8):
            starting = asyncio.create_task(pair.driver.start())
            for _ in range(turns):
                await asyncio.sleep(0)
            pair.device.drop()
            with pytest.raises(NoAnswer):
                await starting
            pair.device.link.faults = Faults()
            await pair.connect()
            pair.device.link.faults = Faults(delay_ms=10_000)
        assert len(pair.sink.ended) == 3


async def test_an_outage_ends_the_connection_and_the_device_returns_after_it():
    async with paired("heart-rate", options={"notify_hz": 50}) as pair:
        await pair.run()
        pair.device.link.faults = Faults(disconnect_every_s=0.1, disconnect_s=1000)
        await until(lambda: pair.sink.ended)
        pair.device.link.faults = Faults()
        before = pair.sink.count("heart")
        await pair.run()
        await until(lambda: pair.sink.count("heart") > before)
        assert len(pair.sink.ended) == 1
