"""Rules and the gate, checked at the emulated electrode."""

import asyncio
import itertools
import time
from pathlib import Path

import numpy as np
import pytest

from bodybus import demos
from bodybus.demos.closed_loop import MANUAL
from broker.bus import Bus
from schemas import topics
from schemas.frames import GATEWAY, Command
from tests.support.bench import running
from tests.support.waiting import until

STEP_UA = 1000 / 63
TRAIN = {"amplitude_ua": 100, "width_us": 200, "pulses": 3, "rate_hz": 100}
PAIR = """
[[device]]
name = "paw"
kind = "penn-sensor"
emulate = { signals = ["flat"] }
subject = "s01"
config = { accel_rate_hz = 0, temperature_rate_hz = 0 }

[[device]]
name = "stim"
kind = "penn-stimulator"
emulate = true
subject = "s01"
limits = { electrode = "macro", area_cm2 = 0.06, max_amplitude_ua = 400 }

[[feature]]
name = "force"
detector = "level"
source = "paw/force"
"""
PRESS = {"name": "press", "when": {"feature": "force", "above": 0.5}, "then": {"stimulate": "stim", **TRAIN}}


def trains_of(emulator):
    return [list(pulses) for _, pulses in itertools.groupby(emulator.pulses, lambda pulse: pulse.train)]


async def press(bench):
    for force in (0.0, 1.0):
        bench.emulator("paw").force = force
        await until(
            lambda force=force: (
                abs((bench.gateway.routing.feature_state("force")["value"] or 0) - force) < 0.1
            )
        )
        await bench.more_samples("paw", 10, "force")


async def arm(bench, name="stim", for_s=600):
    assert (await bench.post(f"/stimulators/{name}/arm", {"for_s": for_s}))["armed"]


async def logged(bench, count, name="stim"):
    async def enough():
        log = await bench.get(f"/stimulators/{name}/log")
        return len(log) >= count and log

    return await until(enough)


async def test_the_papers_four_experiments(tmp_path):
    async with running(tmp_path, Path(demos.__file__).with_name("closed-loop.toml").read_text()) as bench:
        await bench.online()
        spiking, mapped, lever = (bench.emulator(f"stim-{number}") for number in (1, 2, 3))
        for name in ("stim-1", "stim-2", "stim-3"):
            await arm(bench, name)
        await until(lambda: len(trains_of(lever)) >= 2 and len(trains_of(lever)[-1]) == 30)
        await bench.post("/stimulators/stim-3/trigger", MANUAL.given())
        await until(lambda: spiking.trains >= 4)

        def last_rate_hz():
            whole = trains_of(mapped)[-2:-1]
            return whole and 1 / np.diff([pulse.time_s for pulse in whole[0]]).mean()

        for force, rate_hz in ((1.0, 100), (0.5, 55), (0.0, 10)):
            bench.emulator("paw-2").force = force
            await until(lambda rate_hz=rate_hz: last_rate_hz() == pytest.approx(rate_hz, rel=0.01))
        await bench.post("/stop")
        presses_s = lever.body.presses_between(lever.pulses[0].time_s - 1, time.monotonic())
        log = await bench.get("/stimulators/stim-1/log")
        offset_s = bench.gateway.clock.now_ns() / 1e9 - time.monotonic()
        causes_s = [
            each["cause"]["time_ns"] / 1e9 - offset_s for each in log if each["outcome"] == "delivered"
        ]
        spikes_s = bench.emulator("cortex-1").source.spikes_between(causes_s[0] - 1, time.monotonic())

    assert np.diff([pulse.time_s for pulse in mapped.pulses]).min() > 0.0099
    [manual] = [train for train in trains_of(lever) if train[0].channel == 2]
    assert (len(manual), manual[0].amplitude_ua, manual[0].width_us) == (10, pytest.approx(13 * STEP_UA), 100)
    for train in [train for train in trains_of(lever) if train is not manual and train[0].channel == 1][:2]:
        assert [(pulse.amplitude_ua, pulse.width_us) for pulse in train] == [
            (pytest.approx(6 * STEP_UA), 200)
        ] * 30
        assert 0 < train[0].time_s - presses_s[presses_s <= train[0].time_s][-1] < 0.5
    for train, cause_s in zip(trains_of(spiking)[:3], causes_s, strict=False):
        assert (len(train), train[0].amplitude_ua) == (5, pytest.approx(5 * STEP_UA))
        assert 0 < train[0].time_s - cause_s < 0.6
        assert np.abs(np.asarray(spikes_s) - cause_s).min() < 0.005


