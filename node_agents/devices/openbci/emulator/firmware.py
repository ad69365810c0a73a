"""How the board's firmware answers commands. No I/O."""

import re
from collections.abc import Callable
from dataclasses import replace

from node_agents.devices.openbci import commands
from node_agents.devices.openbci.codec import CHIP_CHANNELS
from node_agents.devices.openbci.commands import BOARD_MODES, CHANNEL_LETTERS, DEFAULTS, RATES_HZ, Amplifier
from node_agents.devices.openbci.emulator.options import Options

_COMMAND = re.compile(r"x[^X]{0,7}.?|z[^Z]{0,3}.?|[~/`].?|.", re.DOTALL)
_LENGTHS = {"x": 9, "z": 5, "~": 2, "/": 2, "`": 2}
_OFF, _ON = "12345678qwertyui", "!@#$%^&*QWERTYUI"
_TEST_SIGNALS = {letter: name for name, letter in commands.TEST_SIGNALS.items()}
_LEAD_OFFS = {digits: name for name, digits in commands.LEAD_OFFS.items()}
_SD_SECONDS = dict(commands.SD_LOGS.values())


def split_commands(text: str) -> list[str]:
    return _COMMAND.findall(text)


def is_unfinished(command: str) -> bool:
    ended = command[0] in "xz" and command.endswith(command[0].upper())
    return len(command) < _LENGTHS.get(command[0], 1) and not ended


