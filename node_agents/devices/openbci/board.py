"""A board's state, which cannot be read back and is therefore tracked, and the commands that change it."""

import re
from dataclasses import replace

from node_agents.devices.openbci import commands
from node_agents.devices.openbci.commands import DEFAULTS, Amplifier
from node_agents.devices.openbci.link import Link
from schemas.errors import NoAnswer, Refused, show


class Board:
    """Every method sends only what differs. After a failure, the next `set_rate` starts from defaults."""

    def __init__(self, link: Link, kind: str) -> None:
        self.link = link
        #: `cyton` or `wedaq`, as the board says.
        self.firmware = kind
        self.channel_count = 0
        self._freshly_reset = False
        self._kind = kind
        self._rate_hz: int | None = None
        self._amplifiers: list[Amplifier] = []
        self._test_signal: str | None = None
        self._mode: str | None = None

    async def open(self) -> None:
        await self.link.open()
        self.channel_count = await self.link.channel_count()
        await self._read_rate()
        digits = (await self.link.command("D") or "")[:6]
        self.firmware = next((name for name, usual in DEFAULTS.items() if usual.digits == digits), self._kind)

    async def restore_tone(self) -> int:
        """A Cyton's lead-off current alternates only from a reset until a rate command. Returns the rate."""
        if not self._freshly_reset:
            self._rate_hz = self._mode = None
            await self.link.reset()
            self._freshly_reset = True
        return await self._read_rate()

    async def set_rate(self, rate_hz: int) -> None:
        """First of all, because a new rate puts every channel back to its defaults."""
        if rate_hz == self._rate_hz:
            return
        self._rate_hz = self._test_signal = None
        if await self._read_rate() == rate_hz:
            await self._order("d")
        else:
            self._freshly_reset = False
            reply = await self.link.command(commands.rate_command(rate_hz))
            if (actual_hz := await self._read_rate()) != rate_hz:
                raise Refused(
                    f"the board at {self.link.address} was set to {rate_hz} Hz, but runs at {actual_hz} Hz"
                    + (f": it said {show(reply)}" if reply and reply.startswith("Failure") else "")
                )
            self.channel_count = await self.link.channel_count()
        usual = DEFAULTS[self.firmware]
        if self._kind == "wedaq":
            usual = replace(usual, lead_off="p")  # Whatever the firmware, make sure that the tone goes off.
        self._rate_hz, self._amplifiers = rate_hz, [usual] * self.channel_count

    async def set_channels(self, wanted: list[Amplifier], test_signal: str = "off") -> None:
        rate_hz, self._rate_hz = self._rate_hz, None
        if test_signal == "off" and any(amplifier.input == "test" for amplifier in wanted):
            test_signal = "slow"
        if test_signal not in ("off", self._test_signal):
            await self._order(commands.TEST_SIGNALS[test_signal])
            self._test_signal, self._amplifiers = test_signal, commands.under_test(self._amplifiers)
        for command in commands.changes(self._amplifiers, wanted):
            await self._order(command)
        self._rate_hz, self._amplifiers = rate_hz, wanted

    async def set_mode(self, mode: str) -> None:
        """Choose what the aux bytes carry."""
        if mode != self._mode:
            self._mode = None
            await self._order(f"/{commands.BOARD_MODES.index(mode)}")
            await self._order(">")  # Time stamps would take four of the six bytes.
            self._mode = mode

    async def tell(self, command: str) -> str | None:
        """Send a command that may have no reply."""
        reply = await self.link.command(command)
        if reply and reply.startswith("Failure"):
            raise Refused(f"the board at {self.link.address} refused {show(command)}: {show(reply)}")
        return reply

    async def _order(self, command: str) -> str:
        reply = await self.tell(command)
        if reply is None:
            raise NoAnswer(f"the board at {self.link.address} did not answer {show(command)}")
        return reply

    async def _read_rate(self) -> int:
        # Replies are not matched to commands, so the first may still be the one to a stop.
        for _ in range(3):
            reply = await self._order("~~")
            if match := re.search(r"([0-9]{1,6}) ?Hz", reply):
                return int(match[1])
        raise Refused(f"the board at {self.link.address} was asked for its rate, and said {show(reply)}")
