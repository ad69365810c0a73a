import asyncio
import json
import random
import time
from collections import Counter
from contextlib import asynccontextmanager, suppress

import numpy as np
import pytest

from node_agents.devices.penn import protocol
from node_agents.devices.penn.protocol import ACCESS, CENTRAL, Access, Command, Op, Section
from node_agents.devices.penn.radio.air import Chip
from node_agents.devices.penn.stimulator.codec import TICKET, Order, Waveform
from schemas.emulation import Faults
from schemas.errors import Invalid, NoAnswer, Refused
from schemas.stimulation import Train
from tests.support.penn import rig, virtual

STEP_UA = 1000 / 63
REWARD = Train(amplitude_ua=6 * STEP_UA, width_us=200, pulses=30, rate_hz=100)
LONG = REWARD.model_copy(update={"pulses": 1000})
ONE = Train(amplitude_ua=STEP_UA, width_us=100)


@asynccontextmanager
async def stimulator(config=None, **emulation):
    async with rig("stimulator", config, **emulation) as bench:
        await bench.driver.start()
        yield bench


async def transmit(bench, command):
    """From a radio that is not the driver's."""
    chip = Chip(bench.emulator.transport["air"], {}, 15, 1)
    await chip.open()
    acks = []
    chip.send(protocol.node_address(command.client), command.encode(), acks.append)
    await asyncio.sleep(0.02)
    assert acks == [True]


def train_from(bench, host, number, session=None):
    node = bench.emulator
    order = Order(session or node.session, number, node.clock_us(time.monotonic() + 30), Waveform.of(ONE))
    return Command(Op.CFG, host, node.device, number % 256, protocol.seal(Section.TRAIN, order.encode()))


@virtual
async def test_the_papers_reward_train_reaches_the_electrode(tmp_path):
    log = tmp_path / "pulses.jsonl"
    async with stimulator(options={"pulse_log": str(log)}) as bench:
        asked_s = time.monotonic()
        await bench.driver.deliver(REWARD, 0.05)
        confirmed_s = time.monotonic()
        await asyncio.sleep(0.5)
    pulses = list(bench.emulator.pulses)
    assert [(p.train, p.index, p.channel, p.leading) for p in pulses] == [
        (1, n, 1, "cathodic") for n in range(30)
    ]
    assert {(round(p.amplitude_ua, 2), p.width_us, p.return_width_us) for p in pulses} == {(95.24, 200, 200)}
    assert asked_s < pulses[0].time_s <= confirmed_s
    assert np.diff([p.time_s for p in pulses]) == pytest.approx(0.01)
    assert [json.loads(line)["time_s"] for line in log.read_text().splitlines()] == [p.time_s for p in pulses]


@virtual
async def test_every_field_of_a_train_survives_the_air():
    async with stimulator() as bench:
        uneven = {"return_amplitude_ua": 21 * STEP_UA, "return_width_us": 300, "gap_us": 53}
        await bench.driver.deliver(
            Train(amplitude_ua=1000, width_us=100, channel=2, leading="anodic", **uneven), 0.05
        )
        await bench.driver.deliver(
            Train(amplitude_ua=1000, width_us=65_535, shape="monophasic", gap_us=9), 0.05
        )
    first, second = bench.emulator.pulses
    assert (first.channel, first.leading, first.return_width_us, first.gap_us) == (2, "anodic", 300, 53)
    assert (first.amplitude_ua, first.return_amplitude_ua) == pytest.approx((1000, 1000 / 3))
    assert (second.width_us, second.return_amplitude_ua, second.gap_us) == (65_535, 0, 0)


@pytest.mark.parametrize(
    "change",
    [
        {"amplitude_ua": 100},
        {"amplitude_ua": 64 * STEP_UA},
        {"channel": 3},
        {"rate_hz": None},
        {"rate_hz": 5000},
    ],
)
def test_a_train_that_the_device_cannot_make_exactly_is_refused(change):
    with pytest.raises(Refused):
        Waveform.of(REWARD.model_copy(update=change))


@virtual
async def test_halt_cuts_a_train_and_overtakes_those_that_wait():
    async with stimulator() as bench:
        await bench.driver.deliver(LONG, 0.05)
        await asyncio.sleep(0.1)
        other = ONE.model_copy(update={"channel": 2})
        waiting = [asyncio.create_task(bench.driver.deliver(other, 1)) for _ in range(5)]
        await asyncio.sleep(0)
        await bench.driver.halt()
        assert [type(each) for each in await asyncio.gather(*waiting, return_exceptions=True)] == [
            Refused
        ] * 5
        await asyncio.sleep(0.5)
        assert [pulse.channel for pulse in bench.emulator.pulses] == [1] * 11
        await bench.driver.deliver(other, 0.05)
        assert bench.emulator.trains == 2


