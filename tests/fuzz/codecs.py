"""What devices send. A stream decodes alike however it is split, and a message survives re-encoding."""

import contextlib

import numpy as np

from node_agents.devices.daisychain import codec as daisychain
from node_agents.devices.earbud import codec as earbud
from node_agents.devices.heart_rate import codec as heart_rate
from node_agents.devices.openbci import codec as openbci
from node_agents.devices.openbci.decoder import Decoder
from node_agents.devices.penn import protocol as penn
from node_agents.devices.penn.analyzer import codec as analyzer
from node_agents.devices.penn.analyzer.settings import AnalyzerSettings
from node_agents.devices.penn.frames import Framing
from node_agents.devices.penn.host.reassembly import Reassembly
from node_agents.devices.penn.sensor import codec as sensor
from node_agents.devices.penn.sensor.settings import SensorSettings
from node_agents.devices.penn.stimulator.codec import Order, Waveform
from node_agents.devices.polar import codec as polar
from node_agents.devices.wandmini import codec as wandmini
from tests.fuzz.targets import Target

FRAMINGS = [
    Framing("exg", 1000, *shape) for shape in ((3, "i12"), (1, "u8"), (3, "i16"), (12, "i24"), (6, "f32"))
]


def counts(samples, channels):
    return np.random.default_rng(0).integers(-100, 100, (samples, channels), np.int32)


def pieces(data, size):
    return [data[at : at + size] for at in range(0, len(data), size)]


def read(decode, data, refusal=ValueError):
    """None where the codec itself refuses it. A library's error of the same type is a fault."""
    try:
        return decode(data)
    except refusal as error:
        if "reshape" in str(error) or "buffer" in str(error):
            raise
        return None


def take_openbci(data, folder):
    for channels, options in ((8, {}), (16, {"stray_first": True}), (16, {"alternating": True})):
        results = []
        for size in (len(data) + 1, 31):
            decoder = Decoder(channels, len, **options)
            runs = [run for piece in pieces(data, size) if (run := decoder.feed(piece))]
            for run in runs:
                assert (
                    len(openbci.decode_aux(run.packets, channels)[0]) == len(run.counts) == len(run.counters)
                )
            results.append(b"".join(run.packets for run in runs))
        assert results[0] == results[1]


