import asyncio
import contextlib

import pytest

from broker.access import certificates, locating
from broker.access.accounts import Enrolment, Roster
from broker.access.cluster import parse_cluster
from broker.access.guarded import guarded_broker
from broker.access.locating import agent_endpoints, gateway_endpoints
from broker.access.passes import issue_pass, parse_code
from broker.access.tls import Tls
from broker.bus import Bus
from broker.endpoint import Endpoint, parse_endpoints
from schemas.errors import Conflict, Invalid
from schemas.frames import Command, Frame
from tests.support.brokers import free_port, running_broker
from tests.support.guarded import enrol, secured_broker
from tests.support.waiting import until

SENSOR = Enrolment(name="pi-1", devices=["chest-1"])


async def outcome(brokers):
    """None where it connects."""
    async with Bus(brokers, "test").running() as bus:
        await until(lambda: bus.error != "not connected yet")
        return bus.error


def found_by_zeroconf(monkeypatch, port):
    async def look_up():
        return [Endpoint("127.0.0.1", port)]

    monkeypatch.setattr(locating, "look_up", look_up)


async def test_credentials_go_only_to_the_folders_own_running_broker(tmp_path):
    data = tmp_path / "data"
    async with secured_broker(data) as (url, _), running_broker(tmp_path / "lab") as (lab, _):
        for urls in (url, None, url.replace("127.0.0.1", "localhost")):
            assert await outcome(agent_endpoints(urls, data)) is None
        assert await gateway_endpoints(str(lab), data)() == [lab]
        assert await outcome(gateway_endpoints(str(lab), data)) is None
        assert "bodybus enroll" in await outcome(agent_endpoints(url, tmp_path / "other"))
    assert await gateway_endpoints(url, data)() == parse_endpoints(url)


async def test_a_broker_found_by_zeroconf_gets_nothing_until_it_has_proved_itself(
    tmp_path, monkeypatch, caplog
):
    ours, theirs, heard = tmp_path / "ours", tmp_path / "theirs", bytearray()
    station = enrol(ours, SENSOR, tmp_path / "pi")

    async def overhear(reader, writer):
        heard.extend(await reader.read(4096))
        writer.close()

    async with await asyncio.start_server(overhear, "127.0.0.1", 0) as server:
        found_by_zeroconf(monkeypatch, server.sockets[0].getsockname()[1])
        assert await outcome(agent_endpoints(None, station))
        assert heard.startswith(b"\x16\x03")
        assert b"pi-1" not in heard
        assert await agent_endpoints(None, tmp_path / "new")() == []
        assert "bodybus enroll" in caplog.text
    async with guarded_broker(theirs, "127.0.0.1", 0, Tls(True)) as other:
        found_by_zeroconf(monkeypatch, other.port)
        assert "has not proved who it is" in await outcome(agent_endpoints(None, station))
        assert "has not proved who it is" in await outcome(agent_endpoints(str(other), tmp_path / "new"))
        refusal = await outcome(agent_endpoints(str(other), tmp_path / "new", theirs / "access/ca.pem"))
        assert "refuses clients with no credentials" in refusal
        assert "bodybus enroll" in await outcome([Endpoint("127.0.0.1", other.port)])
    async with guarded_broker(ours, "127.0.0.1", 0, Tls(True)) as own:
        found_by_zeroconf(monkeypatch, own.port)
        assert await outcome(agent_endpoints(None, station)) is None


async def test_a_users_certificate_is_verified_against_the_users_ca(tmp_path):
    data, certificate = tmp_path / "data", tmp_path / "lab.pem"
    certificates.issue(tmp_path / "it", certificate, ["bus.lab.example"], for_browsers=True)
    key, ca = certificate.with_suffix(".key"), tmp_path / "it/access/ca.pem"
    async with secured_broker(data, tls=Tls(None, certificate, key, ca)) as (url, _):
        assert await outcome(gateway_endpoints(url, data)) is None
        locator = agent_endpoints(url, enrol(data, SENSOR, tmp_path / "pi"))
        async with Bus(locator, "test").running() as bus:
            await until(bus.connected.is_set)
        by_address = agent_endpoints(url.replace("mqtt", "mqtts"), tmp_path / "new", ca)
        assert "mismatch" in await outcome(by_address)
    with pytest.raises(Invalid, match="--tls-cert"):
        Tls(None, certificate, ca.with_suffix(".key")).for_http(data, "127.0.0.1")
    with pytest.raises(Invalid, match="--ca"):
        Tls(ca=key)


async def test_three_members_carry_each_others_messages_and_admit_no_stranger(tmp_path):
    data, ports = tmp_path / "data", [free_port() for _ in range(4)]
    routes, heard = ",".join(f"127.0.0.1:{port}" for port in ports[:3]), []
    async with contextlib.AsyncExitStack() as stack:

        async def member(folder, number):
            cluster = parse_cluster(f"m{number}", ports[number], routes)
            return await stack.enter_async_context(guarded_broker(folder, "127.0.0.1", 0, Tls(True), cluster))

        members = [await member(data, number) for number in range(3)]
        sender, reader = (Bus(gateway_endpoints(str(each), data), "test") for each in members[:2])
        reader.subscribe("lab/a", heard.append)
        frame = Frame(Command.DTX, "a", "b", 1, {}).encode()
        async with sender.running(), reader.running():
            await until(lambda: sender.publish("lab/a", frame) and heard, 90)
        (tmp_path / "stranger/access").mkdir(parents=True)
        for name in ("ca.pem", "ca.key"):
            (tmp_path / "stranger/access" / name).write_bytes((data / "access" / name).read_bytes())
        await member(tmp_path / "stranger", 3)
        await until(lambda: "authentication error" in (data / "broker-m0/nats.log").read_text())


def test_enrolments_do_not_overlap_and_a_cut_code_is_refused(tmp_path):
    roster = Roster(tmp_path)
    first = roster.enrol(SENSOR)
    again = roster.enrol(Enrolment(name="pi-1", devices=["chest-1", "chest-2"]))
    assert (again.password, again.devices) == (first.password, ("chest-1", "chest-2"))
    for name in ("pi-2", "local"):
        with pytest.raises(Conflict):
            roster.enrol(Enrolment(name=name, devices=["chest-2"]))
    code = issue_pass(tmp_path, again).code()
    assert parse_code(f"{code[:70]}\n{code[70:]}\n").password == first.password
    for broken in (code[:-3], code[20:], "", "é"):
        with pytest.raises(Invalid, match="not a whole code"):
            parse_code(broken)