@virtual
async def test_after_a_halt_a_train_is_neither_sent_nor_obeyed():
    async with stimulator() as bench:
        chip, sections = bench.emulator.port.chip, []
        hear = chip.on_packet
        chip.in_reach = lambda: False
        unheard = asyncio.create_task(bench.driver.deliver(ONE, 5))
        await asyncio.sleep(0.1)
        chip.in_reach = lambda: True
        await bench.driver.halt()
        await transmit(bench, train_from(bench, CENTRAL, 1))
        with pytest.raises(Refused, match="halted"):
            await unheard

        def note(pipe, payload, age_s):
            sections.extend(payload[4:5] if payload[0] == Op.CFG else b"")
            hear(pipe, payload, age_s)

        chip.on_packet = note
        waiting = asyncio.create_task(bench.driver.deliver(ONE, 5))
        await asyncio.sleep(0)
        await bench.driver.halt()
        with pytest.raises(Refused, match="halted"):
            await waiting
        assert sections == [Section.OUTCOME]
        assert not bench.emulator.pulses


@virtual
async def test_the_node_refuses_a_halted_train_that_it_had_never_heard_of():
    async with stimulator() as bench:
        node = bench.emulator
        await transmit(bench, Command(Op.RST, CENTRAL, node.device, 0, TICKET.pack(node.session, 3)))
        for number in (3, 4):
            await transmit(bench, train_from(bench, CENTRAL, number))
        assert [pulse.number for pulse in node.pulses] == [4]


@virtual
async def test_a_busy_or_paused_stimulator_refuses():
    async with stimulator() as bench:
        await bench.driver.deliver(LONG, 0.05)
        with pytest.raises(Refused, match="still running"):
            await bench.driver.deliver(ONE, 0.05)
        await bench.driver.stop()
        with pytest.raises(Refused, match="present state"):
            await bench.driver.deliver(ONE, 0.05)
        await asyncio.sleep(0.1)
        assert len(bench.emulator.pulses) == 1


@virtual
async def test_a_train_that_is_delayed_past_its_deadline_never_starts():
    async with stimulator() as bench:
        bench.emulator.link.faults = Faults(delay_ms=60)
        with pytest.raises(Refused, match="in time"):
            await bench.driver.deliver(ONE, 0.05)
        await asyncio.sleep(1)
        assert not bench.emulator.pulses


@virtual
async def test_trains_run_on_across_the_wrap_of_the_nodes_clock():
    async with rig("stimulator", connected=False) as bench:
        bench.emulator._booted_s -= 2**32 / 1e6 - 0.5
        await bench.connect()
        await bench.driver.start()
        for _ in range(40):
            await bench.driver.deliver(ONE, 0.05)
            await asyncio.sleep(0.02)
        assert bench.emulator.trains == 40


@pytest.mark.parametrize(("seed", "drift_ppm"), [(1, 0), (2, -10_000), (3, 10_000)])
@virtual
async def test_no_train_starts_twice_late_or_after_a_halt_under_heavy_loss(seed, drift_ppm):
    chance, asked, halts, tasks = random.Random(seed), {}, [], []
    heavy = Faults(loss=0.4, burst_every_s=1.3, burst_s=0.5, jitter_ms=8, stray_per_s=20)

    async def deliver(driver, width_us):
        within_s = chance.choice([0.005, 0.03, 0.2])
        entry = asked[width_us] = {"at_s": time.monotonic(), "by_s": time.monotonic() + within_s}
        try:
            await driver.deliver(
                Train(amplitude_ua=STEP_UA, width_us=width_us, pulses=3, rate_hz=200), within_s
            )
            entry["outcome"] = "delivered"
        except (Refused, NoAnswer) as error:
            entry["outcome"] = type(error).__name__

    async def halt(driver):
        called_s = time.monotonic()
        with suppress(NoAnswer):
            await driver.halt()
            halts.append((called_s, time.monotonic()))

    async with stimulator(seed=seed, faults={"drift_ppm": drift_ppm}) as bench:
        bench.emulator.link.faults = heavy
        # Each train has its own width, so that the electrode tells them apart.
        for width_us in range(1, 401):
            tasks.append(asyncio.create_task(deliver(bench.driver, width_us)))
            await asyncio.sleep(chance.uniform(0, 0.06))
            turn = chance.random()
            if turn < 0.1:
                tasks.append(asyncio.create_task(halt(bench.driver)))
                await asyncio.sleep(1e-5)
            elif turn < 0.12:
                bench.emulator.restart()
            elif turn < 0.14 or bench.sink.links_lost:
                await bench.connect()
                await bench.driver.start()
        await asyncio.gather(*tasks)

    pulses = bench.emulator.pulses
    starts = Counter(pulse.width_us for pulse in pulses if pulse.index == 0)
    assert max(starts.values()) == 1
    assert all(pulse.time_s <= asked[pulse.width_us]["by_s"] for pulse in pulses if pulse.index == 0)
    for called_s, confirmed_s in halts:
        assert not [p for p in pulses if asked[p.width_us]["at_s"] < called_s and p.time_s > confirmed_s]
    for width_us, entry in asked.items():
        assert starts[width_us] in {"delivered": [1], "Refused": [0], "NoAnswer": [0, 1]}[entry["outcome"]]
    outcomes = Counter(entry["outcome"] for entry in asked.values())
    assert min(outcomes["delivered"], outcomes["Refused"], outcomes["NoAnswer"], len(halts)) >= 10


