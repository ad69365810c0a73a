"""DTX packets of one stream, back into frames: each once, in order, with every loss counted."""

from node_agents.devices.penn.frames import Framing
from node_agents.devices.penn.protocol import NUMBERS, Data, Malformed, ahead


class Reassembly:
    def __init__(self, framing: Framing) -> None:
        self.framing = framing
        #: The number of the packet that must come next. It does not wrap.
        self.expected = 0
        self._next_frame = 0
        self._parts: list[bytes] = []
        self._runs: list[tuple[int, list[bytes]]] = []

    def add(self, packet: Data) -> bool:
        """False where earlier packets are missing that the node can still send."""
        step = ahead(packet.number, self.expected, NUMBERS)
        if step < 0:
            return True
        sizes = self.framing.packet_sizes
        frame, part = divmod(self.expected + step, len(sizes))
        if len(packet.data) != sizes[part]:
            raise Malformed(f"{len(packet.data)} bytes of {self.framing.stream} where {sizes[part]} belong")
        if step and not packet.oldest:
            return False
        self.expected += step + 1
        if step or not part:
            self._parts = []
        self._parts.append(packet.data)
        if len(self._parts) == len(sizes):
            if frame > self._next_frame or not self._runs:
                self._runs.append(((frame - self._next_frame) * self.framing.samples, []))
            self._runs[-1][1].extend(self._parts)
            self._next_frame = frame + 1
        return True

    def lacks(self, end: int) -> bool:
        """Whether a node that has made `end` packets has made any that are not here."""
        return ahead(end, self.expected, NUMBERS) > 0

    def missing_before(self, end: int) -> int:
        """Samples that were made and will now never come."""
        frames = (self.expected + ahead(end, self.expected, NUMBERS)) // len(self.framing.packet_sizes)
        return max(0, frames - self._next_frame) * self.framing.samples

    def take(self) -> list[tuple[int, bytes]]:
        """Each unbroken run of frames since the last call, with the count of samples lost before it."""
        runs, self._runs = self._runs, []
        return [(lost, b"".join(parts)) for lost, parts in runs]