@pytest.mark.parametrize("placement", ["auto", "gateway"])
async def test_a_rule_is_wired_changed_and_disabled_while_running(placement, tmp_path):
    async with running(tmp_path, PAIR, station=False) as bench:
        await bench.start_station("one", ["paw"])
        await bench.start_station("two", ["stim"])
        await bench.online()
        stimulator, recording = bench.emulator("stim"), await bench.record()
        rule = await bench.post("/rules", PRESS | {"placement": placement})
        assert rule["runs_in"] == {"auto": "agent", "gateway": "gateway"}[placement]
        await press(bench)
        assert "disarmed" in (await logged(bench, 1))[0]["reason"]
        await arm(bench)
        await press(bench)
        entry = (await logged(bench, 2))[1]
        assert (entry["outcome"], entry["rule"], entry["cause"]["source"]) == (
            "delivered",
            "press",
            "paw/force",
        )
        rule = await bench.get("/rules/press")
        assert rule["counts"] == {"fired": 2, "delivered": 1, "refused": 1, "unconfirmed": 0, "stale": 0}
        assert rule["delay_ms"]["p50"] == pytest.approx(entry["delay_ms"], abs=0.001)
        await bench.patch("/rules/press", {"then": {"width_us": 150}})
        await press(bench)
        await logged(bench, 3)
        await bench.patch("/rules/press", {"enabled": False})
        await press(bench)
        await bench.post(f"{recording}/stop")
        assert [train[0].width_us for train in trains_of(stimulator)] == [200, 150]

        dry = await bench.post("/rules/press/dry-run", {"recording": recording.rsplit("/", 1)[1]})
        assert dry["counts"] == {"fired": 4, "delivered": 4}
        live = [each["cause"]["index"] for each in await logged(bench, 3)]
        assert [each["cause"]["index"] for each in dry["firings"]][:3] == live
        await bench.patch("/devices/stim", {"limits": {"max_amplitude_ua": 50}})
        dry = await bench.post("/rules/press/dry-run", {"recording": recording.rsplit("/", 1)[1]})
        assert all("max_amplitude_ua" in each["reason"] for each in dry["firings"])
        assert stimulator.trains == 2


async def test_rules_are_checked_when_created(tmp_path):
    async with running(tmp_path, PAIR) as bench:
        await bench.online()

        async def refusal(**change):
            return (await bench.post("/rules", PRESS | change, 422))["errors"][0]

        assert (await refusal(when={"feature": "nope"}))["field"] == "when.feature"
        assert "above or below" in (await refusal(when={"feature": "force"}))["limit"]
        assert (await refusal(then={"stimulate": "paw"}))["limit"] == "must be one of stim"
        assert (
            "max_amplitude_ua = 400" in (await refusal(then=PRESS["then"] | {"amplitude_ua": 500}))["limit"]
        )
        assert "bus's own" in (await refusal(then={"publish": "bodybus/all/command"}))["limit"]
        assert (await refusal(then={"device": "paw", "config": {"sample_rate_hz": 7}}))["value"] == 7

        await bench.post("/rules", PRESS)
        await arm(bench)
        assert not (await bench.patch("/devices/stim", {"subject": "s02"}))["error"]
        assert not (await bench.get("/stimulators/stim"))["armed"]
        suspended = await bench.get("/rules/press")
        assert suspended["runs_in"] is None and "cross_subject" in suspended["error"]
        assert "cross_subject" in (await refusal(name="other"))["limit"]
        assert (await bench.patch("/rules/press", {"cross_subject": True}))["runs_in"] == "agent"
        await bench.call("DELETE", "/features/force", status=409)
        await bench.call("DELETE", "/devices/stim", status=409)