@virtual
async def test_a_repeated_packet_never_fires_again_even_after_a_restart_or_a_new_pairing():
    async with stimulator() as bench:
        first = train_from(bench, CENTRAL, 1)
        for sequence in range(3):
            await transmit(bench, first._replace(sequence=sequence))
        for number in range(2, 72):
            await transmit(bench, train_from(bench, CENTRAL, number))
        await transmit(bench, first)
        for restart in (False, True):
            if restart:
                bench.emulator.restart()
            await bench.connect()
            await bench.driver.start()
            await transmit(bench, first)
        assert [pulse.number for pulse in bench.emulator.pulses] == list(range(1, 72))


@virtual
async def test_a_sensor_node_can_neither_pair_with_the_stimulator_nor_fire_it():
    sensor = protocol.device_id(protocol.NodeClass.SENSOR, 1)
    async with stimulator() as bench:
        session = bench.emulator.session
        await transmit(bench, Command(Op.ACC, sensor, bench.emulator.device, 1, ACCESS.pack(Access.PAIR, 5)))
        await transmit(bench, train_from(bench, sensor, 1))
        assert (bench.emulator.host, bench.emulator.session) == (CENTRAL, session)
        assert not bench.emulator.pulses


@virtual
async def test_a_train_with_a_wrong_crc_does_not_fire():
    async with stimulator() as bench:
        sound = train_from(bench, CENTRAL, 1)
        await transmit(bench, sound._replace(argument=sound.argument[:-1] + bytes([sound.argument[-1] ^ 1])))
        assert not bench.emulator.pulses
        await transmit(bench, sound)
        assert len(bench.emulator.pulses) == 1


@virtual
async def test_the_node_cuts_its_train_when_the_host_falls_silent():
    async with stimulator() as bench:
        await bench.driver.deliver(LONG, 0.05)
        await asyncio.sleep(3)
        bench.emulator.port.chip.in_reach, silent_s = (lambda: False), time.monotonic()
        await asyncio.sleep(4)
        assert 1.2 < bench.emulator.pulses[-1].time_s - silent_s <= 1.5
        assert len(bench.sink.links_lost) == 1
        with pytest.raises(NoAnswer):
            await bench.driver.halt()


@virtual
async def test_closing_the_driver_cuts_the_train():
    async with stimulator() as bench:
        await bench.driver.deliver(LONG, 0.05)
        await bench.close()
        await asyncio.sleep(0.5)
        assert len(bench.emulator.pulses) == 1


@virtual
async def test_low_impedance_stops_and_latches_until_it_is_measured_sound():
    async with stimulator({"low_impedance_ohm": 500}) as bench:
        await bench.driver.deliver(REWARD, 0.05)
        await asyncio.sleep(0.035)
        bench.emulator.impedance_ohm[1] = 40
        await asyncio.sleep(0.02)
        assert bench.sink.faults == ["low impedance: 40 Ω on channel 1"]
        rows = (await bench.act("impedance"))["channels"]
        assert [(row["label"], row["ohms"], row["verdict"]) for row in rows] == [
            ("ch1", 40, "short"),
            ("ch2", 5000, "good"),
        ]
        bench.emulator.impedance_ohm[1] = 5000
        await asyncio.sleep(1)
        with pytest.raises(Refused, match="low impedance"):
            await bench.driver.deliver(ONE, 0.05)
        assert (len(bench.emulator.pulses), len(bench.sink.faults)) == (5, 1)
        assert await bench.driver.impedances() == {1: 5000, 2: 5000}
        await bench.driver.deliver(ONE, 0.05)


@virtual
async def test_current_is_clipped_at_the_compliance_voltage():
    async with stimulator(options={"impedance_ohm": [24_000, 1000]}) as bench:
        await bench.driver.deliver(Train(amplitude_ua=1000, width_us=100), 0.05)
        assert bench.emulator.pulses[0].amplitude_ua == 500


@virtual
async def test_an_artefact_reaches_the_subjects_analyzer():
    recorder = rig("analyzer", {"channel_count": 1, "sample_rate_hz": 5000}, subject="rat", signals=["flat"])
    async with stimulator(subject="rat", options={"artefact_uv": 1500}) as bench, recorder as analyzer:
        await analyzer.driver.start()
        await asyncio.sleep(0.05)
        await bench.driver.deliver(REWARD, 0.05)
        await asyncio.sleep(0.4)
        assert np.count_nonzero(np.diff((analyzer.values("exg")[:, 0] > 500).astype(int)) == 1) == 30


@virtual
async def test_a_pulse_log_that_cannot_be_written_is_invalid(tmp_path):
    with pytest.raises(Invalid, match="pulse_log"):
        async with stimulator(options={"pulse_log": str(tmp_path / "no" / "log")}):
            pass
