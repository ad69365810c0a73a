import contextlib
import stat
from dataclasses import replace

import pytest

from broker.access.accounts import Enrolment, Roster
from broker.access.locating import agent_endpoints, gateway_endpoints
from broker.access.tls import Tls
from broker.bus import Bus
from schemas import topics
from schemas.frames import GATEWAY, Command, Frame
from tests.support.brokers import BOTH
from tests.support.guarded import enrol, secured_broker
from tests.support.waiting import until

FRAME = Frame(Command.DTX, "a", "b", 1, {}).encode()
SENSOR = Enrolment(name="pi-1", devices=["chest-1"], outputs=["ttl-1"], listens=["lab/#"])
ALLOWED = [
    topics.station("pi-1", "beat"),
    topics.device("chest-1", "data"),
    topics.fire("ttl-1", "chest-1"),
]
FORBIDDEN = [
    topics.device("ttl-1", "command"),
    topics.device("chest-1", "command"),
    topics.GLOBAL_COMMAND,
    topics.station("pi-2", "command"),
    topics.fire("ttl-1", GATEWAY),
    topics.fire("ttl-1", "chest-2"),
    topics.fire("stim-1", "chest-1"),
    topics.device("ttl-1", "reply"),
    topics.device("chest-2", "data"),
    topics.device("chest-2", "info"),
    topics.station("pi-2", "beat"),
    topics.worker("one", "beat"),
    "lab/lamp",
]


@contextlib.asynccontextmanager
async def client(brokers, *filters, will=None):
    bus = Bus(brokers, "test", will)
    bus.heard = []
    for each in filters:
        bus.subscribe(each, lambda message: bus.heard.append(message.topic))
    async with bus.running():
        await until(bus.connected.is_set)
        yield bus


async def refusal(brokers):
    async with Bus(brokers, "test").running() as bus:
        await until(lambda: bus.error != "not connected yet")
        return bus.error


@pytest.mark.parametrize("kind", BOTH)
async def test_a_sensor_can_say_and_hear_only_its_own(tmp_path, kind):
    data, last = tmp_path / "data", topics.station("pi-1", "reply")
    async with (
        secured_broker(data, kind, Tls(wanted=True)) as (url, reload),
        client(gateway_endpoints(url, data), "#") as gateway,
    ):
        (endpoint,) = await gateway_endpoints(url, data)()
        for change in ({"username": None, "password": None}, {"password": "wrong"}):
            assert "bodybus enroll" in await refusal([replace(endpoint, **change)])

        locator = agent_endpoints(url, enrol(data, SENSOR, tmp_path / "pi"))
        reload()
        gateway.retain(topics.device("chest-2", "info"), FRAME)
        wanted = [topics.device("chest-2", "data"), topics.device("chest-2", "info"), "lab/lamp"]
        wanted.append(topics.device("chest-1", "command"))
        async with client(locator, *wanted) as sensor, client(locator, "#") as greedy:
            for topic in wanted:
                gateway.publish(topic, FRAME)
            await until(lambda: wanted[-1] in sensor.heard and wanted[-1] in gateway.heard)
            assert sensor.heard == wanted[2:]
            assert set(greedy.heard) <= set(wanted[2:])
            gateway.retain(topics.device("chest-2", "info"), b"")

            gateway.heard.clear()
            for topic in FORBIDDEN:
                sensor.publish(topic, FRAME)
                sensor.retain(topic, FRAME)
                sensor.forget(topic)
            for topic in (*ALLOWED, last):
                sensor.publish(topic, FRAME)
            await until(lambda: last in gateway.heard)
            assert gateway.heard == [*ALLOWED, last]
            async with client(gateway_endpoints(url, data), "#") as later:
                await until(lambda: sensor.publish(last, FRAME) and last in later.heard)
                assert set(later.heard) == {last}

            async with Bus(locator, "test", will=(FORBIDDEN[0], FRAME)).running() as dying:
                await until(lambda: dying.error != "not connected yet")
            Roster(data).revoke("pi-1")
            reload()
            await until(lambda: "refuses the credentials of pi-1" in (sensor.error or ""))
            assert FORBIDDEN[0] not in gateway.heard
        assert gateway.connected.is_set()
    secret = [*data.glob("access/**/*"), *data.glob("mosquitto/*"), *data.glob("broker/*.conf")]
    assert all(stat.S_IMODE(path.stat().st_mode) & 0o077 == 0 for path in secret)
