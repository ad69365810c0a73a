import asyncio
import contextlib

import numpy as np
import pytest

from biosignals.recording.reader import Recording
from node_agents.emulation.base import Setup
from node_agents.kinds import load_kind
from schemas import topics
from schemas.devices import DeviceSpec
from schemas.frames import Command
from tests.support.bench import running
from tests.support.brokers import free_port
from tests.support.waiting import until

BOARD = '[[device]]\nname = "chest"\nkind = "wedaq"\nemulate = true\nsubject = "s01"\n'
CHEST = "/devices/chest"


@contextlib.asynccontextmanager
async def board(port=0):
    emulator = load_kind("wedaq").emulator(Setup("wedaq", port=port))
    async with emulator.serving():
        yield emulator


def cut_power(station):
    """No goodbye and no Last Will: its packets just stop."""
    station.bus.publish = lambda *_, **__: False
    station.bus.retain = lambda *_: None


async def test_d3_a_new_rate_holds_from_the_right_sample(tmp_path):
    async with running(tmp_path, BOARD + "config = { sample_rate_hz = 250 }") as bench:
        await bench.online()
        recording = await bench.record()
        await bench.more_samples("chest", 100)
        assert (await bench.patch(f"{CHEST}/config", {"sample_rate_hz": 500}))["sample_rate_hz"] == 500
        assert (await bench.get(CHEST))["streams"]["exg"]["rate_hz"] == 500
        await bench.more_samples("chest", 200)
        assert (await bench.post(f"{recording}/stop"))["integrity"]["lost"] == 0
        [slow, fast] = Recording(bench.file_of(recording)).tracks[0].segments
        _, rows = await bench.csv(recording, "chest")
    assert (slow.stream.rate_hz, fast.stream.rate_hz, slow.end_index) == (250, 500, fast.first_index)
    before = rows[:, 1] < fast.first_index
    np.testing.assert_allclose(np.diff(rows[before, 0]), 0.004, atol=2e-5)
    np.testing.assert_allclose(np.diff(rows[~before, 0]), 0.002, atol=2e-5)
    assert (np.diff(rows[:, 0]) > 0).all()


async def test_d3_a_board_that_ignores_the_rate_is_a_502_and_streams_on(tmp_path):
    async with running(tmp_path, BOARD.replace("true", "{ options = { ignores_rate = true } }")) as bench:
        await bench.online()
        detail = (await bench.patch(f"{CHEST}/config", {"sample_rate_hz": 1000}, 502))["detail"]
        assert "1000" in detail and "500" in detail
        assert (await bench.get(CHEST))["streams"]["exg"]["rate_hz"] == 500
        await bench.more_samples("chest", 50)


async def test_d4_a_change_of_gain_changes_what_a_count_is_worth(tmp_path):
    async with running(tmp_path, BOARD + "autostart = false") as bench:
        await bench.online()

        def fix(stream, counts):
            counts[:, :2] = [1000, -1]

        bench.emulator("chest").tap = lambda stream, counts: stream == "exg" and fix(stream, counts)
        recording = await bench.record()
        await bench.post(f"{CHEST}/commands", {"command": "WKP"})
        await bench.more_samples("chest", 50)
        await bench.patch(f"{CHEST}/config", {"channels": {"1": {"gain": 8}}})
        await bench.more_samples("chest", 100)
        await bench.post(f"{recording}/stop")
        _, rows = await bench.csv(recording, "chest")
    assert list(dict.fromkeys(rows[:, 2].round(2))) == [22.35, 67.06]
    assert set((rows[:, 3] / 0.022351744).round(2)) == {-1}


async def test_bad_requests_name_the_field_the_value_and_the_limit(tmp_path):
    async with running(tmp_path, BOARD) as bench:
        await bench.online()
        response = await bench.http.patch(f"{CHEST}/config", json={"channels": {"1": {"gain": 7}}})
        assert (response.status_code, response.headers["content-type"]) == (422, "application/problem+json")
        limit = "must be one of 1, 2, 4, 6, 8, 12, 24"
        assert response.json()["errors"] == [{"field": "channels.1.gain", "value": 7, "limit": limit}]
        new = {"name": "new", "kind": "wedaq", "emulate": True, "subject": "s09"}
        for change, field in [
            ({"config": {"channels": {"1": {"gain": 7}}}}, "config.channels.1.gain"),
            ({"config": {"channels": {"17": {}}}}, "config"),
            ({"kind": "toaster"}, "kind"),
            ({"name": "../up"}, "name"),
            ({"emulate": {"replay": "/no/such.edf"}}, "emulate.replay"),
            ({"emulate": {"faults": {"loss": 2}}}, "emulate.faults.loss"),
            ({"emulate": False, "address": "127.0.0.1:99999"}, "address"),
            ({"derived": [{"label": "x", "channels": [17]}]}, "derived"),
            ({"colour": "red"}, "colour"),
        ]:
            errors = (await bench.post("/devices", new | change, 422))["errors"]
            assert [each["field"][: len(field)] for each in errors] == [field], errors
        await bench.post("/devices", new | {"name": "chest"}, 409)
        assert [each["name"] for each in await bench.get("/devices")] == ["chest"]
        assert [each["name"] for each in await bench.get("/subjects")] == ["s01"]
        assert (
            "not JSON"
            in (
                await bench.http.post("/subjects", content="{", headers={"content-type": "application/json"})
            ).text
        )
        feature = {"name": "f", "detector": "level", "source": "chest/exg"}
        for change in (
            {"channel": 17},
            {"channel": 0},
            {"source": "chest/ecg"},
            {"source": "no/exg"},
            {"detector": "x"},
        ):
            [error] = (await bench.post("/features", feature | change, 422))["errors"]
            assert (error["field"], error["value"]) == next(iter(change.items()))
        for path in (
            "/devices/no",
            "/subjects/no",
            "/features/no",
            "/rules/no",
            "/stimulators/chest",
            "/recordings/no",
            "/no",
        ):
            assert (await bench.get(path, 404))["status"] == 404
        await bench.more_samples("chest", 50)


