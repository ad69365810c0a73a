"""What every kind of device must do, through its real driver, the agent, the broker and the gateway."""

from dataclasses import dataclass, field

import numpy as np
import pytest

from biosignals.recording.reader import Recording
from node_agents.kinds import kind_names, load_kind
from schemas.emulation import Faults
from schemas.study import Study
from tests.support.bench import running
from tests.support.waiting import until


@dataclass
class Case:
    kind: str
    stream: str | None
    #: A change of settings, which must be read back.
    patch: dict
    options: dict = field(default_factory=dict)
    config: dict = field(default_factory=dict)
    #: The heart-rate service has neither a counter nor a time stamp.
    counts_loss: bool = True


LABEL = {"channels": {"1": {"label": "renamed"}}}
CASES = {
    "wedaq": Case("wedaq", "exg", {"sample_rate_hz": 1000, "channels": {"2": {"gain": 8}}}),
    "wedaq-udp": Case("wedaq", "exg", LABEL, config={"transport": "udp", "redundancy": True}),
    "cyton": Case("cyton", "exg", {"sample_rate_hz": 500}),
    "cyton-dongle": Case("cyton", "exg", {"channels": {"1": {"gain": 12}}}, {"dongle": True}),
    "earbud": Case("earbud", "exg", {"sample_rate_hz": 250}),
    "heart-rate": Case("heart-rate", "heart", {}, {"notify_hz": 50}, counts_loss=False),
    "polar-h10": Case("polar-h10", "exg", LABEL, {"ecg_per_frame": 4, "accel_per_frame": 4}),
    "wandmini": Case("wandmini", "exg", LABEL),
    "daisychain": Case("daisychain", "exg", LABEL),
    "penn-analyzer": Case("penn-analyzer", "exg", {"sample_rate_hz": 2000}),
    "penn-sensor": Case("penn-sensor", "force", {"sample_rate_hz": 500}),
    "penn-stimulator": Case("penn-stimulator", None, {"low_impedance_ohm": 200}),
    "serial-trigger": Case("serial-trigger", None, {"baud": 9600}),
}
SENSORS = [name for name, case in CASES.items() if case.stream]
DEVICE = "/devices/it"


def study_of(case):
    device = {"name": "it", "kind": case.kind, "emulate": {"options": case.options}, "config": case.config}
    return Study(device=[device | {"autostart": False}])


def holds(settings, patch):
    return all(
        holds(settings[key], value) if isinstance(value, dict) else settings[key] == value
        for key, value in patch.items()
    )


async def command(bench, name, status=None):
    return await bench.post(f"{DEVICE}/commands", {"command": name}, status)


async def some_samples(bench, case, seconds=0.3):
    rate_hz = (await bench.get(DEVICE))["streams"][case.stream]["rate_hz"] or 50
    await bench.more_samples("it", int(rate_hz * seconds), case.stream)


def test_every_emulated_kind_has_a_case():
    emulated = {name for name in kind_names() if load_kind(name).emulator}
    assert {case.kind for case in CASES.values()} == emulated
    assert set(kind_names()) - emulated == {"brainflow", "lsl"}


@pytest.mark.parametrize("name", CASES)
async def test_state_table_settings_garbage_and_reconnection(name, tmp_path):
    case = CASES[name]
    async with running(tmp_path, study_of(case)) as bench:
        await bench.online()
        assert "WKP" in (await command(bench, "STD", 409))["detail"]
        steps = [
            ("WKP", "active"),
            ("WKP", "active"),
            ("STD", "standby"),
            ("STD", "standby"),
            ("WKP", "active"),
        ]
        for step, state in steps:
            assert (await command(bench, step))["state"] == state == (await bench.get(DEVICE))["state"]
        assert (await command(bench, "RST"))["state"] == "active"
        assert (await bench.get(DEVICE))["state"] == "idle"
        await command(bench, "WKP")

        applied = await bench.patch(f"{DEVICE}/config", case.patch)
        assert holds(applied, case.patch)
        refusal = await bench.patch(f"{DEVICE}/config", {"no_such_key": 1}, 422)
        assert refusal["errors"][0]["field"] == "no_such_key"
        assert await bench.get(f"{DEVICE}/config") == applied

        link, emulator = bench.agent("it").link, bench.emulator("it")
        emulator.link.faults = Faults(stray_per_s=50)
        if case.stream:
            await some_samples(bench, case, 0.5)
        first_driver = link.driver
        emulator.link.faults = Faults(disconnect_every_s=0.1, disconnect_s=1e6)
        await until(lambda: not bench.gateway.registry.find("it").online)
        assert (await bench.get(DEVICE))["error"]
        await command(bench, "STD", 504)
        emulator.link.faults = Faults()
        await bench.online()
        device = await bench.get(DEVICE)
        assert link.driver is not first_driver
        assert (device["state"], device["config"]) == ("active", applied)
        if case.stream:
            await some_samples(bench, case)
        if case.stream and case.counts_loss:
            assert (await bench.get(DEVICE))["streams"][case.stream]["lost_by_place"]["radio"] > 0


@pytest.mark.parametrize("name", SENSORS)
async def test_samples_are_exact_and_loss_is_counted(name, tmp_path):
    case, taken = CASES[name], []
    async with running(tmp_path, study_of(case)) as bench:
        await bench.online()
        emulator = bench.emulator("it")
        emulator.tap = lambda stream, counts: taken.append(counts.copy()) if stream == case.stream else None
        recording = await bench.record()
        await command(bench, "WKP")
        await some_samples(bench, case)
        tally = bench.tally("it", case.stream)
        assert tally.lost.total() == 0
        if case.counts_loss:
            # Radios that resend ride out single losses, so theirs has to be long.
            resends = case.kind.startswith("penn")
            emulator.link.faults = Faults(burst_every_s=0.3, burst_s=0.5) if resends else Faults(loss=0.3)
            await until(lambda: tally.lost.total())
            emulator.link.faults = Faults()
            await some_samples(bench, case)
        await command(bench, "STD")
        report = (await bench.post(f"{recording}/stop"))["integrity"]["streams"][f"it/{case.stream}"]
        read = Recording(bench.file_of(recording))

    [track] = [track for track in read.tracks if track.stream == case.stream]
    blocks, truth = list(read.read(track)), np.concatenate(taken)
    indices = np.concatenate([np.arange(len(block.counts)) + block.index for block in blocks])
    assert indices[0] == 0
    np.testing.assert_array_equal(np.concatenate([block.counts for block in blocks]), truth[indices])
    absent = sorted(set(range(indices[-1])) - set(indices))
    assert [index for gap in report["gaps"] for index in range(gap["start"], gap["end"])] == absent
    assert (report["received"], report["lost"]) == (len(indices), len(absent))
    assert bool(absent) == case.counts_loss
