"""The processes of the alternative: BrainFlow reads the boards, and LSL carries the samples to a consumer.

Each works on blocks, in buffers that it allocates once. `relay` is neither side: it shows the rig's floor.
"""

import gc
import json
import os
import socket
import sys
import threading
import time
import urllib.request
from pathlib import Path

import numpy as np
import pylsl
import serial
from brainflow.board_shim import BoardIds, BoardShim, BrainFlowInputParams

from tests.benchmarks.peers.helpers import say
from tests.benchmarks.peers.plan import CHANNELS, RATE_HZ, THRESHOLD_UV, address

_BUFFER_S = 30
_BLOCK = 4096
_RECORDER_POLL_S = 0.04
_SET_2000_HZ = "~3"


def call_shield(number, path, document=None):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    opener.open(f"http://{address(number)}{path}", document and json.dumps(document).encode()).close()


def answer_questions(answer):
    """From a thread, which also ends the process when the benchmark has gone."""

    def listen():
        for _ in sys.stdin:
            say(answer())
        os._exit(0)

    gc.freeze()
    threading.Thread(target=listen, daemon=True).start()
    say("ready")


def open_board(number, port, latency_us):
    params = BrainFlowInputParams()
    params.ip_address, params.ip_port = address(number), port
    board = BoardShim(BoardIds.CYTON_DAISY_WIFI_BOARD, params)
    board.prepare_session()
    board.config_board(_SET_2000_HZ)
    # BrainFlow has no setting for this, and always asks for 10 ms.
    call_shield(number, "/latency", {"latency": latency_us})
    return board


def bridge(first, count, first_port, latency_us, poll_ms):
    BoardShim.disable_board_logger()
    numbers = range(first, first + count)
    infos = [
        pylsl.StreamInfo(f"board-{n}", f"set-{first}", CHANNELS, RATE_HZ, "float32", str(n)) for n in numbers
    ]
    outlets = [pylsl.StreamOutlet(info, max_buffered=_BUFFER_S) for info in infos]
    boards = [open_board(n, first_port + n, latency_us) for n in numbers]
    for outlet in outlets:
        assert outlet.wait_for_consumers(60)
    for board in boards:
        board.start_stream(_BUFFER_S * RATE_HZ)
    block = np.empty((_BLOCK, CHANNELS), np.float32)
    answer_questions(lambda: None)
    due_s = time.monotonic()
    while True:
        for board, outlet in zip(boards, outlets, strict=True):
            rows = board.get_board_data(_BLOCK)
            if taken := rows.shape[1]:
                block[:taken] = rows[1 : CHANNELS + 1].T
                outlet.push_chunk(block[:taken])
        # On a steady beat, so that the work does not lengthen the period.
        now_s = time.monotonic()
        due_s = max(due_s + poll_ms / 1000, now_s)
        time.sleep(due_s - now_s)


def open_inlets(first, count):
    infos = sorted(
        pylsl.resolve_byprop("type", f"set-{first}", count, 60), key=lambda info: int(info.source_id())
    )
    assert len(infos) == count, f"LSL found {len(infos)} of {count} streams"
    inlets = [pylsl.StreamInlet(info, max_buflen=_BUFFER_S, as_numpy=True) for info in infos]
    for inlet in inlets:
        inlet.open_stream(60)
    return inlets


def record(first, count, folder):
    """Samples and their times, as they are: no container, checksum, compression or fsync."""
    inlets, block = open_inlets(first, count), np.empty((_BLOCK, CHANNELS), np.float32)
    files = [(Path(folder) / f"board-{first + n}.bin").open("wb") for n in range(count)]
    written = [0] * count
    answer_questions(lambda: written)
    while True:
        for n, inlet in enumerate(inlets):
            samples, times = inlet.pull_chunk(0.0, _BLOCK, block)
            if len(times):
                files[n].write(samples)
                files[n].write(times)
                written[n] += len(times)
        time.sleep(_RECORDER_POLL_S)


def trigger(number, path):
    """It blocks until a sample comes, so only BrainFlow is polled."""
    (inlet,), block = open_inlets(number, 1), np.empty((_BLOCK, CHANNELS), np.float32)
    port, was_above = serial.Serial(path, 115200), False
    answer_questions(lambda: None)
    while True:
        samples, times = inlet.pull_chunk(1.0, _BLOCK, block, min_samples=1)
        for value in samples[:, 0].tolist() if len(times) else ():
            if value > THRESHOLD_UV and not was_above:
                os.write(port.fileno(), b"\x01")
            was_above = value > THRESHOLD_UV


def relay(number, path, latency_us):
    port, size = serial.Serial(path, 115200), 33 * CHANNELS // 8
    threshold, was_above = THRESHOLD_UV * 24 * 2**23 / 4.5e6, False
    with socket.create_server(("127.0.0.1", 0)) as server:
        call_shield(
            number, "/tcp", {"ip": "127.0.0.1", "port": server.getsockname()[1], "latency": latency_us}
        )
        stream = server.accept()[0].makefile("rb")
    call_shield(number, "/command", {"command": _SET_2000_HZ})
    call_shield(number, "/stream/start")
    answer_questions(lambda: None)
    while sample := stream.read(size):
        above = int.from_bytes(sample[2:5], signed=True) > threshold
        if above and not was_above:
            os.write(port.fileno(), b"\x01")
        was_above = above


if __name__ == "__main__":
    part = {each.__name__: each for each in (bridge, record, trigger, relay)}[sys.argv[1]]
    part(*(int(word) if word.isdigit() else word for word in sys.argv[2:]))