async def test_an_absent_board_is_retried_and_stops_nothing_else(tmp_path):
    port = free_port()
    async with running(tmp_path, BOARD) as bench:
        device = await bench.post(
            "/devices", {"name": "far", "kind": "wedaq", "address": f"127.0.0.1:{port}"}
        )
        assert not device["online"] and str(port) in device["error"]
        assert str(port) in (await bench.patch("/devices/far/config", {"sample_rate_hz": 250}, 504))["detail"]
        await bench.more_samples("chest", 50)
        async with board(port):
            await bench.online("far")
            await bench.more_samples("far", 50)
            await bench.call("DELETE", "/devices/far")
        assert "far" not in bench.stations["local"].agents


async def test_state_survives_a_restart_and_an_edited_study_wins(tmp_path):
    async with running(tmp_path, BOARD) as bench:
        await bench.online()
        await bench.post("/devices", {"name": "ttl", "kind": "serial-trigger", "emulate": True})
        await bench.call("PUT", "/subjects/s01", {"name": "s01", "age_years": 30})
        await bench.post("/features", {"name": "f", "detector": "level", "source": "chest/exg"})
        await bench.post(
            "/rules", {"name": "r", "when": {"feature": "f", "above": 1e9}, "then": {"stimulate": "ttl"}}
        )
        await bench.patch(f"{CHEST}/config", {"sample_rate_hz": 1000})
        await bench.patch(CHEST, {"subject": "s02"})
        await bench.close()

        await bench.start_gateway()
        # With a new folder, so that only the gateway remembers.
        await bench.start_station(folder=tmp_path / "new")
        await bench.online("chest", "ttl")
        await until(lambda: bench.agent("chest").link.settings.sample_rate_hz == 1000)
        assert (await bench.get(CHEST))["subject"] == "s02"
        assert (await bench.get("/subjects/s01"))["age_years"] == 30
        assert (await bench.get("/rules/r"))["runs_in"] == "agent"
        await bench.close()

        edited = DeviceSpec.model_validate(
            bench.study.device[0].given() | {"config": {"sample_rate_hz": 250}}
        )
        bench.study = bench.study.model_copy(update={"device": (edited,)})
        await bench.start_gateway()
        await bench.start_station(folder=tmp_path / "new")
        await bench.online()
        await bench.more_samples("chest", 200)
        assert (await bench.get(f"{CHEST}/config"))["sample_rate_hz"] == 250


async def test_d2_a_second_agent_that_claims_a_live_name_is_refused_visibly(tmp_path):
    async with running(tmp_path, BOARD) as bench, board() as impostors:
        await bench.online()
        taken = []
        impostors.tap = lambda stream, counts: taken.append(counts)
        second = await bench.start_station(
            "second", [DeviceSpec(name="chest", kind="wedaq", address=impostors.address)]
        )
        await asyncio.wait_for(second.emptied.wait(), 30)
        assert "taken by a live agent on station local" in second.failures["chest"].detail
        assert [alert["kind"] for alert in await bench.get("/alerts")] == ["name-taken"]
        device = await bench.get(CHEST)
        assert (device["station"], device["online"], device["streams"]["exg"]["lost"], taken) == (
            "local",
            True,
            0,
            [],
        )


async def test_d6_an_agent_that_loses_power_and_moves_is_the_same_one_device(tmp_path):
    async with running(tmp_path, station=False) as bench, board() as first, board() as second:
        spec = {"name": "chest", "kind": "wedaq", "subject": "s01"}
        station = await bench.start_station("here", [DeviceSpec(**spec, address=first.address)])
        await bench.online("chest")
        recording = await bench.record()
        await bench.more_samples("chest", 100)
        cut_power(station)
        device = bench.gateway.registry.find("chest")
        await until(lambda: not device.online)
        assert bench.gateway.clock.now_ns() - device.presence.heard_ns < 3e9
        await bench.start_station("there", [DeviceSpec(**spec, address=second.address)])
        await bench.online("chest")
        await bench.more_samples("chest", 100)
        [view] = await bench.get("/devices")
        assert (view["station"], view["address"]) == ("there", second.address)
        report = (await bench.post(f"{recording}/stop"))["integrity"]["streams"]["chest/exg"]
        _, rows = await bench.csv(recording, "chest")
    [gap], [jump] = report["gaps"], np.flatnonzero(np.diff(rows[:, 1]) != 1)
    assert (gap["place"], gap["start"], gap["end"]) == ("agent", rows[jump, 1] + 1, rows[jump + 1, 1])
    assert gap["count"] / 500 == pytest.approx(rows[jump + 1, 0] - rows[jump, 0], abs=0.05)


