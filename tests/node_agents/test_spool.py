"""The spool, and the resend logic between it and the gateway's books, over a link that does its worst."""

import errno
import tempfile
from io import FileIO
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from biosignals.recording.entries import Owner, parse_entry
from biosignals.recording.ledger import Ledger
from gateway.devices.delivery import Delivery
from node_agents.clock import StationClock
from node_agents.outbox import Outbox
from node_agents.spool import Spool
from schemas.errors import Invalid
from schemas.messages import Receipt
from tests.support.blocks import SECOND, block_of, stream_of

STREAM = stream_of(100)


class World:
    """`wire` holds what was published and has not arrived; `queue` what has arrived and is not on disk."""

    def __init__(self, folder, limit_bytes=1 << 20):
        self.folder, self.limit_bytes = folder, limit_bytes
        self.wire, self.queue, self.stored, self.ledger, self.index = [], [], [], Ledger(SECOND), 0
        self.restart_agent()
        self.restart_gateway()

    def publish(self, topic, payload, **_):
        self.wire.append((topic, payload))
        return True

    def restart_agent(self):
        if hasattr(self, "spool"):
            self.spool._close_file()  # As a kill leaves it.
        self.spool = Spool(self.folder, self.limit_bytes, "clock")
        self.outbox = Outbox("it", self.spool, self, StationClock(name="test"))
        assert self.spool.ends.get("exg", [0])[0] == self.index

    def restart_gateway(self):
        self.delivery, self.queue = Delivery(self.spool.epoch), []

    def sample(self):
        self.outbox.block(block_of(STREAM, self.index, np.arange(self.index, self.index + 5), SECOND))
        self.index += 5

    def arrive(self, at=0, again=False):
        if self.wire:
            topic, payload = self.wire[at % len(self.wire)] if again else self.wire.pop(at % len(self.wire))
            entry = parse_entry(topic, payload, 0, Owner("it"))
            if self.delivery.take(entry.frame.id):
                self.queue.append(entry)

    def sync(self, works=True):
        for entry in self.queue:
            if works and not self.ledger.has(entry):
                self.ledger.add(entry)
                self.stored += entry.block.counts[:, 0].tolist() if entry.block else []
            self.delivery.settle(entry.frame.id, works)
        self.queue = []

    def heartbeat(self):
        return list(self.outbox.accept(Receipt(**self.delivery.receipt(self.spool.held, self.spool.next))))

    def heal(self):
        for _ in range(3):
            while self.wire:
                self.arrive()
            self.sync()
            self.heartbeat()
        assert self.spool.held == []
        self.spool.close()


STEPS = {
    "sample": lambda world, at: [world.sample() for _ in range(at % 4 + 1)],
    "arrive": lambda world, at: world.arrive(at),
    "duplicate": lambda world, at: world.arrive(at, again=True),
    "lose": lambda world, at: world.wire and world.wire.pop(at % len(world.wire)),
    "sync": lambda world, at: world.sync(),
    "disk full": lambda world, at: world.sync(works=False),
    "heartbeat": lambda world, at: world.heartbeat(),
    "kill gateway": lambda world, at: world.restart_gateway(),
    "kill agent": lambda world, at: world.index and world.restart_agent(),
}
steps = st.lists(st.tuples(st.sampled_from(sorted(STEPS)), st.integers(0, 50)), min_size=10, max_size=60)


@settings(max_examples=150)
@given(steps)
def test_every_spooled_sample_is_stored_exactly_once(steps):
    with tempfile.TemporaryDirectory() as folder:
        world = World(Path(folder))
        for name, at in steps:
            STEPS[name](world, at)
        world.heal()
        assert sorted(world.stored) == list(range(world.index))


def test_a_full_spool_stays_bounded_and_says_which_span_it_gave_up(tmp_path):
    world = World(tmp_path, limit_bytes=20_000)
    for number in range(500):
        world.sample()
        if number < 10:
            world.arrive()
        assert sum(path.stat().st_size for path in tmp_path.iterdir()) <= 20_000
    world.wire.clear()
    world.heal()
    report = world.ledger.report()["streams"]["it/exg"]
    [gap] = report["gaps"]
    assert (gap["start"], gap["place"], gap["time_s"]) == (50, "spool", 0.5)
    assert sorted(world.stored) == [*range(50), *range(gap["end"], 2500)]


class FullDisk(FileIO):
    def write(self, data):
        raise OSError(errno.ENOSPC, "No space left on device")


def while_the_disk_is_full(world, monkeypatch, frames):
    with monkeypatch.context() as patch:
        world.spool._close_file()
        patch.setattr("node_agents.spool.FileIO", FullDisk)
        for _ in range(frames):
            world.sample()
        assert world.spool.error == "No space left on device"
    world.wire.clear()


def test_frames_that_a_full_disk_refuses_wait_in_memory(tmp_path, monkeypatch):
    world = World(tmp_path)
    for _ in range(2):
        world.sample()
        while_the_disk_is_full(world, monkeypatch, 400)
    world.sample()
    world.heal()
    assert sorted(world.stored) == list(range(world.index))
    assert world.spool.size < 200


def test_that_memory_is_bounded_and_what_it_cannot_hold_is_a_gap(tmp_path, monkeypatch):
    monkeypatch.setattr("node_agents.spool._MEMORY_BYTES", 20_000)
    world = World(tmp_path)
    while_the_disk_is_full(world, monkeypatch, 400)
    assert 15_000 < world.spool.size <= 20_000
    world.sample()
    world.heal()
    [gap] = world.ledger.report()["streams"]["it/exg"]["gaps"]
    assert sorted(world.stored) == [*range(gap["start"]), *range(gap["end"], world.index)]


def test_a_cut_record_costs_only_itself(tmp_path):
    world = World(tmp_path)
    for _ in range(5):
        world.sample()
    world.wire.clear()
    [path] = tmp_path.iterdir()
    path.write_bytes(path.read_bytes()[:-3])
    world.index -= 5
    world.restart_agent()
    world.heal()
    assert world.stored == list(range(20))


def test_what_is_safe_leaves_the_disk_and_the_numbering_stays(tmp_path):
    world = World(tmp_path)
    for _ in range(50):
        world.sample()
    epoch, next_id = world.spool.epoch, world.spool.next
    world.heal()
    assert sum(path.stat().st_size for path in tmp_path.iterdir()) < 200
    world.restart_agent()
    assert (world.spool.epoch, world.spool.held) == (epoch, [])
    assert world.spool.next >= next_id


def test_a_newer_format_is_refused(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("node_agents.spool.FORMAT_VERSION", 9)
        world = World(tmp_path)
        world.sample()
        world.spool.close()
    with pytest.raises(Invalid, match="format 9"):
        Spool(tmp_path, 1 << 20, "clock")
