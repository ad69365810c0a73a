"""The board's ASCII commands, and the state that they set. The driver and the emulator share this."""

from dataclasses import dataclass, replace

RATES_HZ = (16000, 8000, 4000, 2000, 1000, 500, 250)
GAINS = (1, 2, 4, 6, 8, 12, 24)
INPUTS = (
    "normal", "shorted", "bias-measure", "supply", "temperature", "test", "bias-drive-p", "bias-drive-n",
)  # fmt: skip
CHANNEL_LETTERS = "12345678QWERTYUI"
LEAD_OFFS = {"off": "00", "p": "10", "n": "01", "both": "11"}
TEST_SIGNALS = {"slow": "-", "fast": "=", "slow-double": "[", "fast-double": "]", "dc": "p"}
BOARD_MODES = ("default", "debug", "analog", "digital", "marker")
#: The command that opens a file on the SD card, and the seconds that the file holds.
SD_LOGS = {
    "14s": ("a", 14),
    "5min": ("A", 300),
    "15min": ("S", 900),
    "30min": ("F", 1800),
    "1h": ("G", 3600),
    "2h": ("H", 7200),
    "4h": ("J", 14400),
    "12h": ("K", 43200),
    "24h": ("L", 86400),
}
LEAD_OFF_AMPERES = 6e-9
SERIES_OHMS = 2200.0
CYTON_TONE_HZ = 31.25
DONGLE_RATE_HZ = 250


@dataclass(frozen=True)
class Amplifier:
    """One channel of an ADS1299. `srb1` is one switch for a chip's eight channels."""

    enabled: bool = True
    gain: int = 24
    input: str = "normal"
    bias: bool = True
    srb2: bool = True
    srb1: bool = False
    lead_off: str = "off"

    @property
    def digits(self) -> str:
        """As in the `x` command, and the reply to `D`."""
        fields = (not self.enabled, GAINS.index(self.gain), INPUTS.index(self.input))
        return "".join(str(int(field)) for field in (*fields, self.bias, self.srb2, self.srb1))

    def with_digits(self, digits: str) -> "Amplifier":
        """Raises ValueError or IndexError for digits that mean nothing."""
        power, gain, source, bias, srb2, srb1 = map(int, digits)
        if max(power, bias, srb2, srb1) > 1:
            raise ValueError(digits)
        return Amplifier(
            not power, GAINS[gain], INPUTS[source], bool(bias), bool(srb2), bool(srb1), self.lead_off
        )


#: Every channel after boot, `d` or a change of rate.
DEFAULTS = {"cyton": Amplifier(), "wedaq": Amplifier(srb2=False, srb1=True, lead_off="p")}


def rate_command(rate_hz: int) -> str:
    return f"~{RATES_HZ.index(rate_hz)}"


def under_test(amplifiers: list[Amplifier], source: str = "test") -> list[Amplifier]:
    """What a test-signal command does to the channels."""
    return [replace(amplifier, input=source) for amplifier in amplifiers]


def changes(present: list[Amplifier], wanted: list[Amplifier]) -> list[str]:
    """The fewest commands that lead from one state to the other. Each of them has a reply."""
    commands = []
    for letter, old, new in zip(CHANNEL_LETTERS, present, wanted, strict=False):
        if old.digits != new.digits:
            commands.append(f"x{letter}{new.digits}X")
        if old.lead_off != new.lead_off:
            commands.append(f"z{letter}{LEAD_OFFS[new.lead_off]}Z")
    return commands
