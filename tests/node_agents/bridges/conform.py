"""Conformance checks for the kinds with no emulator. They multicast, so only test_bridges.py runs this."""

import asyncio
import socket
import sys
import time
import traceback
from pathlib import Path

import numpy as np
import pylsl

from node_agents.kinds import load_kind
from tests.support.bench import running
from tests.support.waiting import until

# They outlive their checks, so that no device is in the middle of a search when the bench closes.
OUTLETS = {}


def outlet(name, kind="EEG", channels=2, rate_hz=100, form="float32", source_id="", unit=None):
    info = pylsl.StreamInfo(name, kind, channels, rate_hz, form, source_id)
    if unit:
        info.set_channel_labels(["C3", "C4"])
        info.set_channel_units(unit)
    OUTLETS[name + source_id] = pylsl.StreamOutlet(info)
    return OUTLETS[name + source_id]


async def add(bench, name, kind, address, **more):
    await bench.post("/devices", {"name": name, "kind": kind, "address": address, "subject": name, **more})
    await bench.online(name)
    return f"/devices/{name}"


async def command(bench, device, name):
    await bench.post(f"{device}/commands", {"command": name})
    return (await bench.get(device))["state"]


async def follows_the_state_table(bench, device):
    states = [await command(bench, device, name) for name in ("STD", "WKP", "RST", "WKP")]
    assert states == ["standby", "active", "idle", "active"], states


async def rows_of(bench, recording, name, stream="exg"):
    await command(bench, f"/devices/{name}", "RST")
    await bench.post(f"{recording}/stop")
    return await bench.csv(recording, name, stream)


def markers_of(bench, name):
    """A list that fills with each marker's label and time, on the gateway's clock."""
    outbox, seen = bench.agent(name).outbox, []
    send = outbox.event

    def event(kind, /, *arguments, **fields):
        if kind == "marker":
            seen.append((fields["label"], arguments[0] / 1e9))
        send(kind, *arguments, **fields)

    outbox.event = event
    return seen


async def lsl_samples_are_exact_and_every_loss_is_counted(bench):
    source = outlet("Bo's amp", rate_hz=1000, form="int32", unit="millivolts")
    device = await add(bench, "amp", "lsl", "Bo's amp", config={"stamps": "exact"})
    await follows_the_state_table(bench, device)
    await bench.patch(f"{device}/config", {"channels": {"3": {"label": "x"}}}, 422)
    await bench.patch(f"{device}/config", {"channels": {"2": {"label": "right"}}})
    assert (await bench.get(f"{device}/config"))["channels"]["2"]["label"] == "right"
    recording = await bench.record("amp", subjects=["amp"])
    first_s = pylsl.local_clock()
    kept = np.delete(np.arange(300), [7, *range(100, 140)])
    await asyncio.sleep(0.31)
    source.push_chunk(np.stack([kept, -kept], axis=1).astype(np.int32), (first_s + kept / 1000).tolist())
    await until(lambda: bench.tally("amp").received == len(kept))
    assert (await bench.get(device))["streams"]["exg"]["lost"] == 41
    header, rows = await rows_of(bench, recording, "amp")
    assert header == ["time_s", "index", "C3", "right"]
    assert np.array_equal(rows[:, 1:], np.stack([kept, 1000 * kept, -1000 * kept], axis=1))


async def lsl_reconnects_and_drops_what_came_on_standby(bench):
    source = outlet("gaze", "Gaze", 1, 0, "double64")
    device = await add(bench, "gaze", "lsl", "type=Gaze")
    recording = await bench.record("gaze", subjects=["gaze"])
    source.push_sample([0.1])
    await until(lambda: bench.tally("gaze", "data").received == 1)
    await command(bench, device, "STD")
    inlet, pulled = bench.agent("gaze").link.driver._inlet, []
    inlet.pull = lambda pull=inlet.pull: pulled.append(pull()) or pulled[-1]
    await until(lambda: pulled)
    source.push_sample([0.2])
    await until(lambda: any(len(chunk.values) for chunk in pulled))
    await command(bench, device, "WKP")
    del source, OUTLETS["gaze"]
    await until(lambda: not bench.gateway.registry.devices["gaze"].online)
    source = outlet("gaze", "Gaze", 1, 0, "double64")
    await bench.online("gaze")
    source.push_sample([0.3], 1e9)
    await until(lambda: bench.tally("gaze", "data").received >= 2)
    assert bench.agent("gaze").intake.facts["timed_by"] == "arrival"
    assert (await rows_of(bench, recording, "gaze", "data"))[1][:, 2].tolist() == [0.1, 0.3]


