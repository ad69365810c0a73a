"""Run in a private network namespace: BrainFlow reads both emulators on port 80, and all is saved."""

import asyncio
import sys
import time

import numpy as np
from brainflow.board_shim import BoardIds, BoardShim, BrainFlowInputParams

from node_agents.emulation.base import Setup
from node_agents.kinds import load_kind


def read(board_id, host, port):
    params = BrainFlowInputParams()
    params.ip_address, params.ip_port = host, port
    board = BoardShim(board_id, params)
    board.prepare_session()
    board.config_board("x2030110X")
    board.start_stream()
    while board.get_board_data_count() < 300:
        time.sleep(0.01)
    board.stop_stream()
    data = board.get_board_data()
    board.release_session()
    return data[[0, *BoardShim.get_eeg_channels(board_id)]].T


async def compare(kind, board_id, host, port):
    emulator, taken = load_kind(kind).emulator(Setup(kind, host=host, port=80)), []
    emulator.tap = lambda stream, counts: stream == "exg" and taken.append(counts)
    async with emulator.serving():
        rows = await asyncio.to_thread(read, board_id, host, port)
    np.savez(f"{sys.argv[1]}/{kind}.npz", read=rows, taken=np.concatenate(taken))


async def main():
    await asyncio.gather(
        compare("cyton", BoardIds.CYTON_WIFI_BOARD, "127.0.0.1", 7001),
        compare("wedaq", BoardIds.CYTON_DAISY_WIFI_BOARD, "127.0.0.2", 7002),
    )


asyncio.run(main())
