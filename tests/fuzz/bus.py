"""Frames, and all that a gateway does with them. Inputs are plain msgpack, so that mutation sees inside."""

import asyncio
import contextlib
import json
import logging

import msgpack
import numpy as np

from biosignals.recording.entries import Owner, parse_entry
from biosignals.recording.reader import Recording
from broker.bus import Message
from gateway.core import Gateway
from gateway.devices.device import Device
from node_agents.devices.penn.stimulator.codec import OUTPUT
from schemas import topics
from schemas.devices import Description
from schemas.errors import Problem
from schemas.frames import GATEWAY, Command, Frame, FrameError, decode
from schemas.messages import DeviceBeat, Heartbeat
from schemas.recordings import RecordingSpec
from schemas.streams import Block, Gap
from schemas.study import parse_study
from tests.fuzz.mutation import in_msgpack
from tests.fuzz.targets import Target
from tests.support.blocks import block_of, payload_of, stream_of

EXG = stream_of(100, 2)
EVENTS = (
    {"type": "marker", "label": "go"},
    {"type": "overflow", "from_ns": 1, "streams": {"exg": [20, 30, 5, 6]}},
    {"type": "fault", "reason": "low impedance"},
    {"type": "arming", "armed": True},
    {"type": "firing", "rule": "on-grip", "id": 7, "cause": {"feature": "grip", "time_ns": 5}},
    {"type": "stimulation", "id": 7, "rule": "on-grip", "outcome": "delivered", "duration_s": 0.1},
)
STUDY = parse_study("""
device = [{ name = "it", kind = "wedaq", address = "bus", subject = "s01" }]
feature = [{ name = "grip", detector = "level", source = "it/exg", channel = 1 }]
""")


def frame_of(argument, number=1):
    return Frame(Command.DTX, "it", GATEWAY, number, argument).encode()


def frames(folder=None):
    """What an agent spools."""
    counts = np.arange(8).reshape(4, 2)
    blocks = [
        block_of(EXG, 0, counts),
        block_of(EXG, 10, counts, gap=Gap(6)),
        Block("rr", stream_of(0, dtype="float32"), 0, np.ones((2, 1)), time_ns=9, offsets_s=[0.0, 0.8]),
    ]
    return [
        *(payload_of(block, number) for number, block in enumerate(blocks)),
        *(frame_of({"epoch": "e1", "event": event}, number) for number, event in enumerate(EVENTS, 3)),
    ]


def listed(data):
    """The items of a msgpack list."""
    try:
        items = msgpack.unpackb(data)
    except (ValueError, TypeError, msgpack.UnpackException):
        return []
    return items if isinstance(items, list) else []


def take_frame(data, folder):
    try:
        entry = parse_entry(topics.device("it", "data"), data, 10**18, Owner())
    except FrameError:
        return
    assert decode(entry.frame.encode()).id == entry.frame.id
    assert all(isinstance(edge, int) for edge in entry.span_ns)
    if block := entry.block:
        low, high = block.positions_between(0, 2**62)
        assert 0 <= low <= high <= len(block)
        assert block.stream.physical(block.counts).shape == block.counts.shape
    json.dumps(entry.event, allow_nan=False)


def conversations(folder):
    status = {"battery_percent": 80, "contact": {"1": "good"}, "clocks": {"exg": {"true_rate_hz": 100.0}}}
    beat = DeviceBeat(
        epoch="e1", next=9, held=[(0, 9)], through_ns=5, status=status | {"gate": {"armed": False}}
    )
    heartbeat = Heartbeat(run="r1", clock="test", offset_error_ns=5, devices={"it": beat}).plain()
    spec = {"name": "it", "kind": "wedaq", "emulate": True, "subject": "s01"}
    sensor = Description(kind="wedaq", run="r1", state="active", streams={"exg": EXG}, spec=spec)
    output = Description(kind="penn-stimulator", run="r1", output=OUTPUT, follows_plans=True, subject="s02")
    spooled = [msgpack.unpackb(frame) for frame in frames()]
    for frame in spooled[:3]:
        del frame["argument"]["time_ns"]  # So they are timed on arrival, inside the recording.
    greetings = [
        [msgpack.unpackb(frame_of(argument)) for argument in (heartbeat, described.plain())]
        for described in (sensor, output)
    ]
    said = [*greetings, greetings[0] + spooled[:3], greetings[0] + spooled[3:6], greetings[1] + spooled[6:]]
    return [msgpack.packb(each) for each in said]


class Failures(logging.Handler):
    """What the gateway's tasks and threads log, having nobody to raise it to."""

    def __init__(self):
        super().__init__(logging.ERROR)
        self.errors = []

    def emit(self, record):
        self.errors += [record.exc_info[1]] if record.exc_info else []


def take_conversation(data, folder):
    """A heartbeat, a description, and then spooled frames, to a gateway that is recording."""
    logging.getLogger().addHandler(failures := Failures())
    try:
        asyncio.run(_converse(listed(data), folder))
    finally:
        logging.getLogger().removeHandler(failures)
    if failures.errors:
        raise failures.errors[0]


async def _converse(items, folder):
    order = [topics.station("one", "beat"), topics.device("it", "info"), *[topics.device("it", "data")] * 20]
    async with Gateway(folder, [], STUDY).running() as gateway:
        session = await gateway.recordings.start(RecordingSpec(name="test"))
        await asyncio.sleep(0.001)
        for topic, payload in zip(order, map(msgpack.packb, items), strict=False):
            with contextlib.suppress(FrameError, Problem):
                gateway.bus._route(topic)(Message(topic, payload, decode(payload), False))
            await asyncio.sleep(0)
        await gateway.recordings.recorder.flush()
        views = [
            each.view() for each in (*gateway.registry.devices.values(), *gateway.stations.live.values())
        ]
        json.dumps([views, await gateway.recordings.details(session)], allow_nan=False)
        for body in gateway.store.documents("device").values():
            Device.restored(body)
    # Whatever a peer says, the recording that it is in stays readable.
    Recording(session.file.path).integrity()


TARGETS = {
    "frame": Target(frames, take_frame, in_msgpack, short=1000),
    "gateway": Target(conversations, take_conversation, in_msgpack, short=40, needs_folder=True),
}
