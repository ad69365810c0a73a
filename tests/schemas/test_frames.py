import contextlib

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from schemas.frames import Command, Frame, FrameError, decode
from schemas.ranges import Ranges
from schemas.streams import Gap, parse_block
from tests.support.blocks import block_of, stream_of

scalars = (
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**63 - 1)
    | st.text(max_size=8)
    | st.floats(allow_nan=False)
)
values = st.recursive(
    scalars,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=4), inner, max_size=3),
    max_leaves=6,
)
frames = st.builds(
    Frame,
    st.sampled_from(Command),
    st.text(max_size=8),
    st.text(max_size=8),
    st.integers(0, 2**62 - 1),
    st.dictionaries(st.text(max_size=8), values, max_size=4),
    st.binary(max_size=32),
    st.booleans(),
)


@given(frames)
def test_a_frame_survives_the_codec(frame):
    assert decode(frame.encode()) == frame


@given(frames, st.data())
def test_a_cut_frame_is_an_error(frame, data):
    payload = frame.encode()
    with pytest.raises(FrameError):
        decode(payload[: data.draw(st.integers(0, len(payload) - 1))])


def test_a_frame_is_header_argument_and_data():
    frame = Frame(Command.CFG, "a", "b", 7, {"x": 1}, b"\x01", issued_ns=5, deadline_ns=9)
    header = {"version": 1, "command": "CFG", "ack": False, "host": "a", "client": "b", "id": 7}
    assert msgpack.unpackb(frame.encode()) == {
        "header": header | {"issued_ns": 5, "deadline_ns": 9},
        "argument": {"x": 1},
        "data": b"\x01",
    }


def test_commands_are_in_the_papers_order_of_priority():
    assert sorted(Command, key=lambda each: each.priority) == ["RST", "STD", "WKP", "CFG", "ACC", "DTX"]


@pytest.mark.parametrize(
    ("change", "said"), [({"version": 2}, "version 2"), ({"command": "GO"}, "'GO'"), ({"id": -1}, "id")]
)
def test_a_wrong_header_is_named(change, said):
    parts = msgpack.unpackb(Frame(Command.RST, "a", "b", 1).encode())
    parts["header"] |= change
    with pytest.raises(FrameError, match=said):
        decode(msgpack.packb(parts))


def test_a_block_keeps_its_counts_scale_and_64_bit_index():
    block = block_of(
        stream_of(channels=2, scale=0.25), 0, [[-(2**23), 2**23 - 1], [-1, 1]], gap=Gap(3, "agent", True)
    )
    block.index = 2**40 + 5
    read = parse_block(msgpack.unpackb(msgpack.packb(block.argument())), block.data(), 0)
    assert (read.index, read.gap, read.stream) == (block.index, block.gap, block.stream)
    np.testing.assert_array_equal(read.stream.physical(read.counts), block.counts / 4)


@given(st.data())
def test_any_value_in_a_block_is_read_or_refused(data):
    block = block_of(stream_of(channels=2), 10, [[1, 2]], gap=Gap(1))
    argument = block.argument()
    argument[data.draw(st.sampled_from(sorted(argument)))] = data.draw(values | st.floats())
    with contextlib.suppress(FrameError):
        read = parse_block(argument, block.data(), 10**9)
        assert read.reach_ns <= read.last_ns
        assert read.counts.tobytes() == block.data()


@given(st.lists(st.tuples(st.booleans(), st.integers(0, 30), st.integers(0, 30)), max_size=20))
def test_ranges_behave_as_a_set(steps):
    ranges, model = Ranges(), set()
    for adding, start, end in steps:
        span = set(range(start, end))
        assert {at for low, high in ranges.holes(start, end) for at in range(low, high)} == span - model
        if adding:
            assert ranges.add(start, end) == len(span - model)
            model |= span
        else:
            ranges.remove(start, end)
            model -= span
        assert {at for at in range(31) if at in ranges} == model
        assert ranges.count == len(model)
        assert len(list(ranges)) == sum(at - 1 not in model for at in model)
