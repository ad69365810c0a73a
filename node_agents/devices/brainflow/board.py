"""BrainFlow's blocking calls. Everything here runs in a thread."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from node_agents.devices.brainflow.address import Address, board_name
from node_agents.devices.brainflow.library import load_brainflow
from schemas.base import Json
from schemas.errors import NoAnswer, Problem, Refused, Unavailable, invalid, one_of

_BUFFER_S = 30
_SILENT = ("BOARD_NOT_READY", "SYNC_TIMEOUT", "UNABLE_TO_OPEN_PORT", "BOARD_WRITE", "INCOMMING_MSG")


class Board:
    def __init__(self) -> None:
        self._shim: Any = None
        self._library: Any = None
        #: BrainFlow's description of each preset's rows, with the rate that the board now has.
        self.presets: dict[int, Json] = {}

    def open(self, address: Address) -> None:
        library = self._library = load_brainflow()
        ids = {board_name(board.name): int(board) for board in library.BoardIds if board.name != "NO_BOARD"}
        for name in (address.board, address.layout_board):
            if name not in ids:
                raise invalid("address", name, f"the board {one_of(sorted(ids))}")
        parameters = library.BrainFlowInputParams()
        for key, value in address.parameters.items():
            setattr(parameters, key, ids[address.layout_board] if key == "master_board" else value)
        try:
            library.BoardShim.disable_board_logger()
        except OSError as error:
            raise Unavailable(f"BrainFlow's library cannot be loaded on this machine: {error}") from None
        with self._doing(f"open {address.board}"):
            layout = ids[address.layout_board]
            presets = library.BoardShim.get_board_presets(layout)
            self.presets = {preset: library.BoardShim.get_board_descr(layout, preset) for preset in presets}
            # BrainFlow keys a session by its parameters, and a second handle to one would end it when freed.
            shim = type("Session", (library.BoardShim,), {"__del__": lambda self: None})(
                ids[address.board], parameters
            )
            if shim.is_prepared():
                raise Refused(
                    "another device has this board open; make the addresses differ, as by other_info"
                )
            shim.prepare_session()
            self._shim = shim

    def configure(self, commands: tuple[str, ...]) -> None:
        for command in commands:
            with self._doing(f"send the command {command!r}"):
                self._shim.config_board(command)
        for preset, description in self.presets.items():
            # Not every board, and no older release, can be asked; its description then holds.
            with suppress(AttributeError, self._library.BrainFlowError):
                description["sampling_rate"] = int(self._shim.get_board_sampling_rate(preset))

    def start(self) -> None:
        with self._doing("start"):
            self._shim.start_stream(_BUFFER_S * max(each["sampling_rate"] for each in self.presets.values()))

    def stop(self) -> None:
        with self._doing("stop"):
            self._shim.stop_stream()

    def read(self) -> tuple[dict[int, NDArray[np.float64]], float]:
        """What each preset has gathered, shaped (rows, samples), and the monotonic time of reading."""
        with self._doing("read"):
            return {
                preset: self._shim.get_board_data(None, preset) for preset in self.presets
            }, time.monotonic()

    def close(self) -> None:
        shim, self._shim = self._shim, None
        if shim:
            with suppress(Problem), self._doing("release"):
                shim.release_session()

    @contextmanager
    def _doing(self, what: str) -> Iterator[None]:
        try:
            yield
        except self._library.BrainFlowError as error:
            kind = NoAnswer if any(word in str(error) for word in _SILENT) else Refused
            raise kind(f"BrainFlow could not {what}: {error}") from None