async def test_markers_commands_settings_and_messages_as_actions(tmp_path):
    async with running(tmp_path, PAIR) as bench:
        await bench.online()
        heard, listener = [], Bus([bench.endpoint], "listener")
        listener._dispatch = lambda topic, payload, retained: heard.append((topic, payload))
        listener.subscribe("lab/light", None)
        actions = {
            "mark": {"marker": "pressed"},
            "rest": {"device": "stim", "command": "STD"},
            "set": {"device": "stim", "config": {"low_impedance_ohm": 300}},
            "say": {"publish": "lab/light", "payload": {"on": True}},
        }
        for name, then in actions.items():
            await bench.post(
                "/rules", {"name": name, "when": PRESS["when"] | {"phase": "task"}, "then": then}
            )
        recording, markers = await bench.record(), []
        bench.gateway.hub.events.connect(lambda event: event["type"] == "marker" and markers.append(event))
        async with listener.running():
            await listener.connected.wait()
            await press(bench)
            assert not markers
            await bench.post(f"{recording}/phases", {"label": "task"})
            await press(bench)
            await until(lambda: heard)
        device = bench.gateway.registry.find("stim")
        await until(
            lambda: (device.state, device.description.config["low_impedance_ohm"]) == ("standby", 300)
        )
        assert heard == [("lab/light", b'{"on": true}')]
        assert [(each["label"], each["subject"]) for each in markers] == [("pressed", "s01")]


async def test_the_gate_refuses_by_name_and_its_ceiling_holds(tmp_path):
    async with running(tmp_path, PAIR) as bench:
        await bench.online()
        assert "disarmed" in (await bench.post("/stimulators/stim/trigger", TRAIN, 409))["detail"]
        await arm(bench)
        strong = TRAIN | {"amplitude_ua": 500}
        assert (
            "max_amplitude_ua = 400" in (await bench.post("/stimulators/stim/trigger", strong, 422))["detail"]
        )
        assert not (await bench.post("/stimulators/stim/preview", strong))["within_limits"]
        assert (
            "never loosened"
            in (await bench.patch("/devices/stim", {"limits": {"max_amplitude_ua": 900}}, 422))["detail"]
        )
        assert (await bench.get("/stimulators/stim"))["armed"]
        await bench.patch("/devices/stim", {"limits": {"max_amplitude_ua": 80}})
        state = await bench.get("/stimulators/stim")
        assert (state["armed"], state["limits"]["max_amplitude_ua"]) == (False, 80)
        await arm(bench)
        await bench.post("/stimulators/stim/trigger", TRAIN, 422)
        assert [each["outcome"] for each in await logged(bench, 3)] == ["refused"] * 3
        assert not bench.emulator("stim").pulses

        await bench.call("DELETE", "/devices/stim")
        again = {"name": "stim", "kind": "penn-stimulator", "emulate": True}
        await bench.post("/devices", again | {"limits": {"electrode": "macro", "area_cm2": 5}}, 422)
        await bench.post("/devices", again | {"name": "bare"})
        assert "no electrode data" in (await bench.post("/stimulators/bare/arm", {"for_s": 5}, 409))["detail"]