def take_daisychain(data, folder):
    daisychain.take_commands(bytearray(data))
    # The second stream is one that passes the checksums.
    shape = (len(data) * 8 // daisychain.BITS // 3 % 256, 3)
    sound = daisychain.encode(daisychain.Frame(1, 0, 1000, daisychain.unpack(data, *shape)))
    for stream in (data, sound + data):
        results = []
        for size in (len(stream) + 1, 7):
            decoder = daisychain.Decoder()
            fed = [decoder.feed(piece) for piece in pieces(stream, size)]
            results.append([daisychain.encode(frame) for frames, _ in fed for frame in frames])
        assert results[0] == results[1]
    assert results[0][0] == sound


def earbud_packets(folder):
    column = np.arange(earbud.SAMPLES, dtype=np.uint8)
    return [
        earbud.encode_samples(earbud.Samples(counts(earbud.SAMPLES, earbud.CHANNELS), column, column)),
        earbud.encode_result(earbud.Result(1, True, 20, 5000, 3)),
        earbud.Registers(0, 1, 0, 0, 0, 10, 10, 5, 50, 1, 30, 100).pack(),
        earbud.identity(),
    ]


def take_earbud(data, folder):
    if samples := read(earbud.decode_samples, data):
        assert earbud.encode_samples(samples) == data
    if result := read(earbud.decode_result, data):
        assert earbud.decode_result(earbud.encode_result(result)) == result
    if registers := read(earbud.Registers.unpack, data):
        assert registers.pack() == data and registers.rate_hz and registers.gains and registers.inputs


def take_heart_rate(data, folder):
    if measurement := read(heart_rate.decode, data):
        assert heart_rate.decode(heart_rate.encode(measurement)) == measurement


def polar_frames(folder):
    frames = (
        polar.Frame(polar.Measure.exg, 5, counts(4, 1)),
        polar.Frame(polar.Measure.accel, 5, counts(2, 3)),
    )
    return [*map(polar.encode, frames), polar.start_request(polar.Measure.exg, {polar.RATE: 130})]


def take_polar(data, folder):
    polar.requested_settings(data)
    assert all(map(polar.status_words, data[:4]))
    if frame := read(polar.decode, data):
        assert frame.counts.shape[1] == (3 if frame.measure else 1) and len(frame.counts)


def wandmini_frames(folder):
    good = np.array([True, False, True])
    samples = wandmini.encode_samples(counts(3, wandmini.INPUTS), counts(3, 3), good)
    return [b"".join(samples), wandmini.encode_register(wandmini.RANGE_REGISTER, 1)]


def take_wandmini(data, folder):
    frames = pieces(data, wandmini.FRAME_BYTES)
    for frame in frames:
        assert (
            wandmini.is_empty(frame) + wandmini.is_sample(frame) + bool(wandmini.register_reply(frame)) <= 1
        )
    samples = list(filter(wandmini.is_sample, frames))
    assert sum(run.lost + len(run.exg) for run in wandmini.decode(samples)) == len(samples)


def penn_messages(folder):
    messages = (
        penn.Command(penn.Op.CFG, 4, 5, 1, penn.seal(penn.Section.READ)),
        penn.Reply(penn.Op.WKP, 5, 1, penn.NodeState.ACTIVE, penn.Flag.DONE),
        penn.Data(5, 4, 1, 0, 7, True, bytes(6)),
        penn.DataAck(5, 1, 0, 7, True),
        penn.Status(1, 2, 3, 1, 0, 0, 0, (1, 2)),
        Order(1, 2, 3, Waveform(1, False, 6, 6, 200, 200, 0, 30, 10_000)),
    )
    words = [analyzer.encode(AnalyzerSettings()), sensor.encode(SensorSettings())]
    return [*(message.encode() for message in messages), *words]


def take_penn(data, folder):
    for decode in (penn.decode, penn.Status.decode, Order.decode):
        if message := read(decode, data, penn.Malformed):
            assert decode(message.encode()) == message
    if settings := read(analyzer.decode, data, penn.Malformed):
        assert analyzer.stream(settings).channels and analyzer.framing(settings).air_share > 0
    if settings := read(sensor.decode, data, penn.Malformed):
        assert len(sensor.streams(settings)) == len(sensor.framings(settings))


def penn_streams(folder):
    """The framing's number, then each packet after its length."""
    streams = []
    for choice, framing in enumerate(FRAMINGS):
        parts = framing.encode(counts(3 * framing.samples, framing.channels))
        packets = [penn.Data(5, 4, 1, 0, number, True, part).encode() for number, part in enumerate(parts)]
        streams.append(bytes([choice]) + b"".join(bytes([len(packet)]) + packet for packet in packets))
    return streams


def take_penn_stream(data, folder):
    framing = FRAMINGS[sum(data[:1]) % len(FRAMINGS)]
    reassembly, rest = Reassembly(framing), data[1:]
    while rest:
        payload, rest = rest[1 : 1 + rest[0]], rest[1 + rest[0] :]
        with contextlib.suppress(penn.Malformed):
            if isinstance(packet := penn.decode(payload), penn.Data):
                reassembly.add(packet)
    for lost, frames in reassembly.take():
        samples = len(frames) / framing.frame_bytes * framing.samples
        assert lost >= 0 and framing.decode(frames).shape == (samples, framing.channels)


TARGETS = {
    "openbci": Target(lambda _: [openbci.encode(counts(6, n), 0).tobytes() for n in (8, 16)], take_openbci),
    "daisychain": Target(
        lambda _: [
            daisychain.encode(daisychain.Frame(1, 5, 1000, counts(4, 3))) * 2,
            daisychain.encode_command(daisychain.START, 1),
        ],
        take_daisychain,
    ),
    "earbud": Target(earbud_packets, take_earbud),
    "heart-rate": Target(
        lambda _: [heart_rate.encode(heart_rate.Measurement(bpm, True, 5, (800,))) for bpm in (70, 300)],
        take_heart_rate,
    ),
    "polar": Target(polar_frames, take_polar),
    "wandmini": Target(wandmini_frames, take_wandmini),
    "penn": Target(penn_messages, take_penn),
    "penn-stream": Target(penn_streams, take_penn_stream),
}
