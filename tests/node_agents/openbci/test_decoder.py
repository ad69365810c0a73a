import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from node_agents.devices.openbci import codec
from node_agents.devices.openbci.decoder import Decoder

A = bytes.fromhex("a0 00 000001 ffffff 7fffff 800000 000000 0003e8 fffc18 00117a 0010 e0c0 1f40 c0")
B = bytes.fromhex("a0 00 000064 0000c8 00012c 000190 ffff9c ffff38 fffed4 fffe70 0010 e0c0 1f40 c0")
A_COUNTS = [1, -1, 8388607, -8388608, 0, 1000, -1000, 4474]
B_COUNTS = [100, 200, 300, 400, -100, -200, -300, -400]
LOW, HIGH = list(range(1, 9)), list(range(9, 17))


def packet(counter, counts):
    return codec.encode(np.array([counts]), counter).tobytes()


def decode(pieces, channels=16, **options):
    garbage = []
    decoder = Decoder(channels, garbage.append, **options)
    blocks = [block for piece in pieces if (block := decoder.feed(piece))]
    rows = [row for block in blocks for row in block.counts.tolist()]
    return [counter for block in blocks for counter in block.counters.tolist()], rows, len(garbage)


def test_published_vectors():
    assert decode([A], 8) == ([0], [A_COUNTS], 0)
    assert decode([A + B]) == ([0], [A_COUNTS + B_COUNTS], 0)
    microvolts = [0.022352, -0.022352, 187500.0, -187500.022352, 0, 22.351744, -22.351744, 100.001705]
    assert np.array(A_COUNTS) * codec.microvolts_per_count(24) == pytest.approx(microvolts, abs=1e-6)
    assert codec.microvolts_per_count(1) == pytest.approx(0.536442, abs=1e-6)
    words, stops = codec.decode_aux(A + B, 16)
    assert (words[0] * codec.G_PER_COUNT).tolist() == [0.002, -1.0, 1.0] and stops.tolist() == [0xC0]
    assert codec.encode(np.array([A_COUNTS + B_COUNTS]), 0, words).tobytes() == A + B
    assert codec.decode_aux(A[:26] + bytes.fromhex("0041 0000 0000 c1"), 8)[0].tolist() == [[65, 0, 0]]
    assert decode([packet(counter, LOW) for counter in (0, 0, 1, 2, 3, 3)])[0] == [0, 3]


@pytest.mark.parametrize("survivor", [LOW, HIGH])
def test_t5_halves_never_swap(survivor):
    halves = [packet(0, LOW), packet(0, HIGH), packet(1, survivor), packet(2, LOW), packet(2, HIGH)]
    assert decode(halves) == decode([b"".join(halves)]) == ([0, 2], [LOW + HIGH] * 2, 0)


@pytest.mark.parametrize("channels", [8, 16])
@pytest.mark.parametrize("stray", [b"", codec.BLANK, packet(0, B_COUNTS), packet(77, B_COUNTS)])
def test_the_stray_packet_at_a_start_is_dropped_and_sample_0_is_kept(channels, stray):
    counts = np.arange(3 * channels).reshape(3, channels)
    pieces = [stray, *(row.tobytes() for row in codec.encode(counts, 0))]
    assert decode(pieces, channels, stray_first=True) == ([0, 1, 2], counts.tolist(), 0)


def test_the_dongle_pairs_an_odd_counter_with_the_next():
    counters = (0, 1, 2, 3, 5, 6, 8, 255, 0)
    pieces = [packet(counter, LOW if counter % 2 else HIGH) for counter in counters]
    assert decode(pieces, alternating=True) == ([0, 2, 127], [LOW + HIGH] * 3, 0)


def test_stray_bytes_between_packets_cost_no_sample_and_no_wait():
    pieces = [packet(0, LOW), b"\xa0\x01\xa0", packet(1, LOW), b"\x07", packet(2, LOW)]
    assert decode(pieces, 8) == ([0, 1, 2], [LOW] * 3, 2)


def test_steady_counts_that_look_like_packets_are_not_locked_on_to():
    lookalike = [0xC0, -0x5F_8000, *LOW[2:]]  # ... c0 a0 80 ...
    stream = b"".join(packet(counter, lookalike) for counter in range(10, 20))
    assert decode([stream[3:]], 8) == (list(range(11, 20)), [lookalike] * 9, 1)


@settings(max_examples=150)
@given(st.integers(0, 2**32), st.sampled_from([8, 16]), st.booleans(), st.booleans())
def test_any_split_of_damaged_bytes_gives_the_same_result(seed, channels, stray_first, alternating):
    random = np.random.default_rng(seed)
    awkward = np.array([0xA0, 0xC0, 0, 1], np.uint8)
    packets = codec.encode(np.zeros((40, channels)), 0 if seed % 2 else 240)
    packets[:, 2:32] = random.choice(awkward, (len(packets), 30))
    data = bytearray(packets[random.random(len(packets)) > 0.1].tobytes())
    for _ in range(random.integers(6)):
        at = random.integers(len(data))
        data[at : at + random.integers(40)] = random.choice(awkward, random.integers(40)).tobytes()
    data = bytes(data)
    cuts = [0, *sorted(random.integers(len(data), size=random.integers(1, 200))), len(data)]
    pieces = [data[cuts[at] : cuts[at + 1]] for at in range(len(cuts) - 1)]
    options = {"stray_first": stray_first, "alternating": alternating}
    assert decode(pieces, channels, **options) == decode([data], channels, **options)
