"""Blocks and frames made by hand."""

import numpy as np

from biosignals.recording.entries import Owner, parse_entry
from schemas import topics
from schemas.frames import GATEWAY, Command, Frame
from schemas.streams import Block, Channel, Stream

SECOND = 1_000_000_000


def stream_of(rate_hz=100, channels=1, scale=1.0, dtype="int32"):
    labels = (f"ch{number + 1}" for number in range(channels))
    return Stream(
        rate_hz=rate_hz, channels=[Channel(label=label, scale=scale) for label in labels], dtype=dtype
    )


def block_of(stream, index, counts, start_ns=0, name="exg", **fields):
    """Timed as if sample 0 was taken at `start_ns`, and each arrived at once."""
    counts = np.asarray(counts).reshape(len(counts), -1)
    time_ns = start_ns + round(index * SECOND / stream.rate_hz)
    block = Block(name, stream, index, counts, time_ns=time_ns, true_rate_hz=stream.rate_hz, clock="test")
    block.arrived_index, block.arrived_ns = block.end - 1, block.last_ns
    for key, value in fields.items():
        setattr(block, key, value)
    return block


def payload_of(block, frame_id, device="it", epoch="e1"):
    return Frame(
        Command.DTX, device, GATEWAY, frame_id, {**block.argument(), "epoch": epoch}, block.data()
    ).encode()


def entry_of(block, frame_id, device="it", epoch="e1", leaf="data", subject=""):
    payload = payload_of(block, frame_id, device, epoch)
    return parse_entry(topics.device(device, leaf), payload, block.last_ns, Owner(device, subject))