async def test_a_short_circuit_stops_the_output_and_latches(tmp_path):
    async with running(tmp_path, PAIR) as bench:
        await bench.online()
        await arm(bench)
        stimulator = bench.emulator("stim")
        stimulator.impedance_ohm[1] = 5
        await bench.http.post("/stimulators/stim/trigger", json=TRAIN)
        await until(lambda: any(alert["kind"] == "fault" for alert in bench.gateway.hub.alerts))
        stimulator.impedance_ohm[1] = 5000
        assert "latched" in (await bench.post("/stimulators/stim/arm", {"for_s": 5}, 409))["detail"]
        assert len(stimulator.pulses) == 1
        for command in ("RST", "WKP"):
            await bench.post("/devices/stim/commands", {"command": command})
        await arm(bench)


async def test_stop_overtakes_the_queue_cuts_the_train_and_names_the_silent(tmp_path):
    trigger = '[[device]]\nname = "ttl"\nkind = "serial-trigger"\nemulate = true\n'
    async with running(tmp_path, PAIR + trigger, station=False) as bench:
        await bench.start_station("one", ["paw", "stim"])
        await bench.start_station("two", ["ttl"])
        await bench.online()
        await bench.stop_station("two")
        await arm(bench)
        await bench.post("/stimulators/stim/trigger", TRAIN | {"pulses": 200})
        async with bench.agent("stim").link.using():  # As while a slow command runs.
            queued = asyncio.create_task(bench.post("/devices/stim/commands", {"command": "WKP"}))
            answer = await bench.post("/stop")
            assert not queued.done()
        await queued
        assert (answer["stopped"], answer["unconfirmed"]) == (["stim"], ["ttl"])
        assert not (await bench.get("/stimulators/stim"))["armed"]
        await bench.more_samples("paw", 150, "force")
        assert 0 < len(bench.emulator("stim").pulses) < 150


async def test_without_the_gateway_output_stops_within_2_s_and_nothing_rearms(tmp_path):
    async with running(tmp_path, PAIR) as bench:
        await bench.online()
        await bench.post("/rules", PRESS)
        await arm(bench)
        stimulator, paw, gate = bench.emulator("stim"), bench.emulator("paw"), bench.agent("stim").output.gate

        async def keep_pressing():
            for force in itertools.cycle([0.0, 1.0]):
                paw.force = force
                await asyncio.sleep(0.06)

        pressing = asyncio.create_task(keep_pressing())
        await until(lambda: stimulator.trains)
        await bench.stop_gateway()
        gone_s = time.monotonic()
        await until(lambda: gate.reason)
        assert "heartbeat" in gate.reason
        await bench.start_gateway()
        await bench.online()
        await until(lambda: bench.gateway.routing.outcomes.scores["press"].counts["refused"] > 8)
        pressing.cancel()
        assert not (await bench.get("/stimulators/stim"))["armed"]
        assert stimulator.pulses[-1].time_s < gone_s + 2


async def test_b1_retained_expired_and_repeated_commands(tmp_path):
    async with running(tmp_path, PAIR) as bench:
        await bench.online()
        await arm(bench)
        bus, topic = bench.gateway.bus, topics.device("stim", "command")

        def command(width_us, life_s):
            train = TRAIN | {"width_us": width_us}
            return bench.gateway.context.frame(Command.DTX, "stim", {"train": train}, life_s).encode()

        await bench.stop_station()
        bus.retain(topic, waiting := command(101, 4.5))
        await bench.start_station()
        await bench.online()
        assert not (await bench.get("/stimulators/stim"))["armed"]
        await arm(bench)
        repeated = command(103, 4)
        for payload in (waiting, command(102, -0.1), repeated, repeated):
            bus.publish(topic, payload)
        bus.publish(topics.fire("stim", GATEWAY), repeated)
        log = await logged(bench, 3)
        await bench.more_samples("paw", 40, "force")
        assert [each["outcome"] for each in log] == ["refused", "refused", "delivered"]
        assert [train[0].width_us for train in trains_of(bench.emulator("stim"))] == [103]


