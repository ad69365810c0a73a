"""An emulated node's four memory banks. They outlast a restart."""

from node_agents.devices.penn import banks
from node_agents.devices.penn.protocol import Flag, Malformed, Section, unpack

_USER_WORDS = 128
SECTIONS = (Section.READ, Section.WRITE, Section.LOCK, Section.PASSWORD, Section.KILL)


class Memory:
    def __init__(self, device: int, configuration: bytes) -> None:
        lengths = bytes([banks.CONFIGURATION_WORD + len(configuration), _USER_WORDS])
        self._banks = [bytearray(1), bytearray([device]), bytearray(lengths + configuration)]
        self._banks.append(bytearray(_USER_WORDS))
        self._locked: set[int] = set()
        self.killed = False

    @property
    def configuration(self) -> bytes:
        return bytes(self._banks[banks.CONFIGURATION_BANK][banks.CONFIGURATION_WORD :])

    def configure(self, words: bytes) -> Flag:
        """A locked bank accepts what it already holds, so that a host can connect to it."""
        if banks.CONFIGURATION_BANK in self._locked and words != self.configuration:
            return Flag.LOCKED
        self._banks[banks.CONFIGURATION_BANK][banks.CONFIGURATION_WORD :] = words
        return Flag.DONE

    def serve(self, section: int, body: bytes) -> tuple[Flag, bytes]:
        if section == Section.READ:
            bank, word, count = unpack(banks.READ, body)
            self._check_span(bank, word, count)
            return Flag.DONE, bytes(self._banks[bank][word : word + count])
        if section == Section.WRITE:
            bank, word = unpack(banks.WRITE, body[: banks.WRITE.size])
            return self._write(bank, word, body[banks.WRITE.size :]), b""
        if body[:1] != self._banks[banks.PASSWORD_BANK]:
            return Flag.WRONG_PASSWORD, b""
        if section == Section.LOCK:
            _, bank, locked = unpack(banks.LOCK, body)
            self._check_span(bank, 0, 0)
            self._locked = self._locked | {bank} if locked else self._locked - {bank}
        elif section == Section.PASSWORD:
            self._banks[banks.PASSWORD_BANK][0] = unpack(banks.PASSWORD, body)[1]
        else:
            password, device = unpack(banks.KILL, body)
            if not password or device != self._banks[banks.ID_BANK][0]:
                return Flag.BAD_ARGUMENT, b""
            self.killed = True
        return Flag.DONE, b""

    def _write(self, bank: int, word: int, words: bytes) -> Flag:
        self._check_span(bank, word, len(words))
        if bank != banks.USER_BANK or bank in self._locked:
            return Flag.LOCKED
        self._banks[bank][word : word + len(words)] = words
        return Flag.DONE

    def _check_span(self, bank: int, word: int, count: int) -> None:
        open_bank = banks.ID_BANK <= bank <= banks.USER_BANK
        if not open_bank or count > banks.MOST_WORDS_AT_ONCE or word + count > len(self._banks[bank]):
            raise Malformed(f"{count} words from {word} of bank {bank}")