async def lsl_strings_and_codes_become_markers_at_their_stamps(bench):
    words, codes = outlet("cues", "Markers", 1, 0, "string"), outlet("codes", "Markers", 1, 0, "int32")
    await asyncio.gather(add(bench, "cues", "lsl", "cues"), add(bench, "codes", "lsl", "codes"))
    cues, numbers, now_s = markers_of(bench, "cues"), markers_of(bench, "codes"), pylsl.local_clock()
    words.push_sample(["開始"], now_s - 5)
    words.push_sample(["go"], now_s - 1)
    codes.push_sample([12345678])
    await until(lambda: len(cues) == 2 and numbers)
    assert [label for label, _ in cues + numbers] == ["開始", "go", "12345678"]
    assert abs(cues[1][1] - cues[0][1] - 4) < 0.5


async def lsl_stamps_that_jitter_are_no_loss(bench):
    source = outlet("jitter", channels=1)
    await add(bench, "jitter", "lsl", "jitter")
    first_s, jitter_s = pylsl.local_clock(), np.random.default_rng(0).uniform(0, 0.03, 50)
    await asyncio.sleep(0.6)
    for n in range(50):
        source.push_sample([n], first_s + n / 100 + jitter_s[n] * (n % 2))
    await until(lambda: bench.tally("jitter").received == 50)
    assert (await bench.get("/devices/jitter"))["streams"]["exg"]["lost"] == 0


async def lsl_scan_gives_addresses_that_tell_twins_apart(bench):
    sources = [outlet("twin", source_id="a"), outlet("twin", source_id="b"), outlet("single")]

    async def twins():
        found = [each.address for each in await load_kind("lsl").scan(0.3)]
        named = [address for address in found if "twin" in address]
        return "single" in found and len(named) == 2 and named

    addresses = await until(twins)
    await bench.post("/devices", {"name": "either", "kind": "lsl", "address": "twin"})
    await until(lambda: "2 LSL streams match" in str(bench.agent("either").link.error))
    await add(bench, "twin-b", "lsl", addresses[1])
    assert "source_id=b" in addresses[1] and sources[1].have_consumers()


async def brainflow_reads_its_synthetic_board(bench):
    device = await add(bench, "synth", "brainflow", "synthetic")
    await follows_the_state_table(bench, device)
    await bench.patch(f"{device}/config", {"channels": {"17": {"label": "x"}}}, 422)
    config = await bench.patch(f"{device}/config", {"channels": {"2": {"label": "left"}}})
    assert [config["channels"][key]["label"] for key in "123"] == ["Fz", "left", "Cz"]
    await bench.post("/devices", {"name": "second", "kind": "brainflow", "address": "SYNTHETIC_BOARD"})
    await until(lambda: "has this board open" in str(bench.agent("second").link.error))
    await bench.call("DELETE", "/devices/second")
    await bench.post(
        "/devices", {"name": "wifi", "kind": "brainflow", "address": "cyton-wifi?ip_port=1"}, 422
    )
    await bench.more_samples("synth", 50)
    streams = (await bench.get(device))["streams"]
    assert set(streams) == {"exg", "sensors", "auxiliary"} and streams["exg"]["rate_hz"] == 250
    assert all(stream["received"] for stream in streams.values())


async def brainflow_samples_are_exact_loss_is_counted_and_silence_reconnects(bench):
    kept = np.delete(np.arange(250, 300), [5, 6, 7])
    table = np.zeros((len(kept), 24))
    table[:, 0], table[:, 1:9] = kept % 256, kept[:, None] + np.arange(8) / 8
    table[:, 22] = time.time()
    path = bench.folder / "cyton.tsv"
    np.savetxt(path, table, delimiter="\t")
    address = f"playback-file?file={path}&master_board=cyton"
    device = await add(bench, "played", "brainflow", address, autostart=False)
    recording = await bench.record("played", subjects=["played"])
    driver = bench.agent("played").link.driver
    assert driver.silence_s
    driver.silence_s = None
    await asyncio.sleep(0.25)  # The file comes in one burst, whose first sample is dated 0.2 s back.
    await command(bench, device, "WKP")
    await until(lambda: bench.tally("played").received == len(kept))
    assert (await bench.get(device))["streams"]["exg"]["lost"] == 3
    driver.silence_s = 0.01
    await until(lambda: bench.tally("played").received >= 2 * len(kept))
    _, rows = await rows_of(bench, recording, "played")
    assert np.array_equal(rows[: len(kept), 1], kept - 250)
    assert np.array_equal(rows[: len(kept), 2:], table[:, 1:9])


async def main(folder):
    assert [name for _, name in socket.if_nameindex()] == ["lo"], "this runs only in a private network"

    async def run(check):
        try:
            await check(bench)
        except Exception:
            traceback.print_exc()
        else:
            print("passed", check.__name__)

    checks = [check for name, check in globals().items() if name.startswith(("lsl_", "brainflow_"))]
    async with running(folder) as bench:
        await asyncio.gather(*map(run, checks))


if __name__ == "__main__":
    asyncio.run(main(Path(sys.argv[1])))