class Firmware:
    """`restart` is called whenever the converters start, stop or change: the counter is then back at 0."""

    def __init__(self, kind: str, options: Options, restart: Callable[[], None]) -> None:
        self.is_wedaq = kind == "wedaq"
        self.fitted_channels = options.channel_count(kind)
        self._defaults = DEFAULTS[kind]
        self._options = options
        self._restart = restart
        #: Every command that it was given.
        self.history: list[str] = []
        #: The samples in each file on the SD card.
        self.sd_files: list[int] = []
        self.amplifiers: list[Amplifier] = []
        self.test_signal: str | None = None
        self.boot()

    def boot(self) -> None:
        self.streaming = self.time_stamps = self.dark = self.unchained = False
        self.rate_hz = 500 if self.is_wedaq else 250
        self.mode = "default"
        self.marker = 0
        self._sd_room = 0
        self._reset_converters()
        self._alternates = True

    @property
    def polling(self) -> bool:
        return not (self.dark or self.unchained)

    @property
    def tone_hz(self) -> float:
        """Of the lead-off current; 0 where it is steady."""
        if self.is_wedaq:
            return self.rate_hz / 4
        return commands.CYTON_TONE_HZ if self._alternates else 0.0

    def log(self, samples: int) -> None:
        if written := min(samples, self._sd_room):
            self.sd_files[-1] += written
            self._sd_room -= written

    def execute(self, command: str) -> str | None:
        """Run one command, and return its reply."""
        self.history.append(command)
        before = (self.streaming, self.rate_hz, self.amplifiers)
        for letter in command:  # The SD handler sees every byte, even inside another command.
            self._to_sd_card(letter)
        reply = self._long(command) if command[0] in _LENGTHS else self._short(command)
        # Each command that touches the converters builds a new list.
        if (self.streaming, self.rate_hz) != before[:2] or self.amplifiers is not before[2] or command == "b":
            self._restart()
        return reply

    def _long(self, command: str) -> str | None:
        letter, rest = command[0], command[1:]
        if len(command) < _LENGTHS[letter]:
            return "Failure: too few chars"
        if letter == "~":
            return self._set_rate(rest)
        if letter == "`":
            self.marker = ord(rest) % 256
            return "Marker recieved"
        if letter == "/":
            if rest not in "01234/":
                return "Failure: invalid board mode value"
            self.mode = self.mode if rest == "/" else BOARD_MODES[int(rest)]
            return f"Success: {self.mode}"
        if rest[-1] != letter.upper():
            return f"Failure: Err: {len(command)}th char not {letter.upper()}"
        try:
            return self._set_channel(letter, CHANNEL_LETTERS.index(rest[0]), rest[1:-1])
        except (ValueError, LookupError):
            return "Failure: Err: value out of bounds"

    def _set_channel(self, letter: str, position: int, digits: str) -> str:
        amplifiers = list(self.amplifiers)
        if letter == "z":
            amplifiers[position] = replace(amplifiers[position], lead_off=_LEAD_OFFS[digits])
        else:
            amplifiers[position] = amplifiers[position].with_digits(digits)
            first = position - position % CHIP_CHANNELS
            for other in range(first, first + CHIP_CHANNELS):
                amplifiers[other] = replace(amplifiers[other], srb1=amplifiers[position].srb1)
        self.amplifiers = amplifiers
        return f"Success: {'Lead off' if letter == 'z' else 'Channel'} set for {position + 1}"

    def _set_rate(self, code: str) -> str:
        if code == "~":
            return f"Success: Sample rate is {self.rate_hz}Hz"
        if code not in "0123456":
            return "Failure: sample value out of bounds"
        if not self._options.ignores_rate:
            self.rate_hz, self._alternates = RATES_HZ[int(code)], False
            self._reset_converters()
        return f"Success: Sample rate is {RATES_HZ[int(code)]}Hz"

    def _short(self, letter: str) -> str | None:
        if letter in "bs":
            self.streaming = letter == "b"
            if self.streaming and self._options.dongle:
                self.rate_hz = commands.DONGLE_RATE_HZ
            return None if self._options.dongle else f"Stream {'started' if self.streaming else 'stopped'}"
        if self.is_wedaq and letter in "OoPg":
            self.dark = letter == "o" if letter in "Oo" else self.dark
            self.unchained = letter == "P" if letter in "Pg" else self.unchained
            return ""
        if letter in _OFF + _ON:
            chosen = (_OFF + _ON).index(letter) % len(_OFF)
            self.amplifiers = [
                replace(amplifier, enabled=letter in _ON) if position == chosen else amplifier
                for position, amplifier in enumerate(self.amplifiers)
            ]
            return None
        if letter in "cC":
            return self._set_channel_count(letter)
        if letter == "v":
            self.boot()
            return f"OpenBCI V3 8-16 channel\nOn Board ADS1299 Device ID: 0x3E\nFirmware: {self._version}\n"
        if letter in "DV":
            return self._defaults.digits if letter == "D" else self._version
        reply = self._answered_when_idle(letter)
        return None if self.streaming else reply

    def _answered_when_idle(self, letter: str) -> str | None:
        if letter == "d":
            self.amplifiers = [self._defaults] * len(self.amplifiers)
            return "updating channel settings to default"
        if letter == "0" or letter in _TEST_SIGNALS:
            self.test_signal = _TEST_SIGNALS.get(letter, self.test_signal)
            self.amplifiers = commands.under_test(self.amplifiers, "shorted" if letter == "0" else "test")
            return "Success: Configured internal test signal."
        if letter in "<>":
            self.time_stamps = letter == "<"
            return f"Time stamp {'ON' if self.time_stamps else 'OFF'}"
        return None

    def _set_channel_count(self, letter: str) -> str:
        count = CHIP_CHANNELS if letter == "c" else self.fitted_channels
        if count != len(self.amplifiers):
            self.amplifiers = (self.amplifiers + [self._defaults] * CHIP_CHANNELS)[:count]
        return "no daisy to attach!8" if letter == "C" and count == CHIP_CHANNELS else str(count)

    def _to_sd_card(self, letter: str) -> None:
        if letter in _SD_SECONDS and not self._sd_room:
            self.sd_files.append(0)
            self._sd_room = _SD_SECONDS[letter] * self.rate_hz
        elif letter == "j":
            self._sd_room = 0
            self.streaming = self.streaming and self.is_wedaq

    def _reset_converters(self) -> None:
        self.amplifiers = [self._defaults] * self.fitted_channels
        self.test_signal = None

    @property
    def _version(self) -> str:
        return "v3.1.2" if self.is_wedaq else "v3.1.5"