async def test_waiting_commands_are_served_by_priority_and_a_late_one_is_not_run(tmp_path):
    async with running(tmp_path, BOARD) as bench:
        await bench.online()
        gateway, answered = bench.gateway, []
        gateway.commander.exchanged.connect(
            lambda entry: entry.frame.ack and answered.append(entry.frame.command)
        )
        device, queue = gateway.registry.find("chest"), bench.stations["local"]._commands["chest"]._waiting
        async with bench.agent("chest").link.using():
            asks = [asyncio.create_task(gateway.commander.command(device, Command.WKP))]
            await bench.more_samples("chest", 100)
            asks.append(asyncio.create_task(gateway.commander.ask(device, Command.CFG, {"config": {}})))
            asks += [
                asyncio.create_task(gateway.commander.command(device, each))
                for each in (Command.WKP, Command.RST)
            ]
            await until(lambda: queue.qsize() == 3)
        await asyncio.gather(*asks)
        assert answered == ["WKP", "RST", "WKP", "CFG"]
        gateway.bus.publish(
            topics.device("chest", "command"), gateway.context.frame(Command.RST, "chest", {}, -1).encode()
        )
        await bench.more_samples("chest", 150)
        assert await bench.post("/commands", {"command": "STD"}) == [
            {"device": "chest", "ack": True, "state": "standby"}
        ]


async def test_presets_derived_channels_quality_and_impedance(tmp_path):
    async with running(
        tmp_path, BOARD + '[[device]]\nname = "ttl"\nkind = "serial-trigger"\nemulate = true'
    ) as bench:
        await bench.online()
        await bench.post(
            "/presets",
            {"name": "fast", "config": {"sample_rate_hz": 1000, "channels": {"4": {"enabled": False}}}},
        )
        results = await bench.post("/presets/fast/apply", {"devices": ["chest", "ttl", "nobody"]})
        assert [each["applied"] or each["problem"]["status"] for each in results] == [True, 422, 404]
        derived = [
            {"label": "pair", "channels": [1], "reference": [2]},
            {"label": "mean", "channels": [1, 2, 3]},
        ]
        assert "derived" in (await bench.patch(CHEST, {"derived": derived}))["streams"]
        await bench.patch(CHEST, {"derived": [{"label": "x", "channels": [17]}]}, 422)
        recording = await bench.record()
        await bench.more_samples("chest", 1000, "derived")
        verdicts = [each["verdict"] for each in await bench.get(f"{CHEST}/quality")]
        assert (len(verdicts), verdicts[0], verdicts[3]) == (16, "good", "flat")
        await bench.post(f"{recording}/stop")
        (_, raw), (header, made) = (
            await bench.csv(recording, "chest"),
            await bench.csv(recording, "chest", "derived"),
        )
        assert header[2:] == ["pair", "mean"]
        np.testing.assert_allclose(made[:, 0], raw[:, 0], atol=1e-5)
        np.testing.assert_allclose(
            made[:, 2:], np.c_[raw[:, 2] - raw[:, 3], raw[:, 2:5].mean(axis=1)], atol=0.02
        )
        channels = (await bench.post(f"{CHEST}/impedance", {"duration_s": 0.3}))["channels"]
        assert (
            all(each["ohms"] > 0 and each["verdict"] in ("good", "poor") for each in channels)
            and len(channels) == 15
        )
        assert (await bench.get(CHEST))["estimated_run_time_h"] > 0
        await bench.post("/devices/ttl/impedance", None, 409)


async def test_openapi_has_an_example_for_every_body(tmp_path):
    async with running(tmp_path, station=False) as bench:
        spec = (await bench.http.get(f"{bench.url}/openapi.json")).json()

    def has_example(schema):
        target = spec["components"]["schemas"][schema["$ref"].rsplit("/", 1)[1]] if "$ref" in schema else {}
        return "examples" in schema or "examples" in target or any(map(has_example, schema.get("anyOf", ())))

    bodies = {
        path: each["requestBody"]
        for path, item in spec["paths"].items()
        for each in item.values()
        if "requestBody" in each
    }
    assert len(bodies) > 15
    assert [
        path
        for path, body in bodies.items()
        if not has_example(body["content"]["application/json"]["schema"])
    ] == []


async def test_a_drivers_bad_status_does_not_silence_its_station(tmp_path):
    async with running(tmp_path, BOARD) as bench:
        await bench.online()
        bench.agent("chest").intake.status(battery_percent=float("nan"))
        bench.agent("chest").intake.status(levels=np.zeros(3))
        await until(lambda: bench.gateway.registry.find("chest").status["garbage"] == 2)
        assert (await bench.get(CHEST))["online"]