@pytest.mark.parametrize("placement", ["auto", "gateway"])
async def test_b7_a_crossing_in_a_backlog_is_recorded_and_stale(placement, tmp_path):
    sine = '[[device]]\nname = "eeg"\nkind = "wedaq"\nemulate = { signals = ["sine"] }\n'
    ttl = '[[device]]\nname = "ttl"\nkind = "serial-trigger"\nemulate = true\nlimits = { max_per_s = 1000 }\n'
    async with running(tmp_path, sine + ttl) as bench:
        await bench.online()
        await bench.post("/features", {"name": "wave", "detector": "level", "source": "eeg/exg"})
        await bench.more_samples("eeg", 100)
        middle = float(
            np.concatenate(
                [each.stream.column(each.counts, 0) for each in bench.gateway.registry.find("eeg").recent]
            ).mean()
        )
        rule = {
            "name": "up",
            "when": {"feature": "wave", "above": middle, "hysteresis": 20},
            "then": {"stimulate": "ttl"},
        }
        await bench.post("/rules", rule | {"placement": placement})
        await arm(bench, "ttl")
        recording = await bench.record()
        await until(lambda: bench.emulator("ttl").triggers)
        # Shorter than the lease, so that it is staleness and not disarming that holds the output back.
        stalled_ns = bench.gateway.clock.now_ns()
        time.sleep(1.1)
        await bench.more_samples("eeg", 700)
        report = (await bench.post(f"{recording}/stop"))["integrity"]
        log = await bench.get("/stimulators/ttl/log")
        backlog = [each for each in log if 0 < each["cause"]["time_ns"] - stalled_ns < 0.55e9]
        assert len(backlog) >= 5 and all(each["reason"].startswith("stale") for each in backlog)
        assert (await bench.get("/rules/up"))["counts"]["stale"] >= 5
        assert (report["lost"], report["complete"]) == (0, True)


@pytest.mark.parametrize("placement", ["auto", "gateway"])
async def test_an_artefact_cannot_feed_the_loop(placement, tmp_path):
    flat = '[[device]]\nname = "emg"\nkind = "wedaq"\nemulate = { signals = ["flat"] }\nsubject = "s01"\n'
    flat += "config = { sample_rate_hz = 2000 }\n"
    async with running(tmp_path, PAIR + flat) as bench:
        await bench.online()
        stimulator = bench.emulator("stim")
        stimulator.artefact_uv = 20_000
        await bench.post("/features", {"name": "wave", "detector": "level", "source": "emg/exg"})
        rest = await until(
            lambda: (value := bench.gateway.routing.feature_state("wave")["value"]) is not None and [value]
        )
        rule = PRESS | {"when": {"feature": "wave", "above": rest[0] + 500}, "placement": placement}
        await bench.post("/rules", rule)
        await arm(bench)
        recording = await bench.record()
        await bench.post("/stimulators/stim/trigger", TRAIN | {"pulses": 20, "width_us": 600})
        await bench.more_samples("emg", 1500)
        await bench.post(f"{recording}/stop")
        _, rows = await bench.csv(recording, "emg")
        assert rows[:, 2].max() > rest[0] + 5000, "the artefact is recorded"
        assert (stimulator.trains, (await bench.get("/rules/press"))["counts"]["fired"]) == (1, 0)
        stimulator.body.add_artefact(time.monotonic() + 0.05, 0.002, 20_000)
        await until(lambda: stimulator.trains == 2)


async def test_a_stop_that_is_lost_on_its_way_arrives_with_the_next_heartbeat(tmp_path):
    async with running(tmp_path, PAIR) as bench:
        await bench.online()
        await arm(bench)
        bus, gate = bench.stations["local"].bus, bench.agent("stim").output.gate
        for topic in (topics.GLOBAL_COMMAND, topics.device("stim", "command")):
            bus.unsubscribe(topic)
        assert (await bench.post("/stop"))["unconfirmed"] == ["stim"]
        assert await until(lambda: gate.reason) == "stopped by request"
